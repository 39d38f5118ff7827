"""Ridge regression on an explicit design matrix: slow, obvious and apart from the engine."""

import numpy as np


def lagged(x, lags):
    """Columns x(t − lag), zero beyond the trial, for each column of x in turn."""
    x = x.reshape(len(x), -1)
    source = np.arange(len(x))[:, None] - lags
    inside = (source >= 0) & (source < len(x))
    return np.hstack([np.where(inside, column[source % len(x)], 0) for column in x.T])


def arrays(study, subject):
    """A subject's envelopes and EEG, trial by trial."""
    numbers = range((study.trials.subject == subject).sum())
    envelopes = [study.feature("envelope", subject, n).values[:, 0] for n in numbers]
    return envelopes, [study.eeg(subject, n).values.astype(float) for n in numbers]


def ridge(designs, eegs, alpha):
    x, y = np.vstack(designs), np.vstack(eegs)
    x = x - x.mean(axis=0)
    xx = x.T @ x
    return np.linalg.solve(xx + alpha * xx.diagonal().mean() * np.eye(len(xx)), x.T @ y)


def held_out_r(designs, eegs, alpha=0.1):
    """Each channel's r when one half of the trials predicts the other, averaged both ways."""
    half = len(designs) // 2
    scores = []
    for train, test in [(slice(half), slice(half, None)), (slice(half, None), slice(half))]:
        predicted = np.vstack(designs[test]) @ ridge(designs[train], eegs[train], alpha)
        pairs = zip(predicted.T, np.vstack(eegs[test]).T, strict=True)
        scores.append([np.corrcoef(a, b)[0, 1] for a, b in pairs])
    return np.mean(scores, axis=0)
