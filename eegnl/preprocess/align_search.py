"""The lines that could map one list of triggers onto another."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

_N_ANCHORS = 16  # triggers whose partner is searched for
_N_PARTNERS = 4  # partners followed up for each
_N_NEIGHBOURS = 24  # triggers around an anchor that rank its partners
_N_VOTERS = 300  # triggers that vote on the drift


@dataclass(frozen=True, eq=False, repr=False)
class ClockMap:
    """target = offset + (1 + drift / 1e6) * source. Call it with source times.

    Attributes
    ----------
    offset, drift
        In seconds and parts per million.
    source_index, target_index
        The matched triggers, as positions in the lists that were given.
    residuals
        For each match, the target's time less the mapped source time, in seconds.
    """

    offset: float
    drift: float
    source_index: np.ndarray
    target_index: np.ndarray
    residuals: np.ndarray

    def __call__(self, times: ArrayLike) -> Any:
        return self.offset + (1 + self.drift * 1e-6) * np.asarray(times, float)

    def inverse(self, times: ArrayLike) -> Any:
        """Target times on the source's clock."""
        return (np.asarray(times, float) - self.offset) / (1 + self.drift * 1e-6)

    def __len__(self) -> int:
        return len(self.residuals)

    def __repr__(self) -> str:
        return (
            f"<ClockMap: offset {self.offset:.4f} s, drift {self.drift:.1f} ppm, "
            f"{len(self)} triggers, residual {1000 * spread(self):.2f} ms RMS>"
        )


def spread(clock: ClockMap) -> float:
    return float(np.sqrt(np.mean(clock.residuals**2)))


