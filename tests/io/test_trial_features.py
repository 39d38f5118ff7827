import numpy as np
import pytest
import soundfile

import eegnl
from eegnl.cli import main
from eegnl.features import f0_range, fundamental
from tests.features.voices import RATE, voice
from tests.io.lab import record, sound, table

HEAD = "subject,eeg,audio,onset"
VOICES = {"man1": 100, "woman": 210, "man2": 110}


@pytest.fixture
def trials(tmp_path):
    record(tmp_path / "a_raw.fif", 8, rate=2000.0)
    for name, f0 in VOICES.items():
        soundfile.write(tmp_path / f"{name}.wav", voice(f0), RATE)
    rows = [f"s01,a_raw.fif,{name}.wav,{1 + 2 * i}" for i, name in enumerate(VOICES)]
    return table(tmp_path, HEAD, *rows)


def test_the_files_of_one_speaker_share_one_range(trials):
    study = eegnl.read_study(trials, "auto", features=["fundamental", "envelope_low"])
    man1, woman, man2 = (trials.with_name(f"{name}.wav") for name in VOICES)
    bands = [f0_range([man1, man2]), f0_range(woman), f0_range([man1, man2])]
    for trial, (path, band) in enumerate(zip([man1, woman, man2], bands, strict=True)):
        expected = fundamental(band)(path, 1000)
        np.testing.assert_array_equal(study.feature("fundamental", "s01", trial), expected)
    assert f"f0 range of {bands[1][0]:g} to {bands[1][1]:g} Hz for 'woman.wav'" in study.history


def test_a_given_range_is_used_even_on_noise(trials):
    sound(trials.with_name("woman.wav"), 1.5)
    with pytest.raises(ValueError, match=r"woman\.wav is silent, unvoiced"):
        eegnl.read_study(trials, "auto", features="fundamental")
    study = eegnl.read_study(trials, "auto", features={"f": fundamental((65, 120))})
    expected = fundamental((65, 120))(trials.with_name("woman.wav"), 1000)
    np.testing.assert_array_equal(study.feature("f", "s01", 1), expected)


def test_a_trial_without_its_second_talker_has_zeros(trials):
    rows = "s01,a_raw.fif,man1.wav,1,woman.wav", "s01,a_raw.fif,man2.wav,4,"
    path = table(trials.parent, f"{HEAD},audio_masker", *rows)
    study = eegnl.read_study(path, "auto", features="fundamental")
    assert study.feature("masker_fundamental", "s01", 0).any()
    assert not study.feature("masker_fundamental", "s01", 1).any()


def test_slow_features_keep_the_usual_rate_and_fast_ones_refuse_it(trials):
    assert eegnl.read_study(trials, "auto", features="envelope_theta").sfreq == 128
    with pytest.raises(ValueError, match=r"128 Hz is too low for the band of .*man1\.wav"):
        eegnl.read_study(trials, 128, features="modulation")


def test_prepare_chooses_a_rate_that_holds_the_pitch(trials):
    out = trials.with_name("study.nc")
    options = ["--feature", "modulation", "--filter", "5", "none", "--no-interpolate"]
    assert not main(["prepare", str(trials), "--out", str(out), *options])
    study = eegnl.load(out)
    assert (study.sfreq, study.features) == (1000, ["modulation"])
