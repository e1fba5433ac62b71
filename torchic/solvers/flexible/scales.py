"""The three standard distributions G on whose scale a curve is written: F(t) = G(level(t))."""

import math

import torch

from torchic.solvers.smooth.jets import LARGEST_EXPONENT, Jet, chain, where

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
# Under this log-probability, log(-log(1 - F)) is log F to the last bit.
TINY = -37.0


class Scale:
    """Each method takes levels, as jets."""

    def log_cdf(self, level: Jet) -> Jet:
        raise NotImplementedError

    def log_survival(self, level: Jet) -> Jet:
        return self.log_cdf(-level)

    def log_hazard(self, level: Jet) -> Jet:
        """log(G' / (1 - G))."""
        raise NotImplementedError

    def log_density(self, level: Jet) -> Jet:
        return self.log_hazard(level) + self.log_survival(level)

    def log_between(self, lower: Jet, upper: Jet) -> Jet:
        """log(G(upper) - G(lower))."""
        raise NotImplementedError

    def level_of(self, other: "Scale", level: Jet) -> Jet:
        """The level on this scale of the probability that has ``level`` on the other."""
        raise NotImplementedError


class ExtremeValue(Scale):
    """G(a) = 1 - exp(-exp(a)): a level is a log cumulative hazard."""

    def log_survival(self, level: Jet) -> Jet:
        value = -level.value.clamp(max=LARGEST_EXPONENT).exp()
        return level.through(value, value, value)

    def log_hazard(self, level: Jet) -> Jet:
        return level

    def log_cdf(self, level: Jet) -> Jet:
        # Far down the value is linear in the level, so the level is lifted and the value lowered.
        lift = (-LARGEST_EXPONENT - level.value).clamp(min=0)
        hazard = (level.value + lift).clamp(max=LARGEST_EXPONENT).exp()
        odds = torch.expm1(hazard.clamp(max=700)).reciprocal()  # of surviving
        slope = hazard * odds
        return level.through(-torch.log1p(odds) - lift, slope, slope * (1 - hazard - slope))

    def log_between(self, lower: Jet, upper: Jet) -> Jet:
        """-A + log(1 - exp(A - B)), for the cumulative hazards A and B at the two ends."""
        lift = (-LARGEST_EXPONENT - upper.value).clamp(min=0)
        before = (lower.value + lift).clamp(max=LARGEST_EXPONENT).exp()
        after = (upper.value + lift).clamp(max=LARGEST_EXPONENT).exp()
        within = -after * torch.expm1(lower.value - upper.value)
        odds = torch.expm1(within.clamp(max=700)).reciprocal()  # of surviving the interval
        value = -before - torch.log1p(odds) - lift
        if lower.is_constant and upper.is_constant:
            return Jet(value)
        lower_share = before * odds
        lower_slope = -before - lower_share
        upper_slope = after * odds
        bends = {
            (0, 0): lower_slope * (1 + lower_share),
            (0, 1): -lower_slope * upper_slope,
            (1, 1): upper_slope * (1 - after - upper_slope),
        }
        return chain(value, [lower, upper], [lower_slope, upper_slope], bends)

    def level_of(self, other: Scale, level: Jet) -> Jet:
        log_cdf = other.log_cdf(level)
        is_tiny = log_cdf.value < TINY
        hazard = -other.log_survival(level) + is_tiny.to(log_cdf.value.dtype)  # never 0
        return where(is_tiny, log_cdf, hazard.log())


class Logistic(Scale):
    """G(a) = 1 / (1 + exp(-a)): a level is the log odds of the event."""

    def log_cdf(self, level: Jet) -> Jet:
        return level.log_sigmoid()

    def log_hazard(self, level: Jet) -> Jet:
        return level.log_sigmoid()

    def log_between(self, lower: Jet, upper: Jet) -> Jet:
        return self.log_cdf(upper) + self.log_survival(lower) + (lower - upper).log1mexp()

    def level_of(self, other: Scale, level: Jet) -> Jet:
        return other.log_cdf(level) - other.log_survival(level)


class Normal(Scale):
    """G is the standard normal distribution function."""

    def log_cdf(self, level: Jet) -> Jet:
        w = level.value
        value = torch.special.log_ndtr(w)
        # G' / G, by the scaled erfc: far down, a ratio of the two would be all rounding.
        slope = math.sqrt(2 / math.pi) / torch.special.erfcx(-w / math.sqrt(2))
        return level.through(value, slope, -slope * (w + slope))

    def log_density(self, level: Jet) -> Jet:
        w = level.value
        return level.through(-0.5 * w * w - LOG_ROOT_TWO_PI, -w, -1.0)

    def log_hazard(self, level: Jet) -> Jet:
        return self.log_density(level) - self.log_survival(level)

    def log_between(self, lower: Jet, upper: Jet) -> Jet:
        """An interval in the upper tail is mirrored, so that the subtraction loses nothing."""
        low = lower.value
        high = upper.value
        is_mirrored = low + high > 0
        near = torch.special.log_ndtr(torch.where(is_mirrored, -low, high))
        far = torch.special.log_ndtr(torch.where(is_mirrored, -high, low))
        value = near + torch.log(-torch.expm1(far - near))
        lower_slope = -torch.exp(-0.5 * low * low - LOG_ROOT_TWO_PI - value)
        upper_slope = torch.exp(-0.5 * high * high - LOG_ROOT_TWO_PI - value)
        bends = {
            (0, 0): -lower_slope * (low + lower_slope),
            (0, 1): -lower_slope * upper_slope,
            (1, 1): -upper_slope * (high + upper_slope),
        }
        return chain(value, [lower, upper], [lower_slope, upper_slope], bends)


EXTREME_VALUE = ExtremeValue()
LOGISTIC = Logistic()
NORMAL = Normal()
