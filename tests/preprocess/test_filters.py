import numpy as np
import pytest

from eegnl import Study
from eegnl.preprocess import notch

TIMES = np.arange(512 * 20) / 512


def tone(freq):
    return np.sin(2 * np.pi * freq * TIMES)


@pytest.mark.parametrize("harmonics", [False, True])
def test_the_notch_removes_the_hum_and_delays_nothing(harmonics):
    brain = 4000 + tone(7) + tone(45)
    study = Study.from_arrays({"s": [brain + 3 * tone(50) + tone(150)]}, {}, 512)
    out = notch(study, 50, harmonics=harmonics).eeg("s", 0).values[:, 0]
    expected = brain if harmonics else brain + tone(150)
    assert np.abs(out - expected)[2048:-2048].max() < 0.03


@pytest.mark.parametrize(
    ("freqs", "message"),
    [(50, "before resampling"), ([], "mains"), (-5, "positive"), ([20, 20.5], "overlap")],
)
def test_an_impossible_notch_is_refused(freqs, message):
    with pytest.raises(ValueError, match=message):
        notch(Study.from_arrays({"s": [TIMES]}, {}, 64), freqs)
