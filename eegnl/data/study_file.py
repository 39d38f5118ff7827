"""A Study as a NetCDF file, written and read one trial at a time. See docs/files.md."""

import json
import os
import weakref
import zlib
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from eegnl.data.contents import Contents, Trial
from eegnl.data.files import PathLike, UnreadableFile, reading, replacing, stamp
from eegnl.data.labels import POSITION_COORDS
from eegnl.data.seal import add_seal
from eegnl.data.signal import Signal
from eegnl.data.table_codec import decode_table, encode_table
from eegnl.engine.arrays import Array

_CHUNK_VALUES = 2**15
_REPORTS = ("alignment", "bad_channels")  # tables that a study may lack


def write_study(contents: Contents, path: PathLike) -> None:
    features = [f"feature_{number}" for number in range(len(contents.feature_widths))]
    with replacing(path) as partial:
        _write_netcdf(contents, partial)
        add_seal(partial, unread=["eeg", *features])


def _write_netcdf(contents: Contents, path: Path) -> None:
    import h5netcdf

    trials = [trial for _, _, trial in contents]
    tables = {id(trial.events): trial.events for trial in trials if trial.events is not None}
    table_numbers = {key: number for number, key in enumerate(tables)}
    about = {
        "name": contents.name,
        "unit": contents.unit,
        "simulated": contents.simulated,
        "history": contents.history,
        "features": list(contents.feature_widths),
        "sfreq": contents.sfreq,
        "reference": contents.reference,
    }
    texts = {
        "channel": list(contents.channels),
        "trial_subject": [subject for subject, _, _ in contents],
        "trial_condition": [trial.condition or "" for trial in trials],
        "about": [json.dumps(about)],
        "subject_table": [encode_table(contents.subject_table)],
        "event_table": [encode_table(table) for table in tables.values()],
    }
    for name in _REPORTS:
        if (report := getattr(contents, name)) is not None:
            texts[name] = [encode_table(report)]
    with h5netcdf.File(path, "w") as file:
        file.attrs.update({**stamp("study"), "sfreq": contents.sfreq, "checksum": _checksum(texts)})
        file.dimensions = {"trial": len(trials), "channel": len(contents.channels)}
        for name, values in texts.items():
            _write_text(file, name, values)
        events = [table_numbers.get(id(trial.events), -1) for trial in trials]
        _write_numbers(file, "trial_event_table", "trial", events)
        _write_numbers(file, "trial_length", "trial", [len(trial.eeg) for trial in trials])
        if contents.positions is not None:
            for name, position in zip(POSITION_COORDS, contents.positions.T, strict=True):
                _write_numbers(file, name, "channel", position)
        _write_signals(file, "eeg", "channel", [trial.eeg for trial in trials])
        for number, (name, width) in enumerate(contents.feature_widths.items()):
            key = f"feature_{number}"
            file.dimensions[f"{key}_column"] = width
            _write_signals(file, key, f"{key}_column", [trial.features[name] for trial in trials])
            file[key].attrs["long_name"] = name


def _checksum(texts: Mapping[str, list[str]]) -> int:
    """HDF5 checks numbers against damage, but not text."""
    return zlib.crc32(json.dumps(texts, sort_keys=True).encode())


def _write_text(file: Any, name: str, values: list[str]) -> None:
    import h5py

    if values:
        dim = "trial" if name.startswith("trial_") else name
        if dim not in file.dimensions:
            file.dimensions[dim] = len(values)
        file.create_variable(name, (dim,), h5py.string_dtype())[:] = np.array(values, dtype=object)


def _write_numbers(file: Any, name: str, dim: str, values: Any) -> None:
    file.create_variable(name, (dim,), data=np.asarray(values), fletcher32=True)


def _write_signals(file: Any, key: str, column_dim: str, signals: Sequence[Signal]) -> None:
    """Lay the distinct signals end to end, and note where each trial's begins."""
    starts: dict[Signal, int] = {}
    length = 0
    for signal in dict.fromkeys(signals):
        starts[signal], length = length, length + len(signal)
    width = signals[0].shape[1]
    file.dimensions[f"{key}_sample"] = length
    variable = file.create_variable(
        key,
        (f"{key}_sample", column_dim),
        np.result_type(*{signal.dtype for signal in signals}),
        chunks=(min(length, max(1, _CHUNK_VALUES // width)), width),
        fletcher32=True,
    )
    for signal, start in starts.items():
        variable[start : start + len(signal)] = signal.read()
    _write_numbers(file, f"{key}_start", "trial", [starts[signal] for signal in signals])


class _OpenFile:
    """Stays open while a signal needs it, so saving over its path does not pull the rug."""

    def __init__(self, path: Path) -> None:
        import h5py

        self.path = path
        # Through a handle of our own: HDF5 would lock the file, and share stale state by inode.
        self._handle = path.open("rb")
        weakref.finalize(self, self._handle.close)
        self._state = self._current_state()
        self.file = h5py.File(self._handle, "r")

    def _current_state(self) -> tuple[int, int]:
        status = os.fstat(self._handle.fileno())
        return status.st_size, status.st_mtime_ns

    def rows(self, key: str, start: int, length: int) -> Array:
        if self._current_state() != self._state:
            raise UnreadableFile(f"{self.path} has changed since it was opened. Load it again.")
        with reading(self.path):
            return self.file[key][start : start + length]


def read_study_file(path: Path) -> Contents:
    """Read the labels now, and each trial's samples when they are needed."""
    source = _OpenFile(path)
    file = source.file
    names = ("channel", "trial_subject", "trial_condition", "about", "subject_table", "event_table")
    texts = {name: list(file[name].asstr()[:]) if name in file else [] for name in names}
    texts |= {name: list(file[name].asstr()[:]) for name in _REPORTS if name in file}
    reports = {name: decode_table(texts[name][0]) for name in _REPORTS if name in texts}
    if _checksum(texts) != file.attrs["checksum"]:
        raise ValueError("its labels fail their checksum")
    about = json.loads(texts["about"][0])
    lengths = file["trial_length"][:].tolist()

    def signals(key: str) -> list[Signal]:
        width, dtype = file[key].shape[1], file[key].dtype

        @cache
        def signal(start: int, length: int) -> Signal:
            return Signal(lambda: source.rows(key, start, length), (length, width), dtype)

        return list(map(signal, file[f"{key}_start"][:].tolist(), lengths))

    eeg = signals("eeg")
    features = {name: signals(f"feature_{i}") for i, name in enumerate(about["features"])}
    tables = dict(enumerate(map(decode_table, texts["event_table"])))
    trials: dict[str, list[Trial]] = {}
    for i, table in enumerate(file["trial_event_table"][:].tolist()):
        own = {name: values[i] for name, values in features.items()}
        trial = Trial(eeg[i], own, texts["trial_condition"][i] or None, tables.get(table))
        trials.setdefault(texts["trial_subject"][i], []).append(trial)
    placed = POSITION_COORDS[0] in file
    return Contents(
        trials={subject: tuple(own) for subject, own in trials.items()},
        sfreq=about["sfreq"],
        channels=tuple(texts["channel"]),
        positions=np.column_stack([file[name][:] for name in POSITION_COORDS]) if placed else None,
        subject_table=decode_table(
            texts["subject_table"][0], pd.Index(list(trials), name="subject")
        ),
        name=about["name"],
        unit=about["unit"],
        simulated=about["simulated"],
        history=tuple(about["history"]),
        reference=about.get("reference", ""),
        alignment=reports.get("alignment"),
        bad_channels=reports.get("bad_channels"),
    )
