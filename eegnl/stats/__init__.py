"""Summaries and tests of studies and their fits."""

from eegnl.stats.shift import residual_shift

__all__ = ["residual_shift"]
