"""A baseline distribution under a linear predictor."""

import math
from typing import Self

import torch
from torch import Tensor

from torchic.devices import cast
from torchic.distributions.base import Lifetime
from torchic.kernels.links import LINKS, Link


class _Regression(Lifetime):
    def __init__(self, baseline: Lifetime, eta: Tensor) -> None:
        """The two share a dtype and a device."""
        self.baseline = baseline
        self.eta = eta
        self.given_tensors = (eta,)
        self.on_real_line = baseline.on_real_line
        self.is_smooth = baseline.is_smooth

    @property
    def batch_shape(self) -> torch.Size:
        return torch.broadcast_shapes(self.baseline.batch_shape, self.eta.shape)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.baseline}, eta={self.eta})"


class Accelerated(_Regression):
    """S(t) = S0(t exp(-eta)), or on the real line S0(t - eta)."""

    def to(self, dtype: torch.dtype, device: torch.device) -> Self:
        return type(self)(self.baseline.to(dtype, device), cast(self.eta, dtype, device))

    def log_tails_at(self, log_t: Tensor) -> tuple[Tensor, Tensor]:
        return self.baseline.log_tails_at(log_t - self.eta)

    def log_density_at(self, log_t: Tensor) -> Tensor:
        return self.baseline.log_density_at(log_t - self.eta) - self.log_jacobian(self.eta)

    def log_hazard_at(self, log_t: Tensor) -> Tensor:
        return self.baseline.log_hazard_at(log_t - self.eta) - self.log_jacobian(self.eta)

    def log_time_of(self, log_cdf: Tensor, log_survival: Tensor) -> Tensor:
        return self.baseline.log_time_of(log_cdf, log_survival) + self.eta

    @property
    def mean(self) -> Tensor:
        return self._stretched(self.baseline.mean)

    def exact_mean(self) -> Tensor | None:
        exact = self.baseline.exact_mean()
        return None if exact is None else self._stretched(exact)

    def _stretched(self, time: Tensor) -> Tensor:
        return time + self.eta if self.on_real_line else time * self.eta.exp()


class Proportional(_Regression):
    """F(t) = G(level(t) + sign * eta), for the G and sign of a link."""

    def __init__(self, baseline: Lifetime, eta: Tensor, link: Link) -> None:
        super().__init__(baseline, eta)
        self.link = link
        self.shift = link.sign * eta
        self.joints = baseline.joints

    def to(self, dtype: torch.dtype, device: torch.device) -> Self:
        return type(self)(self.baseline.to(dtype, device), cast(self.eta, dtype, device), self.link)

    def log_tails_at(self, log_t: Tensor) -> tuple[Tensor, Tensor]:
        return self.link.tails(self.baseline.level_at(self.link, log_t) + self.shift)

    def log_hazard_at(self, log_t: Tensor) -> Tensor:
        return self._hazard_and_survival(log_t)[0]

    def log_density_at(self, log_t: Tensor) -> Tensor:
        log_hazard, log_survival = self._hazard_and_survival(log_t)
        return (log_hazard + log_survival).where(log_survival > -math.inf, -math.inf)

    def exact_mean(self) -> Tensor | None:
        return self.baseline.mean_under(self.link, self.shift)

    def _hazard_and_survival(self, log_t: Tensor) -> tuple[Tensor, Tensor]:
        level = self.baseline.level_at(self.link, log_t)
        log_ratio = self.link.log_hazard_ratio(level, self.shift)
        log_hazard = self.baseline.log_hazard_at(log_t) + log_ratio
        return log_hazard, self.link.log_survival(level + self.shift)

    def log_time_of(self, log_cdf: Tensor, log_survival: Tensor) -> Tensor:
        level = self.link.level(log_cdf, log_survival) - self.shift
        return self.baseline.log_time_of(*self.link.tails(level))


def linked(baseline: Lifetime, link: str, eta: Tensor) -> Lifetime:
    """The distributions of subjects with the predictor ``eta``, under "ph", "po" or "aft"."""
    return Accelerated(baseline, eta) if link == "aft" else Proportional(baseline, eta, LINKS[link])
