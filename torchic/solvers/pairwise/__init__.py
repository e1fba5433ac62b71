"""Heller's estimator."""

__all__: list[str] = []
