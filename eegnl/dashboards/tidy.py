"""Labelled arrays as tables with one observation in each row."""

from collections.abc import Sequence

import pandas as pd
import xarray as xr


def tidy(data: xr.Dataset, names: Sequence[str] | None = None) -> pd.DataFrame:
    """A column for each dimension, and for each of these variables that is there."""
    kept = data[[name for name in names if name in data]] if names else data
    kept = kept.reset_coords(drop=True)
    order = dict.fromkeys(dim for variable in kept.values() for dim in variable.dims)
    return kept.to_dataframe(list(order)).reset_index()
