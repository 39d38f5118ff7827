"""Features, and features derived from features."""

from eegnl.features.audio import envelope, spectrogram
from eegnl.features.impulse_trains import impulses

__all__ = [
    "envelope",
    "impulses",
    "spectrogram",
]
