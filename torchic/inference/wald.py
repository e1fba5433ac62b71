"""Wald's joint test."""

import math

import torch
from torch import Tensor

# Correlations with a smaller eigenvalue are singular, up to rounding.
_SINGULAR = 1e-12


def wald_statistic(estimate: Tensor, covariance: Tensor) -> float:
    """b' V^-1 b, for b [q] and V [q, q]; NaN where V is singular.

    Working on the correlations makes that verdict the same in any units.
    """
    errors = covariance.diagonal().sqrt()
    correlation = covariance / errors / errors[:, None]
    if not correlation.isfinite().all():
        return math.nan
    values, vectors = torch.linalg.eigh(correlation)
    if values[0] < _SINGULAR:
        return math.nan
    components = (estimate / errors) @ vectors
    return float((components.square() / values).sum())
