"""Readers of recordings, sounds, annotations, tables and whole studies; and exports."""

from eegnl.io.cnd import read_cnd
from eegnl.io.cnd_write import write_cnd
from eegnl.io.events import read_events
from eegnl.io.evoked import to_evoked
from eegnl.io.positions import read_positions
from eegnl.io.recording import read_recording

__all__ = ["read_cnd", "read_events", "read_positions", "read_recording", "to_evoked", "write_cnd"]
