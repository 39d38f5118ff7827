"""Summaries and tests of studies and their fits."""

from eegnl.stats.ceiling import noise_ceiling
from eegnl.stats.chance import chance_level
from eegnl.stats.chance_summary import chance_table
from eegnl.stats.check import check_data
from eegnl.stats.compare import compare_models
from eegnl.stats.corrections import correct_p
from eegnl.stats.level_peaks import bin_peaks
from eegnl.stats.level_regressions import peak_regressions
from eegnl.stats.level_responses import bin_responses
from eegnl.stats.paired import paired_test
from eegnl.stats.shift import residual_shift
from eegnl.stats.shuffle import bin_shuffle

__all__ = [
    "bin_peaks",
    "bin_responses",
    "bin_shuffle",
    "chance_level",
    "chance_table",
    "check_data",
    "compare_models",
    "correct_p",
    "noise_ceiling",
    "paired_test",
    "peak_regressions",
    "residual_shift",
]
