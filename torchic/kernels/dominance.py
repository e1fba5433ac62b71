"""Weighted counts of smaller ranks among the first rows of a list, for the concordance index."""

from typing import NamedTuple

from torch import Tensor

from torchic.kernels.native import kernels


class DominanceSums(NamedTuple):
    """Each has shape [n]."""

    below: Tensor
    tied: Tensor


def dominance_sums(rank: Tensor, weights: Tensor, prefix: Tensor, query: Tensor) -> DominanceSums:
    """For each k, the weight of the rows i < ``prefix[k]`` with ``rank[i]`` below ``query[k]``,
    and with it equal.

    All are [n], on the CPU. Ranks lie in [0, n), and the prefixes do not decrease.
    """
    return DominanceSums(*kernels.dominance_sums(rank, weights, prefix, query).unbind(1))
