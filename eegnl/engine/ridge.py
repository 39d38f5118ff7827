"""Ridge regression and its held-out correlation, from covariances alone."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from eegnl.engine.arrays import Array


@dataclass(frozen=True)
class Penalty:
    """The penalty is alpha · Σ size[column] · w[column]².

    `groups` counts each group's design columns. With `per_trial`, size is that number times the
    training trials. Without, it is the group's mean variance in the training set, so that alpha is
    free of units.
    """

    groups: tuple[int, ...]
    per_trial: float | None = None

    def sizes(self, xx: Array, n_trials: float) -> Array:
        if self.per_trial is not None:
            return np.full(len(xx), self.per_trial * n_trials)
        group = np.repeat(np.arange(len(self.groups)), self.groups)
        varying = np.bincount(group, xx.diagonal() > 0)
        return (np.bincount(group, xx.diagonal()) / np.maximum(varying, 1))[group]


@dataclass(frozen=True, eq=False)
class Decomposition:
    """(xx + alpha · diag(sizes))⁻¹ = basis · diag(1 / (values + alpha)) · basisᵀ for any alpha."""

    values: Array
    basis: Array

    @classmethod
    def of(cls, xx: Array, sizes: Array) -> Decomposition:
        """Decompose xx, overwriting it. Columns that do not vary get no weight."""
        varies = xx.diagonal() > 0
        scale = varies / np.sqrt(np.where(varies, sizes, 1))
        xx *= scale
        xx *= scale[:, None]
        values, basis = np.linalg.eigh(xx)
        basis *= scale[:, None]
        return cls(values, basis)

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
