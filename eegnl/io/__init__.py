"""Readers of recordings, sounds, annotations, tables and whole studies."""

from eegnl.io.events import read_events
from eegnl.io.positions import read_positions
from eegnl.io.recording import read_recording

__all__ = ["read_events", "read_positions", "read_recording"]
