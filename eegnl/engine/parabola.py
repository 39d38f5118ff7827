"""A peak between samples."""

import numpy as np

from eegnl.engine.arrays import Array


def vertex(before: Array, at: Array, after: Array) -> Array:
    """Where the parabola through three samples peaks, counted from the middle one; else 0."""
    bend = before - 2 * at + after
    return np.divide(before - after, 2 * bend, out=np.zeros(np.shape(bend)), where=bend < 0)
