"""Temporal response functions, forward and backward."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from eegnl.data.checks import check_choice, pick
from eegnl.data.contents import Contents, column_labels
from eegnl.data.labels import channel_coords, study_attrs, subject_coords
from eegnl.data.reporting import warn
from eegnl.data.study import Study, contents_of
from eegnl.engine.arrays import Array
from eegnl.engine.crossval import mean_of_known
from eegnl.engine.lags import Lags
from eegnl.engine.ridge import Penalty
from eegnl.models.cases import Case, Cases
from eegnl.models.cautions import ridge_cautions, some
from eegnl.models.limits import check_fold_count, check_model_size, check_reach, check_varies
from eegnl.models.problem import Problem, Side
from eegnl.models.ridge_fit import RidgeFit, fit_ridge
from eegnl.models.ridge_options import Seconds, check_alphas, check_cv, lag_windows
from eegnl.models.stimuli import choose_folds, stimulus_numbers


def fit_trf(
    study: Study,
    features: str | Sequence[str],
    tmin: Seconds,
    tmax: Seconds,
    alpha: float | Sequence[float] | None = None,
    cv: str | int = "auto",
    direction: str = "forward",
    by: str | None = None,
    convention: str = "relative",
    nested: bool = True,
) -> xr.Dataset:
    """Fit and cross-validate each subject's temporal response function by ridge regression.

    Forward, eeg(t) = Σ w(lag) · feature(t − lag) + b. Backward, feature(t) = Σ w(lag) ·
    eeg(t + lag) + b. Either way a positive lag means that the EEG follows the stimulus.

    Parameters
    ----------
    study
        The data. Samples that are NaN in any channel or feature are left out.
    features
        A feature's name, or a list of them.
    tmin, tmax
        The lag window in seconds. In a forward model, a dict gives each feature its own.
    alpha
        The penalty: a number, a list of candidates, or None for a default grid.
    cv
        "trial" leaves one trial out. "stimulus" holds out a stretch of stimulus time from every
        trial that presents it. "auto" takes "stimulus" where a stimulus repeats, and otherwise
        whole trials in at most ten folds; a number does the same with that many folds. A single
        recording is cut into blocks.
    direction
        "forward" predicts the EEG; "backward" reconstructs the features.
    by
        "condition" fits each condition apart, and adds that dimension.
    convention
        "relative": alpha is relative to each feature's variance, and weights are in output units
        per input unit per sample. "mtrf": alpha is mTRFpy's λ, and the weights are its weights.
    nested
        Score each fold with an alpha chosen without it. False is faster and a little optimistic.

    Returns
    -------
    xarray.Dataset
        `weights` (subject, feature, channel, lag) and `intercept` at `best_alpha`, from all
        trials. `score` (subject, channel), the held-out Pearson r, is the mean of `fold_score`;
        `cv_score` has it for each alpha. Backward scores have `feature` in place of `channel`.
        `n_samples`, `n_missing` and `n_folds` count what was used.

    Examples
    --------
    >>> envelope = np.random.default_rng(0).random(6400)
    >>> eeg = np.roll(envelope, 8)
    >>> study = Study.from_arrays({"s01": [eeg]}, {"envelope": [envelope]}, sfreq=64)
    >>> fit = fit_trf(study, "envelope", tmin=0, tmax=0.25, alpha=0.01)
    >>> fit.weights.idxmax("lag").item()
    0.125
    """
    contents = contents_of(study)
    check_choice(direction, ("forward", "backward"), "direction")
    check_choice(convention, ("relative", "mtrf"), "convention")
    names = pick(features, study.features, "feature")
    windows = lag_windows(names, tmin, tmax, contents.sfreq, convention)
    alphas, cv, cases = check_alphas(alpha, convention), check_cv(cv), Cases(contents, by)
    forward = direction == "forward"
    widths = [contents.feature_widths[name] for name in names]
    check_reach(contents, windows)
    lags, groups = _layout(windows, widths, len(contents.channels), forward)
    check_model_size(lags)

    # A sound is silent beyond its ends, but EEG has no such zero: it may sit on any offset.
    pad_mean = not forward and convention == "relative"
    heard = [[[trial.features[n] for n in names] for trial in c.trials] for c in cases.present]
    problems, folds, kinds, leaky = [], [], [], []
    for case, signals in zip(cases.present, heard, strict=True):
        check_varies(case.name, names, signals)
        problem = _problem(case, Side(signals), lags, forward, pad_mean)
        check_fold_count(problem, cv)
        stimuli = stimulus_numbers(signals)
        own_folds, kind = choose_folds(problem.x.lengths, stimuli, cv, lags.span)
        problems.append(problem)
        folds.append(own_folds)
        kinds.append(kind)
        if cv == "trial" and len(set(stimuli)) < len(stimuli):
            leaky.append(case.name)
    penalty = Penalty(groups, contents.sfreq if convention == "mtrf" else None)
    fits = fit_ridge(problems, folds, penalty, alphas, bool(nested))

    labels = [label for n, k in zip(names, widths, strict=True) for label in column_labels(n, k)]
    sides = (labels, contents.channels) if forward else (contents.channels, labels)
    notes = [*_design_cautions(cases, leaky), *ridge_cautions(problems, fits, alphas, *sides)]
    for note in notes:
        warn(note)
    gain = contents.sfreq if convention == "mtrf" else 1.0
    result = _label(contents, cases, problems, fits, alphas, labels, forward, gain)
    result.coords["feature_name"] = ("feature", np.repeat(names, widths))
    result.attrs = {
        "model": "trf",
        "features": json.dumps(names),
        "tmin": _attribute(tmin),
        "tmax": _attribute(tmax),
        "cv": cv,
        "folds": ", ".join(dict.fromkeys(kinds)),
        "direction": direction,
        "by": by or "",
        "convention": convention,
        "nested": int(bool(nested)),
        "notes": "\n".join(notes),
        **study_attrs(contents),
    }
    return result


def _layout(
    windows: Sequence[range], widths: Sequence[int], n_channels: int, forward: bool
) -> tuple[Lags, tuple[int, ...]]:
    """The design's lags, and the sizes of the groups of columns that are scaled as one."""
    if not forward:
        if len(set(windows)) > 1:
            raise ValueError(
                "A backward model lags the EEG, so all features share one window. "
                "Pass one tmin and one tmax, or fit the features apart."
            )
        windows, widths = [range(-windows[0][-1], 1 - windows[0][0])], [n_channels]
    each = [window for window, width in zip(windows, widths, strict=True) for _ in range(width)]
    lags = Lags(tuple(window[0] for window in each), tuple(map(len, each)))
    return lags, tuple(len(window) * width for window, width in zip(windows, widths, strict=True))


