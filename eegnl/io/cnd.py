"""Read a folder in the Continuous-event Neural Data (CND) format. See docs/cnd.md."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from eegnl.data.checks import as_list, check_choice, check_known, listing
from eegnl.data.files import PathLike
from eegnl.data.reporting import progress, warn
from eegnl.data.spelling import standard_names
from eegnl.data.study import Study, contents_of
from eegnl.engine.arrays import Array
from eegnl.io.channels import kind_of
from eegnl.io.cnd_matlab import read_mat
from eegnl.io.cnd_notes import Notes, apply_notes, parse_notes
from eegnl.io.cnd_pairing import Paired, at_rate, pair
from eegnl.io.cnd_structs import Neural, Stimuli, parse_neural, parse_stimuli
from eegnl.io.positions import as_montage

FILE_NAME = re.compile(r"(pre_)?data(Sub|Stim)(\d*)\.mat", re.IGNORECASE)


def is_cnd(folder: PathLike) -> bool:
    """Whether the folder, or its subfolder `dataCND`, holds a subject's CND file."""
    return bool(_find(Path(folder).expanduser())[0])


def read_cnd(
    folder: PathLike,
    *,
    subjects: Any = None,
    features: str | Sequence[str] | None = None,
    order: str = "presented",
    external: bool = False,
    montage: Any = None,
) -> Study:
    """Read `dataSubN.mat` with `dataStim.mat` or `dataStimN.mat`, of MATLAB version 5 or 7.3.

    Parameters
    ----------
    folder
        The folder with those files, or the one above `dataCND`.
    subjects
        The numbers N to read; None reads all. Subjects are called "SubN".
    features
        The features to keep, by their names in `stim.names`; None keeps all.
    order
        "presented" puts each subject's trials in the order of `origTrialPosition`; "stored"
        keeps the file's. A trial keeps its stimulus either way.
    external
        True adds the channels of `extChan`, such as the mastoids, after the EEG's, and keeps
        eye, heart and trigger channels that are stored among the EEG.
    montage
        An MNE montage, its name or a file of positions, in place of the positions in `chanlocs`.

    Examples
    --------
    >>> import tempfile
    >>> import eegnl
    >>> study = eegnl.simulate.speech_study(n_subjects=2, n_trials=1, duration=10)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     eegnl.io.write_cnd(study, f"{folder}/dataCND")
    ...     read_cnd(folder, subjects=[2]).features
    ['envelope']
    """
    check_choice(order, ("presented", "stored"), "order")
    root, montage = Path(folder).expanduser(), None if montage is None else as_montage(montage)
    neural_files, stimulus_files = _find(root)
    if not neural_files:
        problem = "holds no dataSub1.mat or the like" if root.is_dir() else "is not a folder"
        raise FileNotFoundError(f"{root} {problem}. Name the folder with the CND files.")
    if subjects is not None:
        neural_files = _choose(neural_files, subjects, root)
    reader = _Reader(stimulus_files, features, order == "presented", external)
    loaded, problems = [], []
    with progress("Reading CND", len(neural_files)) as advance:
        for number, path in neural_files.items():
            try:
                loaded.append(reader.subject(number, path))
            except (ValueError, FileNotFoundError) as error:
                problems.append(error)
            advance()
    messages = list(dict.fromkeys(map(str, problems)))
    if len(messages) > 1:
        raise ValueError("\n- ".join([f"{root} has {len(messages)} problems:", *messages]))
    if problems:
        raise problems[0]
    return _assemble(loaded, root, montage)


