"""Regressions with a step baseline."""

from typing import Any

import pandas as pd

from torchic.fitters.regression import Regression
from torchic.frames import estimates
from torchic.frames.conditional_limits import conditional_limits
from torchic.frames.schema import Schema
from torchic.models import SemiParametric
from torchic.models.semiparametric import check_step_options


class SemiParametricFitter(Regression):
    """Proportional hazards ("ph") or odds ("po"), with no assumption about the baseline.

    Standard errors come from the information of the profile likelihood.

    >>> from lifelines.datasets import load_diabetes
    >>> fit = SemiParametricFitter("po").fit_interval_censoring(load_diabetes(), "left", "right")
    >>> fit.params_.round(4).to_dict()
    {'gender[T.male]': 0.4013}
    """

    model_class = SemiParametric

    def __init__(self, link: str = "ph", closed: str = "right", alpha: float = 0.05) -> None:
        super().__init__(alpha)
        self.link = link
        self.closed = closed
        check_step_options(link, closed)

    def options(self) -> dict[str, Any]:
        return {"link": self.link, "closed": self.closed, "alpha": self.alpha}

    def predict_survival_interval(
        self, df: Any, times: Any = None, *, conditional_after: float | None = None
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Pointwise lower and upper confidence limits, each times by subjects.

        They are the likelihood ratio's, or the bootstrap's if the fit is robust or bootstrapped.
        ``conditional_after`` is one time that all the subjects have survived; times count from it.
        """
        if conditional_after is None:
            return super().predict_survival_interval(df, times)
        return conditional_limits(self.record_, df, times, conditional_after)

    def bias_corrected_summary(self, seed: int | None = None) -> pd.DataFrame:
        """Each ``coef`` with its small-sample ``bias``, the ``corrected`` value, and its limits.

        The bias is a jackknife's, from 200 refits. The fit itself stays as it is.
        """
        return estimates.bias_corrected_summary(self.record_, seed)

    def _new_model(self, schema: Schema) -> SemiParametric:
        closed = schema.roles.closed_side(self.closed)
        return SemiParametric(len(schema.design.names), self.link, closed, schema.strata.count)
