"""The rows of a batch of step fits, for the tensor solver: the twin of csrc/steps/rows.h.

Each fit keeps only its rows with weight, in three groups by the kind of their censoring. So no
formula is computed for a row that does not need it, and none needs a mask.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchic.kernels.links import Link, Terms
from torchic.kernels.segments import take, widest
from torchic.solvers.steps.layout import RowLevels

# The levels that padding sees. Under every link, they make a row that is possible.
PADDING_LOWER = 0.25
PADDING_UPPER = 0.75


class RowGroup(NamedTuple):
    """Each fit's rows of one kind, packed at the front of k places. The rest have no weight."""

    is_row: Tensor  # [B, k]: false for the padding
    weights: Tensor  # [B, k]
    lower: Tensor  # [B, k]: the slot of the lower level, if the kind has one
    upper: Tensor  # [B, k]
    x: Tensor  # [B, p, k], about the fit's centre
    offset: Tensor  # [B, k]

    def select(self, fits: Tensor) -> "RowGroup":
        return RowGroup(*(part.index_select(0, fits) for part in self))

    def lower_level(self, levels: Tensor) -> Tensor:
        return levels.gather(1, self.lower).where(self.is_row, PADDING_LOWER)

    def upper_level(self, levels: Tensor) -> Tensor:
        return levels.gather(1, self.upper).where(self.is_row, PADDING_UPPER)

    def gap(self, levels: Tensor) -> Tensor:
        return self.upper_level(levels) - self.lower_level(levels)

    def eta(self, coef: Tensor) -> Tensor:
        """[B, k], for coefficients [B, p]."""
        if coef.shape[1] == 0:
            return self.offset
        return (coef.unsqueeze(1) @ self.x).squeeze(1) + self.offset


class StepRows(NamedTuple):
    right_censored: RowGroup  # only the lower level is free
    left_censored: RowGroup  # only the upper
    interval_censored: RowGroup  # both; exact times are among these

    @classmethod
    def pack(
        cls, levels: RowLevels, weights: Tensor, x: Tensor, centre: Tensor, offset: Tensor
    ) -> "StepRows":
        """From ``weights`` [B, n], ``x`` [n, p], ``centre`` [B, p] and ``offset`` [n].

        A row without a free level says nothing, and is left out.
        """
        n_fits, n = weights.shape
        position = torch.arange(n, device=weights.device).expand(n_fits, n)

        def group(is_member: Tensor) -> RowGroup:
            place = is_member.cumsum(1)
            count = place.narrow(1, n - 1, 1)
            k = widest(count, at_most=n)
            # Members go to the places from 1 on, and all others to place 0, which is dropped.
            row = place.new_zeros(n_fits, 1 + k).scatter_(1, place * is_member, position)
            row = row.narrow(1, 1, k)
            is_row = torch.arange(k, device=weights.device) < count
            centred = take(x.mT.expand(n_fits, -1, -1), row.unsqueeze(1)) - centre.unsqueeze(2)
            return RowGroup(
                is_row=is_row,
                weights=weights.gather(1, row).where(is_row, 0.0),
                lower=levels.lower.gather(1, row),
                upper=levels.upper.gather(1, row),
                x=centred.where(is_row.unsqueeze(1), 0.0),
                offset=offset.expand(n_fits, n).gather(1, row).where(is_row, 0.0),
            )

        has_weight = weights > 0
        has_lower = levels.has_lower & has_weight
        has_upper = levels.has_upper & has_weight
        return cls(
            right_censored=group(has_lower & ~has_upper),
            left_censored=group(has_upper & ~has_lower),
            interval_censored=group(has_lower & has_upper),
        )

    def select(self, fits: Tensor) -> "StepRows":
        return StepRows(*(group.select(fits) for group in self))

    def total_weight(self) -> Tensor:
        """[B]."""
        return torch.stack([group.weights.sum(1) for group in self]).sum(0)

    def terms(self, link: Link, levels: Tensor, coef: Tensor) -> tuple[Terms, Terms, Terms]:
        """Each group's log-likelihoods and their derivatives, unweighted."""
        right, left, interval = self
        of_right = link.right_censored(right.lower_level(levels) + right.eta(coef))
        of_left = link.left_censored(left.upper_level(levels) + left.eta(coef))
        lower = interval.lower_level(levels)
        upper = interval.upper_level(levels)
        eta = interval.eta(coef)
        of_interval = link.interval_censored(lower + eta, upper + eta, upper - lower)
        return of_right, of_left, of_interval
