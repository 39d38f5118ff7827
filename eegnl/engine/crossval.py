"""Cross-validation, plain and nested, with one decomposition per distinct training set."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from eegnl.engine.arrays import Array
from eegnl.engine.folds import Folds
from eegnl.engine.parallel import parallel_map
from eegnl.engine.regression import Blocks, Regression
from eegnl.engine.ridge import Decomposition, Penalty


@dataclass(frozen=True, eq=False)
class Validated:
    fold_scores: Array  # (folds, alphas, outputs)
    inner_scores: Array | None  # the same, each fold's from a cross-validation that never saw it
    final: Decomposition  # of all rows


def mean_of_known(values: Array, axis: int) -> Array:
    """The mean without NaN, and NaN, quietly, where nothing else is left."""
    known = ~np.isnan(values)
    counts = known.sum(axis=axis)
    return values.sum(axis=axis, where=known) / np.where(counts > 0, counts, np.nan)


def training_sets(folds: Folds, nested: bool) -> dict[Blocks, list[tuple[int, Blocks]]]:
    """For each set of blocks held out: the folds that it serves, and the blocks it is scored on.

    Holding out i and j serves fold i's inner loop on j and fold j's on i.
    """
    uses: dict[Blocks, list[tuple[int, Blocks]]] = defaultdict(list)
    for fold, blocks in enumerate(map(frozenset, folds.outer)):
        uses[blocks].append((fold, blocks))
        for block in range(len(folds.blocks)) if nested else ():
            if block not in blocks:
                uses[blocks | {block}].append((fold, frozenset([block])))
    return uses


def cross_validate(
    regression: Regression,
    penalty: Penalty,
    alphas: Array,
    nested: bool,
    advance: Callable[[], None],
) -> Validated:
    """Score every alpha on every fold. `advance` is called after each training set."""
    uses = training_sets(regression.folds, nested)
    shape = (len(regression.folds.outer), len(alphas), len(regression.outputs[0].sums))
    outer, inner_sums, inner_counts = np.empty(shape), np.zeros(shape), np.zeros(shape)

    def run(held_out: Blocks) -> Array | Decomposition:
        if not held_out:
            return regression.decomposition(held_out, penalty)
        return regression.scores(held_out, [test for _, test in uses[held_out]], penalty, alphas)

    held_outs = [*uses, frozenset()]
    for result, held_out in zip(parallel_map(run, held_outs), held_outs, strict=True):
        if isinstance(result, Decomposition):
            final = result
            continue
        for scores, (fold, test) in zip(result, uses[held_out], strict=True):
            if test == held_out:
                outer[fold] = scores
            else:
                inner_sums[fold] += np.nan_to_num(scores)
                inner_counts[fold] += ~np.isnan(scores)
        advance()
    inner = inner_sums / np.where(inner_counts > 0, inner_counts, np.nan) if nested else None
    return Validated(outer, inner, final)


def best_candidates(scores: Array, n_sharing: int) -> Array:
    """The best candidate for each output, where runs of `n_sharing` outputs choose together.

    Shapes: scores (..., candidates, outputs), result (..., outputs).
    """
    means = mean_of_known(scores.reshape(*scores.shape[:-1], -1, n_sharing), axis=-1)
    # Rounding keeps the choice between equals from hanging on the EEG's unit.
    best = np.nan_to_num(means, nan=-np.inf).round(12).argmax(axis=-2)
    return np.repeat(best, n_sharing, axis=-1)


def held_out_scores(validated: Validated, n_sharing: int) -> Array:
    """Each fold's scores (folds, outputs) at the candidate chosen for it."""
    scores = validated.fold_scores
    judged = validated.inner_scores
    if judged is None:
        judged = mean_of_known(scores, axis=0)[None]
    chosen = best_candidates(judged, n_sharing)
    return np.take_along_axis(scores, chosen[:, None, :], axis=1)[:, 0]
