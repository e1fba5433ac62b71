"""A parametric baseline under proportional hazards or odds, or accelerated failure time."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from torchic import limits
from torchic.devices import CPU, cast_like
from torchic.distributions import Lifetime
from torchic.distributions.curves import SmoothCurves
from torchic.distributions.linked import linked
from torchic.distributions.registry import find_family
from torchic.errors import DataError, check_choice
from torchic.hosts import isolated, make_writable
from torchic.inputs import Inputs, make_rows
from torchic.models.base import SurvivalModel
from torchic.rows import Rows, Subjects
from torchic.solvers.parametric.family import LINK_CODES
from torchic.solvers.parametric.objective import row_log_likelihood
from torchic.solvers.parametric.problem import ParametricProblem, ParametricSolution
from torchic.solvers.results import BatchFit
from torchic.tensors import exact_type


class Parametric(SurvivalModel):
    """``baseline`` [n_strata, k] holds the family's parameters, as logs where they are positive.

    It can be fitted by Newton's method, or trained by any optimiser as the head of a network:

    >>> head = Parametric(dist="weibull", link="aft")
    >>> score = torch.zeros(2, requires_grad=True)
    >>> head(torch.tensor([0.0, 1.0]), torch.tensor([1.0, 3.0]), offset=score).sum().backward()
    """

    _refused: ClassVar = ()

    @torch.inference_mode(False)
    def __init__(
        self, n_features: int = 0, dist: str = "weibull", link: str = "ph", n_strata: int = 1
    ) -> None:
        check_choice("link", link, LINK_CODES)
        super().__init__(n_features, n_strata)
        mend = "Pool them, or use a semi-parametric model."
        limits.check("strata of a parametric model", n_strata, limits.PARAMETRIC_STRATA, mend)
        self.dist, self.link, self.family = dist, link, find_family(dist)
        k = len(self.family.arg_constraints)
        self.baseline = nn.Parameter(torch.zeros(n_strata, k, dtype=torch.float64))

    def distribution(self, x: Any = None, *, offset: Any = None, strata: Any = None) -> Lifetime:
        """The subjects' distributions, with the batch shape [n, 1]."""
        no_times = torch.empty(0, dtype=exact_type(x, offset), device=CPU)
        _, subjects = self._grid(no_times, x, offset, strata)
        return self.curves(subjects).distribution

    @isolated
    def init_baseline(
        self, left: Any, right: Any, *, weights: Any = None, strata: Any = None, entry: Any = None
    ) -> Self:
        """Start a head at the baseline that fits the data without covariates; ``coef`` is kept."""
        given = Inputs(left, right, weights=weights, strata=strata, entry=entry)
        rows = make_rows(given, n_strata=self.n_strata, dtype=torch.float64).on_positive_times()
        problem = self.problem(rows.with_weight().for_fit())
        solution = problem.solve(None, None, "auto")
        if not solution.converged:
            raise DataError(problem.convergence(solution).message)
        make_writable(self, rows.left.device)
        self._adopt(problem, solution)
        return self

    def options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("n_features", "dist", "link", "n_strata")}

    def _meaning(self) -> dict[str, str]:
        return {"dist": self.dist, "link": self.link}

    def parameter_vector(self) -> Tensor:
        return torch.cat([self.coef, self.baseline.flatten()]).detach()

    def batch_parameters(self, fits: BatchFit) -> Tensor:
        return torch.cat([fits.coef, fits.baseline.flatten(1)], 1)

    def baseline_names(self, strata: Sequence[str]) -> list[str]:
        names = self.family.unconstrained_names()
        return [f"{name}[{stratum}]" for stratum in strata for name in names] or names

    def checked_rows(self, given: Inputs, dtype: torch.dtype | None = None) -> Rows:
        return super().checked_rows(given, dtype).on_positive_times()

    def per_subject(
        self, subjects: Subjects, parameters: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Baseline parameters [n or 1, k], and eta [n]."""
        if parameters is None:
            parameters = torch.cat([self.coef, self.baseline.flatten()])
        coef = parameters[: self.n_features]
        table = cast_like(parameters[self.n_features :].view_as(self.baseline), subjects.x)
        baseline = table if subjects.strata is None else table[subjects.strata]
        return baseline, self.linear_predictor(subjects, coef)

    def distribution_at(self, baseline: Tensor, eta: Tensor) -> Lifetime:
        return linked(self.family.from_unconstrained(baseline), self.link, eta)

    def row_log_likelihood(self, rows: Rows) -> Tensor:
        rows = rows.widened()
        return row_log_likelihood(self.distribution_at(*self.per_subject(rows.subjects)), rows)

    def curves(
        self, subjects: Subjects, within: str = "upper", parameters: Tensor | None = None
    ) -> SmoothCurves:
        if within != "upper":
            raise ValueError("'within' is for step baselines; a parametric curve is smooth.")
        baseline, eta = self.per_subject(subjects, parameters)
        return SmoothCurves(self.distribution_at(baseline[:, None], eta[:, None]))

    def problem(self, rows: Rows) -> ParametricProblem:
        return ParametricProblem(rows, self.n_strata, self.family, self.link)

    def _adopt(self, problem: ParametricProblem, solution: ParametricSolution) -> None:
        self.baseline.copy_(problem.baselines(solution)[0])
