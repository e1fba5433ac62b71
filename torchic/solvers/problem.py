"""Rows prepared once for any number of weighted fits."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import torch
from torch import Tensor

from torchic.errors import DataError, listing
from torchic.kernels.native import total, uses_kernels
from torchic.rows import Rows
from torchic.solvers.hessian import largest
from torchic.solvers.outcome import STALLED
from torchic.solvers.rescaling import Fit, rescaled
from torchic.solvers.results import BatchFit, Convergence
from torchic.solvers.solution import Solution
from torchic.solvers.standardise import RedundantColumns, Standardised

# A standardised parameter is not identified with less information than SINGULAR per unit of weight,
# or than FLAT in all (a standard error of about 300).
SINGULAR, FLAT = 1e-11, 1e-5
# The tensor solvers take as many fits at once as keep a working array under this many numbers.
CELLS_AT_ONCE = 4_000_000
# Plain separation ends with linear predictors of about 50. Larger ones point to a fault of scale.
VAST_PREDICTOR = 100.0
# About a centre that is more spreads away than this, the information loses half of its digits.
FARTHEST_CENTRE = 1e4


__all__ = ["FLAT", "SINGULAR", "Problem", "Solution", "unidentifiable", "weakest"]


def unidentifiable(reason: str) -> DataError:
    return DataError(
        f"The data cannot identify this model: {reason}. It needs rows whose order is certain; "
        "the NPMLE (TurnbullFitter) can still describe these."
    )


def weakest(information: Tensor) -> Tensor:
    """The least eigenvalue of each matrix [..., k, k], or infinity if k is 0."""
    values = torch.linalg.eigvalsh(information.nan_to_num(0, 0, 0))
    return torch.nn.functional.pad(values, (0, 1), value=math.inf).amin(-1)


class Problem:
    """Subclasses solve; the parameters of a fit are its coefficients, then any of the baseline.

    ``solve(None, None, ...)`` comes first: it may change ``standard`` and all that rests on it,
    once, and every later solution is in those coordinates.
    """

    sign = 1.0  # the solvers add z @ gamma where the model has sign * x @ beta
    show_progress = False  # at once; a solver that can take long shows it after a while anyway
    recentres = True  # whether each weighted fit has the baseline of its own mean subject
    keeps_centre = False  # whether the baseline must be that of ``standard.mean``, however far out
    absorbs_shifts = True  # whether the model is the same about any centre
    cells_per_row = 1  # in the tensor solver's largest array

    def __init__(self, rows: Rows, n_strata: int, standard: Standardised | None = None) -> None:
        self.n_strata = n_strata
        self._prepare(rows, standard or Standardised(rows, n_strata))

    def _prepare(self, rows: Rows, standard: Standardised) -> None:
        """Sets all that depends on the weights or on the standardisation."""
        self.rows = rows
        self.standard = standard
        self.total_weight = float(len(rows) if rows.weights is None else total(rows.weights))
        self._retried: Solution | None = None
        self._known_causes: list[str] = []

    def in_units(self, standard: Standardised) -> Self:
        """The same problem, with its covariates standardised otherwise."""
        other = copy.copy(self)
        other._prepare(self.rows, standard)
        return other

    def reweighted(self, weights: Tensor) -> Self:
        """The same rows with ``weights`` [n] as their own, and standardised by them."""
        rows = replace(self.rows, weights=weights)
        other = copy.copy(self)
        other._prepare(rows, Standardised(rows, self.n_strata))
        return other

    def solve(self, weights: Tensor | None, start: Solution | None, backend: str) -> Solution:
        """One fit for each row of ``weights`` [B, n]; None is one fit with the rows' own."""
        if weights is not None or start is not None:
            return self.attempt(weights, start, backend)
        if self._retried is not None:
            return self._retried
        solution = self.attempt(None, None, backend)
        if self.is_sure(solution):
            return solution
        fit = self.retry(solution, backend)
        self._prepare(self.rows, fit.problem.standard)
        self._retried = solution if fit.solution is solution else fit.solution.after(solution)
        self._known_causes = fit.causes
        return self._retried

    def attempt(self, weights: Tensor | None, start: Solution | None, backend: str) -> Solution:
        """As ``solve``, with no second try."""
        raise NotImplementedError

    def is_sure(self, solution: Solution) -> bool:
        """Whether a single fit needs no second try."""
        return bool(solution.converged)

    def retry(self, solution: Solution, backend: str) -> Fit:
        """The best that can be done for a single fit that is not sure."""
        first = Fit(self, solution)
        if solution.converged or solution.gamma.numel() == 0:
            return first
        return rescaled(first, backend)

    def row_values(self, solution: Solution) -> Tensor:
        """Each row's log-likelihood [n] under a single fit."""
        raise NotImplementedError

    def moved(self, solution: Solution, source: Standardised, backend: str) -> Solution:
        """A single fit in ``source``, which has these units about another centre, at this one."""
        raise NotImplementedError

    def off_centre(self, first: Fit, rest: Fit, backend: str) -> Fit:
        """The fit to all rows from ``rest``, for a model that does not absorb shifts."""
        raise NotImplementedError

    def can_report(self, solution: Solution, informative: Standardised) -> bool:
        """Whether floating point can hold a fit that was moved here from ``informative``."""
        return bool(self.standard.origin_in(informative).norm() < FARTHEST_CENTRE)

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
            return self._replicate_at_once(weights, warm, backend)
        cells = len(self.rows) * self.cells_per_row * (1 + start.gamma.shape[1])
        chunks = weights.split(max(1, CELLS_AT_ONCE // cells))
        return BatchFit.concatenate([self._replicate_at_once(w, warm, backend) for w in chunks])

    def has_maximum(self, weights: Tensor | None, backend: str) -> Tensor:
        """[B]: whether the fit for each row of ``weights``, or for the rows' own, converges."""
        if weights is None:
            return self.solve(None, None, backend).converged
        return self._replicate_at_once(weights, None, backend).converged

    def _replicate_at_once(self, weights: Tensor, start: Solution | None, backend: str) -> BatchFit:
        solution = self.solve(weights, start, backend)
        batch = self.batch(solution)
        for b in (~solution.converged).nonzero()[:, 0].tolist():
            if weights[b].any() and self.may_do_better_alone(solution, b, weights[b]):
                self._refit_alone(batch, b, weights[b], backend)
        return batch

    def may_do_better_alone(self, solution: Solution, b: int, weights: Tensor) -> bool:
        """Whether fit ``b`` of a batch may have failed only for its units or its start."""
        if solution.outcome.status[b] == STALLED or self.standard.has_outliers:
            return True
        if not largest(self.standard.z @ solution.gamma[b]) < VAST_PREDICTOR:
            return True
        return self.standard.misfits(weights)

    def _refit_alone(self, batch: BatchFit, b: int, weights: Tensor, backend: str) -> None:
        try:
            alone = self.reweighted(weights)
        except RedundantColumns:
            return
        if not self.recentres:
            alone = alone.in_units(alone.standard.centred_at(self.standard.mean))
            alone.keeps_centre = True
        batch.put(b, alone.batch(alone.solve(None, None, backend)))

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
            causes = self.explain(solution) or [
                f"the solver stopped after {int(iterations)} iterations"
            ]
            message = f"No maximum was found: {'; '.join(causes)}. Do not use these estimates."
        return Convergence(converged, int(iterations), float(gap.nan_to_num(math.inf)), message)

    def explain(self, solution: Solution) -> list[str]:
        """Why the fit with the rows' own weights failed."""
        return self._known_causes or self.causes(solution)

    def causes(self, solution: Solution, suspects: Sequence[str] = ()) -> list[str]:
        """Why the single fit in ``solution`` failed, as far as its information tells.

        ``suspects`` are columns that only perfectly predicted rows tell apart.
        """
        values, vectors = torch.linalg.eigh(solution.information[0].nan_to_num(0, 0, 0))
        flat = vectors[:, values < FLAT]
        if flat.numel() == 0:
            return []
        runaway = flat @ (flat.T @ solution.gamma[0, :, None])
        runs_off = (self.standard.z @ runaway).abs().max() > 3
        culprits = self.standard.culprits(runaway if runs_off else flat)
        if suspects:
            culprits = [name for name in culprits if name in suspects] or list(suspects)
        names = listing(culprits, 10)
        if runs_off:
            return [
                f"the coefficient of {names} runs off to infinity, as when a group has no event or "
                "the groups are separated (pool levels, or leave the covariate out)"
            ]
        return [
            f"the likelihood is flat in the coefficient of {names}, so the information is singular"
        ]
