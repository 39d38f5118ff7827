"""The methods: a Study in, a Dataset out."""

__all__: list[str] = []
