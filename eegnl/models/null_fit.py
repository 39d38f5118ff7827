"""Refit and rescore a model on EEG that no longer lines up with the sound.

Only the outputs move, so XᵀX and its decompositions serve every refit. Each fold keeps the penalty
that was chosen without it.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from eegnl.data.reporting import progress
from eegnl.engine.accumulate import Summed, output_moments
from eegnl.engine.arrays import Array
from eegnl.engine.moments import OutputMoments
from eegnl.engine.parallel import parallel_map, serial_blas
from eegnl.engine.penalty import Candidates
from eegnl.engine.regression import Regression
from eegnl.engine.ridge import Decomposition, correlation
from eegnl.models.moment_sums import repeats_of
from eegnl.models.pairings import Pairings
from eegnl.models.problem import Problem
from eegnl.models.ridge_fit import Batch, RidgeFit, make_batches, make_regression
from eegnl.models.setup import Setup, by_problem

# The square matrices of this many bytes of folds are held at a time. Each lot costs a pass.
_MOST_BYTES_HELD = 10**9


def null_scores(
    setup: Setup, fits: Sequence[RidgeFit], pairings: Sequence[Pairings]
) -> list[Array]:
    """For each problem, the held-out r (pairing, outputs) as a mean over folds."""
    choices = [fit.fold_choice for fit in fits]
    return by_problem("Chance level", _null_scores, setup, choices, pairings)


def _null_scores(
    setup: Setup, choices: Sequence[Array], pairings: Sequence[Pairings]
) -> list[Array]:
    def nbytes(problem: Problem, n_parts: int) -> int:
        designs = {problem.design_key(t): n for t, n in enumerate(problem.x.lengths)}
        return 16 * len(problem.y.columns) * (sum(designs.values()) + n_parts * problem.lags.size)

    def lots(batch: Batch) -> list[range]:
        folds = range(len(setup.folds[batch.members[0]].outer))
        size = setup.lags.size if setup.columns is None else len(setup.columns)
        step = max(1, _MOST_BYTES_HELD // (16 * size**2))
        return [folds[start : start + step] for start in folds[::step]]

    def score_batch(batch: Batch) -> Array:
        regression, own = make_regression(setup, batch, lambda: None), pairings[batch.members[0]]
        chosen, outputs = (
            np.hstack([choices[m] for m in batch.members]),
            _outputs(setup, batch, own),
        )
        sums, counts = np.zeros((2, len(own.shifts), regression.n_outputs))
        for folds in lots(batch):
            score = _scorer(regression, setup.search.candidates, chosen, folds)
            scored = parallel_map(lambda p: score(outputs(p)), range(len(sums)))  # noqa: B023
            for number, scores in enumerate(scored):
                sums[number] += np.nansum(scores, axis=0)
                counts[number] += (~np.isnan(scores)).sum(axis=0)
                advance()
        return sums / np.where(counts > 0, counts, np.nan)

    batches = list(make_batches(setup, nbytes))
    found: dict[int, Array] = {}
    steps = sum(len(pairings[batch.members[0]].shifts) * len(lots(batch)) for batch in batches)
    with serial_blas(), progress("Chance level", steps) as advance:
        for batch in batches:
            each = np.hsplit(score_batch(batch), len(batch.members))
            found.update(zip(batch.members, each, strict=True))
    return [found[i] for i in range(len(found))]


def _outputs(
    setup: Setup, batch: Batch, pairings: Pairings
) -> Callable[[int], list[OutputMoments]]:
    """A function from a pairing's number to the moments of each part."""
    problems, parts = (
        [setup.problems[m] for m in batch.members],
        setup.folds[batch.members[0]].parts,
    )
    repeats = repeats_of(problems[0], parts)
    designs = [problems[0].design(trials[0]) for trials, _ in repeats]
    zero = OutputMoments.zero(setup.lags, len(problems) * len(problems[0].y.columns))

    @lru_cache(maxsize=len(repeats))
    def summed(sources: tuple[int, ...], length: int) -> Summed:
        each = [Summed.of(map(problem.y.read, sources), length) for problem in problems]
        if len(each) == 1:
            return each[0]
        return Summed(np.hstack([y.values for y in each]), np.hstack([y.squares for y in each]))

    def outputs(number: int) -> list[OutputMoments]:
        moments = [zero] * len(parts)
        for design, (trials, pieces) in zip(designs, repeats, strict=True):
            y = summed(tuple(pairings.sources[number, trials]), len(design.x.values))
            y = replace(y, shift=int(pairings.shifts[number, trials[0]]))
            for part, start, stop in pieces:
                own = output_moments(design, y, start, stop)
                moments[part] = own if moments[part] is zero else moments[part] + own
        return moments

    return outputs


def _scorer(
    regression: Regression, candidates: Candidates, choices: Array, lot: range
) -> Callable[[list[OutputMoments]], Array]:
    """A function from other outputs to their scores on these folds. Both are (folds, outputs)."""
    folds, choices = [frozenset(regression.folds.outer[k]) for k in lot], choices[list(lot)]
    needed = [(k, n) for k in range(len(folds)) for n in np.unique(candidates.which[choices[k]])]

    def decompose(task: tuple[int, int]) -> Decomposition:
        return regression.decomposition(folds[task[0]], candidates.penalties[task[1]], keep=False)

    decompositions = list(parallel_map(decompose, needed))
    covariances = [regression.test_covariance(blocks) for blocks in folds]

    def score(outputs: list[OutputMoments]) -> Array:
        other, scores = regression.with_outputs(outputs), np.empty(choices.shape)
        rows = [(other.training_rows(blocks), other.test_rows(blocks)) for blocks in folds]
        for (k, number), decomposition in zip(needed, decompositions, strict=True):
            matches = candidates.which[choices[k]] == number
            own, (training, test) = slice(None) if matches.all() else matches, rows[k]
            weights = decomposition.solve(
                training.xy[:, own], candidates.alphas[choices[k, own]][None]
            )
            scores[k, own] = correlation(weights, covariances[k], test.xy[:, own], test.yy[own])[0]
        return scores

    return score
