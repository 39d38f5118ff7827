"""The slow, obvious way: explicit design matrices, predictions and np.corrcoef."""

import numpy as np


def design_matrix(x, windows, pad=None):
    """Columns x[t − lag, c], for each input c and each lag in windows[c]."""
    x = np.asarray(x, dtype=float).reshape(len(x), -1)
    columns = []
    for c, window in enumerate(windows):
        for lag in window:
            column = np.full(len(x), 0.0 if pad is None else pad[c])
            source = np.arange(len(x)) - lag
            inside = (source >= 0) & (source < len(x))
            column[inside] = x[source[inside], c]
            columns.append(column)
    return np.column_stack(columns)


def ridge(design, y, alpha, groups):
    """Relative ridge with a free intercept. `groups` counts each feature's design columns."""
    centred = design - design.mean(axis=0)
    variances = np.split((centred**2).sum(axis=0), np.cumsum(groups)[:-1])
    sizes = np.concatenate([np.full(len(v), v.mean()) for v in variances])
    weights = np.linalg.solve(centred.T @ centred + alpha * np.diag(sizes), centred.T @ y)
    return weights, y.mean(axis=0) - design.mean(axis=0) @ weights


def pearson(a, b):
    return np.array([np.corrcoef(a[:, i], b[:, i])[0, 1] for i in range(a.shape[1])])


def cross_validate(design, y, tests, trains, alphas, groups, fit=ridge):
    """Scores (fold, alpha, output), from a row mask to test and one to train on for each fold."""
    good = ~np.isnan(design).any(axis=1) & ~np.isnan(y).any(axis=1)
    scores = []
    for test, train in zip(tests, trains, strict=True):
        fits = [fit(design[train & good], y[train & good], alpha, groups) for alpha in alphas]
        scores.append([pearson(design[test & good] @ w + b, y[test & good]) for w, b in fits])
    return np.array(scores)


def nested_scores(design, y, tests, trains, alphas, groups, fit=ridge):
    """Scores (fold, output), each at the alpha that wins a cross-validation of the other folds."""
    outer = cross_validate(design, y, tests, trains, alphas, groups, fit)
    scores = []
    for fold in range(len(tests)):
        others = [k for k in range(len(tests)) if k != fold]
        inner_tests = [tests[k] for k in others]
        inner_trains = [trains[k] & trains[fold] for k in others]
        inner = cross_validate(design, y, inner_tests, inner_trains, alphas, groups, fit)
        scores.append(outer[fold, inner.mean(axis=(0, 2)).argmax()])
    return np.array(scores)


def trial_folds(lengths):
    trial = np.repeat(np.arange(len(lengths)), lengths)
    tests = [trial == k for k in range(len(lengths))]
    return tests, [~test for test in tests]


def stimulus_folds(lengths, n_folds, gap):
    """For trials that all present one stimulus."""
    time = np.concatenate([np.arange(n) for n in lengths])
    cuts = [max(lengths) * k // n_folds for k in range(n_folds + 1)]
    limits = [(cuts[k], cuts[k + 1]) for k in range(n_folds)]
    tests = [(time >= a) & (time < b) for a, b in limits]
    return tests, [(time < a - gap) | (time >= b + gap) for a, b in limits]
