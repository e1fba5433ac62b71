"""The checks of proportional hazards, as frames."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import chi2

from torchic.errors import DataError, StatisticalWarning, check_choice, check_count, listing, warn
from torchic.frames.design import MAIN
from torchic.frames.record import Fit
from torchic.frames.roles import ROLES
from torchic.frames.term_lookup import parameters_of
from torchic.inference.proportional import TIME_TRANSFORMS, StepHazards
from torchic.models.semiparametric import StepModel
from torchic.progress import track

# The roles that a step baseline honours.
_ROLES = {"outcome", "weights", "entry", "offset", "cluster", "strata", "id", "start", "stop"}


def step_hazards(fit: Fit) -> StepHazards:
    model = fit.model
    if model.link != "ph":
        raise DataError(f"This checks proportional hazards, and the fit has link={model.link!r}.")
    others = [name for name in fit.schema.design.codings if name != MAIN]
    others += [ROLES[role].keyword for role in fit.schema.roles.in_use() if role not in _ROLES]
    others += ["frailty"] * model.has_frailty
    if others:
        raise DataError(f"This check uses a step baseline, which cannot honour {listing(others)}.")
    if model.n_features == 0:
        raise DataError("The fit has no covariate whose effect could change.")
    closed = model.closed if isinstance(model, StepModel) else "right"
    return StepHazards(fit.rows, model.n_strata, closed, fit.robust)


def trend_test(fit: Fit, time_transform: str) -> pd.DataFrame:
    check_choice("time_transform", time_transform, TIME_TRANSFORMS)
    statistics = step_hazards(fit).trend_statistics(time_transform).numpy()
    names = fit.schema.design.names
    freedom = np.r_[np.ones(len(names), int), len(names)]
    table = {"test_statistic": statistics, "df": freedom, "p": chi2.sf(statistics, freedom)}
    tests = pd.DataFrame(table, pd.Index([*names, "global"], name="covariate", dtype=object))
    if untested := tests.index[np.isnan(statistics)].tolist():
        warn(
            f"There is no test for {listing(untested)}: the data cannot tell a trend from the "
            "effects that the fit has, as when a covariate acts at one time only.",
            StatisticalWarning,
        )
    return tests


def period_effects(fit: Fit, terms: Any, n_periods: int) -> pd.DataFrame:
    """A row for each coefficient of ``terms`` (by default all) and each period."""
    check_count("n_periods", n_periods, 2)
    hazards = step_hazards(fit)
    design = fit.schema.design
    chosen = list(range(len(design.names)))
    if terms is not None:
        wanted = list(terms) if pd.api.types.is_list_like(terms) else [terms]
        chosen = parameters_of(wanted, design, design.names)
    cuts = hazards.period_ends(n_periods)
    first = fit.event_times[0]
    edges = np.r_[first, cuts.numpy(), float(hazards.times[-1])]
    parts = []
    for j in track(chosen, "Effects by period", unit="fits"):
        coef, error = (part.numpy() for part in hazards.by_period(j, cuts))
        if np.isnan(coef).all():
            warn(
                f"With an effect of {design.names[j]!r} for each period, the fit has no maximum; "
                "ask for fewer periods.",
                StatisticalWarning,
            )
        part = {"covariate": design.names[j], "start": edges[:-1], "stop": edges[1:], "coef": coef}
        limits = {"lower": coef - fit.z * error, "upper": coef + fit.z * error}
        parts.append(pd.DataFrame(part | limits))
    return pd.concat(parts, ignore_index=True)
