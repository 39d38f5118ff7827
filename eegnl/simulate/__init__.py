"""Simulated studies with a known truth."""

from eegnl.simulate._ffr_study import ffr_study, ffr_truth
from eegnl.simulate._ladder_study import ladder_study
from eegnl.simulate._modulated_noise import modulated_noise
from eegnl.simulate._phoneme_study import phoneme_study, phoneme_truth
from eegnl.simulate._quadratic_study import quadratic_study, quadratic_truth
from eegnl.simulate._speech_study import speech_audio, speech_study, speech_truth
from eegnl.simulate._two_talker_study import two_talker_study, two_talker_truth

__all__ = [
    "ffr_study",
    "ffr_truth",
    "ladder_study",
    "modulated_noise",
    "phoneme_study",
    "phoneme_truth",
    "quadratic_study",
    "quadratic_truth",
    "speech_audio",
    "speech_study",
    "speech_truth",
    "two_talker_study",
    "two_talker_truth",
]
