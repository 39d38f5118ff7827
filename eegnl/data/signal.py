"""One trial's samples, in memory or behind a reader."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from eegnl.engine.arrays import Array


@dataclass(frozen=True)
class Summary:
    """What one pass over a signal tells about each column."""

    sums: Array  # of the samples that are not NaN
    counts: Array  # how many those are

    @property
    def means(self) -> Array:
        return self.sums / np.maximum(self.counts, 1)


class Signal:
    """An unchanging (time, column) array of floats, in which NaN marks a bad sample.

    `origin` and `columns` say which samples these are. Caches use them as keys, so a selection
    of channels finds what was computed for all of them.
    """

    def __init__(self, read: Callable[[], Array], shape: tuple[int, int], dtype: np.dtype) -> None:
        self.read = read
        self.shape = shape
        self.dtype = dtype
        self.origin = uuid.uuid4().int
        self.columns = tuple(range(shape[1]))
        self._parent: tuple[Signal, list[int]] | None = None
        self._summary: Summary | None = None

    @classmethod
    def of(cls, values: Array) -> Signal:
        """Wrap an array that nobody will change."""
        frozen = values.view()
        frozen.flags.writeable = False
        return cls(frozen.view, (len(frozen), frozen.shape[1]), frozen.dtype)

    def __len__(self) -> int:
        return self.shape[0]

    def take(self, columns: Sequence[int]) -> Signal:
        """Some of the columns, read on demand."""
        picks = list(columns)
        taken = Signal(lambda: self.read().take(picks, axis=1), (len(self), len(picks)), self.dtype)
        taken.origin = self.origin
        taken.columns = tuple(self.columns[pick] for pick in picks)
        taken._parent = (self, picks)
        return taken

    def summary(self) -> Summary:
        if self._parent is not None:
            parent, picks = self._parent
            return Summary(parent.summary().sums[picks], parent.summary().counts[picks])
        if self._summary is None:
            self._summary = _summarise(self.read())
        return self._summary


def _summarise(values: Array) -> Summary:
    with np.errstate(invalid="ignore", over="ignore"):
        sums = np.einsum("tc->c", values, dtype=np.float64)
        counts = np.full(len(sums), len(values))
        if np.isnan(sums).any():
            good = ~np.isnan(values)
            sums, counts = values.sum(axis=0, dtype=np.float64, where=good), good.sum(axis=0)
    return Summary(sums, counts)
