"""What a regression gains where its baseline is smooth, and has a few parameters."""

from typing import Any

import pandas as pd

from torchic.fitters.regression import Regression
from torchic.frames import estimates, predictions


class RegressionWithCriteria(Regression):
    """One whose parameters can be counted."""

    @property
    def AIC_(self) -> float:
        """Akaike's criterion; lower is better. Fixed parameters do not count."""
        return estimates.aic(self.record_)

    @property
    def BIC_(self) -> float:
        """The sample size is the total weight."""
        return estimates.bic(self.record_)


class SmoothRegression(RegressionWithCriteria):
    """One with a single hazard."""

    def predict_hazard(self, df: Any, times: Any = None) -> pd.DataFrame:
        """Times by subjects."""
        return predictions.hazard(self.record_, df, times)

    def predict_expectation(self, df: Any) -> pd.Series:
        """The mean time, infinite where the tail is too heavy to have one."""
        return predictions.expectation(self.record_, df)

    def hazard_ratio(self, numerator: Any, denominator: Any, times: Any) -> pd.DataFrame:
        """Between two subjects, each a one-row frame or a dict with its covariates and strata."""
        return predictions.hazard_ratio(self.record_, numerator, denominator, times)
