"""Intervals sorted by their kind of censoring, so that each kind has one plain formula."""

import math
from dataclasses import dataclass
from enum import Enum

from torch import Tensor

from torchic.solvers.flexible.curves import Curve
from torchic.solvers.smooth.jets import Jet
from torchic.solvers.smooth.likelihood import UNITS_AT_ONCE, in_blocks


class Censoring(Enum):
    """With the numbers that the C++ kernel has."""

    EXACT = 0  # or so narrow that the density is constant in it
    RIGHT = 1
    LEFT = 2
    INTERVAL = 3


@dataclass(frozen=True)
class Intervals:
    """The intervals (left, right] of the rows at ``index``, all of one kind."""

    kind: Censoring
    index: Tensor
    left: Tensor
    right: Tensor

    def log_probability(self, curve: Curve) -> Jet:
        """[..., B, m], under the curves of those rows; the log-density for an exact time."""
        if self.kind is Censoring.LEFT:
            return curve.log_cdf(self.right)
        if self.kind is Censoring.RIGHT:
            return curve.log_survival(self.left)
        if self.kind is Censoring.INTERVAL:
            return curve.log_between(self.left, self.right)
        return curve.log_density(self.middle) + self.log_width

    def split(self, loads: Tensor, size: int) -> list["Intervals"]:
        """In parts that carry about ``size`` of the ``loads`` [n] of all rows."""
        own = loads[self.index]
        part_of = (own.cumsum(0) - own) // size
        counts = part_of.unique_consecutive(return_counts=True)[1].tolist()
        ends = (self.index, self.left, self.right)
        parts = zip(*(values.split(counts, -1) for values in ends), strict=True)
        return [Intervals(self.kind, *part) for part in parts]

    @property
    def middle(self) -> Tensor:
        return self.left + (self.right - self.left) / 2

    @property
    def log_width(self) -> Tensor:
        """0 for an exact time."""
        width = self.right - self.left
        return width.where(width > 0, 1.0).log()


def by_kind(
    left: Tensor,
    right: Tensor,
    narrow: Tensor | float,
    earliest: float = 0.0,
    size: int = UNITS_AT_ONCE,
) -> list[Intervals]:
    """Rows [n] in groups of one kind, of at most ``size``. Those that hold all times are left out.

    ``earliest`` is where time starts: 0, or minus infinity. Under the width ``narrow``, the
    difference of two probabilities would lose more than the density at the midpoint does.
    """
    has_left = left > earliest
    has_right = right < math.inf
    is_narrow = right - left <= narrow
    masks = {
        Censoring.LEFT: ~has_left & has_right,
        Censoring.RIGHT: has_left & ~has_right,
        Censoring.INTERVAL: has_left & has_right & ~is_narrow,
        Censoring.EXACT: has_left & has_right & is_narrow,
    }
    return [
        Intervals(kind, index, _row(left, index), _row(right, index))
        for kind, mask in masks.items()
        for index in in_blocks(mask.nonzero().squeeze(1), size)
    ]


def _row(times: Tensor, index: Tensor) -> Tensor:
    """[1, m], to stand beside the B fits."""
    return times.index_select(0, index).unsqueeze(0)
