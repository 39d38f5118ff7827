"""Simulated studies with a known truth."""

from eegnl.simulate._speech_study import speech_audio, speech_study, speech_truth

__all__ = ["speech_audio", "speech_study", "speech_truth"]
