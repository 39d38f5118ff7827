import numpy as np
import pandas as pd
import pytest

from eegnl import Study


@pytest.fixture
def given():
    """Arguments for a small ragged study: two subjects, two stimuli, three channels."""
    rng = np.random.default_rng(0)
    lengths = (400, 300)
    return {
        "eeg": {s: [rng.normal(size=(n, 3)) for n in lengths] for s in ("s01", "s02")},
        "features": {
            "envelope": [rng.random(n) for n in lengths],
            "bands": [rng.random((n, 2)) for n in lengths],
        },
        "sfreq": 64,
        "channels": ["Fz", "Cz", "Pz"],
        "montage": "biosemi64",
        "conditions": {"s01": ["attended", "ignored"], "s02": ["ignored", "ignored"]},
        "events": [pd.DataFrame({"onset": [0.5, 1.25], "label": ["AA", "NA"]}), None],
        "subjects": pd.DataFrame({"group": ["b", "a"], "age": [31, 24]}, ["s02", "s01"]),
        "name": "Pilot",
        "unit": "µV",
    }


@pytest.fixture
def study(given):
    return Study.from_arrays(**given)
