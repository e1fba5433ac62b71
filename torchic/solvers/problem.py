"""Rows prepared once for any number of weighted fits."""

import math
from collections.abc import Sequence
from typing import Generic, NamedTuple

import torch
from torch import Tensor

from torchic.errors import DataError, listing
from torchic.kernels.native import total, uses_kernels
from torchic.rows import Rows
from torchic.solvers.results import BatchFit, Convergence
from torchic.solvers.solution import Found, Solution
from torchic.solvers.standardise import Standardised, standardise
from torchic.tensors import is_nowhere

# A standardised parameter is not identified with less information than SINGULAR per unit of weight,
# or than FLAT in all (a standard error of about 300).
SINGULAR = 1e-11
FLAT = 1e-5
# The least eigenvalue that is used in inverting an information, per unit of weight.
INVERSE_FLOOR = 1e-4 * SINGULAR
# The tensor solvers take as many fits at once as keep a working array under this many numbers.
CELLS_AT_ONCE = 4_000_000


def unidentifiable(reason: str) -> DataError:
    return DataError(
        f"The data cannot identify this model: {reason}. It needs rows whose order is certain; "
        "the NPMLE (TurnbullFitter) can still describe these."
    )


class Weighting(NamedTuple):
    """What tells B fits to the same rows apart."""

    weights: Tensor | None  # [B, n], or None for a single fit without any
    centre: Tensor  # [B, p]: the z of the subject to whom each baseline belongs
    total: Tensor  # [B]


