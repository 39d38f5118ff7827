"""Small simulated studies whose EEG is smooth over the head."""

import numpy as np

from eegnl import Study
from eegnl.data.montage import montage_positions

SENSORS = montage_positions("biosemi32")
NAMES = list(SENSORS)
POSITIONS = np.array(list(SENSORS.values()))


def pattern(position, width=0.07):
    return np.exp(-((POSITIONS - position) ** 2).sum(axis=1) / (2 * width**2))


def smooth_eeg(n=1280, seed=0):
    rng = np.random.default_rng(seed)
    mixing = np.array([pattern(position) for position in POSITIONS])
    return 3 * rng.normal(size=(n, 32)) @ mixing + 0.3 * rng.normal(size=(n, 32))


def study_of(*trials, sfreq=128, features=None):
    return Study.from_arrays({"s01": list(trials)}, features or {}, sfreq, montage="biosemi32")


def samples(study, trial=0):
    return study.eeg("s01", trial).values


def r(a, b):
    return np.corrcoef(np.ravel(a), np.ravel(b))[0, 1]
