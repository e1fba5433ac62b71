"""Concordance over the pairs whose order is certain."""

import torch
from torch import Tensor

from torchic.errors import DataError
from torchic.kernels.native import kernels, matmul
from torchic.rows import Rows


def concordance(rows: Rows, longevity: Tensor) -> float:
    """The share of such pairs in which the later row has the higher score; ties count a half.

    Row i is certainly earlier than row j if right_i <= left_j, or right_i < left_j for an exact j.
    """
    rows, rank = rows.map(Tensor.cpu), longevity.detach().cpu().unique(return_inverse=True)[1]
    weights, (ends, order) = rows.frequencies, rows.right.sort()
    left = rows.left.contiguous()
    before, until = (torch.searchsorted(ends, left, right=side) for side in (False, True))
    prefix, queue = before.where(left == rows.right, until).sort()
    below, tied = kernels.dominance_sums(rank[order], weights[order], prefix, rank[queue]).unbind(1)
    pairs = matmul(
        weights[queue], torch.nn.functional.pad(weights[order].cumsum(0), (1, 0))[prefix]
    )
    if pairs == 0:
        raise DataError("No pair of rows has a certain order, so concordance is undefined.")
    return float(matmul(weights[queue], below + tied / 2) / pairs)
