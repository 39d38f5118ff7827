"""Lagged moments, folds and ridge solvers, on plain arrays."""

__all__: list[str] = []
