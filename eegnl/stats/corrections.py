"""Corrections for multiple comparisons."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from eegnl.data.checks import check_choice
from eegnl.engine.arrays import Array

CORRECTIONS = ("holm", "bonferroni", "fdr", None)


def correct_p(p: Any, method: str | None = "holm") -> Any:
    """Adjust p-values for being one family of tests. NaN stays NaN, and counts as no test.

    Parameters
    ----------
    p
        A list, array, Series, DataFrame or DataArray. Its shape and labels are kept.
    method
        "holm" and "bonferroni" hold the chance of any false positive. "fdr" (Benjamini and
        Hochberg) holds their expected share among the positives. None changes nothing.

    Examples
    --------
    >>> correct_p([0.01, 0.04, 0.03], "holm")
    array([0.03, 0.06, 0.06])
    """
    check_choice(method, CORRECTIONS, "method")
    try:
        values = np.array(p, dtype=float)
    except (TypeError, ValueError):
        raise TypeError("p must hold numbers only. From a table, pass its column `p`.") from None
    known = ~np.isnan(values)
    if (wrong := values[(values < 0) | (values > 1)]).size:
        raise ValueError(f"p holds {wrong[0]:g}. Pass p-values, from 0 to 1.")
    if method:
        values[known] = _adjust(values[known], method)
    if isinstance(p, xr.DataArray):
        return p.copy(data=values)
    if isinstance(p, pd.Series):
        return pd.Series(values, p.index, name=p.name)
    return pd.DataFrame(values, p.index, p.columns) if isinstance(p, pd.DataFrame) else values


def _adjust(p: Array, method: str) -> Array:
    order, rank, adjusted = np.argsort(p), np.arange(1, len(p) + 1), p * len(p)
    if method == "holm":
        adjusted[order] = np.maximum.accumulate(p[order] * rank[::-1])
    elif method == "fdr":
        adjusted[order] = np.minimum.accumulate((adjusted[order] / rank)[::-1])[::-1]
    return np.minimum(adjusted, 1)
