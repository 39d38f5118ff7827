"""What is measured in a block of sound: its power, its Hilbert magnitude, and that of bands."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from eegnl.features.sound_stream import Analysis, Blocks, thin

HILBERT_REACH = 0.1  # s; the transformer is exact from about 15 Hz up
_GAMMATONE_REACH = 6  # bandwidths from the centre, where the gain is -63 dB
_EDGE = 20.0  # Hz; bands fade out towards 0 Hz and Nyquist, since a step there would ring


@dataclass(frozen=True)
class Band:
    """A filter with no phase: `gain(frequencies)` from `low` to `high` Hz, and zero outside."""

    centre: float
    low: float
    high: float
    gain: Callable[[np.ndarray], np.ndarray]


def _erb_number(frequency: np.ndarray | float) -> np.ndarray:
    """The place of a frequency on the ERB scale of Glasberg and Moore."""
    return 21.4 * np.log10(1 + 0.00437 * np.asarray(frequency))


def erb_spaced(low: float, high: float, n: int) -> np.ndarray:
    return (10 ** (np.linspace(_erb_number(low), _erb_number(high), n) / 21.4) - 1) / 0.00437


def gammatone_band(centre: float) -> Band:
    """The magnitude response of a fourth-order gammatone filter, one ERB wide."""
    width = 1.019 * 24.7 * (1 + 0.00437 * centre)
    floor = (1 + _GAMMATONE_REACH**2) ** -2.0

    def gain(frequencies: np.ndarray) -> np.ndarray:
        return ((1 + ((frequencies - centre) / width) ** 2) ** -2.0 - floor) / (1 - floor)

    return Band(centre, centre - _GAMMATONE_REACH * width, centre + _GAMMATONE_REACH * width, gain)


def hann_band(low: float, centre: float, high: float) -> Band:
    """A raised cosine on the ERB scale. The gains of neighbouring bands sum to one."""
    middle, width = _erb_number(centre), _erb_number(high) - _erb_number(low)
    return Band(centre, low, high, lambda f: np.cos(np.pi * (_erb_number(f) - middle) / width) ** 2)


def reach_of(bands: Sequence[Band]) -> float:
    """How long the bands ring, in seconds."""
    return max(4 / _EDGE, *(10 / (band.high - band.low) for band in bands))


def waveform(blocks: Blocks) -> Analysis:
    return lambda block: thin(block, blocks.step)[:, None]


def power(blocks: Blocks) -> Analysis:
    return lambda block: thin(np.square(block, dtype=np.float64), blocks.step)[:, None]


def hilbert_magnitude(blocks: Blocks, compression: float) -> Analysis:
    # A transformer of finite length gives the same result wherever the blocks fall.
    half = max(int(HILBERT_REACH * blocks.rate), 1)
    lags = np.arange(1, half + 1, 2)
    taps = np.zeros(blocks.size)
    taps[lags] = 2 / (np.pi * lags) * np.kaiser(2 * half + 1, 8.0)[half + lags]
    taps[-lags] = -taps[lags]
    response = fft.rfft(taps).astype(np.complex64)

    def analyse(block: np.ndarray) -> np.ndarray:
        magnitude = np.abs(block + 1j * fft.irfft(fft.rfft(block) * response))
        return thin(magnitude**compression, blocks.step)[:, None]

    return analyse


def band_magnitudes(
    blocks: Blocks, bands: Sequence[Band], compression: float, average: bool
) -> Analysis:
    """Each band's compressed Hilbert magnitude, or their mean.

    A band's slice of the spectrum, moved to 0 Hz, has the same magnitude at a far lower rate.
    """
    slices = [_slice(band, blocks) for band in bands]

    def analyse(block: np.ndarray) -> np.ndarray:
        spectrum = fft.rfft(block)
        found = np.zeros((1 if average else len(bands), blocks.size // blocks.step))
        for i, (first, gains, length) in enumerate(slices):
            magnitude = np.abs(fft.ifft(spectrum[first : first + len(gains)] * gains, length))
            found[0 if average else i] += thin(magnitude**compression, length // found.shape[1])
        return found.T / (len(bands) if average else 1)

    return analyse


def _slice(band: Band, blocks: Blocks) -> tuple[int, np.ndarray, int]:
    """A band's first bin, its gains, and the length of its inverse transform."""
    frequencies = fft.rfftfreq(blocks.size, 1 / blocks.rate)
    first = min(int(np.searchsorted(frequencies, band.low)), len(frequencies) - 1)
    inside = frequencies[first : max(np.searchsorted(frequencies, band.high), first + 1)]
    from_edge = np.minimum(inside, frequencies[-1] - inside)
    gains = band.gain(inside) * np.sin(np.pi / 2 * np.minimum(from_edge / _EDGE, 1)) ** 2
    length = max(2 ** math.ceil(math.log2(len(inside))), blocks.size // blocks.step)
    return first, (gains * 2 * length / blocks.size).astype(np.float32), length
