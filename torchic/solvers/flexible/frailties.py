"""The laws of an effect u that the rows of a cluster share, and that adds to their eta.

Each has the density exp(-penalty(u) / variance) times a constant.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from torchic.distributions.log_gamma import LOG_ROOT_TWO_PI, stirling_error
from torchic.solvers.smooth.autograd import by_autograd
from torchic.solvers.smooth.jets import LARGEST_EXPONENT, Jet

VARIANCE = "log_frailty_variance"


class Prior(NamedTuple):
    """A law at given variances, in jets."""

    penalty: Callable[[Tensor], Tensor]
    precision: Jet
    log_constant: Jet

    @property
    def scale(self) -> Tensor:
        return self.precision.value.detach().rsqrt()

    def log_density(self, u: Tensor) -> Jet:
        return self.log_constant - self.precision * self.penalty(u)

    def without_derivatives(self) -> "Prior":
        return Prior(self.penalty, Jet(self.precision.value), Jet(self.log_constant.value))


@dataclass(frozen=True)
class Frailty:
    """The normal law, and what another one changes of it."""

    name: str = "normal"
    neutral: float = 0.0  # the ``effect`` of u = 0
    in_words: str = "adds to the linear predictor"

    def penalty(self, u: Tensor) -> Tensor:
        return u.square() / 2

    def log_constant(self, log_variance: Jet) -> Jet:
        return log_variance * -0.5 - LOG_ROOT_TWO_PI

    def effect(self, u: Tensor) -> Tensor:
        """What users call the frailty."""
        return u

    def at(self, log_variance: Jet) -> Prior:
        return Prior(self.penalty, (-log_variance).exp(), self.log_constant(log_variance))


@dataclass(frozen=True)
class GammaFrailty(Frailty):
    """exp(u) is gamma with the mean 1. Its constant is the normal's, less Stirling's error."""

    name: str = "gamma"
    neutral: float = 1.0
    in_words: str = "multiplies the hazard"

    def penalty(self, u: Tensor) -> Tensor:
        return u.clamp(max=LARGEST_EXPONENT).expm1() - u

    def log_constant(self, log_variance: Jet) -> Jet:
        error = by_autograd(lambda value: stirling_error((value / 2).exp()), log_variance)
        return super().log_constant(log_variance) - error

    def effect(self, u: Tensor) -> Tensor:
        return u.clamp(max=LARGEST_EXPONENT).exp()


FRAILTIES = {law.name: law for law in (GammaFrailty(), Frailty())}
