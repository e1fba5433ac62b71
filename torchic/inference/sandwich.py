"""The sandwich covariance."""

import torch
from torch import Tensor

from torchic.kernels.native import matmul


def sandwich(influence: Tensor, weights: Tensor, clusters: Tensor | None) -> Tensor:
    """From each row's influence [n, P] on the estimate. Weights are sampling weights: a row, or a
    cluster of rows, is one independent unit whatever its weight."""
    totals = influence * weights[:, None]
    if clusters is not None:
        totals = torch.zeros_like(totals[: int(clusters.max()) + 1]).index_add(0, clusters, totals)
    return matmul(totals.T, totals)
