"""Fits with a smooth baseline."""

__all__: list[str] = []
