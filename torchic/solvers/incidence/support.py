"""Where the NPMLE of time and cause can have mass, and which of those places each row covers.

Each cause has the Turnbull intervals of the rows that allow it. All causes' intervals are put end
to end, so that one rising sequence of m + 1 levels, from 0 to 1, has all the masses as its steps.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchic.kernels.segments import distinct_rows, segment_sum, take
from torchic.kernels.turnbull import stratified_intervals
from torchic.rows import Rows, Subjects

UNKNOWN = -1  # the code of an event's cause that is not known, and of a row without an event


def without_cause(cause: Tensor) -> Tensor:
    """The code of a row (t, inf) that says only that no event of this cause came by t."""
    return UNKNOWN - 1 - cause


class Runs(NamedTuple):
    """Each of n rows covers one run of intervals for each cause that it allows.

    A run's mass is the level at ``upper`` less the level at ``lower``.
    """

    row: Tensor  # [e]
    lower: Tensor  # [e], or [B, e] where levels are pooled
    upper: Tensor
    n_rows: int

    def masses(self, levels: Tensor) -> Tensor:
        """[B, n]: each row's probability under ``levels`` [B, m + 1]. It is linear in them."""
        rises = take(levels, self.upper) - take(levels, self.lower)
        return segment_sum(rises, self.row, self.n_rows)

    def by_level(self, values: Tensor, size: int) -> Tensor:
        """[B, size]: the transpose of ``masses``, applied to ``values`` [B, n]."""
        by_run = take(values, self.row)
        return segment_sum(by_run, self.upper, size) - segment_sum(by_run, self.lower, size)

    def at_ends(self, values: Tensor, size: int) -> Tensor:
        """[B, size]: the sum of ``values`` [B, n] over the runs that start or end at each level."""
        by_run = take(values, self.row)
        return segment_sum(by_run, self.upper, size) + segment_sum(by_run, self.lower, size)

    def covering(self, values: Tensor, size: int) -> Tensor:
        """[B, size - 1]: the sum of ``values`` [B, n] over the rows that cover each interval."""
        return -self.by_level(values, size).cumsum(1).narrow(1, 0, size - 1)

    def pooled(self, pool: Tensor) -> "Runs":
        """Between the pools [B, m + 1] of the levels."""
        return self._replace(lower=take(pool, self.lower), upper=take(pool, self.upper))


@dataclass(frozen=True)
class Support:
    """m intervals, of which cause k owns those from ``bounds[k]`` up to ``bounds[k + 1]``."""

    lower: Tensor  # [m]
    upper: Tensor  # [m]
    bounds: Tensor  # [K + 1]
    runs: Runs  # of the distinct rows
    distinct: Tensor  # [n]: which of those each row is
    is_unclaimed: Tensor  # [m]: whether none of the rows that cover it names a cause

    @classmethod
    def of(cls, rows: Rows, n_causes: int, closed: str) -> "Support":
        assert rows.cause is not None
        distinct, example = distinct_rows([rows.left, rows.right, rows.cause])
        code = rows.cause[example]
        causes = torch.arange(n_causes, device=code.device).unsqueeze(1)
        cause, row = ((code == causes) | (code <= UNKNOWN)).nonzero().unbind(1)
        allows_any_time = (code[row] < UNKNOWN) & (code[row] != without_cause(cause))
        left = rows.left[example][row].masked_fill(allows_any_time, -math.inf)
        by_cause = Subjects(left.new_empty(len(left), 0), strata=cause)
        pieces = Rows(left, rows.right[example][row], by_cause)
        intervals, bounds = stratified_intervals(pieces, n_causes, closed)
        runs = Runs(row, intervals.first, intervals.last + 1, len(example))
        claims = runs.covering((code != UNKNOWN).double().unsqueeze(0), len(intervals.upper) + 1)
        return cls(intervals.lower, intervals.upper, bounds, runs, distinct, claims[0] == 0)

    @property
    def cause(self) -> Tensor:
        """[m]."""
        return torch.repeat_interleave(self.bounds.diff())

    def merged(self, weights: Tensor) -> Tensor:
        """The distinct rows' weights, from all rows' [B, n]."""
        return segment_sum(weights, self.distinct, self.runs.n_rows)

    def masses(self, levels: Tensor, weights: Tensor) -> Tensor:
        """[B, m]. Of all the maxima that the distinct rows' ``weights`` cannot tell apart, it is
        the one with each mass as late as it can be, and unclaimed mass shared by a rule."""
        size = levels.shape[1]
        matters = self.runs.at_ends(weights, size).index_fill(1, self.bounds, 1.0) > 0
        latest = (levels * matters).cummax(1).values
        return self._shared_out(latest.diff(dim=1))

    def _shared_out(self, masses: Tensor) -> Tensor:
        """The likelihood does not say which cause unclaimed mass has. It goes to the causes as the
        claimed mass nearby does: that of the square root of their number on either side."""
        unclaimed = self.is_unclaimed.nonzero().squeeze(1)
        claimed_ends = self.upper[~self.is_unclaimed].sort().values
        if len(unclaimed) == 0 or len(claimed_ends) == 0:
            return masses
        reach = math.isqrt(len(claimed_ends))
        rank = torch.searchsorted(claimed_ends, self.upper)
        stride = len(claimed_ends) + 1
        order = self.cause * stride + rank  # it rises along the intervals
        origin = self.cause[unclaimed] * stride
        first = torch.searchsorted(order, origin + (rank[unclaimed] - reach).clamp(min=0))
        last = torch.searchsorted(order, origin + (rank[unclaimed] + reach).clamp(max=stride))
        claimed = pad((masses * ~self.is_unclaimed).cumsum(1), (1, 0))
        nearby = take(claimed, last) - take(claimed, first) + 1e-300

        place, example = distinct_rows([self.lower[unclaimed], self.upper[unclaimed]])
        to_share = segment_sum(take(masses, unclaimed), place, len(example))
        shares = nearby / take(segment_sum(nearby, place, len(example)), place)
        return masses.index_copy(1, unclaimed, shares * take(to_share, place))
