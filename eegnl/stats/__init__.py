"""Summaries and tests of studies and their fits."""

from eegnl.stats.chance import chance_level
from eegnl.stats.check import check_data
from eegnl.stats.shift import residual_shift

__all__ = ["chance_level", "check_data", "residual_shift"]
