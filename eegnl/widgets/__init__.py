"""ipywidgets controls: one setting of a dashboard, with its plots, in one line of a notebook."""

from eegnl.widgets.control import Control
from eegnl.widgets.fitting import bin_count, regularization
from eegnl.widgets.magnitudes import averaging_order, latency_window

__all__ = ["Control", "averaging_order", "bin_count", "latency_window", "regularization"]
