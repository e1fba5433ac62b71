"""Weighted counts of smaller ranks among the first rows of a list, for the concordance index."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchic.kernels.native import has_kernels, kernels


class DominanceSums(NamedTuple):
    """Each has shape [n]."""

    below: Tensor
    tied: Tensor


def dominance_sums(rank: Tensor, weights: Tensor, prefix: Tensor, query: Tensor) -> DominanceSums:
    """For each k, the weight of the rows i < ``prefix[k]`` with ``rank[i]`` below ``query[k]``,
    and with it equal.

    All are [n], on the CPU. Ranks lie in [0, n), and the prefixes do not decrease.
    """
    if not has_kernels(rank.device):
        return tensor_dominance_sums(rank, weights, prefix, query)
    return DominanceSums(*kernels.dominance_sums(rank, weights, prefix, query).unbind(1))


def tensor_dominance_sums(
    rank: Tensor, weights: Tensor, prefix: Tensor, query: Tensor
) -> DominanceSums:
    """The twin of the kernel, in O(n log n).

    From the highest bit of the ranks down, the rows with a 0 move ahead of those with a 1, keeping
    their order. Those whose rank agrees with a query so far then always lie in one range.
    """
    begin = torch.zeros_like(prefix)
    end = prefix
    below = torch.zeros_like(weights)
    for bit in reversed(range(len(rank).bit_length())):
        has_zero = (rank >> bit) & 1 == 0
        query_has_one = (query >> bit) & 1 == 1
        zero_weight = _running_sum(weights * has_zero)
        below = below + (zero_weight[end] - zero_weight[begin]) * query_has_one

        # Where each position goes: among the rows with a 0, and among those with a 1.
        among_zeros = _running_sum(has_zero)
        among_ones = among_zeros[-1] + _running_sum(~has_zero)
        begin = torch.where(query_has_one, among_ones[begin], among_zeros[begin])
        end = torch.where(query_has_one, among_ones[end], among_zeros[end])
        destination = torch.where(has_zero, among_zeros[:-1], among_ones[:-1])
        rank = rank.scatter(0, destination, rank)
        weights = weights.scatter(0, destination, weights)
    weight = _running_sum(weights)
    return DominanceSums(below, tied=weight[end] - weight[begin])


def _running_sum(values: Tensor) -> Tensor:
    """[n + 1]: the sum of the values before each position."""
    return pad(values.cumsum(0), (1, 0))
