"""The exponential distribution."""

from typing import ClassVar

import torch
from torch import Tensor
from torch.distributions import constraints

from torchic.distributions.location_scale import LinkFamily
from torchic.kernels.links import HAZARDS


class Exponential(LinkFamily):
    """``Exponential(scale)``: S(t) = exp(-t / scale)."""

    arg_constraints: ClassVar = {"scale": constraints.positive}
    scale: Tensor

    own_link = HAZARDS
    kernel_code = 0
    from_kernel: ClassVar = [[1.0]]

    def _location_scale(self) -> tuple[Tensor, Tensor]:
        return self.scale.log(), torch.ones_like(self.scale)
