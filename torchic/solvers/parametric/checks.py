"""What the pattern of censoring alone says of a parametric fit."""

import math
from dataclasses import replace

import torch

from torchic.errors import DataError, listing
from torchic.kernels.segments import segment_sum
from torchic.rows import Rows
from torchic.solvers.problem import unidentifiable


def check_strata(rows: Rows, n_strata: int) -> None:
    """Refuse a stratum without rows, whose baseline nothing would decide."""
    if rows.subjects.strata is not None:
        empty = segment_sum(rows.frequencies, rows.subjects.strata, n_strata) == 0
        if empty.any():
            labels = [rows.names.stratum(code) for code in empty.nonzero()[:, 0].tolist()]
            raise DataError(f"The strata {listing(labels)} have no rows; number them without gaps.")


def check_identifiable(rows: Rows, n_strata: int, n_parameters: int) -> None:
    """Refuse rows on which no family with ``n_parameters`` has a maximum."""
    check_strata(rows, n_strata)
    latest = float(rows.left.max())
    earliest = float(rows.right.min())
    if earliest == math.inf:
        raise unidentifiable("no row has an event")
    if latest == rows.origin:
        raise unidentifiable("every row is left-censored")
    if latest > earliest or rows.subjects.offset is not None:
        return
    if rows.origins is not None and rows.origins[:, 0].any():  # the bounds are not all it shows
        return
    # One inspection gives one point of the curve, but each time of entry gives another.
    if latest == earliest and rows.entry is not None and rows.entry.min() < rows.entry.max():
        return
    if n_parameters > 1 or len(rows) == 1:
        raise unidentifiable("one time lies in, or at the end of, every row's interval")


def kinds_of_censoring(rows: Rows) -> Rows:
    """Left-censored rows as (0, 1], right-censored ones as (1, inf), and the rest as (1, 2]."""
    entry = rows.origin if rows.entry is None else rows.entry
    seen_alive = (rows.left > entry) | (rows.left == rows.right)
    left = torch.ones_like(rows.left) * seen_alive
    right = (left + 1).where(rows.right < math.inf, math.inf)
    return Rows(left, right, replace(rows.subjects, offset=None), rows.weights, None, rows.names)
