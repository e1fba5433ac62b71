"""A step baseline's intervals and levels, and the curves that they give."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchic.distributions.curves import Curves, Tails, mix
from torchic.errors import DataError, check_choice, listing
from torchic.kernels.links import Ends, Link
from torchic.kernels.turnbull import CLOSED
from torchic.tensors import has_values, is_nowhere


@dataclass(frozen=True)
class Steps:
    """Intervals [m], and the baseline's level just above each; the last of a stratum's is infinite.

    Stratum s owns the intervals from ``bounds[s]`` up to ``bounds[s + 1]``.

    With late entry an earlier jump can be infinite too, and so are all levels from there on. Then
    ``infinite`` [m] marks such jumps and the last, and ``resumed`` holds the levels without them.
    """

    lower: Tensor
    upper: Tensor
    bounds: Tensor
    levels: Tensor
    resumed: Tensor | None = None
    infinite: Tensor | None = None

    @classmethod
    def with_infinite_jumps(
        cls, lower: Tensor, upper: Tensor, bounds: Tensor, resumed: Tensor, infinite: Tensor
    ) -> "Steps":
        passed = pad(infinite.cumsum(0), (1, 0))
        is_over = passed[1:] > passed[bounds[owners(bounds, len(infinite))]]
        return cls(lower, upper, bounds, resumed.where(~is_over, math.inf), resumed, infinite)

    def infinite_jumps(self) -> Tensor:
        """[m]: whether each is."""
        return self.levels == math.inf if self.infinite is None else self.infinite

    def finite_levels(self) -> Tensor:
        """[m]: the levels, with the infinite jumps left out."""
        if self.resumed is not None:
            return self.resumed
        return self.levels.where(self.levels < math.inf, self.levels_below())

    def count(self, values: Tensor, queries: Tensor, strata: Tensor, inclusive: bool) -> Tensor:
        """For each query, the index of the first of its stratum's ``values`` [m] that is above it.

        Unless ``inclusive``, an equal value counts as above. They are compared in the narrower of
        their two float types.
        """
        narrow = min(values.dtype, queries.dtype, key=lambda dtype: dtype.itemsize)
        values = values.detach().to(narrow)
        queries = queries.detach().to(narrow).contiguous()
        if len(self.bounds) == 2:
            return torch.searchsorted(values, queries, right=inclusive)

        # One search serves all strata, on integer keys that order by stratum and then by rank.
        m = len(values)
        in_order = values.sort().values
        value_ranks = torch.searchsorted(in_order, values)
        query_ranks = torch.searchsorted(in_order, queries, right=inclusive)
        value_keys = owners(self.bounds, m) * (m + 1) + value_ranks
        query_keys = strata * (m + 1) + query_ranks
        return torch.searchsorted(value_keys, query_keys)

    def level_below(self, index: Tensor, strata: Tensor) -> Tensor:
        """The level just below the interval at ``index``; minus infinity at a stratum's first."""
        previous = self.levels[(index - 1).clamp(min=0)]
        return previous.where(index > self.bounds[strata], -math.inf)

    def levels_below(self) -> Tensor:
        """[m]: the level just below every interval."""
        previous = pad(self.levels, (1, 0)).index_fill(0, self.bounds, -math.inf)
        return previous.narrow(0, 0, self.levels.shape[0])


def owners(bounds: Tensor, m: int) -> Tensor:
    """The stratum of each of m intervals."""
    index = torch.arange(m, device=bounds.device)
    return torch.searchsorted(bounds, index, right=True) - 1


