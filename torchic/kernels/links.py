"""The links, in log space: P(T <= t | x) = G(level(t) + sign * eta).

Inputs are masked before every ``where``, since an infinity in the unused branch would still turn
the gradient into NaN. csrc/base/links.h holds the same formulas for the kernels.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

# Under this log-probability, two terms of a series give log(1 - exp(-x)) and its inverse exactly.
TINY = -18.0


def log1mexp(x: Tensor) -> Tensor:
    """log(1 - exp(x)); minus infinity, with no gradient, from 0 on."""
    near = x > -math.log(2)
    zero = x >= 0
    close = torch.log(-torch.expm1(x.where(near & ~zero, -1.0)))
    far = torch.log1p(-torch.exp(x.where(~near, -1.0)))
    return torch.where(near, close, far).where(~zero, -math.inf)


def log_largest(dtype: torch.dtype) -> float:
    """The largest argument of a finite exp."""
    return math.log(torch.finfo(dtype).max) - 1e-3


def log_sigmoid(x: Tensor) -> Tensor:
    """Exact in both tails, and with the right second derivative at 0."""
    negative = x < 0
    minus_abs = torch.where(negative, x, -x)
    return x.where(negative, 0.0) - torch.log1p(torch.exp(minus_abs))


class Ends(NamedTuple):
    """Rows' ends on a link's scale. A missing end holds any finite number, and its gap is 1."""

    lower: Tensor
    upper: Tensor
    gap: Tensor  # upper - lower, taken before any shift could round it
    has_lower: Tensor
    has_upper: Tensor

    @classmethod
    def between(cls, lower: Tensor, upper: Tensor, shift: Tensor | float = 0.0) -> "Ends":
        """From levels that may be infinite."""
        has_lower = lower.isfinite()
        has_upper = upper.isfinite()
        lower = lower.where(has_lower, 0.0)
        upper = upper.where(has_upper, 0.0)
        gap = (upper - lower).where(has_lower & has_upper, 1.0)
        return cls(lower + shift, upper + shift, gap, has_lower, has_upper)

    def log_share(self) -> Tensor:
        """log(1 - exp(lower - upper))."""
        return log1mexp(-self.gap).where(self.has_lower & self.has_upper, 0.0)

    def ratio(self) -> Tensor:
        """The derivative of ``log_share`` in the gap."""
        return (1 / torch.expm1(self.gap)).where(self.has_lower & self.has_upper, 0.0)


class Slopes(NamedTuple):
    """A row's gradient in its two ends, and its negative Hessian as
    diag(curvatures) + coupling * (1, -1)(1, -1)'."""

    lower: Tensor
    upper: Tensor
    lower_curvature: Tensor
    upper_curvature: Tensor
    coupling: Tensor

    def times(self, weights: Tensor) -> "Slopes":
        return Slopes(*(weights * part for part in self))


class Link:
    """A distribution function G, which turns a level into a probability."""

    code: int  # in the kernels
    sign = 1.0  # of eta
    bottom = -math.inf  # the level of probability 0
    top = math.inf  # and of 1

    def tails(self, level: Tensor) -> tuple[Tensor, Tensor]:
        """log G and log(1 - G)."""
        return self.log_cdf(level), self.log_survival(level)

    def log_cdf(self, level: Tensor) -> Tensor:
        raise NotImplementedError

    def log_survival(self, level: Tensor) -> Tensor:
        raise NotImplementedError

    def level(self, log_cdf: Tensor, log_survival: Tensor) -> Tensor:
        """The inverse of ``tails``."""
        raise NotImplementedError

    def log_hazard(self, level: Tensor) -> Tensor:
        """log(G' / (1 - G))."""
        raise NotImplementedError

    def log_hazard_ratio(self, level: Tensor, shift: Tensor) -> Tensor:
        """log_hazard(level + shift) - log_hazard(level), without the subtraction."""
        raise NotImplementedError

    def log_interval(self, ends: Ends) -> Tensor:
        """log(G(upper) - G(lower))."""
        raise NotImplementedError

    def slopes(self, ends: Ends) -> Slopes:
        """The derivatives of ``log_interval``."""
        raise NotImplementedError


class Identity(Link):
    """The NPMLE's: levels are probabilities."""

    code = 0
    bottom = 0.0
    top = 1.0

    def level(self, log_cdf: Tensor, log_survival: Tensor) -> Tensor:
        return log_cdf.exp()

    def probability(self, ends: Ends) -> Tensor:
        return ends.upper.where(ends.has_upper, 1.0) - ends.lower.where(ends.has_lower, 0.0)

    def log_interval(self, ends: Ends) -> Tensor:
        return self.probability(ends).log()

    def slopes(self, ends: Ends) -> Slopes:
        inverse = 1 / self.probability(ends)
        curvature = inverse.square()
        return Slopes(
            lower=-inverse * ends.has_lower,
            upper=inverse * ends.has_upper,
            lower_curvature=curvature * (ends.has_lower & ~ends.has_upper),
            upper_curvature=curvature * (ends.has_upper & ~ends.has_lower),
            coupling=curvature * (ends.has_lower & ends.has_upper),
        )


