"""Sounds, from a file or an array, read a stretch at a time."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, Literal

import numpy as np
from numpy.typing import ArrayLike

from eegnl.data.checks import check_rate, check_whole

SoundLike = str | os.PathLike[str] | tuple[ArrayLike, float]

# What programs that write to a pipe leave in place of the length.
_UNKNOWN_SIZES = (0xFFFFFFFF, 0x7FFFFFFF, 0x7FFFF000)


@dataclass(frozen=True)
class Sound:
    """An open sound. `fetch(start, stop)` gives (time, channel) inside its length."""

    name: str
    rate: float
    n_frames: int
    n_channels: int
    fetch: Callable[[int, int], np.ndarray]

    @property
    def duration(self) -> float:
        return self.n_frames / self.rate

    def read(self, start: int, stop: int) -> np.ndarray:
        """Frames (time, channel) as float32, with silence before and after the sound."""
        frames = np.zeros((stop - start, self.n_channels), np.float32)
        first, last = max(start, 0), min(stop, self.n_frames)
        if first < last:
            frames[first - start : last - start] = self.fetch(first, last)
        if not np.isfinite(frames).all():
            at = (start + np.argmin(np.isfinite(frames).all(axis=1))) / self.rate
            raise ValueError(f"{self.name} is NaN or infinite at {at:.3f} s. Mend the sound.")
        return frames


def duration_of(path: SoundLike) -> float:
    """The length of a sound in seconds. An unreadable, truncated or empty file is refused."""
    with open_sound(path) as sound:
        return sound.duration


@contextmanager
def open_sound(sound: SoundLike) -> Iterator[Sound]:
    if not isinstance(sound, str | os.PathLike):
        yield _from_array(sound)
        return
    import soundfile

    path = Path(sound)
    if not path.is_file():
        raise FileNotFoundError(f"{path} is not a file. Check the sound's name and folder.")
    _check_length(path)
    try:
        file = soundfile.SoundFile(path)
    except (soundfile.SoundFileError, TypeError) as error:
        raise ValueError(
            f"{path} cannot be read as a sound ({getattr(error, 'error_string', error)}). "
            "Save it as WAV or FLAC."
        ) from None

    def fetch(start: int, stop: int) -> np.ndarray:
        try:
            if file.seekable():
                file.seek(start)
                frames = file.read(stop - start, dtype="float32", always_2d=True)
                if len(frames) == stop - start:
                    return frames
        except soundfile.SoundFileError:
            pass
        raise ValueError(
            f"{path} is truncated or damaged: it cannot be read up to {stop / file.samplerate:.6g} "
            "s. Copy it again."
        )

    with file:
        if not file.seekable():
            raise ValueError(f"{path} is compressed as {file.subtype}. Save it as PCM WAV or FLAC.")
        if file.frames == 0:
            raise ValueError(f"{path} holds no samples. Export the sound again.")
        fetch(file.frames - 1, file.frames)
        yield Sound(str(path), file.samplerate, file.frames, file.channels, fetch)


def check_channel(channel: Any) -> int | None:
    return None if channel is None else check_whole(channel, "channel", 0, 1023)


def _from_array(sound: tuple[ArrayLike, float]) -> Sound:
    if not isinstance(sound, tuple | list) or len(sound) != 2:
        raise ValueError(
            f"The sound is a {type(sound).__name__}. Pass a file's path, or (samples, rate)."
        )
    if np.ndim(sound[0]) == 0:
        raise ValueError("The sound's samples come first: pass (samples, rate).")
    samples, rate = np.asarray(sound[0]), check_rate(sound[1], "The sound's rate")
    if samples.dtype.kind not in "fiu" or samples.ndim > 2 or samples.size == 0:
        raise ValueError(
            f"The sound has shape {samples.shape} and type {samples.dtype}. "
            "Pass real numbers, (time,) or (time, channel)."
        )
    frames = samples.reshape(len(samples), -1)
    if frames.shape[1] > len(frames):
        raise ValueError(f"The sound has shape {frames.shape}. Time comes first: pass samples.T.")
    zero, full = 0.0, 1.0
    if frames.dtype in (np.uint8, np.int16, np.int32):  # PCM, as scipy.io.wavfile gives it
        zero, full = 128.0 * (frames.dtype == np.uint8), 2.0 ** (8 * frames.itemsize - 1)

    def fetch(start: int, stop: int) -> np.ndarray:
        return (frames[start:stop] - zero) / full

    return Sound("The sound", rate, len(frames), frames.shape[1], fetch)


def _check_length(path: Path) -> None:
    """libsndfile reads a truncated WAV or AIFF file as a shorter sound, without a word."""
    with path.open("rb") as file:
        promised = _promised_bytes(file)
        present = max(path.stat().st_size - file.tell(), 0)
    if promised is not None and promised not in _UNKNOWN_SIZES and present < promised:
        raise ValueError(
            f"{path} is truncated: its header promises {promised} bytes of sound, and "
            f"{present} are there. Copy it again."
        )


def _promised_bytes(file: BinaryIO) -> int | None:
    """The declared size of the samples' chunk. Leaves the file at that chunk's start."""
    kind = file.read(12)[:4]
    if kind not in (b"RIFF", b"RIFX", b"RF64", b"FORM"):
        return None
    order: Literal["big", "little"] = "big" if kind in (b"RIFX", b"FORM") else "little"
    long_size = None
    while len(header := file.read(8)) == 8:
        name, size, start = header[:4], int.from_bytes(header[4:], order), file.tell()
        if name in (b"data", b"SSND"):
            return long_size or size
        if name == b"ds64":
            long_size = int.from_bytes(file.read(16)[8:], order)
        file.seek(start + size + size % 2)
    return None
