"""The coordinates and attributes that results inherit from their Study."""

from typing import Any

import numpy as np
import pandas as pd

from eegnl._version import __version__
from eegnl.data.contents import Contents

POSITION_COORDS = ("sensor_x", "sensor_y", "sensor_z")


def channel_coords(contents: Contents) -> dict[str, Any]:
    coords: dict[str, Any] = {"channel": list(contents.channels)}
    if contents.positions is not None:
        for name, values in zip(POSITION_COORDS, contents.positions.T, strict=True):
            coords[name] = ("channel", values.copy(), {"units": "m"})
    return coords


def subject_coords(contents: Contents, taken: set[str]) -> dict[str, Any]:
    """The subjects, and their table's columns under names that are free and fit NetCDF."""
    coords: dict[str, Any] = {"subject": list(contents.trials)}
    for name, column in contents.subject_table.items():
        if name in taken or name in coords or not str(name).isidentifier():
            continue
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiub":
            values = column.to_numpy(copy=True)
        elif pd.api.types.is_numeric_dtype(column):
            values = column.to_numpy(dtype=float, na_value=np.nan)
        else:
            values = np.array(["" if pd.isna(cell) is True else str(cell) for cell in column])
        coords[str(name)] = ("subject", values)
    return coords


def study_attrs(contents: Contents) -> dict[str, Any]:
    """NetCDF has neither booleans nor None, so attributes hold only text and numbers."""
    return {
        "study": contents.name,
        "simulated": int(contents.simulated),
        "sfreq": contents.sfreq,
        "eeg_unit": contents.unit,
        "history": "\n".join(contents.history),
        "eegnl_version": __version__,
    }
