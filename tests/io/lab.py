"""A small lab folder in which the EEG at any time is known exactly."""

import mne
import numpy as np
import soundfile

RATE = 500.0
AUDIO_RATE = 8000
CHANNELS = ["Fz", "Cz", "Pz"]
FREQUENCIES = {"Fz": 3.0, "Cz": 7.0, "Pz": 11.0, "Oz": 13.0}


def wave(times, channels=CHANNELS):
    """The EEG in µV, (time, channel), at times on the recording's clock."""
    return 10 * np.sin(2 * np.pi * np.outer(times, [FREQUENCIES[name] for name in channels]))


def make_raw(seconds=30.0, markers=(), channels=CHANNELS, rate=RATE, extra=None):
    """`markers` are (time, label) or (time, label, duration); `extra` is {name: (type, volts)}."""
    extra = extra or {}
    rows = [*1e-6 * wave(np.arange(round(seconds * rate)) / rate, channels).T]
    types = ["eeg"] * len(channels) + [kind for kind, _ in extra.values()]
    info = mne.create_info([*channels, *extra], rate, types)
    raw = mne.io.RawArray(rows + [values for _, values in extra.values()], info, verbose="error")
    for time, label, *duration in markers:
        raw.annotations.append(time, sum(duration), label)
    return raw


def record(path, *arguments, **options):
    make_raw(*arguments, **options).save(path, fmt="double", overwrite=True, verbose="error")


def sound(path, seconds=4.0, seed=0):
    """Noise whose loudness changes ten times a second."""
    rng = np.random.default_rng(seed)
    times = np.arange(round(seconds * AUDIO_RATE)) / AUDIO_RATE
    knots = np.arange(0, seconds + 0.1, 0.1)
    samples = np.interp(times, knots, rng.random(len(knots)) ** 2) * rng.uniform(-1, 1, len(times))
    soundfile.write(path, samples, AUDIO_RATE)
    return samples


def table(folder, *lines, name="trials.csv"):
    (folder / name).write_text("\n".join(lines) + "\n", encoding="utf-8")
    return folder / name


def timing_error(study, trial, start, speed=1.0, subject="s01"):
    """The largest error in a trial's timing, in seconds, as the 11 Hz channel shows it."""
    eeg = study.eeg(subject, trial).sel(channel="Pz")
    expected = wave(start + speed * eeg.time.values, ["Pz"])[:, 0]
    return np.abs(eeg.values - expected).max() / (10 * 2 * np.pi * FREQUENCIES["Pz"])
