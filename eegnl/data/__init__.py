"""The Study, its checks and the saved format."""

__all__: list[str] = []
