"""How a batch of Newton fits ends. The C++ kernels stop by the same rule."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

CONVERGED, NO_MAXIMUM, STALLED, RUNNING = range(4)

# A fit has converged when the gap and the step are both this small.
GAP_PER_WEIGHT = 1e-15
SMALL_STEP = 1e-6
# Rounding can hold the gap above its tolerance. So a fit also ends after PATIENCE iterations within
# NEAR times that: at a maximum if its step is small, and on the way to infinity if not.
NEAR = 1e3
PATIENCE = 16
MAX_ITERATIONS = 200


class Outcome(NamedTuple):
    """Each field has shape [B]."""

    log_likelihood: Tensor
    gap: Tensor  # what a Newton step predicts is left to gain
    iterations: Tensor
    status: Tensor

    @classmethod
    def from_table(cls, table: Tensor) -> "Outcome":
        """From a kernel's [B, 4]."""
        value, gap, iterations, status = table.unbind(1)
        return cls(value, gap, iterations.long(), status.long())

    @classmethod
    def concatenate(cls, parts: Sequence["Outcome"]) -> "Outcome":
        return cls(*map(torch.cat, zip(*parts, strict=True)))

    def select(self, fits: Tensor | slice) -> "Outcome":
        return Outcome(*(part[fits] for part in self))
