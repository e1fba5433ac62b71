"""Heller's inverse-probability-weighted Cox estimator."""

import math
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchic.errors import check_count
from torchic.hosts import outside_inference_mode
from torchic.kernels.native import matmul
from torchic.models.semiparametric import StepModel
from torchic.rows import Rows
from torchic.solvers.pairwise.problem import PairwiseProblem, PairwiseSolution
from torchic.solvers.solution import Found
from torchic.solvers.steps.problem import TurnbullProblem


class PairwiseCox(StepModel):
    """Cox coefficients from the pairs whose order is certain; the baseline is fitted after them.

    A fit also sets these buffers:

    - ``gamma`` [1 + p]: the selection model's intercept and slopes. The intercept is infinite where
      every candidate pair is ordered.
    - ``beta2``: the cumulative baseline hazard at the end of follow-up. It is infinite unless
      ``finite_follow_up`` is set and equation (8) has a finite root.
    - ``ordered_share`` and ``candidate_share``: of all pairs of rows.
    """

    maximises_likelihood: ClassVar = False
    covariance_source: ClassVar = "U-statistic sandwich"
    _refused: ClassVar = ("strata", "entry", "episodes")
    gamma: Tensor
    beta2: Tensor
    ordered_share: Tensor
    candidate_share: Tensor

    @outside_inference_mode
    def __init__(self, n_features: int, finite_follow_up: bool = False) -> None:
        check_count("n_features", n_features, 1)
        super().__init__(n_features, link="ph", closed="right", n_strata=1)
        self.finite_follow_up = bool(finite_follow_up)
        self.register_buffer("gamma", torch.zeros(1 + n_features, dtype=torch.float64))
        for name in ("beta2", "ordered_share", "candidate_share"):
            self.register_buffer(name, torch.zeros((), dtype=torch.float64))

    def options(self) -> dict[str, Any]:
        return {"n_features": self.n_features, "finite_follow_up": self.finite_follow_up}

    def problem(self, rows: Rows) -> PairwiseProblem:
        return PairwiseProblem(rows, self.finite_follow_up)

    def _adopt(self, problem: TurnbullProblem[Found], solution: Found) -> None:
        assert isinstance(solution, PairwiseSolution)
        super()._adopt(problem, solution)
        (fit,) = solution.fits

        gamma = fit.heller.gamma
        if gamma is None:
            self.gamma[0] = math.inf
            self.gamma[1:] = 0
        else:
            self.gamma[0] = gamma[0]
            self.gamma[1:] = problem.transform @ gamma[1:]

        # The pair sums take the offsets about their median.
        offset = problem.rows.subjects.offset
        offset_level = 0.0 if offset is None else float(offset.median())
        self.beta2.fill_(fit.heller.log_beta2 - offset_level).exp_()

        # Copies of one row are pairs too; a fraction of a row has no copy.
        weights = problem.rows.frequencies
        with_itself = matmul(weights, weights.clamp(max=1))
        all_pairs = float(problem.total_weight**2 - with_itself) / 2
        self.ordered_share.fill_(fit.counts.ordered / all_pairs)
        self.candidate_share.fill_(fit.counts.candidates / all_pairs)
