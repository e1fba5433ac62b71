"""The log-logistic distribution."""

import math
from typing import ClassVar

import torch
from torch import Tensor
from torch.distributions import constraints

from torchic.distributions.location_scale import LinkFamily
from torchic.kernels.links import ODDS, Link


class LogLogistic(LinkFamily):
    """``LogLogistic(scale, shape)``: S(t) = 1 / (1 + (t / scale)^shape)."""

    arg_constraints: ClassVar = {"scale": constraints.positive, "shape": constraints.positive}
    scale: Tensor
    shape: Tensor

    own_link = ODDS
    kernel_code = 4
    from_kernel: ClassVar = [[1.0, 0.0], [0.0, -1.0]]

    def _location_scale(self) -> tuple[Tensor, Tensor]:
        return self.scale.log(), self.shape.reciprocal()

    def mean_under(self, link: Link, shift: Tensor) -> Tensor | None:
        """With the hazard times r it is Burr's: scale Gamma(1 + s) Gamma(r - s) / Gamma(r), for
        s = 1 / shape."""
        if link.code == ODDS.code:
            return super().mean_under(link, shift)
        s = self.shape.reciprocal()
        is_finite = shift > s.log()
        is_large = shift > (1e4 * s.clamp(min=1)).log()  # where a difference of lgammas is noise
        r = torch.where(is_finite & ~is_large, shift, s.log1p()).exp()
        inverse = (-shift.where(is_large, 0.0)).exp()
        series = s * (s + 1) * inverse * (1 / 2 + (2 * s + 1) * inverse / 12) - s * shift
        log_ratio = torch.where(is_large, series, (r - s).lgamma() - r.lgamma())
        return (self.scale * ((1 + s).lgamma() + log_ratio).exp()).where(is_finite, math.inf)
