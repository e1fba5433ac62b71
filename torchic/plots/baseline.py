"""Parametric baselines against the semi-parametric one (Anderson-Bergman 2017, section 3)."""

import zlib
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.axes import Axes

from torchic.distributions.registry import BUILT_IN, FURTHER
from torchic.errors import DataError
from torchic.frames.record import Fit
from torchic.hosts import isolated
from torchic.models import Parametric, SemiParametric, SurvivalModel
from torchic.plots import drawing
from torchic.plots.inputs import (
    checked_fit,
    closed_side,
    main_columns,
    step_limits,
    stratum_code,
)
from torchic.plots.time_axis import band_times, smooth_times, span_of_rows, thinned
from torchic.progress import track
from torchic.rows import Rows, Subjects


def _usual(fit: Fit, with_flexible: bool) -> list[str]:
    """The families that are tried unasked. A parametric fit's own is always among them."""
    own = [fit.model.dist] if isinstance(fit.model, Parametric) else []
    if fit.model.on_real_line:
        return list(dict.fromkeys(["normal", "logistic", *own]))
    flexible = ["spline"] if fit.model.link == "aft" else ["spline", "piecewise_exponential"]
    own = [name for name in own if name in FURTHER]
    return list(dict.fromkeys([*BUILT_IN, *(flexible if with_flexible else []), *own]))


def _candidates(fit: Fit, rows: Rows, dists: Any) -> dict[str, Parametric]:
    names = [dists] if isinstance(dists, str) else list(dists)
    return {name: _candidate(fit, rows, name) for name in track(names, "Families")}


def _candidate(fit: Fit, rows: Rows, dist: str) -> Parametric:
    """With the fit's cure and frailty, and its ancillary predictor if the family can have one. The
    fit's own family keeps its knots and fixed values too."""
    own = fit.model
    columns = list(main_columns(fit))
    options: dict[str, Any] = {}
    if isinstance(own, Parametric):
        places = own.layout.places
        if Parametric(dist=dist).form.family.shape is not None:
            options["n_ancillary"] = own.form.n_ancillary
            columns += places.get("ancillary", [])
        options["n_cure"] = own.form.n_cure
        options["frailty"] = own.options().get("frailty")
        columns += places.get("cure", [])
        if dist == own.dist:
            options |= {"knots": own.knots_asked, "fixed": own.form.fixed}
    model = Parametric(len(columns), dist, own.link, own.n_strata, **options)
    if model.on_real_line and not own.on_real_line:  # a left-censored row is then below any time
        rows = replace(rows, left=rows.left.where((rows.left != 0) | (rows.right == 0), -np.inf))
    rows = rows.on_all_times() if model.on_real_line else rows.on_positive_times()
    # The ranking and the legend say which fits did not converge.
    model.fit_rows(rows.with_columns(columns), quiet=True)
    return model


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


def _step_fit(fit: Fit, rows: Rows) -> SemiParametric:
    own = fit.model
    if own.link == "aft":
        raise DataError(
            "No semi-parametric AFT fit exists to compare with; use baseline_ranking and "
            "probability_plot."
        )
    columns = main_columns(fit)
    steps = SemiParametric(len(columns), own.link, closed_side(fit), own.n_strata)
    steps.fit_rows(rows.with_columns(columns))
    return steps


def _mean_subject(fit: Fit, steps: SemiParametric, stratum: Any) -> Subjects:
    """Of the rows that ``steps`` was fitted to."""
    offset = torch.tensor([fit.mean_offset], dtype=torch.float64)
    code = torch.tensor([stratum_code(fit, stratum)])
    return Subjects(steps.x_mean[None], offset, code if steps.n_strata > 1 else None)


def _step_times(steps: SemiParametric) -> np.ndarray:
    ends = torch.cat([steps.baseline.lower, steps.baseline.upper]).numpy()
    return np.union1d(ends[np.isfinite(ends)], 0.0)