def _problem(case: Case, stimulus: Side, lags: Lags, forward: bool, pad_mean: bool) -> Problem:
    eeg = Side([[trial.eeg] for trial in case.trials])
    x, y = (stimulus, eeg) if forward else (eeg, stimulus)
    return Problem(case.name, x, y, lags, pad_mean)


def _design_cautions(cases: Cases, leaky: Sequence[str]) -> list[str]:
    notes = []
    if leaky:
        notes.append(
            f"A stimulus is repeated across trials for {some(leaky)}, so trial folds let the model "
            "memorise the response and inflate its score. Use cv='stimulus'."
        )
    if cases.absent:
        notes.append(f"No trials, so NaN results, for {some([c.name for c in cases.absent])}.")
    return notes


def _attribute(seconds: Seconds) -> Any:
    if isinstance(seconds, Mapping):
        return json.dumps({str(name): float(value) for name, value in seconds.items()})
    return float(seconds)


def _kernel(fit: RidgeFit, lags: Lags, forward: bool) -> Array:
    """Weights as (feature, channel, lag): NaN outside a feature's window, and where one is flat."""
    kernel = np.full((len(lags.count), fit.weights.shape[1], lags.span), np.nan)
    kernel[lags.inputs, :, lags.values - lags.values.min()] = fit.weights
    kernel[fit.flat_inputs] = kernel[:, fit.flat_outputs] = np.nan
    return kernel if forward else kernel.transpose(1, 0, 2)[..., ::-1]


def _label(
    contents: Contents,
    cases: Cases,
    problems: Sequence[Problem],
    fits: Sequence[RidgeFit],
    alphas: Array,
    labels: Sequence[str],
    forward: bool,
    gain: float,
) -> xr.Dataset:
    lags, output = problems[0].lags, "channel" if forward else "feature"
    first = lags.values.min() if forward else -lags.values.max()
    lost = [sum(p.x.lengths) - f.n_samples for p, f in zip(problems, fits, strict=True)]
    best = [np.nan if np.isnan(f.cv_score).all() else alphas[f.best] for f in fits]
    kernels = [gain * _kernel(fit, lags, forward) for fit in fits]
    variables = {
        "weights": cases.variable(kernels, "feature", "channel", "lag"),
        "intercept": cases.variable([gain * f.intercept for f in fits], output),
        "score": cases.variable([mean_of_known(f.fold_score, axis=0) for f in fits], output),
        "fold_score": cases.variable([f.fold_score for f in fits], "fold", output),
        "cv_score": cases.variable([f.cv_score for f in fits], "alpha", output),
        "best_alpha": cases.variable(best),
        "n_folds": cases.variable([len(f.fold_score) for f in fits], fill=0),
        "n_samples": cases.variable([f.n_samples for f in fits], fill=0),
        "n_missing": cases.variable(lost, fill=0),
    }
    coords = {
        **cases.coords,
        "feature": list(labels),
        **channel_coords(contents),
        "lag": ("lag", (first + np.arange(lags.span)) / contents.sfreq, {"units": "s"}),
        "alpha": alphas,
    }
    taken = {*variables, *coords, "fold", "feature_name"}
    return xr.Dataset(variables, subject_coords(contents, taken) | coords)
