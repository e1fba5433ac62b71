"""Distributions of positive times, whose parameters are broadcasting tensors."""

from torchic.distributions.base import Lifetime
from torchic.distributions.exponential import Exponential
from torchic.distributions.gamma import Gamma
from torchic.distributions.generalized_gamma import GeneralizedGamma
from torchic.distributions.loglogistic import LogLogistic
from torchic.distributions.lognormal import LogNormal
from torchic.distributions.weibull import Weibull

__all__ = [
    "Exponential",
    "Gamma",
    "GeneralizedGamma",
    "Lifetime",
    "LogLogistic",
    "LogNormal",
    "Weibull",
]
