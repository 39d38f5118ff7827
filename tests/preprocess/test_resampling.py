import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import eegnl
from eegnl import Study
from eegnl.data.study import contents_of
from eegnl.preprocess import resample
from eegnl.preprocess.resampling import sample_at
from tests.preprocess.scalp import r


@settings(max_examples=25)
@given(
    rate=st.sampled_from([100, 250, 512, 1000.1, 2048]),
    new_rate=st.sampled_from([64, 100, 100.01, 128, 300]),
    start=st.floats(1, 2),
    share=st.floats(0.01, 0.39),
)
def test_a_sine_in_the_pass_band_is_sampled_at_the_asked_times(rate, new_rate, start, share):
    def sine(times):
        return 5000 + np.sin(2 * np.pi * share * min(rate, new_rate) * times)[:, None]

    out = sample_at(sine(np.arange(int(5 * rate)) / rate), rate, start, new_rate, 100)
    np.testing.assert_allclose(out, sine(start + np.arange(100) / new_rate), atol=1e-3, rtol=0)


@pytest.mark.parametrize("freq", [64.5, 100, 200, 250, 500])
def test_what_the_new_rate_cannot_hold_does_not_alias(freq):
    tone = np.sin(2 * np.pi * freq * np.arange(8192) / 1024)[:, None]
    assert np.abs(sample_at(tone, 1024, 1, 128, 640)).max() < 1e-3


def test_times_outside_the_signal_are_nan_and_not_padded():
    out = sample_at(np.ones((100, 1)), 100, -0.5, 50, 100)[:, 0]
    assert np.isnan(out[:23]).all() and np.isnan(out[77:]).all() and (out[25:75] == 1).all()


@pytest.mark.parametrize("length", [1, 2, 11, 40])
@pytest.mark.parametrize("sfreq", [16, 100, 512])
def test_a_very_short_trial_keeps_its_level(length, sfreq):
    study = Study.from_arrays({"s": [np.full(length, 0.1)]}, {}, 128)
    assert (resample(study, sfreq).eeg("s", 0) == 0.1).all()


@pytest.mark.parametrize("sfreq", [64, 100, 1000])
def test_features_and_events_stay_aligned_with_the_eeg(sfreq):
    times = np.arange(2000) / 500
    bump = np.exp(-(((times - 1.5) / 0.05) ** 2))
    impulse, step = 2.5 * (times == 1.5), 1.0 * ((times >= 1.5) & (times < 2))
    burst = np.abs(np.random.default_rng(0).normal(size=2000)) * step
    features = {"x": [np.column_stack([bump, impulse, step, burst, -burst])]}
    events = pd.DataFrame({"onset": [1.5], "label": ["a"]})
    study = Study.from_arrays({"s": [bump], "t": [bump]}, features, 500, events=[events])
    out = resample(study, sfreq)
    x, at = out.feature("x", "s", 0).values, round(1.5 * sfreq)
    assert out.eeg("s", 0).values.argmax() == x[:, 0].argmax() == at
    assert np.flatnonzero(x[:, 1]).tolist() == [at] and x[at, 1] == 2.5
    assert set(x[:, 2]) == {0, 1} and abs(x[:, 2].argmax() - at) <= 1
    assert x[:, :4].min() == 0 and x[:, 4].min() < -0.5
    assert out.events("s", 0).equals(study.events("s", 0))
    assert len({trial.features["x"] for _, _, trial in contents_of(out)}) == 1
    assert out.history == [f"resampled from 500 to {sfreq} Hz"]


def test_a_resampled_study_gives_the_same_trf():
    study = eegnl.simulate.speech_study(n_subjects=1, n_trials=2, duration=15, noise=0.01)
    fits = [eegnl.fit_trf(s, "envelope", 0, 0.375, alpha=0.1) for s in (study, resample(study, 64))]
    assert r(fits[0].weights.sel(lag=fits[1].lag), fits[1].weights) > 0.98


@pytest.mark.parametrize("sfreq", [0, -1, float("nan"), "128"])
def test_an_impossible_rate_is_refused(sfreq):
    with pytest.raises(ValueError, match="sfreq"):
        resample(Study.from_arrays({"s": [np.ones(9)]}, {}, 128), sfreq)
