"""The log-logistic distribution."""

from typing import ClassVar

from torch import Tensor
from torch.distributions import constraints

from torchic.distributions.location_scale import LinkFamily
from torchic.kernels.links import ODDS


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
