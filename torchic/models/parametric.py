"""A parametric baseline under proportional hazards or odds, or accelerated failure time."""

from typing import Any, Self

import torch
from torch import Tensor

from torchic.distributions import Lifetime
from torchic.distributions.linked import linked
from torchic.distributions.registry import find_family
from torchic.errors import DataError, check_choice
from torchic.hosts import isolated, make_writable
from torchic.inputs import Inputs, make_rows
from torchic.kernels.parametric import LINK_CODES
from torchic.models.smooth import SmoothModel
from torchic.rows import Rows
from torchic.solvers.parametric.problem import ParametricProblem
from torchic.solvers.smooth.parameters import Layout


class Parametric(SmoothModel):
    """``baseline`` [n_strata, k] holds the family's parameters, as logs where they are positive.

    It can be fitted by Newton's method, or trained by any optimiser as the head of a network:

    >>> head = Parametric(dist="weibull", link="aft")
    >>> score = torch.zeros(2, requires_grad=True)
    >>> head(torch.tensor([0.0, 1.0]), torch.tensor([1.0, 3.0]), offset=score).sum().backward()
    """

    def __init__(
        self, n_features: int = 0, dist: str = "weibull", link: str = "ph", n_strata: int = 1
    ) -> None:
        check_choice("link", link, LINK_CODES)
        family = find_family(dist)
        names = tuple(family.unconstrained_names())
        super().__init__(Layout({"eta": n_features}, names, n_strata=n_strata))
        self.dist = dist
        self.link = link
        self.family = family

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

    def distribution_at(self, *variables: Tensor) -> Lifetime:
        eta, *baseline = variables
        return linked(self.family.from_unconstrained(torch.stack(baseline, -1)), self.link, eta)

    def problem(self, rows: Rows) -> ParametricProblem:
        return ParametricProblem(rows, self.n_strata, self.family, self.link)

    def _meaning(self) -> dict[str, str]:
        return {"dist": self.dist, "link": self.link}
