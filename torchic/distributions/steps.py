"""A step baseline's intervals and levels, and the curves that they give."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchic.distributions.curves import Curves, Tails, mix
from torchic.errors import DataError, check_choice, listing
from torchic.kernels.links import Ends, Link
from torchic.kernels.turnbull import CLOSED
from torchic.tensors import has_values


@dataclass(frozen=True)
class Steps:
    """Intervals [m], and the baseline's level just above each; the last of a stratum's is infinite.

    Stratum s owns the intervals from ``bounds[s]`` up to ``bounds[s + 1]``.
    """

    lower: Tensor
    upper: Tensor
    bounds: Tensor
    levels: Tensor

    def count(self, values: Tensor, queries: Tensor, strata: Tensor, inclusive: bool) -> Tensor:
        """The index of the first of each query's stratum's ``values`` that is above it (or, unless
        ``inclusive``, equal to it). They are compared in the narrower of their two float types."""
        narrow = min(values.dtype, queries.dtype, key=lambda dtype: dtype.itemsize)
        values, queries = values.detach().to(narrow), queries.detach().to(narrow).contiguous()
        if len(self.bounds) == 2:
            return torch.searchsorted(values, queries, right=inclusive)
        ranked, width = values.sort().values, len(values) + 1
        keys = owners(self.bounds, len(values)) * width + torch.searchsorted(ranked, values)
        return torch.searchsorted(
            keys, strata * width + torch.searchsorted(ranked, queries, right=inclusive)
        )

    def level_below(self, index: Tensor, strata: Tensor) -> Tensor:
        """The level just below the interval at ``index``."""
        return self.levels[(index - 1).clamp(min=0)].where(index > self.bounds[strata], -math.inf)


def owners(bounds: Tensor, m: int) -> Tensor:
    """The stratum of each of m intervals."""
    return torch.searchsorted(bounds, torch.arange(m, device=bounds.device), right=True) - 1


class StepCurves(Curves):
    """Computed in the baseline's float type, as exact times have gaps too small for float32."""

    def __init__(
        self, steps: Steps, link: Link, closed: str, eta: Tensor, strata: Tensor | None, within: str
    ) -> None:
        check_choice("within", within, ("upper", "lower", "linear"))
        self.steps, self.link, self.closed, self.within = steps, link, closed, within
        self.shift = link.sign * eta[:, None]
        self.strata = steps.bounds[:1, None] if strata is None else strata[:, None]
        self.end = steps.bounds[self.strata + 1]
        if strata is not None and has_values(strata):
            empty = self.strata[self.end == steps.bounds[self.strata]].unique().tolist()
            if empty:
                raise DataError(f"The fit had no rows in the strata {listing(empty)}.")

    def _passed(self, times: Tensor, inclusive: Tensor | bool) -> Tensor:
        """The index of the first interval whose upper end is not before the cut at ``times``."""
        steps = self.steps
        after = steps.count(steps.upper, times, self.strata, True)
        if inclusive is True:
            return after
        before = steps.count(steps.upper, times, self.strata, False)
        if not CLOSED[self.closed][1]:  # an open upper end lies just before its time
            at = before.minimum(self.end - 1)
            before = before + ((after > before) & (steps.lower[at] < steps.upper[at]))
        return torch.where(torch.as_tensor(inclusive, device=after.device), after, before)

    def cuts(self, left: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
        exact, (left_closed, right_closed) = left == right, CLOSED[self.closed]
        return self._passed(left, ~exact & (not left_closed)), self._passed(
            right, exact | right_closed
        )

    def _level(self, index: Tensor) -> Tensor:
        return self.steps.level_below(index, self.strata)

    def _tails(self, index: Tensor, times: Tensor) -> Tails:
        tails = self.link.tails(self._level(index) + self.shift)
        if self.within == "linear":
            at = index.minimum(self.end - 1)
            lower, width = self.steps.lower[at], self.steps.upper[at] - self.steps.lower[at]
            inside = (width > 0) & (width < math.inf) & (times > lower)
            share = ((times - lower) / width).where(inside, 0.0).clamp(max=1)
            tails = mix(tails, self.link.tails(self._level(at + 1) + self.shift), share)
        return tails

    def log_tails(self, times: Tensor) -> Tails:
        ends = self.steps.lower if self.within == "lower" else self.steps.upper
        return self._tails(self.steps.count(ends, times, self.strata, True), times)

    def end_tails(self, left: Tensor, right: Tensor) -> tuple[Tails, Tails]:
        low, high = self.cuts(left, right)
        return self._tails(low, left), self._tails(high, right)

    def log_interval(self, left: Tensor, right: Tensor) -> Tensor:
        """With each mass at its upper end; minus infinity for a row that covers none."""
        low, high = self.cuts(left, right)
        ends = Ends.between(self._level(low), self._level(high), self.shift)
        return self.link.log_interval(ends).where(high > low, -math.inf)

    def time(self, tails: Tails) -> Tensor:
        steps, target = self.steps, self.link.level(*tails) - self.shift
        index = steps.count(steps.levels, target, self.strata, False).minimum(self.end - 1)
        lower, upper = steps.lower[index], steps.upper[index]
        if self.within != "linear":
            return upper if self.within == "upper" else lower
        below = self._level(index)
        part, whole = (
            self.link.log_interval(Ends.between(below, top, self.shift))
            for top in (target, steps.levels[index])
        )
        share = (part - whole).exp().clamp(max=1).where(target.isfinite(), (target > 0).to(part))
        return (lower + share * (upper - lower)).where((upper - lower).isfinite(), upper)

    def quantile(self, q: Tensor) -> Tensor:
        # A curve that lands on q, up to rounding, counts as reaching it.
        rounding = max(torch.finfo(part.dtype).eps for part in (q, self.steps.levels))
        q = q.to(self.steps.levels.dtype)
        if self.within != "linear":
            q = (q * (1 - max(1e-9, 4 * rounding))).where(q < 1, 1.0)
        return self.time((q.log(), torch.log1p(-q)))
