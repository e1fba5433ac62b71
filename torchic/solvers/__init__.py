"""The Newton driver, standardising and convergence, and a problem for each kind of model."""

__all__: list[str] = []
