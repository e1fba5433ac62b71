"""Rows prepared once for any number of weighted fits."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchic.errors import DataError, listing
from torchic.models.results import BatchFit, Convergence
from torchic.models.standardise import Standardised
from torchic.ops.native import total, uses_kernels
from torchic.ops.outcome import CONVERGED, Outcome
from torchic.rows import Rows

# A standardised parameter is not identified with less information than SINGULAR per unit of weight,
# or than FLAT in all (a standard error of about 300).
SINGULAR, FLAT = 1e-11, 1e-5
# The tensor solvers take as many fits at once as keep a working array under this many numbers.
CELLS_AT_ONCE = 4_000_000


def unidentifiable(reason: str) -> DataError:
    return DataError(
        f"The data cannot identify this model: {reason}. It needs rows whose order is certain; "
        "the NPMLE (TurnbullFitter) can still describe these."
    )


def weakest(information: Tensor) -> Tensor:
    """The least eigenvalue of each matrix [..., k, k], or infinity if k is 0."""
    values = torch.linalg.eigvalsh(information.nan_to_num(0, 0, 0))
    return torch.nn.functional.pad(values, (0, 1), value=math.inf).amin(-1)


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


class Problem:
    """Subclasses solve; the parameters of a fit are its coefficients, then any of the baseline."""

    sign = 1.0  # the solvers add z @ gamma where the model has sign * x @ beta
    show_progress = False  # at once; a solver that can take long shows it after a while anyway
    recentres = True  # whether each weighted fit has the baseline of its own mean subject
    cells_per_row = 1  # in the tensor solver's largest array

    def __init__(self, rows: Rows, n_strata: int, standard: Standardised | None = None) -> None:
        self.rows, self.n_strata = rows, n_strata
        self.standard = standard or Standardised(rows, n_strata)
        self.total_weight = float(len(rows) if rows.weights is None else total(rows.weights))

    def solve(self, weights: Tensor | None, start: Solution | None, backend: str) -> Solution:
        """One fit for each row of ``weights`` [B, n]; None is one fit with the rows' own."""
        raise NotImplementedError

    def batch(self, solution: Solution) -> BatchFit:
        raise NotImplementedError

    def covariance(self, solution: Solution) -> Tensor:
        """Of the parameters of the fit with the rows' own weights."""
        raise NotImplementedError

    def influence(self, solution: Solution) -> Tensor:
        """[n, parameters]: how far one more copy of each row would move that fit."""
        raise NotImplementedError

    def is_native(self, backend: str) -> bool:
        return uses_kernels(backend, self.rows.left.device)

    def replicate(self, weights: Tensor, start: Solution, backend: str) -> BatchFit:
        """The fits for ``weights`` [B, n], warm-started from the fit with the rows' own."""
        warm = start if start.converged.item() else None
        if self.is_native(backend):
            return self.batch(self.solve(weights, warm, backend))
        cells = len(self.rows) * self.cells_per_row * (1 + start.gamma.shape[1])
        chunks = weights.split(max(1, CELLS_AT_ONCE // cells))
        return BatchFit.concatenate([self.batch(self.solve(w, warm, backend)) for w in chunks])

    def margin(self, least: Tensor, total: Tensor) -> Tensor:
        """From the least information per unit of weight. Small weights count as one row each."""
        needed = (FLAT / total.clamp(min=len(self.rows))).clamp(min=SINGULAR)
        return (least / needed).where(total > 0, 0.0)

    def weighting(self, weights: Tensor | None) -> tuple[Tensor | None, Tensor, Tensor]:
        """The weights for a solver, each fit's mean of z, and each fit's total weight."""
        if weights is not None:
            centre = (
                self.standard.centres(weights)
                if self.recentres
                else weights.new_zeros(len(weights), len(self.transform))
            )
            return weights, centre, total(weights)
        own, centre = self.rows.weights, torch.zeros_like(self.standard.mean)[None]
        return None if own is None else own[None], centre, centre.new_tensor([self.total_weight])

    @property
    def transform(self) -> Tensor:
        """beta = transform @ gamma."""
        return self.sign * self.standard.transform

    def coefficients(self, solution: Solution) -> tuple[Tensor, Tensor]:
        """beta and the mean of x, both [B, p]."""
        x_mean = self.standard.mean + solution.centre @ self.standard.inverse
        return solution.gamma @ self.transform.T, x_mean

    def batch_fields(self, solution: Solution, **baselines: Tensor) -> dict[str, Tensor]:
        coef, x_mean = self.coefficients(solution)
        converged = solution.converged
        estimates = {
            name: value.where(converged.view(-1, *[1] * (value.ndim - 1)), math.nan)
            for name, value in {"coef": coef, **baselines}.items()
        }
        value, _, iterations, _ = solution.outcome
        common = {"log_likelihood": value, "converged": converged, "iterations": iterations}
        return {**estimates, **common, "x_mean": x_mean}

    def convergence(self, solution: Solution) -> Convergence:
        converged, (_, gap, iterations, _) = bool(solution.converged), solution.outcome
        message = ""
        if not converged:
            causes = self.causes(solution) or [
                f"the solver stopped after {int(iterations)} iterations"
            ]
            message = f"No maximum was found: {'; '.join(causes)}. Do not use these estimates."
        return Convergence(converged, int(iterations), float(gap.nan_to_num(math.inf)), message)

    def causes(self, solution: Solution) -> list[str]:
        """Why the single fit in ``solution`` failed, as far as its information tells."""
        values, vectors = torch.linalg.eigh(solution.information[0].nan_to_num(0, 0, 0))
        flat = vectors[:, values < FLAT]
        if flat.numel() == 0:
            return []
        runaway = flat @ (flat.T @ solution.gamma[0, :, None])
        if (self.standard.z @ runaway).abs().max() > 3:
            names = listing(self.standard.culprits(runaway), 10)
            return [
                f"the coefficient of {names} runs off to infinity, as when a group has no event or "
                "the groups are separated (pool levels, or leave the covariate out)"
            ]
        names = listing(self.standard.culprits(flat), 10)
        return [
            f"the likelihood is flat in the coefficient of {names}, so the information is singular"
        ]
