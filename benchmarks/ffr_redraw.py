"""Time the FFR explorer's redraw in Python, with 50 subjects' results loaded.

    python benchmarks/ffr_redraw.py

The result has the thesis's size: 2 conditions, 2 features, 64 channels and 141 lags. It is the
simulated truth plus noise, saved and opened again. Each change is timed from setting the
parameter to having serialised the message that updates the page.
"""

import statistics
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import panel as pn
from bokeh.document import Document
from bokeh.protocol import Protocol
from measure import machine

import eegnl
from eegnl.dashboards import FFRExplorer

TARGET = 100  # ms, for the median
MOVES = 20
CHANGES = {
    "order": lambda move: ("mean-first", "abs-first")[move % 2],
    "latencies": lambda move: [0.008, 0.028 + move / 1000, 0.053],
}
# The tabs in which each change alters a plot.
TABS = {
    "order": ["Conditions", "Groups"],
    "latencies": ["Conditions", "TRFs", "Groups", "Subjects"],
}


def save_result(path: Path) -> None:
    result = eegnl.simulate.ffr_truth(n_subjects=50, n_channels=64)[["weights"]]
    noise = np.random.default_rng(0).normal(size=result.weights.shape)
    result["weights"] += result.weights.std().item() * noise
    eegnl.save(result, path)


def redraw(explorer: FFRExplorer, document: Document, name: str, value: object) -> float:
    """One change, in ms."""
    events: list[object] = []

    def note(event: object) -> None:
        events.append(event)

    document.on_change(note)
    start = time.perf_counter()
    setattr(explorer, name, value)
    message = Protocol().create("PATCH-DOC", events)
    size = len(message.content_json)
    elapsed = time.perf_counter() - start
    document.remove_on_change(note)
    if explorer.error or not (size and message.buffers):
        raise SystemExit(f"Setting {name} to {value} redrew no plot. {explorer.error}")
    return 1000 * elapsed


def main() -> int:
    with tempfile.TemporaryDirectory() as folder:
        save_result(Path(folder, "result.nc"))
        start = time.perf_counter()
        explorer, document = FFRExplorer(Path(folder, "result.nc")), Document()
    document.add_root(pn.panel(explorer).get_root(document))
    print(machine("panel", "bokeh"))
    print(f"Opening, with bands and permutation tests: {time.perf_counter() - start:.1f} s")
    print(f"{MOVES} changes, in ms          median  slowest   target")
    medians = []
    for name, value in CHANGES.items():
        for tab in TABS[name]:
            explorer.tab = tab
            times = [redraw(explorer, document, name, value(move)) for move in range(MOVES)]
            medians.append(statistics.median(times))
            print(f"{name:<11}{tab:<13}{medians[-1]:9.0f}{max(times):9.0f}{TARGET:9}")
    return int(max(medians) > TARGET)


if __name__ == "__main__":
    sys.exit(main())