class Search:
    """Tries pairs of triggers as the same event, and fits a line through each."""

    def __init__(
        self,
        source: np.ndarray,
        target: np.ndarray,
        source_codes: np.ndarray,
        target_codes: np.ndarray,
        tolerance: float,
        max_slope: float,
    ) -> None:
        self.source, self.target, self.tolerance = source, target, tolerance
        self._codes, self._target_codes, self._max_slope = source_codes, target_codes, max_slope
        n_codes = max(source_codes.max(), target_codes.max()) + 1
        self._partners = np.bincount(target_codes, minlength=n_codes)[source_codes]
        counts = [np.bincount(codes, minlength=n_codes) for codes in (source_codes, target_codes)]
        self.n_possible = int(np.minimum(*counts).sum())
        self.n_usable = int(np.maximum(*counts)[np.minimum(*counts) > 0].sum())
        usable = np.flatnonzero(self._partners)
        self._usable = usable[np.argsort(source[usable], kind="stable")]
        # Each label gets a stretch of the axis to itself, so one sorted list serves them all.
        self._stride = 4 * (np.ptp(source) + np.ptp(target) + 4 * tolerance)
        keys = self._key(target, target_codes)
        self._order = np.argsort(keys, kind="stable")
        self._keys = keys[self._order]

    def candidates(self) -> Iterator[ClockMap]:
        rarest = self._usable[np.argsort(self._partners[self._usable], kind="stable")[:4]]
        for anchor in np.union1d(_evenly(self._usable, _N_ANCHORS), rarest):
            for partner in self._likely_partners(anchor):
                yield self._settle(anchor, partner)

    def evidence(self, clock: ClockMap) -> float:
        """Matches, each weighted by the rarity of its label."""
        return float(np.sum(1 / self._partners[clock.source_index]))

    def joins_ends(self, clock: ClockMap) -> bool:
        """Whether the first triggers of the two lists are a pair, and so are the last."""
        targets = self.target[np.isin(self._target_codes, self._codes)]
        return bool(
            np.ptp(self.source[clock.source_index]) == np.ptp(self.source[self._usable])
            and np.ptp(self.target[clock.target_index]) == np.ptp(targets)
        )

    def chance(self, clock: ClockMap) -> float:
        """How many matches as full and as tight as this one unrelated lists would give."""
        if len(clock) < 3:
            return np.inf
        width = min(self.tolerance, max(4 * np.abs(clock.residuals).max(), self.tolerance / 20))
        span = max(np.ptp(self.target), width)
        hit = min(2 * width * self._partners[self._usable].mean() / span, 1.0)
        slopes = 1 + self._max_slope * np.ptp(self.source) / width
        tail = special.bdtrc(len(clock) - 2, len(self._usable) - 1, hit)
        return float(self._partners.sum() * slopes * tail)

    def _key(self, times: np.ndarray, codes: np.ndarray) -> np.ndarray:
        return times - self.target.min() + codes * self._stride

    def _nearest(self, times: np.ndarray, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nearest target of the same label, and its distance."""
        keys = self._key(times, codes)
        after = np.minimum(np.searchsorted(self._keys, keys), len(self._keys) - 1)
        before = np.maximum(after - 1, 0)
        nearest = np.where(keys - self._keys[before] <= self._keys[after] - keys, before, after)
        return self._order[nearest], np.abs(self._keys[nearest] - keys)

    def _likely_partners(self, anchor: int) -> np.ndarray:
        partners = self._order[self._target_codes[self._order] == self._codes[anchor]]
        lags = self.source[self._usable] - self.source[anchor]
        near = np.argsort(np.abs(lags))[:_N_NEIGHBOURS]
        expected = self.target[partners, None] + lags[near]
        _, distance = self._nearest(expected, self._codes[self._usable[near]])
        gate = 2 * self.tolerance + self._max_slope * np.abs(lags[near])
        fit = np.maximum(1 - (distance / gate) ** 2, 0).sum(axis=1)
        # Evenly spaced triggers tie, so the partner of the same rank is always tried.
        rank = np.sum((self._codes == self._codes[anchor]) & (self.source < self.source[anchor]))
        return np.union1d(partners[np.argsort(-fit)[:_N_PARTNERS]], partners[rank : rank + 1])

    def _vote(self, anchor: int, partner: int) -> float:
        """The drift, as a fraction, that lines up most triggers, given this pair."""
        voters = _evenly(self._usable, _N_VOTERS)
        voters = voters[self.source[voters] != self.source[anchor]]
        lags = self.source[voters] - self.source[anchor]
        keys = self._key(self.target[partner] + lags, self._codes[voters])
        gate = self.tolerance + self._max_slope * np.abs(lags)
        first = np.searchsorted(self._keys, keys - gate)
        counts = np.searchsorted(self._keys, keys + gate) - first
        if not counts.any():
            return 0.0
        voter = np.repeat(np.arange(len(voters)), counts)
        within = np.arange(len(voter)) - np.repeat(np.cumsum(counts) - counts, counts)
        slopes = (self._keys[first[voter] + within] - keys[voter]) / lags[voter]
        slack = self.tolerance / np.abs(lags[voter])
        tried = np.clip(slopes, -self._max_slope, self._max_slope)
        votes = np.searchsorted(np.sort(slopes - slack), tried, "right")
        votes -= np.searchsorted(np.sort(slopes + slack), tried)
        return float(min(tried[votes == votes.max()], key=abs))

    def _settle(self, anchor: int, partner: int) -> ClockMap:
        """From one pair, match and fit in turn until the matches stay the same."""
        lags = self.source - self.source[anchor]
        expected = self.target[partner] + (1 + self._vote(anchor, partner)) * lags
        clock = self._fit(*self._match(expected))
        for _ in range(8):
            rows, columns = self._match(clock(self.source))
            if len(rows) == 0 or np.array_equal(rows, clock.source_index):
                break
            clock = self._fit(rows, columns)
        return clock

    def _match(self, expected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        nearest, distance = self._nearest(expected, self._codes)
        close = np.flatnonzero(distance <= self.tolerance)
        close = close[np.argsort(distance[close], kind="stable")]
        rows = np.sort(close[np.unique(nearest[close], return_index=True)[1]])  # one to one
        return rows, nearest[rows]

    def _fit(self, rows: np.ndarray, columns: np.ndarray) -> ClockMap:
        times, gaps = self.source[rows], self.target[columns] - self.source[rows]
        centred = times - times.mean()
        slope = centred @ (gaps - gaps.mean()) / (centred @ centred) if np.ptp(times) else 0.0
        slope = float(np.clip(slope, -self._max_slope, self._max_slope))
        offset = float(gaps.mean() - slope * times.mean())
        return ClockMap(offset, slope * 1e6, rows, columns, gaps - gaps.mean() - slope * centred)


def _evenly(items: np.ndarray, n: int) -> np.ndarray:
    return items[np.linspace(0, len(items) - 1, min(n, len(items))).round().astype(int)]
