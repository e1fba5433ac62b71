"""The log-normal distribution."""

import math
from typing import ClassVar

import torch
from torch import Tensor
from torch.distributions import constraints

from torchic.distributions.location_scale import LogLocationScale
from torchic.distributions.log_gamma import LOG_ROOT_TWO_PI, both_tails
from torchic.kernels.links import log_largest
from torchic.tensors import is_nowhere


class LogNormal(LogLocationScale):
    """``LogNormal(mu, sigma)``: log T is normal."""

    arg_constraints: ClassVar = {"mu": constraints.real, "sigma": constraints.positive}
    mu: Tensor
    sigma: Tensor

    kernel_code = 3
    from_kernel: ClassVar = [[1.0, 0.0], [0.0, 1.0]]

    def _location_scale(self) -> tuple[Tensor, Tensor]:
        return self.mu, self.sigma

    def _standard_density(self, w: Tensor) -> Tensor:
        return -0.5 * w * w - LOG_ROOT_TWO_PI

    def _log_moment(self, s: Tensor) -> Tensor:
        return s * s / 2

    def _standard_tails(self, w: Tensor) -> tuple[Tensor, Tensor]:
        # torch.special.log_ndtr has the right value, but far out its derivative cancels to noise.
        is_upper = w >= 0
        z = torch.where(is_upper, w, -w)
        is_far = z > 8
        tail = (0.5 * torch.erfc(z.where(~is_far, 0.0) / math.sqrt(2))).log()
        if not is_nowhere(is_far):
            tail = torch.where(is_far, self._far_tail(z.where(is_far, 8.0)), tail)
        return both_tails(tail, is_upper)

    def _far_tail(self, z: Tensor) -> Tensor:
        """log P(W > z), by Laplace's continued fraction for the hazard."""
        hazard = z
        for k in range(16, 0, -1):
            hazard = z + k / hazard
        return self._standard_density(z) - hazard.log()

    def log_time_of(self, log_cdf: Tensor, log_survival: Tensor) -> Tensor:
        is_lower = log_cdf < log_survival
        log_tail = torch.where(is_lower, log_cdf, log_survival)
        if not is_nowhere(log_tail < -0.4 * log_largest(log_tail.dtype)):
            return super().log_time_of(log_cdf, log_survival)
        depth = torch.special.ndtri(log_tail.exp())
        return self.mu + self.sigma * torch.where(is_lower, depth, -depth)
