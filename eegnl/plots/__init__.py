"""Pure functions: a result in, a HoloViews object out."""

from eegnl.plots.bins import bin_trfs, binned_envelope, model_scores, search_grid
from eegnl.plots.events import (
    event_calibration,
    event_course,
    event_erp,
    event_matrix,
    event_probabilities,
    event_rhythm,
    event_scaling,
    event_topomap,
)
from eegnl.plots.ffr import latency_topomaps, magnitude_curves, p_curve, penalty_histogram
from eegnl.plots.quadratic import (
    held_out_eeg,
    kernel_diagonal,
    kernel_image,
    kernel_slice,
    linear_trf,
    quadratic_scores,
)
from eegnl.plots.sources import brain_views, source_trfs
from eegnl.plots.trf import (
    butterfly,
    cv_curve,
    score_topomap,
    subject_scores,
    trf_image,
    trf_topomap,
)
from eegnl.plots.wiener import (
    bin_count_topomap,
    compensation_steps,
    half_distances,
    half_means,
    residual_topomap,
)

__all__ = [
    "bin_count_topomap",
    "bin_trfs",
    "binned_envelope",
    "brain_views",
    "butterfly",
    "compensation_steps",
    "cv_curve",
    "event_calibration",
    "event_course",
    "event_erp",
    "event_matrix",
    "event_probabilities",
    "event_rhythm",
    "event_scaling",
    "event_topomap",
    "half_distances",
    "half_means",
    "held_out_eeg",
    "kernel_diagonal",
    "kernel_image",
    "kernel_slice",
    "latency_topomaps",
    "linear_trf",
    "magnitude_curves",
    "model_scores",
    "p_curve",
    "penalty_histogram",
    "quadratic_scores",
    "residual_topomap",
    "score_topomap",
    "search_grid",
    "source_trfs",
    "subject_scores",
    "trf_image",
    "trf_topomap",
]
