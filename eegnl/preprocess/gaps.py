"""Weighted sums of channels that go on where some of the channels are missing."""

from collections.abc import Callable

import numpy as np

from eegnl.data.filtering import bridge_gaps
from eegnl.engine.arrays import Array

_BLOCK = 2**14  # samples at a time, so that a long trial is not copied whole
_SHORTEST = 8  # samples; a rarer set of missing channels is bridged, not given its own weights

Weights = Callable[[tuple[int, ...]], Array]


def combine(values: Array, means: Array, sources: list[int], weights: Weights) -> Array:
    """(values - means)[:, present] @ weights(present), for the sources present at each sample.

    Centring keeps electrode offsets from making a step where a channel drops out. The result is
    NaN where more than half of the sources are.
    """
    parts = []
    for start in range(0, len(values), _BLOCK):
        block = values[start : start + _BLOCK, sources] - means[sources]
        missing = np.isnan(block)
        out = bridge_gaps(block) @ weights(tuple(sources))
        lost = missing.sum(axis=1) > len(sources) / 2
        partial = np.flatnonzero(missing.any(axis=1) & ~lost)
        patterns, which, counts = np.unique(
            missing[partial], axis=0, return_inverse=True, return_counts=True
        )
        for number in np.flatnonzero(counts >= _SHORTEST):
            rows, present = partial[which.ravel() == number], ~patterns[number]
            own = weights(tuple(np.array(sources)[present].tolist()))
            out[rows] = block[np.ix_(rows, present)] @ own
        out[lost] = np.nan
        parts.append(out)
    return np.concatenate(parts)
