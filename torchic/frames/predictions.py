"""A regression's predictions, scores and residuals."""

import math
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchic import limits
from torchic.errors import check_choice, warn
from torchic.frames import columns
from torchic.frames.curves import as_times, curve_frame
from torchic.frames.record import index_of
from torchic.frames.report import Summaries
from torchic.inference import residuals
from torchic.inference.concordance import concordance
from torchic.rows import Rows, Subjects


class Predictions(Summaries):
    """``df`` needs the fit's covariate, offset and stratum columns. For a step baseline, ``within``
    puts each mass at its interval's "upper" or "lower" end, or spreads it ("linear")."""

    @property
    def timeline(self) -> np.ndarray:
        """The times of a prediction that names none."""
        raise NotImplementedError

    def predict_survival_function(
        self, df: Any, times: Any = None, *, within: str = "upper"
    ) -> pd.DataFrame:
        """Times by subjects."""
        return np.exp(-self.predict_cumulative_hazard(df, times, within=within))

    @torch.no_grad()
    def predict_cumulative_hazard(
        self, df: Any, times: Any = None, *, within: str = "upper"
    ) -> pd.DataFrame:
        """Times by subjects."""
        subjects, grid, index = self._cross(df, times)
        log_survival = self.model_.curves(subjects, within).log_tails(torch.from_numpy(grid)[None])[
            1
        ]
        return curve_frame(0.0 - log_survival, grid, index)

    def predict_survival_interval(
        self, df: Any, times: Any = None
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Pointwise lower and upper confidence limits, each times by subjects.

        A step baseline has likelihood-ratio limits. If its fit is robust, pairwise or bootstrapped,
        this refits the replicates of the latest bootstrap instead, or 200 of its own.
        """
        subjects, grid, index = self._cross(df, times)
        lower, upper = self._survival_limits(subjects, grid)
        return curve_frame(lower, grid, index), curve_frame(upper, grid, index)

    @torch.no_grad()
    def predict_percentile(self, df: Any, p: float = 0.5, *, within: str = "upper") -> pd.Series:
        """The time at which survival falls to ``p``."""
        if not 0 <= p <= 1:
            raise ValueError(f"p must lie between 0 and 1; got {p!r}.")
        subjects, _, index = self._cross(df, [])
        times = self.model_.curves(subjects, within).quantile(
            torch.tensor([[1.0 - p]], dtype=torch.float64)
        )
        return pd.Series(times[:, 0].numpy(), index, name=p)

    def predict_percentile_interval(self, df: Any, p: float = 0.5) -> pd.DataFrame:
        """``predict_percentile`` as ``estimate``, with ``lower`` and ``upper`` confidence limits.

        A parametric fit's are normal in log time. A step baseline's are where the limits of the
        curve fall to ``p``, and infinite where one never does.
        """
        estimate = self.predict_percentile(df, p)
        lower, upper = self._percentile_limits(self._cross(df, [])[0], p)
        table = {"estimate": estimate.to_numpy(), "lower": lower.numpy(), "upper": upper.numpy()}
        return pd.DataFrame(table, estimate.index)

    def predict_median(self, df: Any, *, within: str = "upper") -> pd.Series:
        return self.predict_percentile(df, 0.5, within=within)

    @torch.no_grad()
    def predict_linear(self, df: Any) -> pd.Series:
        """eta = (x - mean x) @ coef + offset."""
        df = self._fitted.schema.to_predict(df)
        return pd.Series(
            self.model_.linear_predictor(
                self._fitted.schema.subjects(df, with_strata=False)
            ).numpy(),
            df.index,
        )

    def score(self, df: Any, scoring_method: str = "log_likelihood") -> float:
        """The mean log-likelihood of the rows, or their "concordance_index"; higher is better."""
        check_choice("scoring_method", scoring_method, ("log_likelihood", "concordance_index"))
        rows = self._read_weighted(df)
        with torch.no_grad():
            if scoring_method == "concordance_index":
                return concordance(rows, self._longevity(rows))
            values = self.model_.row_log_likelihood(rows).numpy()
        if impossible := int((values == -math.inf).sum()):
            warn(
                f"The fit gives no probability to {impossible} of these rows, as a step baseline "
                "does between its masses, so the score is -inf. Use 'concordance_index'.",
                RuntimeWarning,
            )
        return float(np.average(values, weights=rows.frequencies.numpy()))

    @torch.no_grad()
    def compute_residuals(self, df: Any, kind: str) -> pd.DataFrame:
        """For the rows of ``df``, or the fitted rows if it is None.

        "cox_snell_interval" is the cumulative hazard at each end (columns ``lower`` and ``upper``),
        "cox_snell" its conditional mean, and "martingale" one minus that; "deviance" is the signed
        root of twice the log-likelihood that the row could gain.
        """
        check_choice("kind", kind, residuals.KINDS)
        rows = self._fitted.rows if df is None else self._read(df)
        values = residuals.residuals(self.model_, rows, kind).numpy()
        return pd.DataFrame(
            values, index_of(rows), ["lower", "upper"] if values.shape[1] == 2 else [kind]
        )

    def _survival_limits(self, subjects: Subjects, times: np.ndarray) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    def _percentile_limits(self, subjects: Subjects, p: float) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    def _read(self, df: Any) -> Rows:
        return self._fitted.schema.rows(columns.as_frame(df), self._fitted.model)

    def _read_weighted(self, df: Any) -> Rows:
        """Only the rows with weight."""
        return self._read(self._fitted.schema.with_weight(columns.as_frame(df))).for_fit()

    def _cross(self, df: Any, times: Any) -> tuple[Subjects, np.ndarray, pd.Index]:
        schema = self._fitted.schema
        df = schema.to_predict(df)
        grid = self.timeline if times is None else as_times(times)
        limits.check_prediction(len(df), len(grid))
        return schema.subjects(df), grid, df.index

    def _longevity(self, rows: Rows) -> Tensor:
        """Strata's curves may cross, so across them subjects are ranked at the middle time."""
        if rows.subjects.strata is None:
            return self.model_.linear_predictor(rows.subjects) * (
                -1 if self.model_.link == "ph" else 1
            )
        middle = torch.tensor([[np.median(self.timeline)]], dtype=torch.float64)
        return self.model_.curves(rows.subjects).log_tails(middle)[1][:, 0]
