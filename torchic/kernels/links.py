"""The links, in log space: P(T <= t | x) = G(level(t) + sign * eta).

Inputs are masked before every ``where``, since an infinity in the unused branch would still turn
the gradient into NaN. csrc/base/links.h holds the same formulas for the kernels.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchic.tensors import are_plain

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
    if not x.requires_grad and are_plain(x):
        return logsigmoid(x)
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


class EndTerms(NamedTuple):
    """The derivative of rows' log-likelihoods in one of their ends, and minus the second."""

    slope: Tensor
    curvature: Tensor


class Terms(NamedTuple):
    """Rows' log-likelihoods, with their derivatives in the ends that they have.

    In two ends, the negative Hessian is diag(curvatures) + coupling * (1, -1)(1, -1)'.
    """

    value: Tensor
    lower: EndTerms | None = None
    upper: EndTerms | None = None
    coupling: Tensor | None = None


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

    # The same for the solvers, by kind of row: with derivatives, no masks, and not for autograd.

    def right_censored(self, lower: Tensor) -> Terms:
        """log(1 - G(lower))."""
        raise NotImplementedError

    def left_censored(self, upper: Tensor) -> Terms:
        """log G(upper)."""
        raise NotImplementedError

    def interval_censored(self, lower: Tensor, upper: Tensor, gap: Tensor) -> Terms:
        """log(G(upper) - G(lower)), given their difference ``gap``."""
        raise NotImplementedError


class Identity(Link):
    """The NPMLE's: levels are probabilities."""

    code = 0
    bottom = 0.0
    top = 1.0

    def level(self, log_cdf: Tensor, log_survival: Tensor) -> Tensor:
        return log_cdf.exp()

    def right_censored(self, lower: Tensor) -> Terms:
        inverse = (1 - lower).reciprocal()
        return Terms(torch.log1p(-lower), lower=EndTerms(-inverse, inverse.square()))

    def left_censored(self, upper: Tensor) -> Terms:
        inverse = upper.reciprocal()
        return Terms(upper.log(), upper=EndTerms(inverse, inverse.square()))

    def interval_censored(self, lower: Tensor, upper: Tensor, gap: Tensor) -> Terms:
        inverse = gap.reciprocal()
        zero = torch.zeros_like(gap)
        return Terms(gap.log(), EndTerms(-inverse, zero), EndTerms(inverse, zero), inverse.square())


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

    def right_censored(self, lower: Tensor) -> Terms:
        hazard = lower.exp()
        log_survival = -hazard
        return Terms(log_survival, lower=EndTerms(log_survival, hazard))

    def left_censored(self, upper: Tensor) -> Terms:
        value, end = self._event(upper)
        return Terms(value, upper=end)

    def interval_censored(self, lower: Tensor, upper: Tensor, gap: Tensor) -> Terms:
        hazard = lower.exp()
        ratio = gap.expm1().reciprocal()  # of the hazard before the interval to that within it
        value, event = self._event(upper - ratio.log1p())
        stretch = 1 + ratio
        lower_slope = -hazard.addcmul(event.slope, ratio)
        lower_curvature = hazard.addcmul(event.curvature, ratio, value=-1).clamp(min=0)
        return Terms(
            value=value - hazard,
            lower=EndTerms(lower_slope, lower_curvature),
            upper=EndTerms(event.slope * stretch, event.curvature * stretch),
            coupling=ratio * stretch * (event.slope + event.curvature),
        )

    @staticmethod
    def _event(log_y: Tensor) -> tuple[Tensor, EndTerms]:
        """log(1 - exp(-y)), and its derivatives in log(y)."""
        y = log_y.clamp(-600, 600).exp()
        odds_against = y.expm1().reciprocal()
        underflow = (log_y + 600).clamp(max=0)
        slope = y * odds_against
        excess = torch.where(y < 1e-4, y * (0.5 + y / 12), y + slope - 1)
        return underflow - odds_against.log1p(), EndTerms(slope, slope * excess)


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

    def right_censored(self, lower: Tensor) -> Terms:
        value, end = self._event(-lower)
        return Terms(value, lower=EndTerms(-end.slope, end.curvature))

    def left_censored(self, upper: Tensor) -> Terms:
        value, end = self._event(upper)
        return Terms(value, upper=end)

    def interval_censored(self, lower: Tensor, upper: Tensor, gap: Tensor) -> Terms:
        log_survival, before = self._event(-lower)
        log_cdf, after = self._event(upper)
        ratio = gap.expm1().reciprocal()
        return Terms(
            value=log_survival + log_cdf - ratio.log1p(),
            lower=EndTerms(-before.slope - ratio, before.curvature),
            upper=EndTerms(after.slope + ratio, after.curvature),
            coupling=ratio * (1 + ratio),
        )

    @staticmethod
    def _event(level: Tensor) -> tuple[Tensor, EndTerms]:
        """log G(level), and its derivatives."""
        slope = (-level).sigmoid()
        return logsigmoid(level), EndTerms(slope, slope * level.sigmoid())


IDENTITY = Identity()
HAZARDS = Hazards()
ODDS = Odds()
LINKS: dict[str, Link] = {"ph": HAZARDS, "po": ODDS}
