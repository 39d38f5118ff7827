"""Summaries and tests of studies and their fits."""

from eegnl.stats.ceiling import noise_ceiling
from eegnl.stats.chance import chance_level
from eegnl.stats.chance_summary import chance_table
from eegnl.stats.check import check_data
from eegnl.stats.compare import compare_models
from eegnl.stats.compensation import compensation_scores
from eegnl.stats.compensation_focality import compensation_sources
from eegnl.stats.corrections import correct_p
from eegnl.stats.curve_peaks import magnitude_peaks
from eegnl.stats.event_distances import event_scaling
from eegnl.stats.event_null import event_chance
from eegnl.stats.event_ranks import event_tests
from eegnl.stats.event_series import event_calibration, event_course, event_rhythm
from eegnl.stats.groups import musician_groups
from eegnl.stats.lag_permutation import lag_permutation_test
from eegnl.stats.latency_tests import magnitude_tests
from eegnl.stats.level_peaks import bin_peaks
from eegnl.stats.level_regressions import peak_regressions
from eegnl.stats.level_responses import bin_responses
from eegnl.stats.magnitudes import magnitude, magnitude_band, noise_floor, subject_magnitudes
from eegnl.stats.nonlinearity import nonlinearity_test
from eegnl.stats.paired import paired_test
from eegnl.stats.penalties import penalty_table, zscore_trf
from eegnl.stats.shift import residual_shift
from eegnl.stats.shuffle import bin_shuffle
from eegnl.stats.source_focality import focality

__all__ = [
    "bin_peaks",
    "bin_responses",
    "bin_shuffle",
    "chance_level",
    "chance_table",
    "check_data",
    "compare_models",
    "compensation_scores",
    "compensation_sources",
    "correct_p",
    "event_calibration",
    "event_chance",
    "event_course",
    "event_rhythm",
    "event_scaling",
    "event_tests",
    "focality",
    "lag_permutation_test",
    "magnitude",
    "magnitude_band",
    "magnitude_peaks",
    "magnitude_tests",
    "musician_groups",
    "noise_ceiling",
    "noise_floor",
    "nonlinearity_test",
    "paired_test",
    "peak_regressions",
    "penalty_table",
    "residual_shift",
    "subject_magnitudes",
    "zscore_trf",
]
