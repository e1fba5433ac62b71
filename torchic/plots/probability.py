"""The NPMLE's points against a fit's curves, by group (Gu et al. 2014, figure 3)."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.axes import Axes

from torchic.errors import DataError
from torchic.frames.record import Fit
from torchic.hosts import isolated
from torchic.models import NPMLE
from torchic.models.semiparametric import StepModel
from torchic.plots import drawing
from torchic.plots.inputs import (
    checked_fit,
    closed_side,
    groups_of,
)
from torchic.plots.time_axis import Span, smooth_times, span_of_rows
from torchic.rows import Rows

MAX_POINTS, MAX_SUBJECTS = 300, 2000


def _groups(fit: Fit, rows: Rows, df: Any, by: Any) -> Iterator[tuple[str, Rows]]:
    if by is not None:
        if df is None:
            raise DataError("Grouping by columns needs the frame: pass df.")
        codes, labels = groups_of(fit, df, list(by) if isinstance(by, list | tuple) else [by], 4)
    elif rows.subjects.strata is not None:
        codes = rows.subjects.strata.numpy()
        labels = fit.schema.strata.descriptions
    else:
        codes = np.zeros(len(rows), int)
        labels = ["all rows"]
    for code in np.unique(codes):
        yield labels[code], rows.select(torch.from_numpy(codes == code))


def _fitted_incidence(fit: Fit, rows: Rows, times: np.ndarray) -> np.ndarray:
    """The mean of the subjects' curves; in a large group, of a fixed sample of them."""
    sample = torch.from_numpy(np.random.default_rng(0).permutation(len(rows))[:MAX_SUBJECTS])
    rows = rows.select(sample)
    curves = fit.model.curves(rows.subjects).log_tails(torch.tensor(times)[None])[0].exp()
    return np.average(curves.numpy(), 0, rows.frequencies.numpy())


def _fitted_curve(fit: Fit, rows: Rows, span: Span) -> tuple[np.ndarray, np.ndarray]:
    """The times of a group's line, and its height at each."""
    times = fit.timeline
    if span.greatest < np.inf:  # rows other than the fit's may go on for longer
        times = np.union1d(times, span.greatest)
    if not isinstance(fit.model, StepModel):
        first = times[0] if fit.model.on_real_line else None
        times = smooth_times(
            span, times[-1], lambda at: _fitted_incidence(fit, rows, at)[None], first
        )
    return times, _fitted_incidence(fit, rows, times)


def _points(fit: Fit, rows: Rows) -> pd.DataFrame:
    model = NPMLE(closed_side(fit)).fit(rows.left, rows.right, weights=rows.weights)
    upper = model.baseline.upper
    times = upper[upper.isfinite()][:: 1 + len(upper) // MAX_POINTS].numpy()
    observed = 1 - model.log_survival(times)[0].exp().numpy()
    return pd.DataFrame(
        {"time": times, "npmle": observed, "fitted": _fitted_incidence(fit, rows, times)}
    )


@isolated
def probability_points(fitter: Any, df: Any = None, by: Any = None) -> pd.DataFrame:
    """Each ``group``'s cumulative incidence by its own ``npmle``, and as ``fitted``, at the
    ``time``s where the NPMLE is determined. ``by`` names columns of ``df``; by default, the
    strata."""
    fit, all_rows = checked_fit(fitter, df)
    groups = _groups(fit, all_rows, df, by)
    parts = {label: _points(fit, rows) for label, rows in groups}
    return pd.concat(parts, names=["group"]).reset_index(0).reset_index(drop=True)


@isolated
def probability_plot(
    fitter: Any, df: Any = None, by: Any = None, *, ax: Axes | None = None
) -> Axes:
    """Draws ``probability_points``. Under a good fit, each group's points lie on its line."""
    fit, all_rows = checked_fit(fitter, df)
    groups = list(_groups(fit, all_rows, df, by))
    span = span_of_rows(all_rows)
    ax = drawing.axes(ax)
    with drawing.showing(ax, span):
        for label, rows in groups:
            times, incidence = _fitted_curve(fit, rows, span)
            style = "default" if not isinstance(fit.model, StepModel) else "steps-post"
            colour = drawing.draw_steps(ax, times, incidence, None, label, drawstyle=style)
            points = _points(fit, rows)
            marks = {"color": colour, "markersize": 4, "markerfacecolor": "none"}
            ax.plot(points["time"], points["npmle"], "o", **marks)
    return drawing.finish(ax, "time", "cumulative incidence\n(points: NPMLE; lines: fit)")
