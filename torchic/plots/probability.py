"""The NPMLE's points against a fit's curves, by group (Gu et al. 2014, figure 3)."""

from collections.abc import Iterator
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.axes import Axes

from torchic.errors import DataError
from torchic.hosts import isolated
from torchic.models import NPMLE, Parametric
from torchic.plots import drawing
from torchic.plots.inputs import groups_of, rows_of
from torchic.plots.time_axis import Span, smooth_times, span_of_rows
from torchic.rows import Rows

MAX_POINTS, MAX_SUBJECTS = 300, 2000


def _groups(fitter: Any, rows: Rows, df: Any, by: Any) -> Iterator[tuple[str, Rows]]:
    schema = fitter._fitted.schema
    if by is not None:
        if df is None:
            raise DataError("Grouping by columns needs the frame: pass df.")
        codes, labels = groups_of(fitter, df, list(by) if isinstance(by, list | tuple) else [by], 4)
    elif rows.subjects.strata is not None:
        codes, labels = (
            rows.subjects.strata.numpy(),
            [schema.describe_stratum(k) for k in range(schema.n_strata)],
        )
    else:
        codes, labels = np.zeros(len(rows), int), ["all rows"]
    for code in np.unique(codes):
        yield labels[code], rows.map(itemgetter(codes == code))


@torch.no_grad()
def _fitted_incidence(fitter: Any, rows: Rows, times: np.ndarray) -> np.ndarray:
    """The mean of the subjects' curves; in a large group, of a fixed sample of them."""
    sample = torch.from_numpy(np.random.default_rng(0).permutation(len(rows))[:MAX_SUBJECTS])
    rows = rows.map(lambda part: part[sample])
    curves = fitter.model_.curves(rows.subjects).log_tails(torch.tensor(times)[None])[0].exp()
    return np.average(curves.numpy(), 0, rows.frequencies.numpy())


def _fitted_curve(fitter: Any, rows: Rows, span: Span) -> tuple[np.ndarray, np.ndarray]:
    """The times of a group's line, and its height at each."""
    times = fitter.timeline
    if span.greatest < np.inf:  # rows other than the fit's may go on for longer
        times = np.union1d(times, span.greatest)
    if isinstance(fitter.model_, Parametric):
        times = smooth_times(span, times[-1], lambda at: _fitted_incidence(fitter, rows, at)[None])
    return times, _fitted_incidence(fitter, rows, times)


@torch.no_grad()
def _points(fitter: Any, rows: Rows) -> pd.DataFrame:
    model = NPMLE(getattr(fitter.model_, "closed", "right")).fit(
        rows.left, rows.right, weights=rows.weights
    )
    upper = model.baseline.upper
    times = upper[upper.isfinite()][:: 1 + len(upper) // MAX_POINTS].numpy()
    observed = 1 - model.log_survival(times)[0].exp().numpy()
    return pd.DataFrame(
        {"time": times, "npmle": observed, "fitted": _fitted_incidence(fitter, rows, times)}
    )


@isolated
def probability_points(fitter: Any, df: Any = None, by: Any = None) -> pd.DataFrame:
    """Each ``group``'s cumulative incidence by its own ``npmle``, and as ``fitted``, at the
    ``time``s where the NPMLE is determined. ``by`` names columns of ``df``; by default, the
    strata."""
    groups = _groups(fitter, rows_of(fitter, df), df, by)
    parts = {label: _points(fitter, rows) for label, rows in groups}
    return pd.concat(parts, names=["group"]).reset_index(0).reset_index(drop=True)


@isolated
def probability_plot(
    fitter: Any, df: Any = None, by: Any = None, *, ax: Axes | None = None
) -> Axes:
    """Draws ``probability_points``. Under a good fit, each group's points lie on its line."""
    all_rows = rows_of(fitter, df)
    groups = list(_groups(fitter, all_rows, df, by))
    span = span_of_rows(all_rows)
    ax = drawing.axes(ax)
    with drawing.showing(ax, span):
        for label, rows in groups:
            times, incidence = _fitted_curve(fitter, rows, span)
            style = "default" if isinstance(fitter.model_, Parametric) else "steps-post"
            colour = drawing.draw_steps(ax, times, incidence, None, label, drawstyle=style)
            points = _points(fitter, rows)
            marks = {"color": colour, "markersize": 4, "markerfacecolor": "none"}
            ax.plot(points["time"], points["npmle"], "o", **marks)
    return drawing.finish(ax, "time", "cumulative incidence\n(points: NPMLE; lines: fit)")
