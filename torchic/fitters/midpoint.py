"""What replacing intervals by their midpoints would do (Odell et al. 1992)."""

import copy
import math
from dataclasses import replace
from typing import Any

import pandas as pd

from torchic.fitters.regression import Regression
from torchic.frames import estimates, fitting
from torchic.hosts import isolated
from torchic.rows import Rows


@isolated
def compare_midpoint(
    fitter: Regression, df: Any, lower_bound_col: Any, upper_bound_col: Any, **options: Any
) -> pd.DataFrame:
    """The interval fit beside the fit that takes each midpoint as an exact time.

    Right-censored rows stay as they are. ``options`` go to ``fit_interval_censoring``, and
    ``fitter`` itself is left unchanged. ``shift`` is midpoint less interval, and ``shift/se`` the
    same in the interval fit's standard errors.
    """
    if not isinstance(fitter, Regression):
        raise TypeError("compare_midpoint takes a regression fitter, such as ParametricFitter().")
    other = copy.copy(fitter)
    interval = other.fit_interval_censoring(df, lower_bound_col, upper_bound_col, **options).record_
    midpoint = fitting.refitted(interval, _at_midpoints(interval.rows))
    shift = estimates.params(midpoint) - estimates.params(interval)
    table = {
        "interval": estimates.params(interval),
        "se(interval)": estimates.standard_errors(interval),
        "midpoint": estimates.params(midpoint),
        "se(midpoint)": estimates.standard_errors(midpoint),
        "shift": shift,
        "shift/se": shift / estimates.standard_errors(interval),
    }
    return pd.DataFrame(table)


def _at_midpoints(rows: Rows) -> Rows:
    bounded = rows.right < math.inf
    mend = "With negative times, a left-censored row needs a lower end."
    rows.names.refuse(bounded & (rows.left == -math.inf), "The interval has no midpoint", mend)
    middle = ((rows.left + rows.right) / 2).where(bounded, rows.left)
    if rows.origins is not None:  # which are taken at their midpoints too
        width, left = rows.origins.unbind(1)
        middle = middle.where(bounded, (left - width / 2).clamp(min=0))
        limit = None if rows.truncation is None else (rows.truncation - width / 2).maximum(middle)
        rows = replace(rows, origins=None, truncation=limit)
    return replace(rows, left=middle, right=middle.where(bounded, math.inf))
