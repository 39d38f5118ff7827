"""The preparation steps that `read_study` offers, in their order."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from eegnl import preprocess
from eegnl.data.checks import as_list
from eegnl.data.contents import Trial
from eegnl.data.filtering import Filter, band_filter
from eegnl.data.signal import Signal
from eegnl.data.study import Study, contents_of
from eegnl.preprocess.filters import notch_filter


@dataclass(frozen=True)
class Steps:
    notch: Any = None
    band: tuple[float | None, float | None] | None = None
    filter_method: str = "fir"
    interpolate: bool = False
    ica: bool = False
    reference: Any = None

    def filters(self, sfreq: float) -> list[Filter]:
        """For a continuous recording at `sfreq`."""
        filters = [] if self.notch is None else [notch_filter(sfreq, as_list(self.notch))]
        if self.band is not None:
            filters.append(band_filter(sfreq, *self.band, self.filter_method))
        return filters

    def filter_history(self) -> list[str]:
        steps = []
        if self.notch is not None:
            steps.append(f"notch at {', '.join(f'{f:g}' for f in as_list(self.notch))} Hz")
        if self.band is not None:
            low, high = self.band
            if low and high:
                text = f"band-pass {low:g} to {high:g} Hz"
            else:
                text = f"high-pass {low:g} Hz" if low else f"low-pass {high:g} Hz"
            steps.append(text + " (Butterworth, order 4)" * (self.filter_method == "butterworth"))
        return [f"{step} before cutting" for step in steps]

    @property
    def reference_channels(self) -> list[str]:
        names = [] if self.reference is None else map(str, as_list(self.reference))
        return [name for name in names if name.casefold() not in ("average", "mastoids")]

    def filter_trials(self, study: Study) -> Study:
        """For a study that is cut already."""
        if self.notch is not None:
            study = preprocess.notch(study, self.notch)
        return study if self.band is None else study.filter(*self.band, method=self.filter_method)

    def clean(
        self,
        study: Study,
        eeg: Sequence[str],
        eog: Sequence[str] = (),
        ecg: Sequence[str] = (),
    ) -> Study:
        """Mend bad channels, remove artefacts, set the reference, and keep only `eeg`."""
        others = [name for name in study.channels if name not in eeg]
        if self.interpolate:
            mended = preprocess.interpolate(study.sel(channel=list(eeg)) if others else study)
            study = _joined(mended, study.sel(channel=others)) if others else mended
        if self.ica:
            study = preprocess.remove_artifacts(study, eog=list(eog) or None, ecg=list(ecg) or None)
        if others:
            study = study.sel(channel=[*eeg, *(n for n in self.reference_channels if n in others)])
        if self.reference is not None:
            study = preprocess.rereference(study, self.reference)
        return study.sel(channel=list(eeg)) if others else study


def _joined(study: Study, further: Study) -> Study:
    """The study with the channels of another that has the same trials."""
    contents, more = contents_of(study), contents_of(further)

    def join(subject: str, number: int, trial: Trial) -> Trial:
        own, added = trial.eeg, more.trials[subject][number].eeg
        shape = (len(own), own.shape[1] + added.shape[1])
        return replace(
            trial, eeg=Signal(lambda: np.hstack([own.read(), added.read()]), shape, own.dtype)
        )

    positions = contents.positions
    if positions is not None:
        positions = np.vstack([positions, np.full((len(more.channels), 3), np.nan)])
    channels = contents.channels + more.channels
    return Study(replace(contents.map_trials(join), channels=channels, positions=positions))
