"""Plots of ``compute_residuals``."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.axes import Axes

from torchic.errors import DataError, check_choice
from torchic.fitters import columns, drawing
from torchic.inference.residuals import residuals
from torchic.models import NPMLE
from torchic.plots.inputs import rows_of
from torchic.rows import Rows


@torch.no_grad()
def residual_plot(
    fitter: Any,
    df: Any = None,
    kind: str = "deviance",
    *,
    against: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """ "deviance" or "martingale" residuals against the linear predictor, or the column
    ``against``, with their means in ten bins. "cox_snell" draws the cumulative hazard of the NPMLE
    of the Cox-Snell intervals, which follows the diagonal under a good fit."""
    check_choice("kind", kind, ("deviance", "martingale", "cox_snell"))
    rows = rows_of(fitter, df, nonparametric=False)
    if kind == "cox_snell":
        return _cox_snell(drawing.axes(ax), fitter.model_, rows)
    values, weights = residuals(fitter.model_, rows, kind)[:, 0].numpy(), rows.frequencies.numpy()
    position, labels = fitter.model_._eta(rows.subjects).numpy(), None
    if against is not None:
        if df is None:
            raise DataError("Plotting against a column needs the frame: pass df.")
        series = columns.column(fitter._fitted.schema.with_weight(columns.as_frame(df)), against)
        if columns.is_numeric(series, against):
            position = columns.numbers(series, against)
        else:
            found = columns.levels(series, against)
            position, labels = (
                found.codes.astype(float),
                [drawing.text(level) for level in found.categories],
            )
    ax = drawing.axes(ax)
    ax.scatter(position, values, s=10, alpha=0.35, color=drawing.PALETTE[0], linewidths=0)
    bins = (
        position
        if len(np.unique(position)) <= 10
        else pd.qcut(position, 10, labels=False, duplicates="drop")
    )
    sums = (
        pd.DataFrame({"x": position * weights, "y": values * weights, "w": weights})
        .groupby(bins)
        .sum()
    )
    ax.plot(
        sums["x"] / sums["w"], sums["y"] / sums["w"], "o-", color=drawing.PALETTE[1], label="mean"
    )
    ax.axhline(0, color="grey", linestyle="--", linewidth=1)
    if labels is not None:
        ax.set_xticks(range(len(labels)), labels)
    return drawing.finish(
        ax, "linear predictor" if against is None else against, f"{kind} residual"
    )


def _cox_snell(ax: Axes, model: Any, rows: Rows) -> Axes:
    npmle = NPMLE().fit(
        *residuals(model, rows, "cox_snell_interval").unbind(1), weights=rows.weights
    )
    at = npmle.baseline.upper[:-1]
    ax.plot(
        at,
        -npmle.log_survival(at)[0],
        "o",
        markersize=4,
        color=drawing.PALETTE[0],
        label="NPMLE of the residuals",
    )
    ax.axline((0, 0), slope=1, color="grey", linestyle="--", linewidth=1, label="unit exponential")
    return drawing.finish(ax, "Cox-Snell residual", "cumulative hazard")
