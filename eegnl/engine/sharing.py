"""One choice of penalty for many regressions, from their scores alone."""

from collections.abc import Sequence

import numpy as np

from eegnl.engine.arrays import Array
from eegnl.engine.crossval import Validated, best_candidates, mean_of_known

POLICIES = ("mean-index", "mean-score")


def shared_candidate(scores: Array, policy: str, axes: Sequence[Array], n_sharing: int) -> Array:
    """The candidate with the best mean score, or at the mean rank of each regression's best.

    Candidates run through the grid of `axes` in C order, and runs of `n_sharing` outputs choose
    together. Shapes: scores (regressions, candidates, outputs), result (outputs,).
    """
    scores = mean_of_known(scores.reshape(*scores.shape[:2], -1, n_sharing), axis=-1)
    if policy == "mean-score":
        return np.repeat(best_candidates(mean_of_known(scores, axis=0), 1), n_sharing)
    votes = ~np.isnan(scores).all(axis=1)
    shape, places = tuple(map(len, axes)), []
    for values, own in zip(axes, np.unravel_index(best_candidates(scores, 1), shape), strict=True):
        rising = np.argsort(values)
        mean = mean_of_known(np.where(votes, np.argsort(rising)[own], np.nan), axis=0)
        places.append(rising[np.floor(np.nan_to_num(mean) + 0.5).astype(int)])
    return np.repeat(np.ravel_multi_index(places, shape), n_sharing)


def shared_choices(
    validated: Sequence[Validated], policy: str, axes: Sequence[Array], n_sharing: int
) -> tuple[Array, Array]:
    """The choice (outputs,) from all data, and the choices (folds, outputs) that score each fold.

    Where there are inner scores, fold k's choice has seen no regression's fold k.
    """
    overall = [mean_of_known(each.fold_scores, axis=0) for each in validated]

    def choose(fold: int) -> Array:
        judged = [
            whole
            if each.inner_scores is None or fold >= len(each.inner_scores)
            else each.inner_scores[fold]
            for each, whole in zip(validated, overall, strict=True)
        ]
        return shared_candidate(np.array(judged), policy, axes, n_sharing)

    n_folds = max(len(each.fold_scores) for each in validated)
    best = shared_candidate(np.array(overall), policy, axes, n_sharing)
    return best, np.array([choose(fold) for fold in range(n_folds)])
