"""Sensor names and positions, from MNE's montages."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from eegnl.data.checks import check_known, listing
from eegnl.engine.arrays import Array


def montage_positions(montage: Any) -> dict[str, Array]:
    """Each sensor of a montage, or of a built-in one by name, in metres in the head frame."""
    import mne

    if isinstance(montage, str):
        montage = _builtin(montage)
    if not isinstance(montage, mne.channels.DigMontage):
        raise TypeError(
            f"montage is a {type(montage).__name__}. "
            "Pass a name such as 'biosemi64', or an mne.channels.DigMontage."
        )
    info = mne.create_info(montage.ch_names, 1.0, "eeg")
    info.set_montage(montage, verbose="error")
    return {sensor["ch_name"]: sensor["loc"][:3].copy() for sensor in info["chs"]}


def _builtin(name: str) -> Any:
    import mne

    try:
        with mne.use_log_level("error"):
            return mne.channels.make_standard_montage(name)
    except ValueError:
        check_known(name, mne.channels.get_builtin_montages(), "montage", "MNE")
        raise


def locate(channels: Sequence[str], sensors: dict[str, Array]) -> Array:
    """Positions (channel, xyz) for the channels, in any letter case; NaN where there is none."""
    folded = {name.casefold(): position for name, position in sensors.items()}
    unplaced = [name for name in channels if name.casefold() not in folded]
    if len(unplaced) == len(channels):
        raise ValueError(
            f"The montage has none of the channels {listing(channels)}: its names are "
            f"{listing(sensors)}. Rename the channels, or pass the montage that was used."
        )
    if unplaced:
        warnings.warn(
            f"The montage has no position for {listing(unplaced)}. "
            "These channels are fitted, but left out of topomaps.",
            stacklevel=4,
        )
    return np.array([folded.get(name.casefold(), np.full(3, np.nan)) for name in channels])
