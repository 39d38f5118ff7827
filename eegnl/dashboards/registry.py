"""The dashboards that are served, by their path. Each also has a script in eegnl/apps/."""

from eegnl.dashboards.base import Dashboard
from eegnl.dashboards.bins import BinExplorer
from eegnl.dashboards.check import DataCheck
from eegnl.dashboards.events import EventExplorer
from eegnl.dashboards.ffr import FFRExplorer
from eegnl.dashboards.quadratic import QuadraticExplorer
from eegnl.dashboards.trf import TRFExplorer
from eegnl.dashboards.wiener import WienerExplorer

DASHBOARDS: dict[str, type[Dashboard]] = {
    "trf": TRFExplorer,
    "bins": BinExplorer,
    "quadratic": QuadraticExplorer,
    "ffr": FFRExplorer,
    "wiener": WienerExplorer,
    "events": EventExplorer,
    "check": DataCheck,
}
HOME = "trf"  # the one at "/"