def _find(root: Path) -> tuple[dict[int | None, Path], dict[int | None, Path]]:
    """The subjects' files in order, and the stimulus files, by number."""
    for folder in (root, root / "dataCND"):
        paths = sorted(folder.iterdir()) if folder.is_dir() else []
        matches = [(m, path) for path in paths if (m := FILE_NAME.fullmatch(path.name))]
        # Preprocessed copies count only where there are no originals.
        plain = {match[2].lower() for match, _ in matches if not match[1]}
        found: dict[str, dict[int | None, Path]] = {"sub": {}, "stim": {}}
        for match, path in sorted(matches, key=lambda item: int(item[0][3] or 0)):
            kind, number = match[2].lower(), int(match[3]) if match[3] else None
            if not (match[1] and kind in plain) and found[kind].setdefault(number, path) != path:
                raise ValueError(f"{path} and {found[kind][number].name} share a number. Keep one.")
        if found["sub"]:
            return found["sub"], found["stim"]
    return {}, {}


def _choose(files: Mapping[int | None, Path], wanted: Any, root: Path) -> dict[int | None, Path]:
    known = {str(number): number for number in files}
    names = [re.sub(r"(?i)^(sub)?0*(?=\d)", "", str(name)) for name in as_list(wanted)]
    if not names:
        raise ValueError(f"No subject is selected. Choose from {listing(known)}, or pass None.")
    numbers = [known[check_known(name, list(known), "subject", str(root))] for name in names]
    return {number: files[number] for number in numbers}


@dataclass(frozen=True)
class _Subject:
    name: str
    neural: Neural
    paired: Paired
    notes: Notes
    stimulus_rate: float


class _Reader:
    def __init__(
        self, stimuli: Mapping[int | None, Path], features: Any, presented: bool, external: bool
    ) -> None:
        self.files, self.wanted = stimuli, features
        self.presented, self.external = presented, external
        self.stimuli = lru_cache(maxsize=1)(self._stimuli)

    def _stimuli(
        self, path: Path, sfreq: float, timed: bool
    ) -> tuple[Stimuli, dict[str, list[Array]]]:
        stimuli = parse_stimuli(path, read_mat(path))
        if self.wanted is not None:
            known = list(stimuli.features)
            names = [check_known(n, known, "feature", str(path)) for n in as_list(self.wanted)]
            stimuli = replace(stimuli, features={name: stimuli.features[name] for name in names})
        return stimuli, at_rate(stimuli, sfreq, timed)

    def subject(self, number: int | None, path: Path) -> _Subject:
        variables = read_mat(path)
        neural = parse_neural(path, variables, self.external)
        notes = parse_notes(path, variables, len(neural.trials))
        if not notes:
            neural = _tidy(neural, self.external)
        source = self.files.get(number) or self.files.get(None)
        source = source or (path if "stim" in variables else None)
        if source is None and (self.wanted is None or as_list(self.wanted)):
            raise FileNotFoundError(
                f"{path} has no stimuli: add dataStim.mat or dataStim{number}.mat beside it, or "
                "pass features=[] for the EEG alone."
            )
        timed = max(map(len, neural.trials)) > 1
        stimuli, features = self.stimuli(source, neural.sfreq, timed) if source else (None, {})
        order = neural.presented if self.presented else list(range(len(neural.trials)))
        paired = pair(neural, stimuli, features, order)
        name = notes.get("subject", f"Sub{'' if number is None else number}")
        rate = stimuli.sfreq if stimuli and features else neural.sfreq
        return _Subject(name, neural, paired, notes, rate)


def _tidy(neural: Neural, external: bool) -> Neural:
    """Another program's channels under their usual names, and only the EEG unless asked."""
    names = standard_names(neural.channels)
    picks = [i for i, name in enumerate(names) if external or kind_of(name) == "eeg"]
    if len(picks) in (0, len(names)):
        return replace(neural, channels=names)
    return replace(
        neural,
        channels=[names[i] for i in picks],
        trials=[trial[:, picks] if trial.size else trial for trial in neural.trials],
        positions=None if neural.positions is None else neural.positions[picks],
    )


