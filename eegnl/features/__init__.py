"""Features, and features derived from features."""

from eegnl.features.audio import envelope, spectrogram
from eegnl.features.bins import amplitude_bins
from eegnl.features.impulse_trains import impulses
from eegnl.features.level import log, onsets

__all__ = [
    "amplitude_bins",
    "envelope",
    "impulses",
    "log",
    "onsets",
    "spectrogram",
]
