"""Time the Wiener explorer's bin slider in real Chromium, at the paper's size.

    python benchmarks/wiener.py

The study is simulated: 64 channels, 40 trials of 31 s at 100 Hz, two features. Each move is a key
press, timed to the end of the first frame in which the four steps and the distance plot have all
changed. The topomaps do not depend on the bin count. The first fit and sorting are not timed.
"""

import argparse
import statistics
import sys
import tempfile
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from measure import machine
from slider import WATCH

import eegnl
from tests import browser

TARGET = 250  # ms
RULES = ("paper", "additive", "inverse")


def moves(visit: browser.Visit) -> list[float]:
    """Up from 4 bins to 10, in ms each."""
    handle, times = visit.slider("Bins"), []
    for key in ("Home", "ArrowRight"):
        handle.press(key)
    visit.wait_for_text("n_bins=4")
    for _ in range(6):
        visit.page.wait_for_timeout(700)
        visit.page.evaluate(WATCH.replace("plots()", "plots().filter(v => !v.model.frame_width)"))
        visit.page.keyboard.press("ArrowRight")
        if (elapsed := visit.page.evaluate("window.timing")) is None:
            raise SystemExit("A new bin count did not change all five plots.")
        times.append(elapsed)
    return times


def main() -> int:
    argparse.ArgumentParser(description=__doc__.splitlines()[0]).parse_args()
    times = {}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "study.nc")
        eegnl.simulate.two_talker_study(n_subjects=1, n_trials=40, duration=31).save(path)
        with browser.eegnl_serve(path) as url, browser.chromium() as chromium:
            visit = browser.Visit(chromium, url + "/wiener").wait_for_plots(7)
            for rule in RULES:
                menu = visit.page.locator("select", has_text="additive")
                menu.select_option(label=rule)
                visit.wait_for_plot(f"3. Rule: {rule}")
                times[rule] = moves(visit)
    print(machine("panel"))
    print("New bin count, in ms   median  fastest  slowest   target")
    for rule, own in times.items():
        row = (statistics.median(own), min(own), max(own), TARGET)
        print(f"{rule:<20}" + "".join(f"{value:9.0f}" for value in row))
    print(f"Console errors and requests to other hosts: {len(visit.problems)}", *visit.problems)
    missed = any(statistics.median(own) > TARGET for own in times.values())
    return int(missed or bool(visit.problems))


if __name__ == "__main__":
    sys.exit(main())
