"""Time the TRF explorer's regularization slider in real Chromium, on 12 DTU listeners.

    EEGNL_DATA=FOLDER python benchmarks/slider.py

Each move is a real key press on the slider, to an alpha that has not been fitted before.

Python: from the server applying the browser's message to its having made the reply that redraws
the plots: the fit, six plots, the text and the serialisation.
Picture: from the key event to the end of the first frame in which all six canvases differ from
before. The clock stops before the pixels are read, though earlier reads are counted.
"""

import argparse
import json
import statistics
import sys
import tempfile
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from tests import browser

TARGETS = {"Python": 100, "Picture": 250}  # ms

WATCH = """() => {
    const views = plots(), before = views.map(picture), paints = new Set();
    const note = views.map(view => () => paints.add(view));
    views.forEach((view, i) => view.repainted.connect(note[i]));
    window.timing = new Promise(resolve => addEventListener("keydown", event => {
        const afterFrame = () => requestAnimationFrame(() => setTimeout(check));
        const check = () => {
            const now = performance.now();
            const changed = (view, i) => picture(view) != before[i];
            if (paints.size == views.length && views.every(changed)) {
                views.forEach((view, i) => view.repainted.disconnect(note[i]));
                resolve(now - event.timeStamp);
            } else if (now - event.timeStamp > 20000) resolve(null);
            else afterFrame();
        };
        afterFrame();
    }, {capture: true, once: true}));
}"""


def serve(log: Path, study: str) -> None:
    """`eegnl serve`, with a note of when each move comes in and each reply is ready."""
    from bokeh.document import Document
    from bokeh.protocol import Protocol

    from eegnl.cli import main

    def note(kind: str) -> None:
        with log.open("a") as file:
            print(json.dumps([kind, time.perf_counter()]), file=file)

    apply, create = Document.apply_json_patch, Protocol.create

    def applying(document: Document, patch: dict, **options: object) -> None:
        if "'attr': 'value'" in str(patch):
            note("move")
        apply(document, patch, **options)

    def creating(protocol: Protocol, kind: str, *args: object, **options: object) -> object:
        message = create(protocol, kind, *args, **options)
        if kind == "PATCH-DOC" and message.buffers:
            message.content_json  # noqa: B018 (made on first use)
            note("reply")
        return message

    Document.apply_json_patch, Protocol.create = applying, creating
    main(["serve", study, "--port", "0", "--no-browser"])


def python_time(log: Path) -> float:
    """The last move's time in the server, in ms."""
    notes = dict(json.loads(line) for line in log.read_text().splitlines())
    return 1000 * (notes["reply"] - notes["move"])


def measure(url: str, log: Path, moves: int) -> tuple[dict[str, list[float]], list[str]]:
    times: dict[str, list[float]] = {name: [] for name in TARGETS}
    with browser.chromium() as chromium:
        visit = browser.Visit(chromium, f"{url}/trf").wait_for_plots(6)
        handle = visit.slider("Regularization")
        with visit.redrawing("TRF to"):
            for _ in range(3):
                handle.press("PageDown")
        for _ in range(moves):
            visit.page.wait_for_timeout(700)
            visit.page.evaluate(WATCH)
            visit.page.keyboard.press("ArrowRight")
            elapsed = visit.page.evaluate("window.timing")
            if elapsed is None:
                raise SystemExit("A move of the slider did not change all six plots.")
            times["Picture"].append(elapsed)
            times["Python"].append(python_time(log))
    return times, visit.problems


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--moves", type=int, default=25, choices=range(1, 41), metavar="1..40")
    parser.add_argument("--serve", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.serve:
        serve(Path(arguments.serve[0]), arguments.serve[1])
        return 0

    import eegnl

    with tempfile.TemporaryDirectory() as folder:
        log, study = Path(folder, "times"), Path(folder, "dtu.nc")
        eegnl.datasets.dtu(subjects=range(1, 13)).filter(1, 8).save(study)
        with browser.serving(__file__, "--serve", log, study) as url:
            times, problems = measure(url, log, arguments.moves)
    medians = {name: statistics.median(values) for name, values in times.items()}
    print(f"{arguments.moves} moves, in ms   median  fastest  slowest   target")
    for name, values in times.items():
        row = (medians[name], min(values), max(values), TARGETS[name])
        print(f"{name:<15}" + "".join(f"{value:9.0f}" for value in row))
    print(f"Console errors and requests to other hosts: {len(problems)}", *problems, sep="\n")
    return int(bool(problems) or any(medians[name] > TARGETS[name] for name in TARGETS))


if __name__ == "__main__":
    sys.exit(main())
