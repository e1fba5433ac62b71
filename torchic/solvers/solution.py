"""What a solver finds, before it is put into the model's own parameters."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self, TypeVar

import torch
from torch import Tensor

from torchic.solvers.outcome import CONVERGED, Outcome

# Log-likelihoods that are closer than this are equal up to rounding.
TIE = 1e-7


@dataclass(frozen=True)
class Solution:
    """B fits, in standardised covariates z. Each solver's subclass adds its baseline."""

    outcome: Outcome
    z_coef: Tensor  # [B, p]: the coefficients of z
    centre: Tensor  # [B, p]: the z of the subject to whom each baseline belongs
    information: Tensor  # [B, p, p]: on z_coef, per unit of weight, the baseline profiled out
    identifiability: Tensor  # [B]: the least information in any direction, over the least needed

    @cached_property
    def converged(self) -> Tensor:
        """[B]: whether Newton's method ended at a maximum that the data identify."""
        return (self.outcome.status == CONVERGED) & (self.identifiability > 1)

    def after(self, earlier: "Solution") -> Self:
        """With the iterations of an earlier try counted too."""
        iterations = self.outcome.iterations + earlier.outcome.iterations
        return replace(self, outcome=self.outcome._replace(iterations=iterations))

    def rejected(self, where: Tensor | None = None) -> Self:
        """The same points, of which all, or those ``where`` [B] says, are known to be no maxima."""
        if where is None:
            return replace(self, identifiability=torch.zeros_like(self.identifiability))
        return replace(self, identifiability=self.identifiability.masked_fill(where, 0))


Found = TypeVar("Found", bound=Solution)


def merit(log_likelihood: Tensor, converged: Tensor) -> Tensor:
    """What ranks fits: among equal log-likelihoods, a true maximum wins."""
    return log_likelihood.nan_to_num(-math.inf) + TIE * converged


def better(first: Found, second: Found) -> Found:
    """Of two single fits."""
    first_merit = merit(first.outcome.log_likelihood, first.converged)
    second_merit = merit(second.outcome.log_likelihood, second.converged)
    return second if second_merit > first_merit else first
