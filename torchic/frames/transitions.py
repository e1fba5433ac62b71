"""Predictions and summaries of the fits with a hazard for each cause or transition."""

import math
from collections.abc import Callable
from numbers import Real
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchic.errors import DataError
from torchic.frames import estimates
from torchic.frames.curves import survived_times
from torchic.frames.predictions import Request, request
from torchic.frames.reading import Table
from torchic.frames.record import Fit
from torchic.frames.report import Report
from torchic.inference.courses import Estimate, share_limits
from torchic.models.transitions import Probability, TransitionModel
from torchic.progress import track
from torchic.solvers.transitions.courses import Courses
from torchic.solvers.transitions.hazards import named

EXPECTATIONS_AT_ONCE = 50  # each takes an integral of integrals


def model_of(fit: Fit) -> TransitionModel:
    assert isinstance(fit.model, TransitionModel)
    return fit.model


def probability(
    fit: Fit, df: Any, which: Probability, times: Any, conditional_after: Any
) -> pd.DataFrame:
    """Times by subjects."""
    asked = request(fit, df, times)
    courses = _courses(fit, asked, conditional_after)
    return asked.frame(model_of(fit).probabilities(which, courses(None), asked.times)[0])


def probability_interval(
    fit: Fit, df: Any, which: Probability, times: Any, conditional_after: Any
) -> tuple[pd.DataFrame, pd.DataFrame]:
    asked = request(fit, df, times)
    found = _with_limits(fit, asked, which, conditional_after)
    return asked.frame(found.lower), asked.frame(found.upper)


def risk(
    fit: Fit, df: Any, which: Probability, horizon: float, conditional_after: Any
) -> pd.DataFrame:
    """The probability at one time, with its limits, by subject."""
    _check_horizon(horizon)
    asked = request(fit, df, [horizon])
    found = _with_limits(fit, asked, which, conditional_after)
    return _by_subject(Estimate(*(part[:, 0] for part in found)), asked)


def time_in_state(
    fit: Fit, df: Any, state: Probability, horizon: float, conditional_after: Any
) -> pd.DataFrame:
    """The expected time in a state, with its limits, by subject."""
    _check_horizon(horizon)
    if horizon == math.inf:
        raise DataError("An expected time needs a finite horizon, such as the greatest age.")
    asked = request(fit, df)
    courses = _courses(fit, asked, conditional_after)

    def share_under(vectors: Tensor) -> Tensor:
        everyone = courses(vectors)
        starts = range(0, max(1, len(asked.subjects)), EXPECTATIONS_AT_ONCE)
        expected = []
        for start in track(starts, "Predicting"):
            part = everyone.select(slice(start, start + EXPECTATIONS_AT_ONCE))
            expected.append(part.time_in(state, part.since + horizon))
        return torch.cat(expected, 1) / horizon

    shares = share_limits(model_of(fit), fit.covariance, share_under, fit.z)
    return _by_subject(Estimate(*(horizon * part for part in shares)), asked)


def linear_predictors(fit: Fit, df: Any) -> pd.DataFrame:
    model = model_of(fit)
    table = Table.to_predict(df, fit.schema)
    values = model.linear_predictors(table.subjects(with_strata=False))
    return pd.DataFrame(values.detach().numpy(), table.df.index, model.transitions)


def report(fit: Fit, title: str, columns: Any) -> Report:
    """With a block for each cause or transition: its effects, their ratios, and its baseline."""
    model = model_of(fit)
    whole = Report.of(fit, f"{title}, {model.dist} baselines", columns)
    summary = estimates.summary(fit)
    shown = list(next(iter(whole.tables.values())).columns)
    ratios = [name for name in summary if name.startswith("exp(coef)")]
    whole.tables = {}
    for name, form in model.hazards.forms.items():
        places = model.layout.places
        effects = list(places[named(name, "eta")])
        baseline = sorted(place for own in form.family.names for place in places[named(name, own)])
        block = f"{model.noun.capitalize()} {name}"
        if effects:
            whole.tables[f"{block}: effects"] = _without_prefix(summary.iloc[effects][shown], name)
        if effects and columns is None:
            hazard_ratios = _without_prefix(summary.iloc[effects][ratios], name)
            whole.tables[f"{block}: hazard ratios"] = hazard_ratios
        parameters = _without_prefix(summary.iloc[baseline][shown], name)
        whole.tables[f"{block}: baseline parameters (not effects)"] = parameters
    for name, knots in model.hazards.knots.items():
        whole.heading[f"knots of {name}"] = ", ".join(f"{knot:.5g}" for knot in knots)
    return whole


def _without_prefix(table: pd.DataFrame, transition: str) -> pd.DataFrame:
    return table.rename(index=lambda name: name.removeprefix(named(transition, "")))


def _courses(
    fit: Fit, asked: Request, conditional_after: Any
) -> Callable[[Tensor | None], Courses]:
    """The subjects' courses under parameters [B, P], or under the estimates."""
    since = survived_times(
        0.0 if conditional_after is None else conditional_after, len(asked.subjects)
    )
    return lambda vectors: model_of(fit).courses(asked.subjects, since, vectors)


def _with_limits(fit: Fit, asked: Request, which: Probability, conditional_after: Any) -> Estimate:
    model = model_of(fit)
    courses = _courses(fit, asked, conditional_after)

    def share_under(vectors: Tensor) -> Tensor:
        return model.probabilities(which, courses(vectors), asked.times)

    return share_limits(model, fit.covariance, share_under, fit.z)


def _by_subject(found: Estimate, asked: Request) -> pd.DataFrame:
    table = {"estimate": found.value, "lower": found.lower, "upper": found.upper}
    return pd.DataFrame({name: part.numpy() for name, part in table.items()}, asked.index)


def _check_horizon(horizon: float) -> None:
    if not isinstance(horizon, Real) or not float(horizon) > 0:
        raise DataError(f"'horizon' must be a positive number; got {horizon!r}.")
