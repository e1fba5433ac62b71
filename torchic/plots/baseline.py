"""Parametric baselines against the semi-parametric one (Anderson-Bergman 2017, section 3)."""

import math
import warnings
from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.axes import Axes

from torchic.errors import ConvergenceWarning, DataError
from torchic.fitters import drawing
from torchic.models import Parametric, SemiParametric
from torchic.models.families import BUILT_IN
from torchic.plots.inputs import rows_of, stratum_code
from torchic.rows import Rows


def _candidates(fitter: Any, rows: Rows, dists: Any) -> dict[str, Parametric]:
    names = BUILT_IN if dists is None else [dists] if isinstance(dists, str) else dists
    own = fitter.model_
    models = {name: Parametric(own.n_features, name, own.link, own.n_strata) for name in names}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # the ranking and the legend say so
        for model in models.values():
            model._fit(rows.on_positive_times())
    return models


def _rank(models: dict[str, Any]) -> pd.DataFrame:
    found = {
        name: (m.log_likelihood, len(m.covariance), m.convergence.converged)
        for name, m in models.items()
    }
    table = pd.DataFrame.from_dict(
        found, orient="index", columns=["log_likelihood", "parameters", "converged"]
    )
    table["AIC"] = 2 * (table["parameters"] - table["log_likelihood"])
    table["delta_AIC"] = table["AIC"] - table["AIC"].min()
    return table.sort_values("AIC").rename_axis("dist")


@torch.no_grad()
def _curves(fitter: Any, rows: Rows, models: dict[str, Parametric], stratum: Any) -> pd.DataFrame:
    own = fitter.model_
    subject = {
        "strata": stratum_code(fitter, stratum),
        "offset": fitter._fitted.notes["mean_offset"],
    }
    if own.link == "aft":
        raise DataError(
            "No semi-parametric AFT fit exists to compare with; use baseline_ranking and "
            "probability_plot."
        )
    steps = SemiParametric(own.n_features, own.link, getattr(own, "closed", "right"), own.n_strata)
    steps._fit(rows)
    ends = torch.cat([steps.baseline.lower, steps.baseline.upper]).numpy()
    ends = ends[ends < math.inf]
    times = np.union1d(ends, np.linspace(0, ends.max(), 200))
    logs = {end: steps.log_survival(times, **subject, within=end) for end in ("lower", "upper")}
    logs |= {name: model.log_survival(times, **subject) for name, model in models.items()}
    return pd.DataFrame({name: values[0].exp().numpy() for name, values in logs.items()}, times)


def baseline_ranking(fitter: Any, df: Any = None, *, dists: Any = None) -> pd.DataFrame:
    """The families (by default all six) under the fit's link and covariates, best AIC first."""
    return _rank(_candidates(fitter, rows_of(fitter, df, nonparametric=False), dists))


def baseline_curves(
    fitter: Any, df: Any = None, *, dists: Any = None, stratum: Any = None
) -> pd.DataFrame:
    """The mean subject's survival: semi-parametric (``lower``, ``upper``), then each family's."""
    rows = rows_of(fitter, df)
    return _curves(fitter, rows, _candidates(fitter, rows, dists), stratum)


def baseline_check(
    fitter: Any, df: Any = None, *, dists: Any = None, stratum: Any = None, ax: Axes | None = None
) -> Axes:
    """A family that suits the data follows the steps. The legend ranks the families by AIC."""
    rows = rows_of(fitter, df)
    models = _candidates(fitter, rows, dists)
    curves, ax = _curves(fitter, rows, models, stratum), drawing.axes(ax)
    for name, row in _rank(models).iterrows():
        label = f"{name} (AIC {row['AIC']:.0f}{'' if row['converged'] else ', no maximum'})"
        ax.plot(curves[name], label=drawing.text(label), color=drawing.pick_colour(ax, {}))
    drawing.draw_steps(
        ax, curves.index, curves["upper"], curves["lower"], "semi-parametric", color="black"
    )
    return drawing.finish(ax, "time", "survival of the mean subject")
