"""From a plan to a Study: time every trial, and only then read the samples."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from eegnl.data.checks import check_known, listing
from eegnl.data.reporting import listening, progress, warn
from eegnl.data.study import Study, contents_of
from eegnl.engine.arrays import Array
from eegnl.io.cut import Cut, blocks, cut_trials
from eegnl.io.from_mne import positions_of
from eegnl.io.table import Problems
from eegnl.io.trial_features import Spec, Stimuli, needs_more_than
from eegnl.io.trial_plan import Plan, PlannedTrial, rows_of
from eegnl.io.trial_steps import Steps
from eegnl.io.trial_timing import Timing, time_trials

# What sfreq="auto" comes to: ample for cortical responses, which lie below 30 Hz.
USUAL_RATE = 128.0  # Hz
_PITCH_RATE = 1000.0  # Hz, for features that follow a voice's pitch


@dataclass(frozen=True)
class _Recording:
    path: Path
    info: Any
    n_times: int
    timings: dict[PlannedTrial, Timing]
    raw: Any  # None if it would hold its samples in memory

    def channels(self, kind: str) -> list[str]:
        kinds = zip(self.info["ch_names"], self.info.get_channel_types(), strict=True)
        return [name for name, own in kinds if own == kind]


def study_from_plan(
    plan: Plan,
    problems: Problems,
    sfreq: float | str | None,
    specs: Mapping[str, Spec | None],
    delay: float,
    steps: Steps,
) -> Study:
    recordings = _time_recordings(plan, problems, delay)
    problems.raise_if_any()
    automatic = _PITCH_RATE if needs_more_than(USUAL_RATE, specs) else USUAL_RATE
    rate = _rate(recordings, sfreq, automatic)
    eeg, eog, ecg = (_union(recordings, kind) for kind in ("eeg", "eog", "ecg"))
    if not steps.ica:
        eog, ecg = [], []
    present = list(dict.fromkeys(name for each in recordings for name in each.info["ch_names"]))
    named = [check_known(n, present, "channel", "The EEG") for n in steps.reference_channels]
    channels = list(dict.fromkeys([*eeg, *eog, *ecg, *named]))
    _check_channel_sets(recordings, eeg)
    for recording in recordings:
        steps.filters(recording.info["sfreq"])  # refuses a band before any slow work
    stimuli = Stimuli(plan.trials, specs, rate)
    samples = _cut_all(plan, recordings, channels, stimuli, rate, steps)
    contents = replace(
        contents_of(_assemble(plan, samples, stimuli, rate, channels)),
        positions=_positions(recordings, channels),
        alignment=_alignment(recordings),
        history=_history(plan, recordings, rate, delay, steps) + stimuli.history,
    )
    return steps.clean(Study(contents), eeg, eog, ecg)


def _time_recordings(plan: Plan, problems: Problems, delay: float) -> list[_Recording]:
    groups, recordings = plan.by_recording(), []
    with progress("Finding trials", len(groups)) as advance:
        for path, trials in groups.items():
            try:
                raw = plan.open(path)
                if "eeg" not in raw.get_channel_types():
                    raise ValueError(f"{path.name} has no EEG channel. Name an EEG recording.")
            except (ValueError, OSError) as error:
                problems.add(f"{rows_of(trials)}: {error}")
            else:
                timings = time_trials(raw, trials, delay, problems, path not in plan.incomplete)
                kept = None if raw.preload and len(groups) > 1 else raw
                recordings.append(_Recording(path, raw.info, raw.n_times, timings, kept))
            advance()
    return recordings


def _rate(recordings: list[_Recording], sfreq: float | str | None, automatic: float) -> float:
    rates = {recording.info["sfreq"]: recording.path.name for recording in recordings}
    if isinstance(sfreq, str):
        return float(min(automatic, *rates))
    if sfreq is None and len(rates) > 1:
        found = ", ".join(f"{name} has {rate:.8g} Hz" for rate, name in list(rates.items())[:4])
        raise ValueError(f"The recordings differ in rate: {found}. Choose one with sfreq.")
    return float(sfreq or next(iter(rates)))


def _union(recordings: list[_Recording], kind: str) -> list[str]:
    return list(dict.fromkeys(name for each in recordings for name in each.channels(kind)))


def _check_channel_sets(recordings: list[_Recording], eeg: list[str]) -> None:
    lacking: dict[tuple[str, ...], list[str]] = {}
    for recording in recordings:
        if absent := tuple(name for name in eeg if name not in recording.info["ch_names"]):
            lacking.setdefault(absent, []).append(recording.path.name)
    for absent, files in lacking.items():
        warn(
            f"The channels {listing(absent)} are not in {listing(files)}, though other "
            "recordings have them. They count as bad there."
        )


def _cut_all(
    plan: Plan,
    recordings: list[_Recording],
    channels: list[str],
    stimuli: Stimuli,
    rate: float,
    steps: Steps,
) -> dict[PlannedTrial, Array]:
    samples: dict[PlannedTrial, Array] = {}
    total = sum(len(blocks(each.info, each.n_times, channels)) for each in recordings)
    with progress("Cutting trials", total) as advance:
        for recording in recordings:
            cuts = [
                Cut(timing.start, rate / timing.speed, stimuli.n_samples(trial))
                for trial, timing in recording.timings.items()
            ]
            with listening():  # its warnings have been given
                raw = plan.open(recording.path) if recording.raw is None else recording.raw
            filters = steps.filters(recording.info["sfreq"])
            trials = cut_trials(raw, channels, cuts, filters, advance)
            samples.update(zip(recording.timings, trials, strict=True))
    return samples


def _assemble(
    plan: Plan,
    samples: dict[PlannedTrial, Array],
    stimuli: Stimuli,
    rate: float,
    channels: list[str],
) -> Study:
    def by_subject(values: list[Any]) -> dict[str, list[Any]]:
        grouped: dict[str, list[Any]] = {}
        for trial, value in zip(plan.trials, values, strict=True):
            grouped.setdefault(trial.subject, []).append(value)
        return grouped

    features = [stimuli.features(trial) for trial in plan.trials]
    conditions = [trial.condition for trial in plan.trials]
    return Study.from_arrays(
        by_subject([samples[trial] for trial in plan.trials]),
        {name: by_subject([own[name] for own in features]) for name in features[0]},
        rate,
        channels,
        conditions=by_subject(conditions) if any(conditions) else None,
        events=by_subject([stimuli.events(trial) for trial in plan.trials]),
        subjects=plan.subject_table,
        name=plan.name,
        unit="µV",
        copy=False,
    )


def _positions(recordings: list[_Recording], channels: list[str]) -> Array | None:
    """Each channel's position in the first recording that has one."""
    positions = np.full((len(channels), 3), np.nan)
    for recording in reversed(recordings):
        own = [name for name in recording.channels("eeg") if name in channels]
        if (found := positions_of(recording.info, own)) is not None:
            known = np.isfinite(found).all(axis=1)
            positions[np.array([channels.index(name) for name in own])[known]] = found[known]
    return None if np.isnan(positions).all() else positions


def _alignment(recordings: list[_Recording]) -> pd.DataFrame | None:
    rows = [
        (trial.subject, recording.path.name, *match)
        for recording in recordings
        for trial, timing in recording.timings.items()
        for match in timing.matches
    ]
    columns = ["subject", "recording", "time", "residual", "offset", "drift", "method"]
    return pd.DataFrame(rows, columns=columns) if rows else None


def _history(
    plan: Plan, recordings: list[_Recording], rate: float, delay: float, steps: Steps
) -> tuple[str, ...]:
    history = steps.filter_history()
    timings = [timing for recording in recordings for timing in recording.timings.values()]
    if corrected := sum(timing.speed != 1 for timing in timings):
        history.append(f"clock drift undone in {corrected} of {len(timings)} trials")
    delays = sorted({1000 * (delay + trial.delay) for trial in plan.trials})
    if any(delays):
        span = dict.fromkeys(f"{each:g}" for each in (delays[0], delays[-1]))
        history.append(f"sound delay of {' to '.join(span)} ms removed")
    if rates := sorted({recording.info["sfreq"] for recording in recordings} - {rate}):
        history.append(f"resampled from {', '.join(f'{r:g}' for r in rates)} to {rate:g} Hz")
    return tuple(history)
