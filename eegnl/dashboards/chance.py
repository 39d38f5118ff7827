"""The chance level of a fit on screen, which follows it in the background."""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from eegnl.dashboards.backlog import Backlog
from eegnl.dashboards.state import Shown, sentence
from eegnl.data.contents import Contents
from eegnl.data.study import Study, contents_of
from eegnl.engine.arrays import Array
from eegnl.plots.summary import array_of, mean_of, names_of
from eegnl.stats.chance import chance_level

# An unrelated sound beats the highest of 19 shifts once in 20 times. More would cost each visitor
# many times the fit itself.
N_SHIFTS = 19
MEANING = f"the highest of {N_SHIFTS} shifts (p = 0.05)"
_MOST_KEPT = 32  # per study, for later visitors
_kept: WeakKeyDictionary[Contents, dict[str, "Null"]] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Null:
    """Scores with the EEG shifted against the sound, as means over channels."""

    scores: Array  # (subject, shift)
    notes: str

    @property
    def each(self) -> Array:
        return self.scores.max(axis=1)

    @property
    def of_mean(self) -> float:
        return float(mean_of(self.scores).max())


@dataclass(frozen=True, eq=False)
class Chance:
    backlog: Backlog
    study: Study
    shown: Shown

    @property
    def _key(self) -> str:
        return f"chance of {self.shown.call.code}"

    def _measure(self) -> Null:
        kept = _kept.setdefault(contents_of(self.study), {})
        if (null := kept.get(self._key)) is not None:
            return null
        study = self.study.sel(**self.shown.call.selection)
        found = chance_level(self.shown.result, study, n=N_SHIFTS)
        scores = mean_of(array_of(found, "null", "subject", "permutation", "channel"), 2)
        if len(kept) >= _MOST_KEPT:
            kept.clear()
        null = kept[self._key] = Null(scores, found.attrs["notes"])
        return null

    def ready(self) -> Null | None:
        """Ask for it. None while it is pending, or if it cannot be had."""
        self.backlog.want({self._key: self._measure})
        outcome = self.backlog.peek(self._key)
        return None if outcome is None else outcome.value

    def awaited(self) -> Null | None:
        null: Null | None = self.backlog.awaited(self._key, self._measure)
        return null

    @property
    def pending(self) -> bool:
        return self.backlog.peek(self._key) is None

    @property
    def remarks(self) -> list[str]:
        if (outcome := self.backlog.peek(self._key)) is None:
            return []
        if outcome.error is not None:
            return [f"No chance level: {sentence(outcome.error)}"]
        return str(outcome.value.notes).splitlines()

    def table(self, **columns: Array) -> pd.DataFrame:
        """A row for each subject, with these columns and then the chance level."""
        null, subjects = self.awaited(), names_of(self.shown.result, "subject")
        level = np.nan if null is None else null.each
        return pd.DataFrame({"subject": subjects, **columns, "chance": level})
