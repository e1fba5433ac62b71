"""The normal and the logistic distribution, on the real line: 0 is a value like any other."""

from typing import ClassVar

import torch
from torch import Tensor
from torch.distributions import constraints

from torchic.distributions.location_scale import LinkFamily
from torchic.distributions.lognormal import LogNormal
from torchic.kernels.links import ODDS


class Normal(LogNormal):
    """``Normal(mu, sigma)``, for a measurement that may be negative.

    >>> round(Normal(0.0, 1.0).interval_log_prob(float("-inf"), 0.0).exp().item(), 6)
    0.5
    """

    on_real_line = True

    def log_time_of(self, log_cdf: Tensor, log_survival: Tensor) -> Tensor:
        zero = torch.zeros_like(log_cdf)
        standard = LogNormal(zero, zero + 1, validate_args=False)
        return self.mu + self.sigma * standard.log_time_of(log_cdf, log_survival)


class Logistic(LinkFamily):
    """``Logistic(mu, sigma)``: S(t) = 1 / (1 + exp((t - mu) / sigma))."""

    arg_constraints: ClassVar = {"mu": constraints.real, "sigma": constraints.positive}
    mu: Tensor
    sigma: Tensor

    on_real_line = True
    own_link = ODDS

    def _location_scale(self) -> tuple[Tensor, Tensor]:
        return self.mu, self.sigma
