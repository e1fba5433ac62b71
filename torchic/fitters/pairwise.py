"""Heller's estimator, from a frame."""

from typing import Any

import pandas as pd

from torchic.errors import DataError
from torchic.fitters.semiparametric import StepRegression
from torchic.models import PairwiseCox


class PairwiseCoxFitter(StepRegression):
    """Cox coefficients from the pairs of rows whose order is certain (Heller 2011).

    ``finite_follow_up`` also solves for beta_2, the cumulative hazard at the end of follow-up.
    ``log_likelihood_`` is that of the best baseline at these coefficients.
    """

    _model_based_errors = "U-statistic sandwich"

    def __init__(self, finite_follow_up: bool = False, alpha: float = 0.05) -> None:
        super().__init__(alpha)
        self.finite_follow_up = finite_follow_up

    @property
    def gamma_(self) -> pd.Series:
        """The selection model; its intercept is infinite where every candidate pair is ordered."""
        return pd.Series(
            self.model_.gamma.numpy(), ["Intercept", *self.params_.index], name="gamma", copy=True
        )

    @property
    def beta2_(self) -> float:
        """For the mean subject. Infinite in the default limit, or where there is no finite root."""
        return float(self.model_.beta2)

    @property
    def ordered_share_(self) -> float:
        """The share of all pairs of rows whose order is certain."""
        return float(self.model_.ordered_share)

    def options(self) -> dict[str, Any]:
        return {"finite_follow_up": self.finite_follow_up, "alpha": self.alpha}

    def _build(self, n_features: int, n_strata: int, closed: str) -> PairwiseCox:
        if n_features == 0:
            raise DataError(
                "The pairwise estimator needs a covariate; TurnbullFitter fits a curve without."
            )
        return PairwiseCox(n_features, self.finite_follow_up)

    def _heading(self) -> dict[str, str]:
        of_candidates = self.ordered_share_ / float(self.model_.candidate_share)
        shares = f"{self.ordered_share_:.1%} of all, {of_candidates:.1%} of the candidates"
        return super()._heading() | {"ordered pairs": shares, "beta2": f"{self.beta2_:.4g}"}

    def _tables(self, columns: Any) -> dict[str, pd.DataFrame]:
        return super()._tables(columns) | {"Selection model": self.gamma_.to_frame()}
