"""The log-normal distribution."""

import math
from typing import ClassVar

import torch
from torch import Tensor
from torch.distributions import constraints

from torchic.distributions.location_scale import LogLocationScale
from torchic.distributions.log_gamma import LOG_ROOT_TWO_PI, both_tails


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

    def _standard_tails(self, w: Tensor) -> tuple[Tensor, Tensor]:
        # torch.special.log_ndtr has the right value, but far out its derivative cancels to noise.
        is_upper = w >= 0
        z = torch.where(is_upper, w, -w)
        is_far = z > 8
        near_tail = (0.5 * torch.erfc(z.where(~is_far, 0.0) / math.sqrt(2))).log()
        z = z.where(is_far, 8.0)
        hazard = z
        for k in range(16, 0, -1):  # Laplace's continued fraction
            hazard = z + k / hazard
        far_tail = self._standard_density(z) - hazard.log()
        return both_tails(torch.where(is_far, far_tail, near_tail), is_upper)
