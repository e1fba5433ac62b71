"""What replacing intervals by their midpoints would do (Odell et al. 1992)."""

import math
from dataclasses import replace
from typing import Any

import pandas as pd

from torchic.fitters.regression import Regression
from torchic.hosts import isolated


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
    interval = type(fitter)(**fitter.options())
    rows = interval.fit_interval_censoring(
        df, lower_bound_col, upper_bound_col, **options
    )._fitted.rows
    bounded = rows.right < math.inf
    mend = "With negative times, a left-censored row needs a lower end."
    rows.names.refuse(bounded & (rows.left == -math.inf), "The interval has no midpoint", mend)
    middle = ((rows.left + rows.right) / 2).where(bounded, rows.left)
    midpoint = interval._refit(replace(rows, left=middle, right=middle.where(bounded, math.inf)))
    shift = midpoint.params_ - interval.params_
    return pd.DataFrame(
        {
            "interval": interval.params_,
            "se(interval)": interval.standard_errors_,
            "midpoint": midpoint.params_,
            "se(midpoint)": midpoint.standard_errors_,
            "shift": shift,
            "shift/se": shift / interval.standard_errors_,
        }
    )
