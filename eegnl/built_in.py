"""The studies that have a name: for `--dataset`, for `?study=` and for the home page."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path

from eegnl.data.study import Study

Band = tuple[float | None, float | None]

_DTU_FILES = 180


@dataclass(frozen=True)
class BuiltIn:
    label: str
    source: Callable[[], Study]
    band: Band = (None, None)  # Hz

    def make(self, band: Band | None = None) -> Study:
        low, high = band or self.band
        study = self.source()
        return study if low is None and high is None else study.filter(low, high)


def _lazily(module: str, function: str) -> Callable[[], Study]:
    return lambda: getattr(import_module(f"eegnl.{module}"), function)()


BUILT_IN = {
    "speech": BuiltIn("Simulated speech", _lazily("simulate", "speech_study")),
    "quadratic": BuiltIn("Simulated noise", _lazily("simulate", "quadratic_study")),
    "ffr": BuiltIn("Simulated FFR", _lazily("simulate", "ffr_study")),
    "two-talker": BuiltIn("Simulated two talkers", _lazily("simulate", "two_talker_study")),
    "phonemes": BuiltIn("Simulated phonemes", _lazily("simulate", "phoneme_study"), (1.0, 15.0)),
    "dtu": BuiltIn("Real DTU listeners", _lazily("datasets", "dtu"), (1.0, 8.0)),
}


def dtu_is_on_disk() -> bool:
    """Whether `datasets.dtu()` would find its recordings without a download."""
    if root := os.environ.get("EEGNL_DATA"):
        folder = Path(root).expanduser()
        return any(folder.glob("DTU_S*.npz")) or any(folder.glob("dtu/DTU_S*.npz"))
    import pooch

    return len(list(Path(pooch.os_cache("eegnl")).glob("dtu/DTU_S*.npz"))) >= _DTU_FILES
