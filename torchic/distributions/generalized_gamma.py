"""The generalized gamma distribution."""

from typing import ClassVar

from torch import Tensor
from torch.distributions import constraints

from torchic.distributions.log_gamma_family import LogGammaFamily


class GeneralizedGamma(LogGammaFamily):
    """``GeneralizedGamma(mu, sigma, q)``, in Prentice's form, with q of either sign.

    q = 1 is the Weibull, q = sigma the gamma, and q = 0 the log-normal.
    """

    arg_constraints: ClassVar = {
        "mu": constraints.real,
        "sigma": constraints.positive,
        "q": constraints.real,
    }
    mu: Tensor
    sigma: Tensor
    q: Tensor

    kernel_code = 5
    from_kernel: ClassVar = [[1.0, 0.0, 0.0], [0.0, 1.0, 0.0], [0.0, 0.0, 1.0]]

    def _location_scale(self) -> tuple[Tensor, Tensor]:
        return self.mu, self.sigma

    def _skew(self) -> Tensor:
        return self.q
