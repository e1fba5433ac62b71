"""The Weibull distribution."""

from typing import ClassVar

from torch import Tensor
from torch.distributions import constraints

from torchic.distributions.location_scale import LinkFamily
from torchic.kernels.links import HAZARDS


class Weibull(LinkFamily):
    """``Weibull(scale, shape)``: S(t) = exp(-(t / scale)^shape).

    >>> round(Weibull(1.0, 2.0).interval_log_prob(30.0, 31.0).item(), 6)
    -900.0
    """

    arg_constraints: ClassVar = {"scale": constraints.positive, "shape": constraints.positive}
    scale: Tensor
    shape: Tensor

    own_link = HAZARDS
    kernel_code = 1
    from_kernel: ClassVar = [[1.0, 0.0], [0.0, -1.0]]

    def _location_scale(self) -> tuple[Tensor, Tensor]:
        return self.scale.log(), 1 / self.shape
