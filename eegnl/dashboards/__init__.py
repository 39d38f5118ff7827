"""Panel views of a Study. Each shows in a notebook cell, and under `eegnl serve`."""

from eegnl.dashboards.bins import BinExplorer
from eegnl.dashboards.check import DataCheck
from eegnl.dashboards.events import EventExplorer
from eegnl.dashboards.ffr import FFRExplorer
from eegnl.dashboards.ladder import LadderExplorer
from eegnl.dashboards.quadratic import QuadraticExplorer
from eegnl.dashboards.trf import TRFExplorer
from eegnl.dashboards.wiener import WienerExplorer

__all__ = [
    "BinExplorer",
    "DataCheck",
    "EventExplorer",
    "FFRExplorer",
    "LadderExplorer",
    "QuadraticExplorer",
    "TRFExplorer",
    "WienerExplorer",
]
