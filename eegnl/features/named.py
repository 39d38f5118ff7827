"""The audio features that can be asked for by name."""

from eegnl.features.audio import MAGNITUDES, AudioFeature
from eegnl.features.periodicity import band_envelope, fundamental, modulation

AUDIO_FEATURES: dict[str, AudioFeature] = {
    **MAGNITUDES,
    "fundamental": fundamental(),
    "modulation": modulation(),
    "envelope_low": band_envelope((1, 20)),
    "envelope_delta": band_envelope((1, 4)),
    "envelope_theta": band_envelope((4, 8)),
    "envelope_high": band_envelope(),
}
