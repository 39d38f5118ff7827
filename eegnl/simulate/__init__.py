"""Simulated studies with a known truth."""

from eegnl.simulate._modulated_noise import modulated_noise
from eegnl.simulate._quadratic_study import quadratic_study, quadratic_truth
from eegnl.simulate._speech_study import speech_audio, speech_study, speech_truth

__all__ = [
    "modulated_noise",
    "quadratic_study",
    "quadratic_truth",
    "speech_audio",
    "speech_study",
    "speech_truth",
]
