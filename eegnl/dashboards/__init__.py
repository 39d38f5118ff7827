"""Panel views of a Study. Each shows in a notebook cell, and under `eegnl serve`."""

from eegnl.dashboards.bins import BinExplorer
from eegnl.dashboards.check import DataCheck
from eegnl.dashboards.quadratic import QuadraticExplorer
from eegnl.dashboards.trf import TRFExplorer

__all__ = ["BinExplorer", "DataCheck", "QuadraticExplorer", "TRFExplorer"]
