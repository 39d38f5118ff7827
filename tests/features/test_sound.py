import numpy as np
import pytest
import soundfile
from scipy.io import wavfile

from eegnl.features import envelope
from eegnl.features.sound import duration_of, open_sound

NOISE = np.random.default_rng(0).uniform(-0.5, 0.5, (8000, 3))
FORMATS = [
    ("WAV", "PCM_U8"), ("WAV", "PCM_16"), ("WAVEX", "PCM_24"), ("WAV", "PCM_32"), ("WAV", "FLOAT"),
    ("RF64", "DOUBLE"), ("AIFF", "PCM_16"), ("FLAC", "PCM_16"), ("FLAC", "PCM_24"),
]  # fmt: skip


def test_real_sounds_equal_scipy_and_soundfile(data_folder):
    paths = list(data_folder.rglob("*.wav"))
    assert paths
    for path in paths:
        rate, samples = wavfile.read(path)
        with open_sound(path) as sound:
            frames = sound.read(0, sound.n_frames)
        np.testing.assert_array_equal(frames, soundfile.read(path, always_2d=True)[0])
        np.testing.assert_array_equal(envelope()(path, 128), envelope()((samples, rate), 128))
        assert duration_of(path) == len(samples) / rate


@pytest.mark.parametrize(("kind", "depth"), FORMATS)
def test_any_format_gives_the_same_envelope_until_it_is_truncated(tmp_path, kind, depth):
    path = tmp_path / "é.sound"
    soundfile.write(path, NOISE, 8000, depth, format=kind)
    np.testing.assert_allclose(envelope()(path, 64), envelope()((NOISE, 8000), 64), atol=2**-7)
    whole = path.read_bytes()
    for length in (len(whole) - 4, len(whole) // 2):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match=r"é\.sound is truncated"):
            duration_of(path)


def test_a_wav_written_to_a_pipe_is_not_called_truncated(tmp_path):
    soundfile.write(tmp_path / "a.wav", NOISE, 8000)
    data = bytearray((tmp_path / "a.wav").read_bytes())
    data[4:8] = data[40:44] = b"\xff" * 4
    (tmp_path / "a.wav").write_bytes(data)
    assert duration_of(tmp_path / "a.wav") == 1


def test_missing_empty_and_foreign_files_are_named(tmp_path):
    soundfile.write(tmp_path / "empty.wav", NOISE[:0], 8000)
    (tmp_path / "text.wav").write_text("not a sound")
    for name, cause in (
        ("empty", "no samples"),
        ("text", "cannot be read"),
        ("gone", "not a file"),
    ):
        with pytest.raises((ValueError, FileNotFoundError), match=f"{name}.wav.*{cause}"):
            duration_of(tmp_path / f"{name}.wav")
