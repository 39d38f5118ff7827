"""Which independent components come from the eyes or the heart. Arrays are (time, column)."""

import numpy as np

from eegnl.data.filtering import band_filter
from eegnl.engine.arrays import Array

_EYE_BAND = 10.0  # Hz, the upper edge
_EYE_R, _BLINK_R, _HEART_R = 0.5, 0.3, 0.4
_PEAKED = 3.0  # excess kurtosis; ongoing EEG stays near 0
_BEAT = (0.33, 1.5)  # s between heartbeats
_BEAT_HEIGHT = 2.5  # standard deviations
_STEADY, _MOSTLY = 0.2, 0.8  # this share of the intervals lies this close to their median


def eye_components(sources: Array, eog: Array, frontal: Array, rate: float) -> list[int]:
    """Those that follow the eye channels; without any, those that follow the forehead in bursts."""
    peaked, guides = _kurtosis(sources) > _PEAKED, eog if eog.size else frontal
    if rate > 2.5 * _EYE_BAND:
        slow = band_filter(rate, None, _EYE_BAND)
        sources, guides = slow(sources), slow(guides)
    if eog.size:
        # Rare blinks are a small part of an eye channel's variance, so bursts need less.
        chosen = _multiple_r(sources, guides) > np.where(peaked, _BLINK_R, _EYE_R)
    else:
        # Frontal channels also carry the brain's signal, which must stay.
        chosen = peaked & (np.abs(_r(sources, guides)).max(axis=1) > _EYE_R)
    return np.flatnonzero(chosen).tolist()


def heart_components(sources: Array, ecg: Array, rate: float) -> list[int]:
    """Those that follow a heart channel; without one, those with sharp peaks at a pulse's pace."""
    if ecg.size:
        return np.flatnonzero(_multiple_r(sources, ecg) > _HEART_R).tolist()
    peaked = np.flatnonzero(_kurtosis(sources) > _PEAKED).tolist()
    return [i for i in peaked if _beats(sources[:, i], rate)]


def _beats(source: Array, rate: float) -> bool:
    from scipy.signal import find_peaks

    z = _standard(source)
    upright = z * np.sign((z**3).mean())
    peaks, _ = find_peaks(upright, height=_BEAT_HEIGHT, distance=max(1, _BEAT[0] * rate))
    if len(peaks) < max(10, len(source) / rate / _BEAT[1]):
        return False
    intervals = np.diff(peaks)
    return bool((np.abs(intervals / np.median(intervals) - 1) < _STEADY).mean() > _MOSTLY)


def _standard(values: Array) -> Array:
    return (values - values.mean(axis=0)) / values.std(axis=0)


def _kurtosis(values: Array) -> Array:
    return (np.square(_standard(values)) ** 2).mean(axis=0) - 3


def _r(sources: Array, guides: Array) -> Array:
    return _standard(sources).T @ _standard(guides) / len(sources)


def _multiple_r(sources: Array, guides: Array) -> Array:
    """With the best sum of the guides: two electrodes show an artifact in their difference."""
    r = _r(sources, guides)
    return np.sqrt(np.abs((r @ np.linalg.pinv(_r(guides, guides), 1e-8) * r).sum(axis=1)))
