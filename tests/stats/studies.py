"""Simulated listeners whose responses are late by known amounts."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import eegnl
from eegnl.data.study import contents_of

RATE = 64
CAP = ["Fz", "Cz", "Pz", "P9", "P10"]
GAINS = np.array([1.0, 0.8, 0.3, -0.6, -0.5])


def response(lag):
    return np.exp(-(((lag - 0.1) / 0.03) ** 2)) - np.exp(-(((lag - 0.19) / 0.04) ** 2))


def late_study(delays, noise=1.0, seed=0, n_trials=4, spoil=None, **options):
    """A delay (ms) is one number, one for each half, or None for no response. The noise is red."""
    rng = np.random.default_rng(seed)
    sounds = np.abs(lfilter([1], [1, -0.6], rng.normal(size=(n_trials, 120 * RATE // n_trials))))
    eeg = {}
    for subject, delay in delays.items():
        clean = np.zeros(sounds.shape)
        if delay is not None:
            kernels = response(np.arange(32) / RATE - np.resize(delay, (2, 1)) / 1000)
            first, second = (lfilter(kernel, [1], sounds) for kernel in kernels)
            early = np.arange(clean.size).reshape(clean.shape) < clean.size / 2
            clean = np.where(early, first, second)
        red = lfilter([1], [1, -0.8], rng.normal(size=(*sounds.shape, len(CAP))), axis=1)
        eeg[subject] = list(clean[..., None] * GAINS + noise * red)
    if spoil:
        spoil(eeg)
    options = {"channels": CAP, "simulated": True, **options}
    return eegnl.Study.from_arrays(eeg, {"envelope": list(sounds)}, RATE, **options)


def with_triggers(study, residuals):
    """Add alignment residuals, in seconds, by subject."""
    rows = [(s, 10.0 * n, r) for s, own in residuals.items() for n, r in enumerate(own)]
    table = pd.DataFrame(rows, columns=["subject", "time", "residual"])
    table = table.assign(recording="run", offset=0.0, drift=0.0, method="triggers")
    return eegnl.Study(replace(contents_of(study), alignment=table))
