"""Sums and look-ups along the last axis, for batches of index lists."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchic.tensors import has_values


def segment_sum(values: Tensor, index: Tensor, size: int) -> Tensor:
    """result[..., k] is the sum of values[..., i] over the i with index[..., i] == k."""
    sums = values.new_zeros(*values.shape[:-1], size)
    return sums.scatter_add(-1, index.expand_as(values), values)


def take(values: Tensor, index: Tensor) -> Tensor:
    """result[..., i] = values[..., index[..., i]]."""
    return values.gather(-1, index.expand(*values.shape[:-1], index.shape[-1]))


def shifted(values: Tensor, by: int, fill: float = 0) -> Tensor:
    """result[..., i] = values[..., i - by], and ``fill`` beyond the ends."""
    return torch.nn.functional.pad(values, (by, -by), value=fill)


def widest(counts: Tensor, at_most: int) -> int:
    """The width, at least 1, of an array that holds each of ``counts``. It waits for the device.

    A tracer's tensors have no values, and get the bound.
    """
    return max(1, int(counts.max())) if has_values(counts) else at_most


def run_numbers(values: Tensor) -> Tensor:
    """Numbers the runs of equal values from 0."""
    starts = values != values.roll(1, -1)
    at_front = starts.narrow(-1, 0, min(1, values.shape[-1]))
    return starts.cumsum(-1) - at_front.long()


def distinct_rows(columns: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """Labels [n] from 0, equal for the rows that agree in all the ``columns`` [n], and the
    last row that has each. It is ``unique(dim=0)`` at a small part of its cost.
    """
    distinct, labels = columns[0].unique(return_inverse=True)
    for column in columns[1:]:
        if len(distinct) == len(labels):
            break
        _, ranks = column.unique(return_inverse=True)
        distinct, labels = (labels * len(labels) + ranks).unique(return_inverse=True)
    everyone = torch.arange(len(labels), device=labels.device)
    return labels, labels.new_zeros(len(distinct)).scatter_reduce(0, labels, everyone, "amax")