def _curves(
    steps: SemiParametric, models: dict[str, Parametric], subject: Subjects, rows: Rows
) -> pd.DataFrame:
    def survival(model: SurvivalModel, times: np.ndarray, within: str = "upper") -> np.ndarray:
        logs = model.log_survival(
            times, offset=subject.offset, strata=subject.strata, within=within
        )
        return logs[0].exp().numpy()

    def families(times: np.ndarray) -> np.ndarray:
        return np.array([survival(model, times) for model in models.values()])

    times = _step_times(steps)
    first = times[0] if times[0] < 0 else None
    if models and times[-1] > times[0]:
        times = np.union1d(times, smooth_times(span_of_rows(rows), times[-1], families, first))
    curves = {end: survival(steps, times, end) for end in ("lower", "upper")}
    return pd.DataFrame(curves | dict(zip(models, families(times), strict=True)), times)


def _family_style(name: str) -> dict[str, Any]:
    """A family's line depends on its name alone. Black is kept for the steps."""
    colours = drawing.PALETTE[:-1]
    if name in BUILT_IN:
        return {"color": colours[list(BUILT_IN).index(name) % len(colours)]}
    return {"color": colours[zlib.crc32(name.encode()) % len(colours)], "linestyle": "--"}


def _draw_limits(
    ax: Axes,
    curves: pd.DataFrame,
    steps: SemiParametric,
    subject: Subjects,
    rows: Rows,
    fit: Fit,
) -> None:
    times = band_times(thinned(_step_times(steps)), rows)
    limits = step_limits(fit, steps, rows, subject, times)
    curve, other = curves[["upper", "lower"]].reindex(times, method="ffill").to_numpy().T
    lower = drawing.lower_limit_between(limits.lower[0], curve, other)
    name = drawing.limits_name(fit.alpha)
    drawing.draw_band(ax, times, lower, limits.upper[0], "grey", steps=True, name=name)


@isolated
def baseline_ranking(fitter: Any, df: Any = None, *, dists: Any = None) -> pd.DataFrame:
    """The families under the fit's link and covariates, best AIC first.

    By default they are the six rigid ones, the spline and the piecewise exponential; or for a fit
    on the real line, the normal and the logistic.
    """
    fit, rows = checked_fit(fitter, df, nonparametric=False)
    return _rank(_candidates(fit, rows, _usual(fit, True) if dists is None else dists))


@isolated
def baseline_curves(
    fitter: Any, df: Any = None, *, dists: Any = None, stratum: Any = None
) -> pd.DataFrame:
    """The mean subject's survival: semi-parametric (``lower``, ``upper``), then each family's."""
    fit, rows = checked_fit(fitter, df)
    steps = _step_fit(fit, rows)
    subject = _mean_subject(fit, steps, stratum)
    models = _candidates(fit, rows, _usual(fit, False) if dists is None else dists)
    return _curves(steps, models, subject, rows)


@isolated
def baseline_check(
    fitter: Any,
    df: Any = None,
    *,
    dists: Any = None,
    stratum: Any = None,
    ci_show: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """A family that suits the data follows the steps, within their pointwise limits. The legend
    ranks the families by AIC."""
    fit, rows = checked_fit(fitter, df)
    steps = _step_fit(fit, rows)
    subject = _mean_subject(fit, steps, stratum)
    models = _candidates(fit, rows, _usual(fit, False) if dists is None else dists)
    curves = _curves(steps, models, subject, rows)

    ax = drawing.axes(ax)
    with drawing.showing(ax, span_of_rows(rows)):
        for name, row in _rank(models).iterrows():
            label = f"{name} (AIC {row['AIC']:.0f}{'' if row['converged'] else ', no maximum'})"
            ax.plot(curves[name], label=drawing.text(label), **_family_style(name))
        drawing.draw_steps(
            ax, curves.index, curves["upper"], curves["lower"], "semi-parametric", color="black"
        )
        if ci_show:
            _draw_limits(ax, curves, steps, subject, rows.with_columns(main_columns(fit)), fit)
    return drawing.finish(ax, "time", "survival of the mean subject")
