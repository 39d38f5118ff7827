import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import eegnl
from eegnl.preprocess import find_bad_channels, rereference
from tests.preprocess.scalp import NAMES, SENSORS, pattern, smooth_eeg, study_of


def test_only_t8_of_dtu_listener_11_is_flagged(data_folder):
    found = find_bad_channels(eegnl.datasets.dtu(subjects=range(1, 13)))
    assert found[["subject", "channel", "reason"]].values.tolist() == [["S11", "T8", "noisy"]]


def test_nothing_is_flagged_in_the_simulated_study_under_any_reference():
    study = eegnl.simulate.speech_study(n_subjects=3, n_trials=2, duration=10)
    for own in (study, study.filter(1, 8), rereference(study), rereference(study, "Cz")):
        found = find_bad_channels(own)
        assert found.empty and list(found) == ["subject", "channel", "reason", "value"]


@settings(max_examples=15)
@given(seed=st.integers(0, 99), unit=st.sampled_from([1e-6, 1, 1e3]))
def test_each_fault_is_named_whatever_the_unit_offsets_and_drift(seed, unit):
    rng = np.random.default_rng(seed)
    eeg, picks = smooth_eeg(seed=seed), rng.permutation(32)[:5]
    noise = eeg.std() * rng.normal(size=(2, len(eeg)))
    eeg[:, picks[2:]] = np.column_stack([20 * noise[0], eeg[:, picks[3]] / 1000, noise[1]])
    eeg += rng.normal(size=32) * np.linspace(1e4, 2e4, len(eeg))[:, None]
    eeg[:, picks[:2]], eeg[100:400] = [np.nan, 7.0], np.nan
    found = find_bad_channels(study_of(unit * eeg))
    reasons = ["missing", "flat", "noisy", "faint", "uncorrelated"]
    expected = {NAMES[pick]: reason for pick, reason in zip(picks, reasons, strict=True)}
    assert dict(found[["channel", "reason"]].values) == expected


def test_large_blinks_do_not_make_frontal_channels_bad():
    blinks = np.exp(-(((np.arange(1280) % 256 - 128) / 12) ** 2))
    eeg = smooth_eeg() + 400 * np.outer(blinks, pattern(SENSORS["Fp1"] * [0, 1, 1], 0.035))
    assert eeg.std(axis=0).max() > 5 * np.median(eeg.std(axis=0))
    assert find_bad_channels(study_of(eeg)).empty


def test_eye_channels_and_ignored_ones_are_not_judged():
    eeg = np.random.default_rng(0).normal(size=(640, 7)) * [1, 1, 1, 1, 30, 30, 30]
    study = eegnl.Study.from_arrays({"s": [eeg]}, {}, 64, [*"abcdef", "VEOG"])
    assert find_bad_channels(study, ignore="e").channel.tolist() == ["f"]
    assert find_bad_channels(study, noisy=50).empty
    with pytest.raises(ValueError, match="more than 1"):
        find_bad_channels(study, noisy=0.5)
