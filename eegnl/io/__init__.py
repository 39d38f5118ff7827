"""Readers of recordings, sounds, annotations, tables and whole studies."""

__all__: list[str] = []
