"""Student's t and Cohen's d, for whatever is compared."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from eegnl.engine.arrays import Array
from eegnl.stats.effect_size import noncentrality_interval

# A difference this small beside the values is rounding error, which a t-test would magnify.
ROUNDING = 1e-11


@dataclass(frozen=True, eq=False)
class TTest:
    """d = difference / spread and t = d · √n, for many tests at once.

    `n` is the number of independent pairs that the data are worth: 1 / (1/a + 1/b) for two groups.
    """

    difference: Any
    spread: Any
    n: Any
    df: Any

    @classmethod
    def of_pairs(cls, differences: Array, known: Any = True) -> "TTest":
        """From (..., pair), over the pairs that are `known`."""
        n = np.broadcast_to(known, differences.shape).sum(axis=-1)
        df = np.where(n > 1, n - 1, np.nan)
        with np.errstate(divide="ignore", invalid="ignore"):
            mean = differences.sum(axis=-1, where=known) / n
            squares = np.square(differences - mean[..., None]).sum(axis=-1, where=known)
            return cls(mean, np.sqrt(squares / df), n, df)

    @property
    def d(self) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.divide(self.difference, self.spread)

    @property
    def t(self) -> Array:
        return self.d * np.sqrt(self.n)

    @property
    def p(self) -> Array:
        """Two-sided."""
        return 2 * stats.t.sf(np.abs(self.t), self.df)

    @property
    def margin(self) -> Array:
        """Half the width of the difference's 95% interval."""
        return stats.t.ppf(0.975, self.df) * self.spread / np.sqrt(self.n)


def d_limits(d: Array, n: Any, df: Any) -> dict[str, Array]:
    """The 95% limits of Cohen's d."""
    t, df = np.broadcast_arrays(d * np.sqrt(n), df)
    low, high = np.reshape(noncentrality_interval(t.ravel(), df.ravel()), (2, *t.shape))
    return {"d_low": low / np.sqrt(n), "d_high": high / np.sqrt(n)}
