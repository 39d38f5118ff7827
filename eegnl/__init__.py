"""How EEG follows continuous sound, and where a linear model of that falls short."""

from importlib import import_module
from types import ModuleType

from eegnl._version import __version__
from eegnl.data.storage import load, save
from eegnl.data.study import Study
from eegnl.models.prediction import predict
from eegnl.models.trf import fit_trf

__all__ = [
    "Study",
    "__version__",
    "dashboards",
    "datasets",
    "features",
    "fit_trf",
    "io",
    "load",
    "plots",
    "predict",
    "preprocess",
    "save",
    "simulate",
    "stats",
]

# These pull in MNE, HoloViews or Panel, so they load on first use.
_LAZY = ("dashboards", "datasets", "features", "io", "plots", "preprocess", "simulate")


def __getattr__(name: str) -> ModuleType:
    if name in _LAZY:
        return import_module(f"eegnl.{name}")
    raise AttributeError(f"module 'eegnl' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
