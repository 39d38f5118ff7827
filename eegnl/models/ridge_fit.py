"""Fit and cross-validate many subjects' problems, sharing the work of those with one design."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from eegnl.data.reporting import progress
from eegnl.engine.arrays import Array, Mask
from eegnl.engine.crossval import (
    best_candidates,
    cross_validate,
    held_out_scores,
    mean_of_known,
    training_sets,
)
from eegnl.engine.folds import Folds
from eegnl.engine.moments import OutputMoments
from eegnl.engine.parallel import serial_blas
from eegnl.engine.regression import Regression
from eegnl.engine.ridge import Penalty
from eegnl.models.gather import gather_inputs, gather_outputs
from eegnl.models.problem import Problem
from eegnl.models.shared_cache import CACHE, Key

# Subjects are solved together until their XᵀY take this many bytes.
_BATCH_BYTES = 2**27


@dataclass(frozen=True, eq=False)
class RidgeFit:
    weights: Array  # (design columns, outputs)
    intercept: Array  # (outputs,)
    cv_score: Array  # (alphas, outputs)
    fold_score: Array  # (folds, outputs)
    best: int  # an index into the alphas
    n_samples: int
    flat_inputs: Mask
    flat_outputs: Mask


def fit_ridge(
    problems: Sequence[Problem],
    folds: Sequence[Folds],
    penalty: Penalty,
    alphas: Array,
    nested: bool,
) -> list[RidgeFit]:
    nested = nested and len(alphas) > 1
    batches = _batches(problems, folds)
    steps = len(problems) + sum(len(training_sets(folds[b[0]], nested)) for _, b in batches)
    fits: dict[int, RidgeFit] = {}
    with serial_blas(), progress("Fitting", steps) as advance:
        for key, batch in batches:
            together = [problems[i] for i in batch]
            regression = _regression(together, folds[batch[0]], key, advance)
            _check_training_sets(regression, together[0])
            solved = _solve(regression, together, penalty, alphas, nested, advance)
            fits.update(zip(batch, solved, strict=True))
    return [fits[i] for i in range(len(problems))]


def _batches(problems: Sequence[Problem], folds: Sequence[Folds]) -> list[tuple[Key, list[int]]]:
    alike = defaultdict(list)
    for i, (problem, own) in enumerate(zip(problems, folds, strict=True)):
        key = Key(problem.x.columns, problem.lags, problem.pad_mean, problem.rows_key, own)
        alike[key].append(i)
    batches = []
    for key, members in alike.items():
        problem, n_parts = problems[members[0]], len(folds[members[0]].parts)
        size = max(1, _BATCH_BYTES // (8 * n_parts * problem.lags.size * len(problem.y.columns)))
        batches += [(key, members[a : a + size]) for a in range(0, len(members), size)]
    return batches


def _regression(
    problems: Sequence[Problem], folds: Folds, key: Key, advance: Callable[[], None]
) -> Regression:
    outputs = []
    for problem in problems:
        outputs.append(gather_outputs(problem, folds))
        advance()
    joined = [OutputMoments.side_by_side(part) for part in zip(*outputs, strict=True)]
    return Regression(gather_inputs(problems[0], folds), joined, folds, CACHE, key)


def _check_training_sets(regression: Regression, problem: Problem) -> None:
    folds, total = regression.folds, sum(problem.x.lengths)
    usable = regression.training_count(frozenset())
    tested = [f for f in folds.outer if sum(regression.inputs[b].count for b in f) > 2]
    trained = [regression.training_count(frozenset(fold)) > 2 for fold in tested]
    if len(tested) >= 2 and all(trained):
        return
    remedy = (
        "A sample is left out when any channel is NaN there: drop channels that often are."
        if usable < total
        else "Use more data, fewer folds or a narrower lag window."
    )
    raise ValueError(
        f"{problem.name}: {usable:.0f} usable samples of {total} are too few for "
        f"{len(folds.outer)} folds with a window of {problem.lags.span} lags. {remedy}"
    )


def _solve(
    regression: Regression,
    problems: Sequence[Problem],
    penalty: Penalty,
    alphas: Array,
    nested: bool,
    advance: Callable[[], None],
) -> list[RidgeFit]:
    lags, width = problems[0].lags, len(problems[0].y.columns)
    validated = cross_validate(regression, penalty, alphas, nested, advance)
    cv_score = mean_of_known(validated.fold_scores, axis=0)
    fold_score = held_out_scores(validated, width)
    best = best_candidates(cv_score, width)
    rows = regression.training_rows(frozenset())
    weights = validated.final.solve(rows.xy, alphas[best][None])[:, 0]
    x_mean = rows.x_mean + problems[0].x.centre[lags.inputs]
    y_mean = rows.y_mean + np.concatenate([problem.y.centre for problem in problems])
    intercept = y_mean - x_mean @ weights
    flat_inputs = np.bincount(lags.inputs, validated.final.basis.any(axis=1)) == 0
    return [
        RidgeFit(
            weights[:, own],
            intercept[own],
            cv_score[:, own],
            fold_score[:, own],
            int(best[own.start]),
            int(rows.count),
            flat_inputs,
            rows.yy[own] == 0,
        )
        for own in (slice(i * width, (i + 1) * width) for i in range(len(problems)))
    ]
