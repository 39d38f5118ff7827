"""Processor time, memory and delay of each audio feature, on an hour of 48 kHz stereo noise."""

import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import soundfile

from eegnl.features.audio import MAGNITUDES

RATE, SFREQ, CLICK = 48000, 128, 3595  # Hz, Hz, s


def write_hour(path: Path) -> None:
    """Noise, then ten silent seconds with a click in their middle."""
    block = np.random.default_rng(0).normal(0, 3000, (10 * RATE, 2)).astype(np.int16)
    with soundfile.SoundFile(path, "w", RATE, 2, "PCM_16") as file:
        for _ in range(359):
            file.write(block)
        block[:] = 0
        block[5 * RATE] = 30000
        file.write(block)


def main() -> None:
    rows = np.arange(-12, 13) + CLICK * SFREQ
    with tempfile.TemporaryDirectory() as folder:
        write_hour(path := Path(folder, "hour.wav"))
        for name, feature in MAGNITUDES.items():
            start = time.process_time()
            weights = feature(path, SFREQ)[rows] ** 2
            seconds = time.process_time() - start
            delay = np.abs(rows @ weights / weights.sum(axis=0) / SFREQ - CLICK).max()
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
            peak /= 2**20 if sys.platform == "darwin" else 2**10
            print(f"{name:12}{seconds:6.1f} s{peak:6.0f} MB so far, delay {1e6 * delay:.2f} µs")


if __name__ == "__main__":
    main()
