"""Preparation of EEG, and alignment of clocks."""

from eegnl.preprocess.artifacts import remove_artifacts
from eegnl.preprocess.detection import find_bad_channels
from eegnl.preprocess.filters import notch
from eegnl.preprocess.interpolation import interpolate
from eegnl.preprocess.reference import rereference
from eegnl.preprocess.resampling import resample

__all__ = [
    "find_bad_channels",
    "interpolate",
    "notch",
    "remove_artifacts",
    "rereference",
    "resample",
]
