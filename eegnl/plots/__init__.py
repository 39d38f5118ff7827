"""Pure functions: a result in, a HoloViews object out."""

from eegnl.plots.trf import (
    butterfly,
    cv_curve,
    score_topomap,
    subject_scores,
    trf_image,
    trf_topomap,
)

__all__ = ["butterfly", "cv_curve", "score_topomap", "subject_scores", "trf_image", "trf_topomap"]
