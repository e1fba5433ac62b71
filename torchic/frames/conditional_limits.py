"""Limits for a step regression's curves, given survival to one time."""

import math
from typing import Any

import pandas as pd

from torchic.frames.curve_limits import survival_limits
from torchic.frames.curves import survived_times
from torchic.frames.predictions import log_survival, request
from torchic.frames.record import Fit


def conditional_limits(
    fit: Fit, df: Any, times: Any, conditional_after: Any
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """At ``times`` counted from it. They are NaN where the curve is."""
    asked = request(fit, df, times)
    since = survived_times(conditional_after, 1)
    at = since + asked.times.clamp(min=0)
    lower, upper = survival_limits(fit, asked.subjects, at, float(since))
    each = since.expand(len(asked.subjects))
    is_unknown = log_survival(fit.model, asked.subjects, asked.times, "upper", each).isnan()
    lower = lower.masked_fill(is_unknown, math.nan)
    upper = upper.masked_fill(is_unknown, math.nan)
    return asked.frame(lower), asked.frame(upper)
