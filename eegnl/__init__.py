"""How EEG follows continuous sound, and where a linear model of that falls short."""

from importlib import import_module
from typing import Any

from eegnl._version import __version__
from eegnl.data.storage import load, save
from eegnl.data.study import Study
from eegnl.models.bin_search import search_bins
from eegnl.models.event_probability import predict_events
from eegnl.models.events import fit_events
from eegnl.models.head_models import fsaverage_forward, sphere_forward
from eegnl.models.ncrf import fit_ncrf
from eegnl.models.noise import noise_covariance
from eegnl.models.prediction import predict
from eegnl.models.quadratic import fit_quadratic
from eegnl.models.source_estimate import source_estimate
from eegnl.models.trf import fit_trf
from eegnl.models.wiener import compensate

__all__ = [
    "Study",
    "__version__",
    "compare",
    "compensate",
    "dashboards",
    "datasets",
    "explore",
    "features",
    "fit_events",
    "fit_ncrf",
    "fit_quadratic",
    "fit_trf",
    "fsaverage_forward",
    "io",
    "load",
    "noise_covariance",
    "plots",
    "predict",
    "predict_events",
    "preprocess",
    "read_events",
    "read_study",
    "save",
    "search_bins",
    "simulate",
    "source_estimate",
    "sphere_forward",
    "stats",
    "widgets",
]

# These pull in MNE, HoloViews or Panel, so they load on first use.
_PACKAGES = (
    *("dashboards", "datasets", "features", "io", "plots"),
    *("preprocess", "simulate", "stats", "widgets"),
)
_FUNCTIONS = {
    "compare": "eegnl.stats.ladder",
    "explore": "eegnl.dashboards.explore",
    "read_events": "eegnl.io.events",
    "read_study": "eegnl.io.read_study",
}


def __getattr__(name: str) -> Any:
    if name in _FUNCTIONS:
        return getattr(import_module(_FUNCTIONS[name]), name)
    if name in _PACKAGES:
        return import_module(f"eegnl.{name}")
    raise AttributeError(f"module 'eegnl' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
