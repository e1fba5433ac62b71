"""Regressions with a parametric baseline."""

from typing import Any

import pandas as pd

from torchic.fitters.regression import Regression
from torchic.frames import estimates, predictions
from torchic.frames.report import Report
from torchic.frames.schema import Schema
from torchic.models import Parametric


class ParametricFitter(Regression):
    """A baseline ``dist`` under the link "ph", "po" or "aft".

    After the coefficients, ``params_`` holds the mean subject's distribution, with logs for its
    positive parameters.

    >>> from lifelines.datasets import load_diabetes
    >>> fit = ParametricFitter("loglogistic", "po")
    >>> fit.fit_interval_censoring(load_diabetes(), "left", "right").params_.round(3).to_dict()
    {'gender[T.male]': 0.385, 'log_scale': 2.773, 'log_shape': 1.582}
    """

    model_class = Parametric

    def __init__(self, dist: str = "weibull", link: str = "ph", alpha: float = 0.05) -> None:
        super().__init__(alpha)
        self.dist = dist
        self.link = link
        Parametric(dist=dist, link=link)  # refuses a wrong option now

    def options(self) -> dict[str, Any]:
        return {"dist": self.dist, "link": self.link, "alpha": self.alpha}

    @property
    def AIC_(self) -> float:
        return estimates.aic(self.record_)

    @property
    def BIC_(self) -> float:
        """The sample size is the total weight."""
        return estimates.bic(self.record_)

    def predict_hazard(self, df: Any, times: Any = None) -> pd.DataFrame:
        """Times by subjects."""
        return predictions.hazard(self.record_, df, times)

    def predict_expectation(self, df: Any) -> pd.Series:
        """The mean time, infinite where the tail is too heavy to have one."""
        return predictions.expectation(self.record_, df)

    def hazard_ratio(self, numerator: Any, denominator: Any, times: Any) -> pd.DataFrame:
        """Between two subjects, each a one-row frame or a dict with its covariates and strata."""
        return predictions.hazard_ratio(self.record_, numerator, denominator, times)

    def _new_model(self, schema: Schema) -> Parametric:
        return Parametric(len(schema.design.names), self.dist, self.link, schema.strata.count)

    def _report(self, columns: Any) -> Report:
        return Report.of(self.record_, f"{type(self).__name__}, {self.dist} baseline", columns)
