"""Covariances, the bootstrap, confidence limits, residuals and imputation, on tensors."""

__all__: list[str] = []