class Hazards(Link):
    """Proportional hazards: G(u) = 1 - exp(-exp(u)), so a level is a log cumulative hazard."""

    code = 1

    def log_cdf(self, level: Tensor) -> Tensor:
        tiny = level < TINY
        hazard = level.clamp(max=7.0).exp()  # exp(-exp(7)) underflows
        return torch.where(tiny, level - hazard / 2, log1mexp(-hazard.where(~tiny, 1.0)))

    def log_survival(self, level: Tensor) -> Tensor:
        huge = level > log_largest(level.dtype)
        hazard = level.where(~huge, 0.0).exp()
        return (-hazard).where(~huge, -math.inf)

    def level(self, log_cdf: Tensor, log_survival: Tensor) -> Tensor:
        tiny = log_cdf < TINY
        certain = log_survival == -math.inf
        hazard = -log_survival.where(~(tiny | certain), -1.0)
        plain = hazard.log().where(~certain, math.inf)
        return torch.where(tiny, log_cdf + log_cdf.exp() / 2, plain)

    def log_hazard(self, level: Tensor) -> Tensor:
        return level

    def log_hazard_ratio(self, level: Tensor, shift: Tensor) -> Tensor:
        return shift

    def log_interval(self, ends: Ends) -> Tensor:
        """-H + log(1 - exp(-y)): H is the hazard up to the lower end, y that between the ends."""
        survives = self.log_survival(ends.lower).where(ends.has_lower, 0.0)
        log_y = ends.upper + ends.log_share()
        return survives + self.log_cdf(log_y).where(ends.has_upper, 0.0)

    def slopes(self, ends: Ends) -> Slopes:
        hazard = ends.lower.exp().where(ends.has_lower, 0.0)
        ratio = ends.ratio()
        y = ends.upper.clamp(-600, 600).exp() / (1 + ratio)
        # The derivative of log(1 - exp(-y)) in log(y), and minus the second.
        slope = (y / torch.expm1(y)).where(ends.has_upper, 0.0)
        curvature = slope * torch.where(y < 1e-4, y * (0.5 + y / 12), y + slope - 1)
        return Slopes(
            lower=-hazard - slope * ratio,
            upper=slope * (1 + ratio),
            lower_curvature=(hazard - curvature * ratio).clamp(min=0),
            upper_curvature=curvature * (1 + ratio),
            coupling=ratio * (1 + ratio) * (slope + curvature),
        )


class Odds(Link):
    """Proportional odds: G = expit, so a level is the log odds of the event, which eta lowers."""

    code = 2
    sign = -1.0

    def log_cdf(self, level: Tensor) -> Tensor:
        return log_sigmoid(level)

    def log_survival(self, level: Tensor) -> Tensor:
        return log_sigmoid(-level)

    def level(self, log_cdf: Tensor, log_survival: Tensor) -> Tensor:
        return log_cdf - log_survival

    def log_hazard(self, level: Tensor) -> Tensor:
        return log_sigmoid(level)

    def log_hazard_ratio(self, level: Tensor, shift: Tensor) -> Tensor:
        level = level.maximum(-shift.abs() - 50)  # from here down the ratio is at its limit
        return log_sigmoid(level + shift) - log_sigmoid(level)

    def log_interval(self, ends: Ends) -> Tensor:
        """G(upper) - G(lower) is (1 - G(lower)) G(upper) (1 - exp(lower - upper))."""
        survives = log_sigmoid(-ends.lower).where(ends.has_lower, 0.0)
        fails = log_sigmoid(ends.upper).where(ends.has_upper, 0.0)
        return survives + fails + ends.log_share()

    def slopes(self, ends: Ends) -> Slopes:
        failed_before = ends.lower.sigmoid() * ends.has_lower
        alive_after = (-ends.upper).sigmoid() * ends.has_upper
        ratio = ends.ratio()
        return Slopes(
            lower=-failed_before - ratio,
            upper=alive_after + ratio,
            lower_curvature=failed_before * (-ends.lower).sigmoid(),
            upper_curvature=alive_after * ends.upper.sigmoid(),
            coupling=ratio * (1 + ratio),
        )


IDENTITY = Identity()
HAZARDS = Hazards()
ODDS = Odds()
LINKS: dict[str, Link] = {"ph": HAZARDS, "po": ODDS}
