"""Regressions with a parametric baseline."""

import math
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchic.errors import DataError
from torchic.fitters.likelihood import LikelihoodRegression
from torchic.frames.curves import curve_frame
from torchic.inference import delta
from torchic.models import BatchFit, Parametric
from torchic.rows import Subjects

MAX_DEFAULT_TIMES = 1000


class ParametricFitter(LikelihoodRegression):
    """A baseline ``dist`` under the link "ph", "po" or "aft".

    After the coefficients, ``params_`` holds the mean subject's distribution, with logs for its
    positive parameters.

    >>> from lifelines.datasets import load_diabetes
    >>> fit = ParametricFitter("loglogistic", "po")
    >>> fit.fit_interval_censoring(load_diabetes(), "left", "right").params_.round(3).to_dict()
    {'gender[T.male]': 0.385, 'log_scale': 2.773, 'log_shape': 1.582}
    """

    def __init__(self, dist: str = "weibull", link: str = "ph", alpha: float = 0.05) -> None:
        super().__init__(alpha)
        self.dist, self.link = dist, link
        self._build(0, 1, "right")  # refuses a wrong option now

    @property
    def AIC_(self) -> float:
        return 2 * len(self.params_) - 2 * self.log_likelihood_

    @property
    def BIC_(self) -> float:
        """The sample size is the total weight."""
        size = sum(self._fitted.counts.values())
        return math.log(size) * len(self.params_) - 2 * self.log_likelihood_

    @property
    def timeline(self) -> np.ndarray:
        """The distinct positive ends of the fitted rows, thinned to at most 1,000."""
        notes = self._fitted.notes
        if "timeline" not in notes:
            ends = self._fitted.ends
            ends = ends[ends > 0]
            notes["timeline"] = ends[
                np.linspace(0, len(ends) - 1, min(len(ends), MAX_DEFAULT_TIMES)).round().astype(int)
            ]
        return notes["timeline"].copy()

    @torch.no_grad()
    def predict_hazard(self, df: Any, times: Any = None) -> pd.DataFrame:
        """Times by subjects."""
        subjects, grid, index = self._cross(df, times)
        distribution = self.model_.curves(subjects).distribution
        return curve_frame(distribution.log_hazard(torch.from_numpy(grid)[None]).exp(), grid, index)

    @torch.no_grad()
    def predict_expectation(self, df: Any) -> pd.Series:
        """The mean time, infinite where the tail is too heavy to have one."""
        subjects, _, index = self._cross(df, [])
        means = [self.model_.curves(part).distribution.mean[:, 0] for part in subjects.split(2000)]
        return pd.Series(torch.cat(means).numpy(), index)

    def hazard_ratio(self, numerator: Any, denominator: Any, times: Any) -> pd.DataFrame:
        """Between two subjects, each a one-row frame or a dict with its covariates and strata."""
        (top, grid, _), (bottom, _, _) = self._cross(numerator, times), self._cross(denominator, [])
        if len(top) != 1 or len(bottom) != 1:
            raise DataError(
                f"A hazard ratio compares one row with one; got {len(top)} and {len(bottom)}."
            )
        if not ((grid > 0) & (grid < math.inf)).all():
            raise DataError("The times of a hazard ratio must be positive and finite.")
        value, error = delta.log_hazard_ratio(
            self.model_, self._covariance, top, bottom, torch.from_numpy(grid)[None]
        )
        ratios = torch.stack([value, value - self._z * error, value + self._z * error]).exp()
        return curve_frame(ratios, grid, ["hazard_ratio", "lower", "upper"]).rename_axis("time")

    def options(self) -> dict[str, Any]:
        return {"dist": self.dist, "link": self.link, "alpha": self.alpha}

    def _build(self, n_features: int, n_strata: int, closed: str) -> Parametric:
        return Parametric(n_features, self.dist, self.link, n_strata)

    def _parameter_names(self) -> pd.Index:
        schema, covariates = self._fitted.schema, super()._parameter_names()
        own = self.model_.family.unconstrained_names()
        if schema.strata:
            own = [
                f"{name}[{schema.describe_stratum(k)}]"
                for k in range(schema.n_strata)
                for name in own
            ]
        own = [f"{name} (baseline)" if name in covariates else name for name in own]
        return pd.Index([*covariates, *own], name="covariate", dtype=object)

    def _survival_limits(self, subjects: Subjects, times: np.ndarray) -> tuple[Tensor, Tensor]:
        return delta.survival_limits(
            self.model_, self._covariance, subjects, torch.from_numpy(times)[None], self._z
        )

    def _percentile_limits(self, subjects: Subjects, p: float) -> tuple[Tensor, Tensor]:
        return delta.quantile_limits(self.model_, self._covariance, subjects, 1 - p, self._z)

    def _draws_of(self, fits: BatchFit) -> Tensor:
        return torch.cat([fits.coef, fits.baseline.flatten(1)], 1)

    def _prepare_to_save(self, include_data: bool) -> None:
        super()._prepare_to_save(include_data)
        _ = self.timeline

    def _heading(self) -> dict[str, str]:
        heading = super()._heading() | {"AIC, BIC": f"{self.AIC_:.3f}, {self.BIC_:.3f}"}
        return heading | {"model": f"{heading['model']}, {self.dist} baseline"}