def _assemble(loaded: list[_Subject], root: Path, montage: Any) -> Study:
    _check_alike(loaded)
    sfreq = loaded[0].neural.sfreq
    if len({own.name for own in loaded}) < len(loaded):  # files from several studies
        loaded = [replace(own, name=own.neural.path.stem.split("data")[-1]) for own in loaded]
    subjects = {own.name: own for own in loaded}
    channels = list(dict.fromkeys(name for own in loaded for name in own.neural.channels))
    conditions = {name: own.paired.conditions for name, own in subjects.items()}
    if any(conditions.values()) and not all(conditions.values()):
        warn(f"{root}: only some subjects' stimulus files name conditions, so none is used.")
    study = Study.from_arrays(
        {name: _widen(own, channels) for name, own in subjects.items()},
        {
            feature: {s: [t[feature] for t in own.paired.features] for s, own in subjects.items()}
            for feature in loaded[0].paired.features[0]
        },
        sfreq,
        channels,
        montage,
        conditions if all(conditions.values()) else None,
        {name: _events(own) for name, own in subjects.items()},
        name=(root.resolve().parent if root.name == "dataCND" else root.resolve()).name,
        copy=False,
    )
    contents = replace(contents_of(study), history=_history(loaded, sfreq))
    if montage is None:
        contents = replace(contents, positions=_positions(loaded, channels))
    return Study(apply_notes(contents, {name: own.notes for name, own in subjects.items()}))


def _check_alike(loaded: list[_Subject]) -> None:
    first = loaded[0]
    for own in loaded[1:]:
        opening, other = f"{own.neural.path} has", first.neural.path.name
        remedy = "Read like subjects together, with subjects=[...]"
        if own.neural.sfreq != first.neural.sfreq:
            rates = f"{own.neural.sfreq:g} Hz, but {other} has {first.neural.sfreq:g} Hz"
            raise ValueError(f"{opening} {rates}. {remedy}.")
        mine, theirs = own.paired.features[0], first.paired.features[0]
        if set(mine) != set(theirs):
            raise ValueError(
                f"{opening} the features {listing(mine)}, but {other} has {listing(theirs)}. "
                f"{remedy}, or choose common ones with features=[...]."
            )
        numbered = "ch0" in (own.neural.channels[0], first.neural.channels[0])
        if numbered and own.neural.channels != first.neural.channels:
            raise ValueError(
                f"{opening} the channels {listing(own.neural.channels, 3)}, but {other} has "
                f"{listing(first.neural.channels, 3)}. {remedy}, or give both their chanlocs."
            )


def _widen(subject: _Subject, channels: list[str]) -> list[Array]:
    """The trials with the study's channels, NaN in those that this subject lacks."""
    own = subject.neural.channels
    if own == channels:
        return subject.paired.eeg
    if absent := [name for name in channels if name not in own]:
        warn(f"{subject.neural.path} lacks the channel {listing(absent)}, which is NaN there.")
    picks = [own.index(name) if name in own else -1 for name in channels]
    padding = ((0, 0), (0, 1))
    return [np.pad(eeg, padding, constant_values=np.nan)[:, picks] for eeg in subject.paired.eeg]


def _events(subject: _Subject) -> list[Any]:
    return [subject.notes["events"][n] if subject.notes else None for n in subject.paired.numbers]


def _positions(loaded: list[_Subject], channels: list[str]) -> Array | None:
    """Each channel's place, from the first subject who has one."""
    known: dict[str, Array] = {}
    for own in reversed(loaded):
        if own.neural.positions is not None:
            places = zip(own.neural.channels, own.neural.positions, strict=True)
            known |= {name: place for name, place in places if np.isfinite(place).all()}
    return np.array([known.get(name, np.full(3, np.nan)) for name in channels]) if known else None


def _history(loaded: list[_Subject], sfreq: float) -> tuple[str, ...]:
    rates = sorted({own.stimulus_rate for own in loaded} - {sfreq})
    steps = [f"features resampled from {rate:g} to {sfreq:g} Hz" for rate in rates]
    if any(own.paired.cut for own in loaded):
        steps.append("EEG and features cut to their common length")
    return tuple(steps)
