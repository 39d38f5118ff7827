"""Features, and features derived from features."""

__all__: list[str] = []
