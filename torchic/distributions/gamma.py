"""The gamma distribution."""

from typing import ClassVar

from torch import Tensor
from torch.distributions import constraints

from torchic.distributions.log_gamma_family import LogGammaFamily


class Gamma(LogGammaFamily):
    """``Gamma(shape, scale)``: a density proportional to t^(shape - 1) exp(-t / scale)."""

    arg_constraints: ClassVar = {"shape": constraints.positive, "scale": constraints.positive}
    shape: Tensor
    scale: Tensor

    kernel_code = 2
    from_kernel: ClassVar = [[0.0, -2.0], [1.0, 2.0]]

    def _location_scale(self) -> tuple[Tensor, Tensor]:
        return self.scale.log() + self.shape.log(), self._skew()

    def _skew(self) -> Tensor:
        return self.shape.rsqrt()

    def exact_mean(self) -> Tensor:
        return self.shape * self.scale
