"""Distributions of times, whose parameters are broadcasting tensors."""

from torchic.distributions.base import Lifetime
from torchic.distributions.cured import Cured
from torchic.distributions.exponential import Exponential
from torchic.distributions.gamma import Gamma
from torchic.distributions.generalized_gamma import GeneralizedGamma
from torchic.distributions.loglogistic import LogLogistic
from torchic.distributions.lognormal import LogNormal
from torchic.distributions.piecewise import PiecewiseExponential
from torchic.distributions.real_line import Logistic, Normal
from torchic.distributions.spline import Spline
from torchic.distributions.weibull import Weibull

__all__ = [
    "Cured",
    "Exponential",
    "Gamma",
    "GeneralizedGamma",
    "Lifetime",
    "LogLogistic",
    "LogNormal",
    "Logistic",
    "Normal",
    "PiecewiseExponential",
    "Spline",
    "Weibull",
]
