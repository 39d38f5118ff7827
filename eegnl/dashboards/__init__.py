"""Panel views of a Study. Each shows in a notebook cell, and under `eegnl serve`."""

from eegnl.dashboards.check import DataCheck
from eegnl.dashboards.trf import TRFExplorer

__all__ = ["DataCheck", "TRFExplorer"]
