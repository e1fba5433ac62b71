"""What a solver finds, before it is put into the model's own parameters."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchic.solvers.outcome import CONVERGED, Outcome

# Log-likelihoods that are closer than this are equal up to rounding.
TIE = 1e-7


@dataclass(frozen=True)
class Solution:
    """B fits, in standardised covariates."""

    outcome: Outcome
    gamma: Tensor  # [B, p]
    centre: Tensor  # [B, p]
    information: Tensor  # [B, p, p]: gamma's, per unit of weight, the baseline profiled out
    margin: Tensor  # [B]: the least information in any direction, over the least that will do
    details: Any  # the solver's own result

    @property
    def converged(self) -> Tensor:
        return (self.outcome.status == CONVERGED) & (self.margin > 1)

    def after(self, earlier: "Solution") -> "Solution":
        """With the iterations of an earlier try counted too."""
        iterations = self.outcome.iterations + earlier.outcome.iterations
        return replace(self, outcome=self.outcome._replace(iterations=iterations))

    def rejected(self) -> "Solution":
        """The same points, known on other grounds to be no maxima."""
        return replace(self, margin=torch.zeros_like(self.margin))


def merit(log_likelihood: Tensor, converged: Tensor) -> Tensor:
    """What ranks fits: among equal log-likelihoods, a true maximum wins."""
    return log_likelihood.nan_to_num(-math.inf) + TIE * converged


def better(first: Solution, second: Solution) -> Solution:
    """Of two single fits."""
    merits = [merit(fit.outcome.log_likelihood, fit.converged) for fit in (first, second)]
    return second if merits[1] > merits[0] else first
