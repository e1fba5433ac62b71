"""Fits with a step baseline: the NPMLE and the semi-parametric models."""

__all__: list[str] = []
