"""Heller's estimator, from a frame."""

from typing import Any

import pandas as pd

from torchic.errors import DataError
from torchic.fitters.regression import Regression
from torchic.frames.report import Report
from torchic.frames.schema import Schema
from torchic.models import PairwiseCox


class PairwiseCoxFitter(Regression):
    """Cox coefficients from the pairs of rows whose order is certain (Heller 2011).

    ``finite_follow_up`` also solves for beta_2, the cumulative hazard at the end of follow-up.
    ``log_likelihood_`` is that of the best baseline at these coefficients.
    """

    model_class = PairwiseCox

    def __init__(self, finite_follow_up: bool = False, alpha: float = 0.05) -> None:
        super().__init__(alpha)
        self.finite_follow_up = finite_follow_up

    def options(self) -> dict[str, Any]:
        return {"finite_follow_up": self.finite_follow_up, "alpha": self.alpha}

    @property
    def gamma_(self) -> pd.Series:
        """The selection model; its intercept is infinite where every candidate pair is ordered."""
        names = ["Intercept", *self.params_.index]
        return pd.Series(self.model_.gamma.numpy(), names, name="gamma", copy=True)

    @property
    def beta2_(self) -> float:
        """For the mean subject. Infinite in the default limit, or where there is no finite root."""
        return float(self.model_.beta2)

    @property
    def ordered_share_(self) -> float:
        """The share of all pairs of rows whose order is certain."""
        return float(self.model_.ordered_share)

    def _new_model(self, schema: Schema) -> PairwiseCox:
        if not schema.design.names:
            raise DataError(
                "The pairwise estimator needs a covariate; TurnbullFitter fits a curve without."
            )
        return PairwiseCox(len(schema.design.names), self.finite_follow_up)

    def _report(self, columns: Any) -> Report:
        report = super()._report(columns)
        of_all = self.ordered_share_
        of_candidates = of_all / float(self.model_.candidate_share)
        shares = f"{of_all:.1%} of all, {of_candidates:.1%} of the candidates"
        report.heading |= {"ordered pairs": shares, "beta2": f"{self.beta2_:.4g}"}
        report.tables["Selection model"] = self.gamma_.to_frame()
        return report
