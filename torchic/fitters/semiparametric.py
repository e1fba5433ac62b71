"""Regressions with a step baseline."""

from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from torchic.errors import DataError, StatisticalWarning, warn
from torchic.fitters.likelihood import LikelihoodRegression
from torchic.fitters.regression import Regression
from torchic.inference.bias import jackknife_bias, likely_relative_bias
from torchic.inference.bootstrap import fix_seed
from torchic.inference.step_limits import crossing_limits
from torchic.models import SemiParametric
from torchic.rows import Subjects

NOTABLE_BIAS = 0.05  # of a coefficient's size: from here on, the summary points to the correction
MOST_FAILED_REFITS = 0.2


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

    def _percentile_limits(self, subjects: Subjects, p: float) -> tuple[Tensor, Tensor]:
        def band(times: Tensor) -> tuple[Tensor, Tensor]:
            return self._step_band(subjects, times.numpy())

        return crossing_limits(band, self._fitted.rows, len(subjects), p)


class SemiParametricFitter(StepRegression, LikelihoodRegression):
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

    def bias_corrected_summary(self, seed: int | None = None) -> pd.DataFrame:
        """Each ``coef`` with its small-sample ``bias``, the ``corrected`` value, and its limits.

        The bias is a jackknife's, from 200 refits. The fit itself stays as it is.
        """
        state, coef = self._fitted, self.params_
        if not self.convergence_.converged:
            raise DataError("A fit that has not converged has no estimate to correct.")
        rng = np.random.default_rng(fix_seed(seed))
        found = jackknife_bias(
            state.model, state.rows, state.clusters, state.robust, self._covariance, rng
        )
        if found.failed_share > MOST_FAILED_REFITS:
            warn(
                f"{found.failed_share:.0%} of the jackknife's refits have no maximum, so the "
                "estimates rest on very few rows and the correction is rough. See "
                "profile_intervals().",
                StatisticalWarning,
            )
        corrected = coef - found.bias.numpy()
        margin = self._z * self.standard_errors_
        table = {"coef": coef, "bias": coef - corrected, "corrected": corrected}
        return pd.DataFrame(table | {"lower": corrected - margin, "upper": corrected + margin})

    def _heading(self) -> dict[str, str]:
        heading, state = super()._heading(), self._fitted
        if self._likely_bias() > NOTABLE_BIAS and state.model.convergence.converged:
            heading["small sample"] = (
                "the coefficients are likely to be too large by 5% or more; "
                "see bias_corrected_summary()"
            )
        return heading

    def _likely_bias(self) -> float:
        state = self._fitted
        if "likely_bias" not in state.notes and state.kept_rows is not None:
            state.notes["likely_bias"] = likely_relative_bias(state.model, state.rows)
        return state.notes.get("likely_bias", 0.0)

    def _prepare_to_save(self, include_data: bool) -> None:
        super()._prepare_to_save(include_data)
        self._likely_bias()

    def options(self) -> dict[str, Any]:
        return {"link": self.link, "closed": self.closed, "alpha": self.alpha}

    def _build(self, n_features: int, n_strata: int, closed: str) -> SemiParametric:
        return SemiParametric(n_features, self.link, closed, n_strata)
