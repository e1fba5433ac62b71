"""Subjects' distributions of time, in jets: a baseline under a link, and a share that is cured."""

from dataclasses import dataclass

from torch import Tensor

from torchic.solvers.flexible.baselines import Baseline
from torchic.solvers.flexible.scales import EXTREME_VALUE, LOGISTIC, Scale
from torchic.solvers.smooth.jets import Jet, logaddexp

# The scale on which a link adds its predictor to the level, and the predictor's sign there.
PROPORTIONAL = {"ph": (EXTREME_VALUE, 1.0), "po": (LOGISTIC, -1.0)}


class Curve:
    """Times [..., n] are finite, and positive unless the family is on the real line."""

    def log_survival(self, t: Tensor) -> Jet:
        raise NotImplementedError

    def log_cdf(self, t: Tensor) -> Jet:
        raise NotImplementedError

    def log_between(self, left: Tensor, right: Tensor) -> Jet:
        """log P(left < T <= right)."""
        raise NotImplementedError

    def log_density(self, t: Tensor) -> Jet:
        raise NotImplementedError


class LevelCurve(Curve):
    """F(t) = G(level(t)), for the G of ``scale``."""

    scale: Scale

    def level(self, t: Tensor) -> Jet:
        raise NotImplementedError

    def log_slope(self, t: Tensor) -> Jet:
        """The log of the level's derivative in t."""
        raise NotImplementedError

    def log_survival(self, t: Tensor) -> Jet:
        return self.scale.log_survival(self.level(t))

    def log_cdf(self, t: Tensor) -> Jet:
        return self.scale.log_cdf(self.level(t))

    def log_between(self, left: Tensor, right: Tensor) -> Jet:
        return self.scale.log_between(self.level(left), self.level(right))

    def log_density(self, t: Tensor) -> Jet:
        return self.scale.log_density(self.level(t)) + self.log_slope(t)

    def log_hazard(self, t: Tensor) -> Jet:
        return self.scale.log_hazard(self.level(t)) + self.log_slope(t)


class Linked(LevelCurve):
    """A baseline under the predictor ``eta``. In x = log t, or x = t on the real line:

    "ph"   log(-log S) = log(-log S0(x)) + eta
    "po"   logit F = logit F0(x) - eta
    "aft"  S = S0(x - eta)
    """

    def __init__(self, baseline: Baseline, link: str, eta: Jet, on_real_line: bool = False) -> None:
        self.on_real_line = on_real_line
        self.accelerates = link == "aft"
        self.scale, sign = (baseline.scale, -1.0) if self.accelerates else PROPORTIONAL[link]
        self.baseline = on_scale(baseline, self.scale)
        self.shift = eta * sign

    def level(self, t: Tensor) -> Jet:
        level = self.baseline.level(self._argument(t))
        return level if self.accelerates else level + self.shift

    def log_slope(self, t: Tensor) -> Jet:
        log_slope = self.baseline.log_slope(self._argument(t))
        return log_slope if self.on_real_line else log_slope - t.log()

    def _argument(self, t: Tensor) -> Jet:
        x = t if self.on_real_line else t.log()
        return self.shift + x if self.accelerates else Jet(x)


def on_scale(baseline: Baseline, scale: Scale) -> Baseline:
    """The same distribution, with its level on another scale."""
    return baseline if baseline.scale is scale else _Rescaled(scale, baseline)


@dataclass(frozen=True)
class _Rescaled:
    scale: Scale
    source: Baseline

    def level(self, x: Jet) -> Jet:
        return self.scale.level_of(self.source.scale, self.source.level(x))

    def log_slope(self, x: Jet) -> Jet:
        """On either scale, the hazard is that of G at the level, times the level's slope."""
        own_level = self.source.level(x)
        log_hazard = self.source.scale.log_hazard(own_level) + self.source.log_slope(x)
        return log_hazard - self.scale.log_hazard(self.scale.level_of(self.source.scale, own_level))


class Mixture(Curve):
    """S = pi + (1 - pi) S_u: a share pi, with the log odds ``logit``, never has the event."""

    def __init__(self, uncured: Curve, logit: Jet) -> None:
        self.uncured = uncured
        self.logit = logit
        self.log_at_risk = (-logit).log_sigmoid()  # log(1 - pi)

    def log_survival(self, t: Tensor) -> Jet:
        return logaddexp(self.logit, self.uncured.log_survival(t)) + self.log_at_risk

    def log_cdf(self, t: Tensor) -> Jet:
        return self.uncured.log_cdf(t) + self.log_at_risk

    def log_between(self, left: Tensor, right: Tensor) -> Jet:
        return self.uncured.log_between(left, right) + self.log_at_risk

    def log_density(self, t: Tensor) -> Jet:
        return self.uncured.log_density(t) + self.log_at_risk
