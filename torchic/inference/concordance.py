"""Concordance over the pairs whose order is certain."""

import torch
from torch import Tensor

from torchic.errors import DataError
from torchic.kernels.dominance import dominance_sums
from torchic.kernels.native import matmul
from torchic.rows import Rows


def concordance(rows: Rows, longevity: Tensor) -> float:
    """The share of such pairs in which the later row has the higher score; ties count a half.

    Row i is certainly earlier than row j if right_i <= left_j, or right_i < left_j for an exact j.
    """
    rows = rows.map(Tensor.cpu)
    _, rank = longevity.detach().cpu().unique(return_inverse=True)
    weights = rows.frequencies

    # In order of their right ends, the rows that are earlier than a given one come first.
    ends, by_end = rows.right.sort()
    left = rows.left.contiguous()
    ended_before = torch.searchsorted(ends, left)
    ended_by = torch.searchsorted(ends, left, right=True)
    n_earlier, later = ended_before.where(left == rows.right, ended_by).sort()

    earlier_weight = torch.nn.functional.pad(weights[by_end].cumsum(0), (1, 0))[n_earlier]
    pairs = matmul(weights[later], earlier_weight)
    if pairs == 0:
        raise DataError("No pair of rows has a certain order, so concordance is undefined.")
    sums = dominance_sums(rank[by_end], weights[by_end], prefix=n_earlier, query=rank[later])
    return float(matmul(weights[later], sums.below + sums.tied / 2) / pairs)
