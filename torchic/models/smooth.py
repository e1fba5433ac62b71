"""The base of the models with a smooth likelihood, which the one Newton driver fits."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from torchic import limits
from torchic.devices import CPU, cast_like
from torchic.distributions import Lifetime
from torchic.distributions.curves import SmoothCurves
from torchic.hosts import outside_inference_mode
from torchic.inputs import Inputs
from torchic.models.base import SurvivalModel
from torchic.rows import Rows, Subjects
from torchic.solvers.parametric.objective import row_log_likelihood
from torchic.solvers.problem import Problem
from torchic.solvers.results import BatchFit
from torchic.solvers.smooth.autograd import AutogradLikelihood
from torchic.solvers.smooth.likelihood import Likelihood
from torchic.solvers.smooth.parameters import Layout
from torchic.solvers.smooth.problem import Estimates, SmoothBatchFit, SmoothProblem
from torchic.tensors import exact_type

VAST_VARIANCE = 1e6  # of a log or a logit


class SmoothModel(SurvivalModel):
    """A subject's distribution depends on a few ``variables``, each linear in the parameters.

    A subclass names its parameters in a ``Layout``, and gives ``distribution_at``. It then has
    fits, limits and all that the fitters do. It may also give a ``start``, and for speed, or for a
    unit of several rows, a ``likelihood`` in jets.

    ``coef`` holds all the predictors' coefficients, ``baseline`` [n_strata, k] each stratum's
    parameters, and ``shared``, where there are any, those of all strata.
    """

    takes_truncation = True
    _refused: ClassVar[tuple[str, ...]] = ("episodes",)

    @outside_inference_mode
    def __init__(self, layout: Layout) -> None:
        super().__init__(layout.n_features, layout.n_strata)
        mend = "Pool them, or use a semi-parametric model."
        limits.check("strata of a parametric model", self.n_strata, limits.PARAMETRIC_STRATA, mend)
        self.layout = layout
        baseline = torch.zeros(self.n_strata, len(layout.baseline), dtype=torch.float64)
        self.baseline = nn.Parameter(baseline, bool(layout.baseline))
        if layout.shared:
            self.shared = nn.Parameter(torch.zeros(len(layout.shared), dtype=torch.float64))

    # What a subclass gives

    def distribution_at(self, *variables: Tensor) -> Lifetime:
        """The distributions of subjects with these ``variables``, which broadcast."""
        raise NotImplementedError

    @property
    def variables(self) -> list[tuple[str, ...]]:
        """Each as the names of what it is the sum of; the one with "eta" has the offset too.

        By default each predictor is one, then each baseline parameter, then each shared one.
        """
        return [(name,) for name in self.layout.places]

    def start(self, rows: Rows) -> Estimates:
        """A first guess of some parameters, by name. The others start at 0."""
        return {}

    def likelihood(self, rows: Rows) -> Likelihood:
        """By default the rows are independent, and autograd differentiates ``distribution_at``."""
        return AutogradLikelihood(self._log_likelihood_at, self.variables, rows)

    @property
    def may_be_infinite(self) -> tuple[str, ...]:
        """As its ``likelihood`` says."""
        return ()

    def options(self) -> dict[str, Any]:
        return {"n_features": self.n_features, "n_strata": self.n_strata}

    # What follows from that

    def distribution(self, x: Any = None, *, offset: Any = None, strata: Any = None) -> Lifetime:
        """The subjects' distributions, with the batch shape [n, 1]."""
        no_times = torch.empty(0, dtype=exact_type(x, offset), device=CPU)
        _, subjects = self._grid(no_times, x, offset, strata)
        return self.curves(subjects).distribution

    def checked_rows(self, given: Inputs, dtype: torch.dtype | None = None) -> Rows:
        return self._on_own_axis(super().checked_rows(given, dtype)).before_truncation()

    def _on_own_axis(self, rows: Rows) -> Rows:
        return rows.on_all_times() if self.on_real_line else rows.on_positive_times()

    def infinite_parameters(self) -> Tensor:
        """A fit gives those a vast variance."""
        none = super().infinite_parameters()
        if self.covariance is None or not self.may_be_infinite:
            return none
        variances = self.covariance.diagonal().to(none.device)
        may_be = self.layout.vector(dict.fromkeys(self.may_be_infinite, 1.0), variances) > 0
        return may_be & (variances > VAST_VARIANCE)

    def row_log_likelihood(self, rows: Rows) -> Tensor:
        rows = rows.widened()
        if rows.subjects.paths is None:
            return self._log_likelihood_at(rows, *self.variables_of(rows.subjects))
        assert rows.entry is not None
        left, right, entry = (times[:, None] for times in (rows.left, rows.right, rows.entry))
        columns = replace(rows, left=left, right=right, entry=entry)
        return row_log_likelihood(self.curves(rows.subjects).distribution, columns)[:, 0]

    def _log_likelihood_at(self, rows: Rows, *variables: Tensor) -> Tensor:
        return row_log_likelihood(self.distribution_at(*variables), rows)

    def curves(
        self, subjects: Subjects, within: str = "upper", parameters: Tensor | None = None
    ) -> SmoothCurves:
        if within != "upper":
            raise ValueError("'within' is for step baselines; a parametric curve is smooth.")
        variables = [values[:, None] for values in self.variables_of(subjects, parameters)]
        return SmoothCurves(self.distribution_of(subjects, variables))

    def distribution_of(self, subjects: Subjects, variables: Sequence[Tensor]) -> Lifetime:
        """From their ``variables`` [n or 1, T]. A model that takes episodes has them by episode."""
        return self.distribution_at(*variables)

    def linear_predictor(self, subjects: Subjects, coef: Tensor | None = None) -> Tensor:
        """eta [n]."""
        eta = self._predictor("eta", subjects, self.coef if coef is None else coef)
        return eta if subjects.offset is None else eta + subjects.offset

    def variables_of(self, subjects: Subjects, parameters: Tensor | None = None) -> list[Tensor]:
        """Each is [n], or [1] if all the subjects share it; with episodes, [e] or [1].

        ``parameters`` [P] stand in for the model's own.
        """
        subjects = subjects.by_episode
        vector = cast_like(self._vector() if parameters is None else parameters, subjects.x)
        variables = []
        for names in self.variables:
            parts = [self._summand(name, subjects, vector) for name in names]
            variables.append(sum(parts[1:], parts[0]))
        return variables

    def _summand(self, name: str, subjects: Subjects, vector: Tensor) -> Tensor:
        layout = self.layout
        if name == "eta":
            return self.linear_predictor(subjects, vector)
        if name in layout.predictors:
            return self._predictor(name, subjects, vector)
        if name not in layout.places:
            return vector.new_full([1], layout.fixed.get(name, 0.0))
        values = layout.part(vector, name)
        is_stratified = subjects.strata is not None and name in layout.baseline
        return values[subjects.strata] if is_stratified else values

    def _predictor(self, name: str, subjects: Subjects, coef: Tensor) -> Tensor:
        """[n]; subjects without covariates are at the mean."""
        x = subjects.x
        if x.shape[1] == 0:
            return x.sum(1)
        part = self.layout.part
        centred = part(x, name) - cast_like(part(self.x_mean, name), x)
        # A product and a sum, since autocast would take a matmul to half precision.
        return (centred * cast_like(part(coef, name), x)).sum(1)

    def parameter_vector(self) -> Tensor:
        return self._vector().detach()

    def _vector(self) -> Tensor:
        shared = [self.shared] if self.layout.shared else []
        return torch.cat([self.coef, self.baseline.flatten(), *shared])

    def batch_parameters(self, fits: BatchFit) -> Tensor:
        shared = [fits.shared] if isinstance(fits, SmoothBatchFit) else []
        return torch.cat([fits.coef, fits.baseline.flatten(1), *shared], 1)

    def baseline_names(self, strata: Sequence[str]) -> list[str]:
        names = list(self.layout.baseline)
        by_stratum = [f"{name}[{stratum}]" for stratum in strata for name in names]
        return [*(by_stratum or names), *self.layout.shared]

    def problem(self, rows: Rows) -> Problem:
        return SmoothProblem(rows, self.layout, self.likelihood, self.start(rows))

    def _adopt(self, problem: Any, solution: Any) -> None:
        estimates = problem.to_parameters(solution.point)[0]
        sizes = [solution.z_coef.shape[1], self.baseline.numel(), len(self.layout.shared)]
        _, baseline, shared = estimates.split(sizes)
        self.baseline.copy_(baseline.view_as(self.baseline))
        if self.layout.shared:
            self.shared.copy_(shared)
