"""The tails of the log-gamma variable W as jets in (w, q): the twin of csrc/parametric/log_gamma.h.

distributions/log_gamma.py has the same formulas for autograd, and explains them.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchic.distributions.log_gamma import LOG_ROOT_TWO_PI, is_series
from torchic.kernels.links import HAZARDS, TINY, Link, log_largest
from torchic.solvers.gamma import sums
from torchic.solvers.smooth.jets import Jet, Partial, Variable, chain, where
from torchic.tensors import has_values

POINT = Variable()  # w
SKEW = Variable()  # q
# Past this q w, the tail on that side is exp(-exp(q w) / q^2), to the last bit of its log.
FAR = 0.3 * log_largest(torch.float64)


def positions(mask: Tensor) -> Tensor:
    """Where a flat ``mask`` holds. It waits for the device; a tracer gets every position."""
    if has_values(mask):
        return mask.nonzero().squeeze(1)
    return torch.arange(len(mask), device=mask.device)


def mapped(jet: Jet, change: Callable[[Tensor], Tensor]) -> Jet:
    """The jet at some of its points, which ``change`` picks."""

    def changed(part: Partial) -> Partial:
        return change(part) if isinstance(part, Tensor) else part

    first = {variable: changed(part) for variable, part in jet.first.items()}
    second = {pair: changed(part) for pair, part in jet.second.items()}
    return Jet(change(jet.value), first, second)


def parts(jet: Jet) -> list[Partial]:
    """Of a jet in (w, q): its value, and its derivatives in w, q, w w, w q and q q."""
    pairs = ((POINT, POINT), (POINT, SKEW), (SKEW, SKEW))
    slopes = [jet.first[variable] for variable in (POINT, SKEW)]
    return [jet.value, *slopes, *(jet.second[pair] for pair in pairs)]


def _from_parts(values: Sequence[Tensor]) -> Jet:
    value, in_w, in_q, in_w_w, in_w_q, in_q_q = values
    second = {(POINT, POINT): in_w_w, (POINT, SKEW): in_w_q, (SKEW, SKEW): in_q_q}
    return Jet(value, {POINT: in_w, SKEW: in_q}, second)


def composed(jet: Jet, w: Jet, q: Jet) -> Jet:
    """A jet in (w, q), as one in the variables that those depend on."""
    _, in_w, in_q, in_w_w, in_w_q, in_q_q = parts(jet)
    bends = {(0, 0): in_w_w, (0, 1): in_w_q, (1, 1): in_q_q}
    return chain(jet.value, [w, q], [in_w, in_q], bends)


class Tails(NamedTuple):
    """At n points. Where ``is_far``, the first two are those at the point where that begins."""

    near_log_density: Jet
    log_ratio: Jet  # of one tail to the density
    is_upper: Tensor  # whether that is the upper tail
    is_far: Tensor
    z: Jet  # q w
    log_q: Jet  # log |q|, where ``is_far``

    @classmethod
    def at(cls, w: Tensor, q: Tensor, stirling_error: Jet) -> "Tails":
        """``stirling_error`` is that of q, as a jet in it."""
        z = Jet.of(POINT, w) * Jet.of(SKEW, q)
        is_far = z.value > FAR
        far_q = q.where(is_far, 1.0)
        w = torch.where(is_far, FAR / far_q, w)

        # The log density is a constant less d = w^2 r(q w), whose slope in w is expm1(q w) / q.
        near_z = q * w
        r, r_slope, r_bend = sums.exp_remainder(near_z)
        w_squared = w.square()
        depth = [
            w_squared * r,
            w * (1 + near_z * r),
            w_squared * w * r_slope,
            near_z.exp(),
            w_squared * (3 * r_slope + near_z * r_bend),
            w_squared.square() * r_bend,
        ]
        log_density = -(_from_parts(depth) + stirling_error + LOG_ROOT_TWO_PI)
        log_ratio, is_upper = _log_ratio(w, q)
        return cls(log_density, log_ratio, is_upper, is_far, z, _log_abs(far_q))

    def select(self, change: Callable[[Tensor], Tensor]) -> "Tails":
        return Tails(
            near_log_density=mapped(self.near_log_density, change),
            log_ratio=mapped(self.log_ratio, change),
            is_upper=change(self.is_upper),
            is_far=change(self.is_far),
            z=mapped(self.z, change),
            log_q=mapped(self.log_q, change),
        )

    def _far_level(self) -> Jet:
        """log(-log(tail)), where ``is_far``."""
        return self.z - self.log_q * 2.0

    def log_density(self) -> Jet:
        return where(self.is_far, -self._far_level().exp(), self.near_log_density)

    def log_tail(self) -> Jet:
        return self.log_density() + self.log_ratio

    def log_hazard(self) -> Jet:
        """In the upper tail the ratio is the hazard itself, which a subtraction would lose."""
        late = where(self.is_far, self.z - self.log_q, -self.log_ratio)
        early = self.log_density() - self.log_tail().log1mexp()
        return where(self.is_upper, late, early)

    def level(self, link: Link) -> Jet:
        """F(w) on the scale of the hazards' or the odds' link."""
        log_tail = self.log_tail()
        x = log_tail.value
        odds = torch.expm1(-x).reciprocal()  # of the tail against the other
        other = odds.log1p()  # minus the log of the other tail
        if link.code != HAZARDS.code:
            sign = 1 - 2 * self.is_upper.to(x.dtype)
            return log_tail.through(sign * (x + other), sign * (1 + odds), sign * odds * (1 + odds))

        is_tiny = x < TINY
        lower = torch.where(is_tiny, x + odds / 2, other.log())
        lower_slope = torch.where(is_tiny, 1 + odds / 2, odds / other)
        lower_bend = torch.where(is_tiny, odds / 2, lower_slope * (1 + odds - lower_slope))
        level = log_tail.through(
            torch.where(self.is_upper, (-x).log(), lower),
            torch.where(self.is_upper, x.reciprocal(), lower_slope),
            torch.where(self.is_upper, -x.reciprocal().square(), lower_bend),
        )
        return where(self.is_far & self.is_upper, self._far_level(), level)


def _log_abs(q: Tensor) -> Jet:
    inverse = q.reciprocal()
    return Jet.of(SKEW, q).through(q.abs().log(), inverse, -inverse.square())


def _log_ratio(w: Tensor, q: Tensor) -> tuple[Jet, Tensor]:
    """Each point gets the series or the integral, and not both."""
    by_series = is_series(q * w, q)
    table = w.new_empty(6, len(w))
    for method, mask in ((_series_ratio, by_series), (_integral_ratio, ~by_series)):
        index = positions(mask)
        log_ratio = method(w.index_select(0, index), q.index_select(0, index))
        table.index_copy_(1, index, torch.stack([torch.as_tensor(p) for p in parts(log_ratio)]))
    return _from_parts(table.unbind()), torch.where(by_series, q < 0, w >= 0)


def _series_ratio(w: Tensor, q: Tensor) -> Jet:
    skew = Jet.of(SKEW, q)
    return sums.series(Jet.of(POINT, w) * skew, skew * skew).log() + _log_abs(q)


def _integral_ratio(w: Tensor, q: Tensor) -> Jet:
    side = 1 - 2 * (w < 0).to(w.dtype)
    point = Jet.of(POINT, w)
    skew = Jet.of(SKEW, q)
    z = point * skew
    remainder = z.through(*sums.exp_remainder(z.value))
    rate = point * (z * remainder + 1.0) * side
    return sums.integral(rate, z.exp(), skew * side).log()
