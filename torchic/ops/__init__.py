"""Differentiable operators over the C++ kernels, with tensor twins for other devices."""

from torchic.ops.isotonic import pava
from torchic.ops.npmle import emicm
from torchic.ops.pairs import pairwise_loss
from torchic.ops.turnbull import TurnbullIntervals, turnbull_intervals

__all__ = ["TurnbullIntervals", "emicm", "pairwise_loss", "pava", "turnbull_intervals"]
