"""How a batch of Newton fits ends. torchic/csrc/outcome.h explains the rule."""

from typing import NamedTuple

from torch import Tensor

CONVERGED, NO_MAXIMUM, STALLED, RUNNING = range(4)
GAP_PER_WEIGHT, NEAR, SMALL_STEP = 1e-15, 1e3, 1e-6
MAX_ITERATIONS, PATIENCE = 200, 16


class Outcome(NamedTuple):
    """Each field has shape [B]."""

    log_likelihood: Tensor
    gap: Tensor
    iterations: Tensor
    status: Tensor

    @classmethod
    def from_table(cls, table: Tensor) -> "Outcome":
        value, gap, iterations, status = table.unbind(1)
        return cls(value, gap, iterations.long(), status.long())
