"""A voice whose pitch and fundamental are known exactly."""

import numpy as np

RATE = 16000


def pitch(f0, time):
    return f0 * 2 ** (0.25 * np.sin(2 * np.pi * time / 1.5))


def phase(f0, seconds):
    return 2 * np.pi * np.cumsum(pitch(f0, np.arange(round(seconds * RATE)) / RATE)) / RATE


def voice(f0, seconds=1.5, first=1):
    """Harmonics from `first` up, which all peak when the fundamental does, and a little noise."""
    angle = phase(f0, seconds)
    harmonics = sum(np.cos(k * angle) / k for k in range(first, int(5000 / f0)))
    return 0.1 * harmonics + np.random.default_rng(0).normal(0, 0.002, len(angle))