class StepCurves(Curves):
    """P(T <= t) = G(level(t) + sign * eta), for n subjects with ``eta`` [n] and ``strata`` [n].

    ``within`` puts each mass at its interval's "upper" or "lower" end, or spreads it ("linear").
    All is computed in the baseline's float type, as exact times have gaps too small for float32.
    """

    def __init__(
        self, steps: Steps, link: Link, closed: str, eta: Tensor, strata: Tensor | None, within: str
    ) -> None:
        check_choice("within", within, ("upper", "lower", "linear"))
        self.steps = steps
        self.link = link
        self.closed = closed
        self.within = within
        self.shift = link.sign * eta[:, None]
        # Without strata all are in stratum 0, which is also the first of the bounds.
        self.strata = steps.bounds[:1, None] if strata is None else strata[:, None]
        self.end = steps.bounds[self.strata + 1]  # one past each subject's last interval
        if strata is not None and has_values(strata):
            is_empty = self.end == steps.bounds[self.strata]
            empty = self.strata[is_empty].unique().tolist()
            if empty:
                raise DataError(f"The fit had no rows in the strata {listing(empty)}.")

    def _passed(self, times: Tensor, inclusive: Tensor | bool) -> Tensor:
        """The index of the first interval whose upper end is not before a cut.

        The cut lies just after its time where ``inclusive``, and else just before it.
        """
        steps = self.steps
        after = steps.count(steps.upper, times, self.strata, inclusive=True)
        if inclusive is True:
            return after
        before = steps.count(steps.upper, times, self.strata, inclusive=False)
        if not CLOSED[self.closed].right:  # an open upper end lies just before its time
            at = before.minimum(self.end - 1)
            ends_here = after > before
            has_width = steps.lower[at] < steps.upper[at]
            before = before + (ends_here & has_width)
        return torch.where(torch.as_tensor(inclusive, device=after.device), after, before)

    def cuts(self, left: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
        """The first mass that each observation covers, and one past its last."""
        exact = left == right
        closed = CLOSED[self.closed]
        low = self._passed(left, inclusive=~exact & (not closed.left))
        high = self._passed(right, inclusive=exact | closed.right)
        return low, high

    def level(self, index: Tensor) -> Tensor:
        """Just below the interval at ``index``, before ``shift`` is added."""
        return self.steps.level_below(index, self.strata)

    def reaching(self, target: Tensor) -> Tensor:
        """The first interval above which ``level`` is at least ``target``."""
        index = self.steps.count(self.steps.levels, target, self.strata, inclusive=False)
        return index.minimum(self.end - 1)

    def _tails(self, index: Tensor, times: Tensor) -> Tails:
        """At ``times``, before which the intervals up to ``index`` have ended."""
        below = self.link.tails(self.level(index) + self.shift)
        if self.within != "linear":
            return below
        at = index.minimum(self.end - 1)
        lower = self.steps.lower[at]
        width = self.steps.upper[at] - lower
        inside = (width > 0) & (width < math.inf) & (times > lower) & (index == at)
        if is_nowhere(inside):  # as at the ends of the fitted rows
            return below
        above = self.link.tails(self.level(at + 1) + self.shift)
        share = ((times - lower) / width).where(inside, 0.0).clamp(max=1)
        return mix(below, above, share)

    def log_tails(self, times: Tensor) -> Tails:
        ends = self.steps.lower if self.within == "lower" else self.steps.upper
        passed = self.steps.count(ends, times, self.strata, inclusive=True)
        return self._tails(passed, times)

    def end_tails(self, left: Tensor, right: Tensor) -> tuple[Tails, Tails]:
        low, high = self.cuts(left, right)
        return self._tails(low, left), self._tails(high, right)

    def _log_between(self, lower: Tensor, upper: Tensor) -> Tensor:
        """The log of the probability between two levels of the baseline."""
        return self.link.log_interval(Ends.between(lower, upper, self.shift))

    def log_interval(self, left: Tensor, right: Tensor) -> Tensor:
        """With each mass at its upper end; minus infinity for a row that covers none."""
        low, high = self.cuts(left, right)
        is_censored = right == math.inf
        below = self.level(low)
        above = self.level(high).where(~is_censored, math.inf)
        is_possible = ((high > low) | is_censored) & (below < math.inf) & (above > -math.inf)
        return self._log_between(below, above).where(is_possible, -math.inf)

    def time(self, tails: Tails) -> Tensor:
        steps = self.steps
        target = self.link.level(*tails) - self.shift
        index = self.reaching(target)
        lower = steps.lower[index]
        upper = steps.upper[index]
        if self.within != "linear":
            return upper if self.within == "upper" else lower

        below = self.level(index)
        log_part = self._log_between(below, target)
        log_whole = self._log_between(below, self.level(index + 1))
        share = (log_part - log_whole).exp().clamp(max=1)
        share = share.where(target.isfinite(), (target > 0).to(share))
        width = upper - lower
        return (lower + share * width).where(width.isfinite(), upper)

    def quantile(self, q: Tensor) -> Tensor:
        dtype = self.steps.levels.dtype
        rounding = max(torch.finfo(q.dtype).eps, torch.finfo(dtype).eps)
        q = q.to(dtype)
        if self.within != "linear":
            # A curve that lands on q, up to rounding, counts as reaching it.
            slack = max(1e-9, 4 * rounding)
            q = (q * (1 - slack)).where(q < 1, 1.0)
        return self.time((q.log(), torch.log1p(-q)))
