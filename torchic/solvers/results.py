"""What fits return."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import torch
from torch import Tensor


@dataclass(frozen=True)
class Convergence:
    """How a fit ended. ``optimality`` is the log-likelihood that a Newton step could still gain."""

    converged: bool
    iterations: int
    optimality: float
    message: str = ""


@dataclass(frozen=True)
class BatchFit:
    """B fits. One that has not ``converged`` has NaN for its coefficients and its baseline.

    For a parametric model, ``baseline`` [B, strata, k] holds the unconstrained parameters. Each
    baseline belongs to the subject at that fit's own ``x_mean`` [B, p].
    """

    coef: Tensor
    log_likelihood: Tensor
    converged: Tensor
    iterations: Tensor
    x_mean: Tensor
    baseline: Tensor

    def map(self, change: Callable[[Any], Any]) -> Self:
        """The same fits with every tensor changed, as by ``Tensor.cpu``."""
        return replace(self, **{f.name: change(getattr(self, f.name)) for f in fields(self)})

    def put(self, b: int, single: Self) -> None:
        """Replace fit ``b``."""
        for field in fields(self):
            if field.name not in _SHARED:
                getattr(self, field.name)[b] = getattr(single, field.name)[0]

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        names = [field.name for field in fields(parts[0]) if field.name not in _SHARED]
        return replace(parts[0], **{n: torch.cat([getattr(p, n) for p in parts]) for n in names})


@dataclass(frozen=True)
class StepBatchFit(BatchFit):
    """B fits with step baselines, on the m Turnbull intervals of all the rows.

    ``baseline`` [B, m] is the survival just after each interval, and ``levels`` the same on the
    link's scale. Stratum s owns the intervals from ``bounds[s]`` up to ``bounds[s + 1]``, and has
    NaN there in a fit that gives it no weight.
    """

    levels: Tensor
    lower: Tensor
    upper: Tensor
    bounds: Tensor


@dataclass(frozen=True)
class EntryBatchFit(StepBatchFit):
    """The same with entry or episodes. The intervals run from each bound or entry to the next.

    A baseline can then jump to 0 while later subjects live. ``infinite`` [B, m] marks such jumps,
    and ``resumed`` holds the levels without them.
    """

    resumed: Tensor
    infinite: Tensor


_SHARED = ("lower", "upper", "bounds")
