"""A regression's predictions for the subjects of a frame. Curves are times by subjects."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchic import limits
from torchic.distributions import Cured
from torchic.errors import DataError
from torchic.frames import curve_limits
from torchic.frames.containers import as_series
from torchic.frames.curves import as_times, curve_frame, survived_times
from torchic.frames.reading import Table
from torchic.frames.record import Fit
from torchic.inference import delta
from torchic.inference.means import mean_times
from torchic.kernels.links import log1mexp
from torchic.models import SmoothModel, SurvivalModel
from torchic.rows import Subjects


class Request(NamedTuple):
    """The subjects of a frame, their labels, and the times [T] of their curves."""

    subjects: Subjects
    index: pd.Index
    times: Tensor

    def frame(self, values: Tensor) -> pd.DataFrame:
        """From [n, T]."""
        return curve_frame(values, self.times.numpy(), self.index)


def request(fit: Fit, df: Any, times: Any = ()) -> Request:
    """``times`` of None is the fit's timeline."""
    table = Table.to_predict(df, fit.schema)
    grid = fit.timeline if times is None else as_times(times)
    limits.check_prediction(len(table.df), len(grid))
    return Request(table.subjects(), table.df.index, torch.from_numpy(grid))


def cumulative_hazard(
    fit: Fit, df: Any, times: Any, within: str, conditional_after: Any = None
) -> pd.DataFrame:
    asked = request(fit, df, times)
    since = _survived_times(conditional_after, asked)
    return asked.frame(0.0 - log_survival(fit.model, asked.subjects, asked.times, within, since))


def log_survival(
    model: SurvivalModel, subjects: Subjects, times: Tensor, within: str, since: Tensor | None
) -> Tensor:
    """[n, T] at ``times`` [T], which count from ``since`` [n] and take it as survived.

    It is NaN for a subject whom the fit gives no chance of that.
    """
    curves = model.curves_from(subjects, since, within)
    if since is None:
        return curves.log_tails(times[None])[1]
    _, at_start = curves.log_tails(since[:, None])
    _, later = curves.log_tails(since[:, None] + times.clamp(min=0))
    return later - at_start


def _survived_times(conditional_after: Any, asked: Request) -> Tensor | None:
    """One time, or one for each subject: in order, or for episodes a Series by id."""
    if conditional_after is None:
        return None
    values = as_series(conditional_after, "conditional_after")
    is_by_id = asked.subjects.paths is not None and isinstance(conditional_after, pd.Series)
    if is_by_id and values.index.is_unique and asked.index.isin(values.index).all():
        values = values.loc[asked.index]
    return survived_times(values, len(asked.subjects))


def survival_interval(fit: Fit, df: Any, times: Any) -> tuple[pd.DataFrame, pd.DataFrame]:
    asked = request(fit, df, times)
    lower, upper = curve_limits.survival_limits(fit, asked.subjects, asked.times)
    return asked.frame(lower), asked.frame(upper)


def percentile(
    fit: Fit, df: Any, p: float, within: str, conditional_after: Any = None
) -> pd.Series:
    asked = request(fit, df)
    since = _survived_times(conditional_after, asked)
    times = _percentile(fit, asked.subjects, p, within, since)
    return pd.Series(times.numpy(), asked.index, name=p)


def percentile_interval(fit: Fit, df: Any, p: float) -> pd.DataFrame:
    asked = request(fit, df)
    estimate = _percentile(fit, asked.subjects, p, "upper")
    lower, upper = curve_limits.percentile_limits(fit, asked.subjects, p)
    table = {"estimate": estimate.numpy(), "lower": lower.numpy(), "upper": upper.numpy()}
    return pd.DataFrame(table, asked.index)


def _percentile(
    fit: Fit, subjects: Subjects, p: float, within: str, since: Tensor | None = None
) -> Tensor:
    if not 0 <= p <= 1:
        raise ValueError(f"p must lie between 0 and 1; got {p!r}.")
    incidence = torch.tensor([[1.0 - p]], dtype=torch.float64)
    curves = fit.model.curves_from(subjects, since, within)
    if since is None:
        return curves.quantile(incidence)[:, 0]
    _, at_start = curves.log_tails(since[:, None])
    log_left = at_start + torch.log1p(-incidence)
    times = curves.quantile(incidence).expand_as(at_start)
    if 0 < p < 1 and at_start.any():
        times = times.where(at_start == 0, curves.time((log1mexp(log_left), log_left)))
    return (times[:, 0] - since).clamp(min=0).where(at_start[:, 0] > -math.inf, math.nan)


def linear_predictor(fit: Fit, df: Any) -> pd.Series:
    table = Table.to_predict(df, fit.schema, by_subject=False)
    eta = fit.model.linear_predictor(table.subjects(with_strata=False))
    return pd.Series(eta.numpy(), table.df.index)


def hazard(fit: Fit, df: Any, times: Any) -> pd.DataFrame:
    asked = request(fit, df, times)
    distribution = _smooth(fit).curves(asked.subjects).distribution
    return asked.frame(distribution.log_hazard(asked.times[None]).exp())


def expectation(fit: Fit, df: Any) -> pd.Series:
    asked = request(fit, df)
    return pd.Series(mean_times(_smooth(fit), asked.subjects).numpy(), asked.index)


def cure_probability(fit: Fit, df: Any) -> pd.Series:
    asked = request(fit, df)
    distribution = _smooth(fit).curves(asked.subjects).distribution
    if not isinstance(distribution, Cured):
        raise DataError("This fit has no cure; fit it with cure='1', or with a formula.")
    share = distribution.share.expand(len(asked.index), 1)[:, 0]
    return pd.Series(share.numpy(), asked.index, name="cure_probability", copy=True)


def hazard_ratio(fit: Fit, numerator: Any, denominator: Any, times: Any) -> pd.DataFrame:
    top, _, grid = request(fit, numerator, times)
    bottom = request(fit, denominator).subjects
    if len(top) != 1 or len(bottom) != 1:
        raise DataError(
            f"A hazard ratio compares one row with one; got {len(top)} and {len(bottom)}."
        )
    if not (((grid > 0) | fit.model.on_real_line) & grid.isfinite()).all():
        raise DataError("The times of a hazard ratio must be positive and finite.")
    value, error = delta.log_hazard_ratio(_smooth(fit), fit.covariance, top, bottom, grid[None])
    ratios = torch.stack([value, value - fit.z * error, value + fit.z * error]).exp()
    names = np.array(["hazard_ratio", "lower", "upper"], dtype=object)
    return curve_frame(ratios, grid.numpy(), names).rename_axis("time")


def _smooth(fit: Fit) -> SmoothModel:
    if not isinstance(fit.model, SmoothModel):
        raise DataError("A step baseline has no hazard and no mean; a parametric one has both.")
    return fit.model
