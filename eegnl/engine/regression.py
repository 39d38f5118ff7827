"""A regression held as the moments of its parts: train on any blocks, score on any others."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from eegnl.engine.arrays import Array
from eegnl.engine.cache import Cache
from eegnl.engine.folds import Folds
from eegnl.engine.moments import InputMoments, OutputMoments
from eegnl.engine.ridge import Decomposition, Penalty, correlation

Blocks = frozenset[int]

# A variance this small beside the sum of squares that it was taken from is rounding error.
_FLAT = 1e-12
# Weights solved in one step: enough for BLAS to be efficient, few enough to stay in cache.
_WEIGHTS_AT_ONCE = 2**17
# Square matrices up to this size are kept; larger ones would be most of a fit's memory.
_MOST_COLUMNS_KEPT = 640


@dataclass(frozen=True, eq=False)
class Rows:
    """The centred moments of some rows, but for the input covariance."""

    count: float
    x_mean: Array
    y_mean: Array
    xy: Array
    yy: Array


class Regression:
    """`inputs` and `outputs` hold one entry for each of `folds.parts`.

    Decompositions go into `cache` under `key`, which must stand for the inputs and the folds.
    """

    def __init__(
        self,
        inputs: Sequence[InputMoments],
        outputs: Sequence[OutputMoments],
        folds: Folds,
        cache: Cache,
        key: Hashable,
    ) -> None:
        self.inputs, self.outputs, self.folds = inputs, outputs, folds
        self._cache, self._key = cache, key
        self._keeps = inputs[0].lags.size <= _MOST_COLUMNS_KEPT
        self._x = reduce(add, inputs[: len(folds.blocks)])
        self._y = reduce(add, outputs[: len(folds.blocks)])
        self._gram = self._x.gram()

    def training_count(self, held_out: Blocks) -> float:
        return self._x.count - sum(self.inputs[i].count for i in self.folds.left_out(held_out))

    def training_rows(self, held_out: Blocks) -> Rows:
        parts = self.folds.left_out(held_out)
        sums = self._x.sums - sum(self.inputs[part].sums for part in parts)
        y = self._y - reduce(add, (self.outputs[part] for part in parts)) if parts else self._y
        return _rows(self.training_count(held_out), sums, y, self._y.squares)

    def training_covariance(self, held_out: Blocks) -> Array:
        parts = self.folds.left_out(held_out)
        x = reduce(add, (self.inputs[part] for part in parts), InputMoments.zero(self._x.lags))
        gram = x.gram()
        np.subtract(self._gram, gram, out=gram)
        return _centre(gram, self._x.count - x.count, self._x.sums - x.sums, self._gram.diagonal())

    def decomposition(self, held_out: Blocks, penalty: Penalty) -> Decomposition:
        found = self._cache.get(self._key, (held_out, penalty))
        if found is None:
            xx = self.training_covariance(held_out)
            left_out = self.folds.trials_in(self.folds.left_out(held_out))
            found = Decomposition.of(xx, penalty.sizes(xx, len(self.folds.lengths) - left_out))
            if self._keeps:
                self._cache.put(self._key, (held_out, penalty), found, found.nbytes)
        return found

    def test_rows(self, blocks: Blocks) -> tuple[Array, Rows]:
        """The input covariance and the other moments of some blocks."""
        x = reduce(add, (self.inputs[block] for block in sorted(blocks)))
        y = reduce(add, (self.outputs[block] for block in sorted(blocks)))
        xx = self._cache.get(self._key, blocks)
        if xx is None:
            xx = x.gram()
            xx = _centre(xx, x.count, x.sums, xx.diagonal().copy())
            if self._keeps:
                self._cache.put(self._key, blocks, xx, xx.nbytes)
        return xx, _rows(x.count, x.sums, y, y.squares)

    def scores(
        self, held_out: Blocks, tests: Sequence[Blocks], penalty: Penalty, alphas: Array
    ) -> Array:
        """Train without `held_out` and score on each test. Shape: (tests, alphas, outputs)."""
        decomposition = self.decomposition(held_out, penalty)
        xy = self.training_rows(held_out).xy
        tested = [self.test_rows(blocks) for blocks in tests]
        result = np.empty((len(tests), len(alphas), xy.shape[1]))
        step = max(16, _WEIGHTS_AT_ONCE // (len(xy) * len(alphas)))
        for start in range(0, xy.shape[1], step):
            some = slice(start, start + step)
            weights = decomposition.solve(xy[:, some], alphas[:, None])
            for out, (xx, rows) in zip(result, tested, strict=True):
                out[:, some] = correlation(weights, xx, rows.xy[:, some], rows.yy[some])
        return result


def _centre(gram: Array, count: float, sums: Array, squares: Array) -> Array:
    """Turn XᵀX into a covariance sum in place, exactly zero for columns that do not vary."""
    gram -= np.outer(sums, sums / max(count, 1))
    flat = gram.diagonal() <= _FLAT * np.abs(squares)
    gram[flat] = gram[:, flat] = 0
    return gram


def _rows(count: float, x_sums: Array, y: OutputMoments, squares: Array) -> Rows:
    y_mean = y.sums / max(count, 1)
    yy = y.squares - y.sums * y_mean
    xy = y.cross - np.outer(x_sums, y_mean)
    flat = yy <= _FLAT * squares
    yy[flat] = xy[:, flat] = 0
    return Rows(count, x_sums / max(count, 1), y_mean, xy, yy)
