"""Regressions with a step baseline."""

from typing import Any

import numpy as np
from torch import Tensor

from torchic.fitters.regression import Regression
from torchic.models import SemiParametric
from torchic.rows import Subjects


class StepRegression(Regression):
    @property
    def timeline(self) -> np.ndarray:
        """The finite ends of the intervals with mass, from 0."""
        baseline = self.model_.baseline
        ends = np.concatenate(
            [baseline.lower.numpy(), baseline.upper.numpy(), [self._fitted.origin]]
        )
        return np.unique(ends[np.isfinite(ends)])

    def _survival_limits(self, subjects: Subjects, times: np.ndarray) -> tuple[Tensor, Tensor]:
        return self._step_band(subjects, times)


class SemiParametricFitter(StepRegression):
    """Proportional hazards ("ph") or odds ("po"), with no assumption about the baseline.

    Standard errors come from the information of the profile likelihood.

    >>> from lifelines.datasets import load_diabetes
    >>> fit = SemiParametricFitter("po").fit_interval_censoring(load_diabetes(), "left", "right")
    >>> fit.params_.round(4).to_dict()
    {'gender[T.male]': 0.4013}
    """

    _model_based_errors = "profile information"

    def __init__(self, link: str = "ph", closed: str = "right", alpha: float = 0.05) -> None:
        super().__init__(alpha)
        self.link, self.closed = link, closed
        self._build(0, 1, closed)  # refuses a wrong option now

    def _options(self) -> dict[str, Any]:
        return {"link": self.link, "closed": self.closed, "alpha": self.alpha}

    def _build(self, n_features: int, n_strata: int, closed: str) -> SemiParametric:
        return SemiParametric(n_features, self.link, closed, n_strata)
