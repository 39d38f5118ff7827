"""The study that a command works on: a saved one or a built-in one, filtered if asked."""

import argparse

import eegnl
from eegnl.cli.parser import UsageError
from eegnl.data.storage import load_study
from eegnl.data.study import Study

# Each built-in study, with the band (Hz) that it gets when --filter is not given.
_DATASETS = {
    "speech": (lambda: eegnl.simulate.speech_study(), (None, None)),
    "dtu": (lambda: eegnl.datasets.dtu(), (1.0, 8.0)),
}


def add_arguments(parser: argparse.ArgumentParser, filtering: bool = True) -> None:
    parser.add_argument("study", nargs="?", metavar="STUDY", help="a file from Study.save")
    parser.add_argument(
        "--dataset",
        choices=_DATASETS,
        help="a built-in study in place of a file: simulated speech, or the real DTU listeners",
    )
    if not filtering:
        parser.set_defaults(filter=(None, None))
        return
    parser.add_argument(
        "--filter",
        nargs=2,
        type=_edge,
        metavar=("LOW", "HIGH"),
        help="band-pass the EEG, in Hz; 'none' leaves a side open (default: 1 8 for dtu)",
    )


def open_study(arguments: argparse.Namespace, default: str | None = None) -> Study:
    if arguments.study is not None and arguments.dataset:
        raise UsageError("Name a STUDY file or a --dataset, not both.")
    if arguments.study is not None:
        study, band = load_study(arguments.study), arguments.filter or (None, None)
    elif name := arguments.dataset or default:
        make, usual = _DATASETS[name]
        study, band = make(), arguments.filter or usual
    else:
        raise UsageError(f"Name a STUDY file, or use --dataset with {' or '.join(_DATASETS)}.")
    return study.filter(*band) if any(edge is not None for edge in band) else study


def _edge(text: str) -> float | None:
    try:
        return None if text.casefold() == "none" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a frequency nor 'none'") from None
