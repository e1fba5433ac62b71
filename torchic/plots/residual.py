"""Plots of ``compute_residuals``."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.special import ndtri

from torchic.errors import DataError, check_choice
from torchic.frames import columns
from torchic.frames.reading import Table
from torchic.frames.record import Fit
from torchic.hosts import isolated
from torchic.inference.residuals import martingale_variances, residuals
from torchic.inputs import Inputs, make_rows
from torchic.models import NPMLE, SurvivalModel
from torchic.plots import drawing
from torchic.plots.inputs import (
    checked_fit,
)
from torchic.plots.time_axis import span_of_rows
from torchic.rows import Rows

N_BINS = 10


@isolated
def residual_plot(
    fitter: Any,
    df: Any = None,
    kind: str = "deviance",
    *,
    against: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Residuals against the linear predictor, or the column ``against``.

    The points are "deviance" or "martingale" residuals. The line is always the mean martingale
    residual, in ten bins, since only that is 0 under the model; the band is where it should lie.
    "cox_snell" draws the cumulative hazard of the NPMLE of the Cox-Snell intervals, which follows
    the diagonal under a good fit.
    """
    check_choice("kind", kind, ("deviance", "martingale", "cox_snell"))
    fit, rows = checked_fit(fitter, df, nonparametric=False)
    model = fit.model
    if kind == "cox_snell":
        return _cox_snell(drawing.axes(ax), model, rows)
    position, levels = _positions(fit, rows, df, against)
    weights = rows.frequencies.numpy()
    bins = _bins(position, weights) if levels is None else position
    means = _binned_means(model, rows, position, bins, fit)

    ax = drawing.axes(ax)
    areas = np.clip(10 * weights / weights.mean(), 4, 100)
    values = residuals(model, rows, kind)[:, 0].numpy()
    ax.scatter(position, values, s=areas, alpha=0.35, color=drawing.PALETTE[0], linewidths=0)
    label = "mean" if kind == "martingale" else "mean martingale residual"
    style = "o-" if levels is None else "o"
    ax.plot(means["position"], means["mean"], style, color=drawing.PALETTE[1], label=label)
    _draw_null_band(ax, means, position, fit.alpha)
    if levels is not None:
        ax.set_xticks(range(len(levels)), [drawing.text(level) for level in levels])
    return drawing.finish(
        ax, "linear predictor" if against is None else against, f"{kind} residual"
    )


def _positions(fit: Fit, rows: Rows, df: Any, against: Any) -> tuple[np.ndarray, list[Any] | None]:
    """Each row's place on the horizontal axis, and the levels if the places are their codes."""
    if against is None:
        return fit.model.linear_predictor(rows.subjects).numpy(), None
    if df is None:
        raise DataError("Plotting against a column needs the frame: pass df.")
    series = columns.column(Table.with_weight(df, fit.schema).df, against)
    if not columns.is_numeric(series, against):
        found = columns.levels(series, against)
        return found.codes.astype(float), list(found.categories)
    numbers = columns.numbers(series, against)
    if not np.isfinite(numbers).any():
        raise DataError(f"{against!r} has no finite value to plot against.")
    return np.where(np.isfinite(numbers), numbers, np.nan), None


def _bins(position: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """A bin for each value if there are few, else ten of about equal weight. Ties stay together."""
    totals = pd.Series(weights).groupby(position).sum()
    if len(totals) <= N_BINS:
        return position
    middles = (totals.cumsum() - totals / 2) / totals.sum()
    return np.floor(N_BINS * middles).reindex(position).to_numpy()


def _binned_means(
    model: SurvivalModel, rows: Rows, position: np.ndarray, bins: np.ndarray, fit: Fit
) -> pd.DataFrame:
    """By bin, the mean ``position``, the ``mean`` martingale residual and its standard ``error``
    under the model. Rows whose bin is NaN are left out."""
    weights = rows.frequencies.numpy()
    variances = martingale_variances(residuals(model, rows, "cox_snell_interval")).numpy()
    terms = pd.DataFrame(
        {
            "weight": weights,
            "position": weights * position,
            "residual": weights * residuals(model, rows, "martingale")[:, 0].numpy(),
            "variance": (weights**2 if fit.robust else weights) * variances,
        }
    )
    sums = terms.groupby(bins).sum()
    if rows.cluster is not None:
        totals = terms["residual"].groupby([bins, rows.cluster.numpy()]).sum()
        # A bin may hold too few clusters for their own spread to be trusted alone.
        sums["variance"] = np.maximum(sums["variance"], (totals**2).groupby(level=0).sum())
    return pd.DataFrame(
        {
            "position": sums["position"] / sums["weight"],
            "mean": sums["residual"] / sums["weight"],
            "error": np.sqrt(sums["variance"]) / sums["weight"],
        }
    )


def _draw_null_band(ax: Axes, means: pd.DataFrame, position: np.ndarray, alpha: float) -> None:
    """About 0, with a step for each bin."""
    centres = means["position"].to_numpy()
    overhang = np.diff(centres).min() / 4 if len(centres) > 1 else 0.5
    first = np.nanmin(position) - overhang
    last = np.nanmax(position) + overhang
    edges = np.r_[first, (centres[:-1] + centres[1:]) / 2, last]
    margins = -ndtri(alpha / 2) * means["error"].to_numpy()
    margins = np.append(margins, margins[-1])
    name = f"its {drawing.limits_name(alpha)} under the model"
    band = drawing.draw_band(
        ax, edges, -margins, margins, drawing.PALETTE[1], steps=True, name=name, opacity=0.25
    )
    band.set_label(name)
    ax.axhline(0, color="grey", linestyle="--", linewidth=1)


def _cox_snell(ax: Axes, model: SurvivalModel, rows: Rows) -> Axes:
    lower, upper = residuals(model, rows, "cox_snell_interval").unbind(1)
    npmle = NPMLE().fit(lower, upper, weights=rows.weights)
    at = npmle.baseline.upper[:-1].numpy()
    hazard = -npmle.log_survival(at)[0].numpy()
    span = span_of_rows(make_rows(Inputs(lower, upper, weights=rows.weights)))
    # Points on the diagonal, unlike an axline, stay right on any scale.
    end = at[span.holds(at)].max(initial=0.0) or 1.0
    diagonal = np.union1d(np.linspace(0, end, 100), at)
    with drawing.showing(ax, span):
        colour = drawing.PALETTE[0]
        ax.plot(at, hazard, "o", markersize=4, color=colour, label="NPMLE of the residuals")
        ax.plot(diagonal, diagonal, "--", color="grey", linewidth=1, label="unit exponential")
    return drawing.finish(ax, "Cox-Snell residual", "cumulative hazard")
