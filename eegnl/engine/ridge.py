"""Ridge regression and its held-out correlation, from covariances alone."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from eegnl.engine.arrays import Array, Mask
from eegnl.engine.penalty import Penalty


@dataclass(frozen=True, eq=False)
class Decomposition:
    """(xx + alpha · penalty)⁻¹ = basis · diag(1 / (values + alpha)) · basisᵀ for any alpha."""

    values: Array
    basis: Array
    varies: Mask  # for each column

    @classmethod
    def of(cls, xx: Array, penalty: Penalty, n_trials: float) -> Decomposition:
        """Decompose xx, overwriting it. A flat column gets only what smoothing lends it."""
        varies, sizes, smoother = xx.diagonal() > 0, penalty.sizes(xx, n_trials), penalty.smoother()
        weighted = varies if smoother is None else sizes > 0
        scale = weighted / np.sqrt(np.where(weighted, sizes, 1))
        xx *= scale
        xx *= scale[:, None]
        values, basis = np.linalg.eigh(xx if smoother is None else smoother @ xx @ smoother)
        if smoother is not None:
            basis = smoother @ basis
        basis *= scale[:, None]
        return cls(values, basis, varies)

    def solve(self, xy: Array, alphas: Array) -> Array:
        """The weights for every alpha. Without a penalty they are those of least norm.

        Shapes: xy (n, outputs), alphas (k, 1) or (k, outputs), result (n, k, outputs).
        """
        n = len(self.values)
        shifted = self.values[:, None, None] + alphas
        resolved = shifted > n * np.finfo(float).eps * self.values[-1]
        gains = np.divide(1, shifted, out=np.zeros_like(shifted), where=resolved)
        rotated = (self.basis.T @ xy)[:, None, :] * gains
        return (self.basis @ rotated.reshape(n, -1)).reshape(rotated.shape)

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
