"""The truths of neural.py, and subjects drawn from them and seen at visits."""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchic.distributions import Weibull

FEATURES = 5
FOLLOW_UP = 4.0

# From covariates [n, FEATURES] and times [n, k], each subject's survival at its own times.
Curves = Callable[[Tensor, Tensor], Tensor]


class Subjects(NamedTuple):
    z: Tensor
    left: Tensor
    right: Tensor

    def take(self, rows: Tensor) -> "Subjects":
        return Subjects(self.z[rows], self.left[rows], self.right[rows])

    @property
    def has_event(self) -> Tensor:
        return self.right < math.inf

    @property
    def midpoints(self) -> Tensor:
        """The last visit, for a subject without an event."""
        middle = (self.left + self.right) / 2
        return middle.where(self.has_event, self.left)

    def survival_at_ends(self, curves: Curves) -> tuple[Tensor, Tensor]:
        finite_right = self.right.where(self.has_event, self.left)
        ends = torch.stack([self.left, finite_right], 1)
        at_left, at_right = curves(self.z, ends).unbind(1)
        return at_left, at_right.where(self.has_event, 0.0)


class Truth(Protocol):
    name: str

    def survival(self, z: Tensor, times: Tensor) -> Tensor: ...

    def sample(self, z: Tensor) -> Tensor:
        """Event times [n, 1]."""


class Proportional:
    """Weibull times of one shape, whose log hazard ratio is not linear."""

    name = "proportional"

    def _times(self, z: Tensor) -> Weibull:
        z1, z2, z3, z4, _ = z.split(1, 1)
        risk = 1.5 * torch.sin(2 * z1) + z2 * z3 + 0.5 * z4
        scale = 2 * torch.exp(-risk / 2)
        return Weibull(scale, 2.0)

    def survival(self, z: Tensor, times: Tensor) -> Tensor:
        return self._times(z).log_survival(times).exp()

    def sample(self, z: Tensor) -> Tensor:
        return self._times(z).sample()


class Mixture(NamedTuple):
    early_share: Tensor
    early: Weibull
    late: Weibull


class Bimodal:
    """An early and a late wave of events. Covariates move each, and its share, so curves cross."""

    name = "bimodal"

    def _mixture(self, z: Tensor) -> Mixture:
        z1, z2, z3, z4, _ = z.split(1, 1)
        early_share = torch.sigmoid(1.5 * torch.sin(2 * z1) + z2 * z3)
        early = Weibull(0.8 * torch.exp(0.25 * z4), 3.0)
        late = Weibull(3.0 * torch.exp(-0.2 * z4), 6.0)
        return Mixture(early_share, early, late)

    def survival(self, z: Tensor, times: Tensor) -> Tensor:
        early_share, early, late = self._mixture(z)
        if_early = early.log_survival(times).exp()
        if_late = late.log_survival(times).exp()
        return torch.lerp(if_late, if_early, early_share)

    def sample(self, z: Tensor) -> Tensor:
        early_share, early, late = self._mixture(z)
        is_early = torch.rand_like(early_share) < early_share
        return torch.where(is_early, early.sample(), late.sample())


def draw(truth: Truth, spacing: float, n: int) -> Subjects:
    """The gaps between a subject's visits are uniform, from 0.5 to 1.5 times ``spacing``."""
    z = torch.randn(n, FEATURES)
    time = truth.sample(z)
    gaps = spacing * (0.5 + torch.rand(n, round(FOLLOW_UP / spacing)))
    visits = gaps.cumsum(1)
    left = visits.where(visits < time, 0.0).amax(1)
    right = visits.where(visits >= time, math.inf).amin(1)
    return Subjects(z, left, right)
