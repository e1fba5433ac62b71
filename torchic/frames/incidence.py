"""The NPMLE of cumulative incidence and its limits, as frames with a column for each cause."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchic.errors import DataError
from torchic.frames import loose, padding
from torchic.frames.causes import cause_codes, learn_causes
from torchic.frames.containers import as_series
from torchic.frames.curve_limits import prepared_bootstrap
from torchic.frames.curves import curve_frame
from torchic.frames.record import Fit
from torchic.frames.schema import Schema
from torchic.inference import incidence_limits
from torchic.inputs import Inputs
from torchic.limits import check_prediction
from torchic.models import CumulativeIncidence


def read_to_fit(lower: Any, upper: Any, cause: Any, weights: Any) -> tuple[Schema, Inputs]:
    """From loose columns. A row without weight brings no cause of its own."""
    given = {"lower_bound": lower, "upper_bound": upper, "cause": cause, "weights": weights}
    lower, upper, cause, weights = padding.loose_without_empty_rows(**given)
    outcome = {"lower_bound": lower, "upper_bound": upper}
    schema, inputs = loose.read_to_fit("interval", outcome, weights=weights)
    values = as_series(cause, "cause")
    name = "cause" if values.name is None else values.name
    if len(inputs.left) == 0:
        raise DataError("There are no rows to fit.")
    right = inputs.right
    if inputs.weights is not None and inputs.weights.shape == right.shape and inputs.weights.any():
        right = right.where(inputs.weights != 0, torch.inf)
    causes = learn_causes(values, right, name)
    codes = cause_codes(values, right, name, causes)
    schema = replace(schema, roles=replace(schema.roles, cause=name), causes=causes)
    return schema, replace(inputs, cause=codes)


def model_of(fit: Fit) -> CumulativeIncidence:
    assert isinstance(fit.model, CumulativeIncidence)
    return fit.model


def incidence(fit: Fit, times: np.ndarray, within: str = "upper") -> pd.DataFrame:
    """Times by causes."""
    curves = model_of(fit).cumulative_incidence(torch.from_numpy(times), within=within)
    return _by_cause(fit, curves, times)


def turnbull_intervals(fit: Fit) -> pd.DataFrame:
    """In the order of time. The mass beyond the follow-up has no cause."""
    model = model_of(fit)
    labels = np.array([*model.causes, None], dtype=object)
    table = {
        "lower": model.lower.numpy(),
        "upper": model.upper.numpy(),
        "cause": labels[model.cause.numpy()],
        "mass": model.masses.detach().numpy(),
    }
    return pd.DataFrame(table).sort_values(["upper", "lower"], kind="stable", ignore_index=True)


def limits(fit: Fit, times: np.ndarray, on_grid: bool = False) -> tuple[pd.DataFrame, pd.DataFrame]:
    """From the bootstrap if there is one, whose seed draws its curves again. Otherwise by the
    likelihood ratio: at each time, or ``on_grid`` for times that are many and in order."""
    at = torch.from_numpy(times)
    if len(times) == 0:
        return incidence(fit, times), incidence(fit, times)
    if fit.bootstrap is not None:
        check_prediction(fit.bootstrap.plan.n_samples * len(model_of(fit).causes), len(times))
        replicates = prepared_bootstrap(fit, fit.bootstrap.plan).run()
        lower, upper = incidence_limits.percentile_limits(replicates, at, fit.alpha)
    else:
        solve = incidence_limits.ratio_band if on_grid else incidence_limits.ratio_limits
        lower, upper = solve(model_of(fit), fit.rows, at, fit.z)
    return _by_cause(fit, lower, times), _by_cause(fit, upper, times)


def summary(fit: Fit) -> pd.DataFrame:
    """For each cause, the events that are known to be its, and its incidence in the end."""
    model = model_of(fit)
    rows = fit.rows
    assert rows.cause is not None
    events = [float(rows.frequencies[rows.cause == k].sum()) for k in range(len(model.causes))]
    last = fit.timeline[-1:]
    lower, upper = limits(fit, last)
    table = {
        "events": events,
        "time": last[0],
        "incidence": incidence(fit, last).iloc[0],
        f"lower {fit.level}": lower.iloc[0],
        f"upper {fit.level}": upper.iloc[0],
    }
    return pd.DataFrame(table).rename_axis("cause")


def _by_cause(fit: Fit, values: torch.Tensor, times: np.ndarray) -> pd.DataFrame:
    return curve_frame(values, times, pd.Index(model_of(fit).causes)).rename_axis("timeline")
