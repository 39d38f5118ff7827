"""Ridge regression and its held-out correlation, from covariances alone."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from eegnl.engine import lapack
from eegnl.engine.arrays import Array, Mask
from eegnl.engine.penalty import Penalty

# Below this many columns, an eigendecomposition costs next to nothing.
_FEWEST_TRIDIAGONAL = 96
_EPSILON = np.finfo(float).eps


@dataclass(frozen=True, eq=False)
class Decomposition:
    """(xx + alpha · penalty)⁻¹ = basis · (core + alpha I)⁻¹ · basisᵀ for any alpha.

    The core is diagonal, or else tridiagonal. That takes under half the time to find, since it is
    only the first step of an eigendecomposition, and a little more to solve with.
    """

    values: Array  # the core's diagonal
    basis: Array
    varies: Mask  # for each column
    off_diagonal: Array | None = None

    @classmethod
    def of(cls, xx: Array, penalty: Penalty, n_trials: float, n_outputs: int) -> Decomposition:
        """Decompose xx, overwriting it. A flat column gets only what smoothing lends it."""
        varies, sizes, smoother = xx.diagonal() > 0, penalty.sizes(xx, n_trials), penalty.smoother()
        weighted = varies if smoother is None else sizes > 0
        scale = weighted / np.sqrt(np.where(weighted, sizes, 1))
        xx *= scale
        xx *= scale[:, None]
        xx = xx if smoother is None else smoother @ xx @ smoother
        if len(xx) >= max(_FEWEST_TRIDIAGONAL, 3 * n_outputs) and lapack.available():
            values, off_diagonal, basis = lapack.tridiagonalise(xx)
        else:
            (values, basis), off_diagonal = np.linalg.eigh(xx), None
        if smoother is not None:
            basis = smoother @ basis
        basis *= scale[:, None]
        return cls(values, basis, varies, off_diagonal)

    def solve(self, xy: Array, alphas: Array) -> Array:
        """The weights for every alpha. Without a penalty they are those of least norm.

        Shapes: xy (n, outputs), alphas (k, 1) or (k, outputs), result (n, k, outputs).
        """
        n = len(self.values)
        if self.off_diagonal is not None:
            solved = self._solve_core(self.off_diagonal, xy.T @ self.basis, alphas)
            if solved is None:
                return self._diagonalised.solve(xy, alphas)
            return (self.basis @ solved.reshape(-1, n).T).reshape(n, len(alphas), -1)
        shifted = self.values[:, None, None] + alphas
        resolved = shifted > n * _EPSILON * self.values[-1]
        gains = np.divide(1, shifted, out=np.zeros_like(shifted), where=resolved)
        rotated = (self.basis.T @ xy)[:, None, :] * gains
        return (self.basis @ rotated.reshape(n, -1)).reshape(rotated.shape)

    def _solve_core(self, off_diagonal: Array, rows: Array, alphas: Array) -> Array | None:
        """(k, outputs, n), or None where an alpha is too small to outweigh rounding error."""
        largest = self.values.max() + 2 * np.abs(off_diagonal).max()  # no eigenvalue exceeds it
        if alphas.min() <= 10 * len(self.values) * _EPSILON * largest:
            return None
        result = np.empty((len(alphas), *rows.shape))
        for out, each in zip(result, alphas, strict=True):
            distinct = set(each.tolist())
            for alpha in distinct:
                own = each == alpha if len(distinct) > 1 else slice(None)
                solved = lapack.solve_tridiagonal(self.values + alpha, off_diagonal, rows[own])
                if solved is None:
                    return None
                out[own] = solved
        return result

    @cached_property
    def _diagonalised(self) -> Decomposition:
        core = np.diag(self.values) + np.diag(np.asarray(self.off_diagonal), -1)
        values, vectors = np.linalg.eigh(core)
        return Decomposition(values, self.basis @ vectors, self.varies)

    @property
    def nbytes(self) -> int:
        return self.basis.nbytes


def correlation(weights: Array, xx: Array, xy: Array, yy: Array) -> Array:
    """Pearson's r of X w with y: wᵀxy / √(wᵀ xx w · yy). NaN where either is flat.

    Shapes: weights (n, k, outputs), xx (n, n), xy (n, outputs), yy (outputs,), result (k, outputs).
    """
    spread = (xx @ weights.reshape(len(xx), -1)).reshape(weights.shape)
    variances = np.einsum("nko,nko->ko", weights, spread) * yy
    covariance = np.einsum("nko,no->ko", weights, xy)
    return covariance / np.sqrt(np.where(variances > 0, variances, np.nan))
