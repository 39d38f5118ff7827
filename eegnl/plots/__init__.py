"""Pure functions: a result in, a HoloViews object out."""

from eegnl.plots.bins import bin_trfs, binned_envelope, model_scores, search_grid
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

__all__ = [
    "bin_trfs",
    "binned_envelope",
    "brain_views",
    "butterfly",
    "cv_curve",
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
    "score_topomap",
    "search_grid",
    "source_trfs",
    "subject_scores",
    "trf_image",
    "trf_topomap",
]