class Problem(Generic[Found]):
    """A model's likelihood on given rows. Its parameters are the coefficients, then any of the
    baseline.

    A subclass gives ``solve``, and ``batch``, ``covariance`` and ``influence`` of its solutions.
    """

    sign = 1.0  # the solvers add z @ z_coef where the model has sign * x @ coef
    show_progress = False  # at once; a solver that can take long shows it after a while anyway
    recentres = True  # whether each weighted fit has the baseline of its own mean subject
    enough = 0.0  # a gain in log-likelihood for which a fit need not go on
    cells_per_row = 1  # in the tensor solver's largest array

    def __init__(self, rows: Rows, n_strata: int, standard: Standardised | None = None) -> None:
        self.n_strata = n_strata
        self.prepare(rows, standard or standardise(rows, n_strata))

    def prepare(self, rows: Rows, standard: Standardised) -> None:
        """Sets all that depends on the weights or on the standardisation."""
        self.rows = rows
        self.standard = standard
        self.total_weight = float(len(rows) if rows.weights is None else total(rows.weights))

    def solve(self, weights: Tensor | None, start: Found | None, backend: str) -> Found:
        """One fit for each row of ``weights`` [B, n]; None is one fit with the rows' own."""
        raise NotImplementedError

    def batch(self, solution: Found) -> BatchFit:
        """The fits in the model's own parameters."""
        raise NotImplementedError

    def covariance(self, solution: Found) -> Tensor:
        """Of the parameters of the fit with the rows' own weights."""
        raise NotImplementedError

    def influence(self, solution: Found) -> Tensor:
        """[n, parameters]: how far one more copy of each row would move that fit."""
        raise NotImplementedError

    def is_native(self, backend: str) -> bool:
        return uses_kernels(backend, self.rows.left.device)

    def replicate(self, weights: Tensor, start: Found, backend: str) -> BatchFit:
        """The fits for ``weights`` [B, n], warm-started from the fit with the rows' own."""
        warm_start = start if start.converged.item() else None
        if self.is_native(backend):
            return self.replicate_at_once(weights, warm_start, backend)
        cells_per_fit = len(self.rows) * self.cells_per_row * (1 + start.z_coef.shape[1])
        chunks = weights.split(max(1, CELLS_AT_ONCE // cells_per_fit))
        batches = [self.replicate_at_once(chunk, warm_start, backend) for chunk in chunks]
        return BatchFit.concatenate(batches)

    def replicate_at_once(self, weights: Tensor, start: Found | None, backend: str) -> BatchFit:
        """As ``replicate``, with no regard for memory."""
        return self.batch(self.solve(weights, start, backend))

    def weighting(self, weights: Tensor | None) -> Weighting:
        """For ``weights`` [B, n], or for the rows' own."""
        origin = torch.zeros_like(self.standard.mean).unsqueeze(0)
        if weights is None:
            own = None if self.rows.weights is None else self.rows.weights.unsqueeze(0)
            return Weighting(own, origin, origin.new_tensor([self.total_weight]))
        if self.recentres:
            return Weighting(weights, self.standard.centres(weights), total(weights))
        return Weighting(weights, origin.repeat(len(weights), 1), total(weights))

    def identifiability(self, least_information: Tensor, total_weight: Tensor) -> Tensor:
        """[B]: the least information per unit of weight, over the least that will do.

        Small weights count as one row each.
        """
        needed = (FLAT / total_weight.clamp(min=len(self.rows))).clamp(min=SINGULAR)
        return (least_information / needed).where(total_weight > 0, 0.0)

    @property
    def transform(self) -> Tensor:
        """coef = transform @ z_coef."""
        return self.standard.transform if self.sign > 0 else -self.standard.transform

    def coefficients(self, solution: Found) -> tuple[Tensor, Tensor]:
        """``coef`` and ``x_mean``, both [B, p]."""
        x_mean = self.standard.mean + solution.centre @ self.standard.inverse
        return solution.z_coef @ self.transform.T, x_mean

    def batch_fields(self, solution: Found, **baselines: Tensor) -> dict[str, Tensor]:
        """The fields of a ``BatchFit``, with NaN for the estimates of the fits that failed."""
        coef, x_mean = self.coefficients(solution)
        converged = solution.converged
        fields = {
            "log_likelihood": solution.outcome.log_likelihood,
            "converged": converged,
            "iterations": solution.outcome.iterations,
            "x_mean": x_mean,
        }
        if is_nowhere(~converged):
            return {**fields, "coef": coef, **baselines}
        for name, estimates in {"coef": coef, **baselines}.items():
            by_fit = converged.view(-1, *[1] * (estimates.ndim - 1))
            fields[name] = estimates.where(by_fit, math.nan)
        return fields

    def convergence(self, solution: Found) -> Convergence:
        """How the fit with the rows' own weights ended."""
        iterations = int(solution.outcome.iterations)
        optimality = float(solution.outcome.gap.nan_to_num(math.inf))
        if solution.converged:
            return Convergence(True, iterations, optimality)
        causes = self.explain(solution) or [f"the solver stopped after {iterations} iterations"]
        message = f"No maximum was found: {'; '.join(causes)}. Do not use these estimates."
        return Convergence(False, iterations, optimality, message)

    def explain(self, solution: Found) -> list[str]:
        """Why the fit with the rows' own weights failed, by all that is known."""
        return self.causes(solution)

    def causes(self, solution: Found, suspects: Sequence[str] = ()) -> list[str]:
        """Why a single fit failed, as far as its information tells.

        ``suspects`` are columns that only perfectly predicted rows tell apart.
        """
        values, vectors = torch.linalg.eigh(solution.information[0].nan_to_num(0, 0, 0))
        flat_directions = vectors[:, values < FLAT]
        if flat_directions.numel() == 0:
            return []
        way_gone = flat_directions @ (flat_directions.T @ solution.z_coef.T)
        runs_off = (self.standard.z @ way_gone).abs().max() > 3
        columns = self.standard.columns_along(way_gone if runs_off else flat_directions)
        if suspects:
            columns = [name for name in columns if name in suspects] or list(suspects)
        names = listing(columns, 10)
        if runs_off:
            return [
                f"the coefficient of {names} runs off to infinity, as when a group has no event or "
                "the groups are separated (pool levels, or leave the covariate out)"
            ]
        return [
            f"the likelihood is flat in the coefficient of {names}, so the information is singular"
        ]


class Solved(NamedTuple):
    """A single fit as its solver left it, for inference that goes on from there."""

    problem: Problem
    solution: Solution
