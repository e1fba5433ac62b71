"""The sandwich covariance."""

import torch
from torch import Tensor

from torchic.kernels.native import matmul


def with_infinite_as_in(covariance: Tensor, own: Tensor | None, is_infinite: Tensor) -> Tensor:
    """A parameter at infinity moves with no row and in no replicate, which would make it look
    exact. So it keeps the vast variance that it has in the model's ``own`` covariance."""
    if own is None or not is_infinite.any():
        return covariance
    return torch.where(is_infinite | is_infinite[:, None], own, covariance)


def sandwich(influence: Tensor, weights: Tensor, clusters: Tensor | None) -> Tensor:
    """From each row's influence [n, P] on the estimate. Weights are sampling weights: a row, or a
    cluster of rows, is one independent unit whatever its weight."""
    totals = influence * weights[:, None]
    if clusters is not None:
        totals = torch.zeros_like(totals[: int(clusters.max()) + 1]).index_add(0, clusters, totals)
    return matmul(totals.T, totals)
