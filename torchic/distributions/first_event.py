"""The time of the first of several events."""

from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from torchic.distributions.base import Lifetime
from torchic.kernels.links import HAZARDS


class FirstEvent(Lifetime):
    """Its hazard is the sum of those of its ``parts``."""

    def __init__(self, parts: Sequence[Lifetime]) -> None:
        self.parts = list(parts)
        self.given_tensors = tuple(tensor for part in parts for tensor in part.given_tensors)
        self.is_smooth = all(part.is_smooth for part in parts)

    @property
    def batch_shape(self) -> torch.Size:
        return torch.broadcast_shapes(*(part.batch_shape for part in self.parts))

    def __repr__(self) -> str:
        return f"FirstEvent({self.parts})"

    def log_tails_at(self, log_t: Tensor) -> tuple[Tensor, Tensor]:
        return HAZARDS.tails(_log_sum([part.level_at(HAZARDS, log_t) for part in self.parts]))

    def log_hazard_at(self, log_t: Tensor) -> Tensor:
        return _log_sum([part.log_hazard_at(log_t) for part in self.parts])

    def log_density_at(self, log_t: Tensor) -> Tensor:
        return self.log_hazard_at(log_t) + self.log_tails_at(log_t)[1]

    def to(self, dtype: torch.dtype, device: torch.device) -> Self:
        return type(self)([part.to(dtype, device) for part in self.parts])


def _log_sum(logs: Sequence[Tensor]) -> Tensor:
    return torch.stack(torch.broadcast_tensors(*logs)).logsumexp(0)
