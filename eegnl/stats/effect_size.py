"""The confidence interval of a standardised effect."""

import numpy as np
from scipy import special

from eegnl.engine.arrays import Array

_TAIL = 0.025
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(96)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()


def noncentrality_interval(t: Array, df: Array) -> tuple[Array, Array]:
    """The noncentralities under which t is the 97.5th and the 2.5th percentile; NaN if t is.

    Divided by √n they are the 95% limits of a paired Cohen's d. Shapes: all (tests,).
    """
    low, high = np.full((2, len(t)), np.nan)
    known = np.isfinite(t) & (df > 0)
    size, sign = np.abs(t[known]), np.where(t[known] < 0, -1, 1)
    limits = [sign * _solve(size, df[known], level) for level in (1 - _TAIL, _TAIL)]
    low[known], high[known] = np.sort(limits, axis=0)
    return low, high


def _solve(t: Array, df: Array, level: float) -> Array:
    """Bisect for δ in P((Z + δ) / S ≤ t) = level, where S = √(χ²/df) and t ≥ 0."""
    far = t * np.sqrt(special.chdtri(df, level) / df)  # δ, if Z were negligible
    reach = 4 + t / np.sqrt(df)
    low, high = far - reach, far + reach
    for _ in range(45):
        middle = (low + high) / 2
        above = _cdf(t, df, middle) > level
        low, high = np.where(above, middle, low), np.where(above, high, middle)
    return (low + high) / 2


def _cdf(t: Array, df: Array, delta: Array) -> Array:
    """SciPy's series slows down and gives NaN for large t, where quadrature over Z is exact."""
    large, result = t > 10 * np.sqrt(df), np.empty(len(t))
    series = special.nctdtr(df[~large], delta[~large], t[~large])
    result[~large] = np.where(np.isnan(series), delta[~large] < t[~large], series)  # a far tail
    least_s = np.maximum(_NODES + delta[large, None], 0) / t[large, None]
    result[large] = special.chdtrc(df[large, None], df[large, None] * least_s**2) @ _WEIGHTS
    return result
