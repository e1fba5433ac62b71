"""The exponential distribution."""

from typing import ClassVar

import torch
from torch import Tensor
from torch.distributions import constraints

from torchic.distributions.location_scale import LinkFamily
from torchic.kernels.links import HAZARDS, Link


class Exponential(LinkFamily):
    """``Exponential(scale)``: S(t) = exp(-t / scale)."""

    arg_constraints: ClassVar = {"scale": constraints.positive}
    scale: Tensor

    own_link = HAZARDS
    kernel_code = 0
    from_kernel: ClassVar = [[1.0]]

    def _location_scale(self) -> tuple[Tensor, Tensor]:
        return self.scale.log(), torch.ones_like(self.scale)

    def mean_under(self, link: Link, shift: Tensor) -> Tensor | None:
        """With the odds of the event times r, it is scale log(r) / (r - 1)."""
        if link.code == HAZARDS.code:
            return super().mean_under(link, shift)
        is_tiny = shift.abs() < 1e-4
        series = 1 - shift / 2 + shift.square() / 12
        shift = shift.where(~is_tiny, 1.0)
        return self.scale * torch.where(is_tiny, series, shift / shift.expm1())
