"""What the tidy tables share: means over channels, the group's row, and rows from labels."""

from collections.abc import Hashable, Sequence
from typing import Any

import pandas as pd
import xarray as xr

from eegnl.data.checks import pick

# What the `subject` column says in a row about the mean over subjects.
GROUP = "group"


def on_channels(values: xr.DataArray, channels: Any) -> xr.DataArray:
    """The named channels, or all, always with a dimension `channel` if there is a label."""
    if "channel" not in values.coords:
        if channels is not None:
            raise ValueError(
                "These values have no channels, as in a backward model or after a mean over "
                "them. Leave `channels` out."
            )
        return values
    values = with_dim(values, "channel")
    if channels is None:
        return values
    names = [str(name) for name in values.channel.values]
    return values.isel(channel=[names.index(name) for name in pick(channels, names, "channel")])


def with_dim(values: xr.DataArray, dim: str) -> xr.DataArray:
    """Bring back a dimension that selecting one label has dropped."""
    return values.expand_dims(dim) if dim in values.coords and dim not in values.dims else values


def channel_mean(values: xr.DataArray) -> xr.DataArray:
    return values.mean("channel") if "channel" in values.dims else values


def with_group(values: xr.DataArray, group: xr.DataArray) -> xr.DataArray:
    """The subjects' values, and the group's after them."""
    if GROUP in values.subject.values.tolist():
        raise ValueError(
            f"A subject is called {GROUP!r}, as the row of the mean is. "
            "Rename it with result.assign_coords(subject=[...])."
        )
    own, mean = values.reset_coords(drop=True), group.reset_coords(drop=True)
    own = own.assign_coords(subject=[str(name) for name in own.subject.values])
    return xr.concat([own, mean.expand_dims(subject=[GROUP])], "subject")


def label_rows(values: xr.DataArray, dims: Sequence[Hashable]) -> pd.DataFrame:
    """A row for each combination of labels, in C order."""
    if not dims:
        return pd.DataFrame(index=[0])
    labels = [values[dim].values for dim in dims]
    return pd.MultiIndex.from_product(labels, names=dims).to_frame(index=False)
