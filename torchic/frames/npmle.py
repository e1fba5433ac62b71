"""The NPMLE's curve and its limits, as lifelines' frames."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchic.frames import curve_limits
from torchic.frames.curves import survived_times
from torchic.frames.event_table import expected_event_table
from torchic.frames.predictions import log_survival
from torchic.frames.record import Band, Fit
from torchic.models import NPMLE, BatchFit
from torchic.rows import Subjects


def model_of(fit: Fit) -> NPMLE:
    assert isinstance(fit.model, NPMLE)
    return fit.model


def along_timeline(fit: Fit, columns: Mapping[Hashable, np.ndarray]) -> pd.DataFrame:
    return pd.DataFrame(columns, index=pd.Index(fit.timeline, name="timeline"))


def survival(fit: Fit, times: np.ndarray, within: str = "upper") -> np.ndarray:
    return fit.model.log_survival(torch.from_numpy(times), within=within)[0].exp().numpy()


def conditional_survival(fit: Fit, times: np.ndarray, within: str, since: Any) -> np.ndarray:
    """At ``times`` counted from ``since``, for a subject alive then."""
    grid = torch.from_numpy(times)
    values = log_survival(fit.model, _anyone(), grid, within, survived_times(since, 1))
    return values[0].exp().numpy()


def survival_bounds(fit: Fit) -> pd.DataFrame:
    """The curves with every mass at its interval's lower, and at its upper end."""
    times = fit.timeline
    return along_timeline(fit, {end: survival(fit, times, end) for end in ("lower", "upper")})


def turnbull_intervals(fit: Fit) -> pd.DataFrame:
    model = model_of(fit)
    parts = {"lower": model.baseline.lower, "upper": model.baseline.upper, "mass": model.masses}
    table = pd.DataFrame({name: part.numpy() for name, part in parts.items()})
    return table.iloc[: int((model.baseline().levels < np.inf).sum()) + 1]


def event_table(fit: Fit) -> pd.DataFrame:
    return expected_event_table(model_of(fit), fit.rows, fit.event_times)


def remaining_medians(fit: Fit) -> np.ndarray:
    """The median of the time that remains, for a subject alive at each time of the timeline."""
    times = fit.timeline
    alive = survival(fit, times)
    medians = fit.model.quantile(1 - alive / 2)[0].numpy()
    return np.where(alive > 0, medians - times, np.nan)


def band(fit: Fit) -> Band:
    """Along the timeline; it is kept once computed."""
    if fit.memo.band is None or fit.memo.band.alpha != fit.alpha:
        fit.memo.band = _band_at(fit, fit.timeline)
    return fit.memo.band


def band_from_replicates(fit: Fit, replicates: Iterable[BatchFit]) -> Band:
    times = torch.from_numpy(fit.timeline)
    return _from_limits(fit, *curve_limits.step_curve_limits(fit, _anyone(), times, replicates))


def relative_variance(fit: Fit) -> pd.Series:
    """Var(S) / S^2 at every end, since lifelines interpolates it and a timeline may be coarse."""
    times = fit.timeline if fit.kept_rows is None else fit.event_times
    found = band(fit) if np.array_equal(times, fit.timeline) else _band_at(fit, times)
    alive = survival(fit, times)
    return pd.Series(found.variance / np.where(alive > 0, alive, 1) ** 2, times)


def _anyone() -> Subjects:
    return Subjects(torch.empty(1, 0, dtype=torch.float64))


def _band_at(fit: Fit, times: np.ndarray) -> Band:
    only_right_censored = fit.counts.left_censored + fit.counts.interval_censored == 0
    if only_right_censored and fit.bootstrap is None:
        return _greenwood(fit, times)
    return _from_limits(fit, *curve_limits.survival_limits(fit, _anyone(), torch.from_numpy(times)))


def _from_limits(fit: Fit, lower: Tensor, upper: Tensor) -> Band:
    """With the variance of a normal estimate whose limits are as far apart."""
    variance = ((upper - lower) / (2 * fit.z)).square()
    return Band(fit.alpha, lower[0].numpy(), upper[0].numpy(), variance[0].numpy())


def _greenwood(fit: Fit, times: np.ndarray) -> Band:
    """Var(S) / S^2 = sum d / (n (n - d)), with normal limits for log(-log S), as in lifelines."""
    table = event_table(fit)
    events = table["observed"]
    at_risk = table["at_risk"]
    if fit.rows.entry is not None:  # who enters at t cannot fail at t
        at_risk = at_risk - table["entrance"]
    if model_of(fit).closed in ("left", "both"):  # a row censored at t may still fail at t
        at_risk = at_risk - table["censored"]
    survivors = at_risk - events
    terms = (events / (at_risk * survivors)).where(survivors > 1e-9 * at_risk, 0.0)
    relative = terms.cumsum().reindex(times, method="ffill").fillna(0.0).to_numpy()

    alive = survival(fit, times)
    inside = (alive > 0) & (alive < 1)
    power = np.exp(-fit.z * np.sqrt(relative) / np.log(np.where(inside, alive, 0.5)))
    return Band(fit.alpha, alive**power, alive ** (1 / power), relative * alive**2)
