"""Effects against time, to judge whether hazards are proportional."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from torchic.frames import estimates, proportional
from torchic.frames.record import regression_record
from torchic.hosts import isolated
from torchic.plots import drawing


@isolated
def period_effects(fitter: Any, terms: Any = None, *, n_periods: int = 4) -> pd.DataFrame:
    """Each ``covariate``'s ``coef`` on (``start``, ``stop``], with ``lower`` and ``upper`` limits.

    The periods have about as many events each. Each coefficient has a refit of its own, with a step
    baseline, in which the others stay constant. ``terms`` picks coefficients as in ``wald_test``.
    """
    return proportional.period_effects(regression_record(fitter, "A model check"), terms, n_periods)


@isolated
def proportional_hazard_plot(
    fitter: Any, terms: Any = None, *, n_periods: int = 4, ax: Axes | None = None
) -> Axes:
    """The ``period_effects`` as steps with their limits, about the fit's constant ones (dotted)."""
    fit = regression_record(fitter, "A model check")
    table = proportional.period_effects(fit, terms, n_periods)
    constant = estimates.params(fit)
    ax = drawing.axes(ax)
    for name, periods in table.groupby("covariate", sort=False):
        times = np.append(periods["start"], periods["stop"].iloc[-1])
        coef, lower, upper = (
            np.append(periods[column], periods[column].iloc[-1])
            for column in ("coef", "lower", "upper")
        )
        colour = drawing.draw_steps(ax, times, coef, None, name)
        limits = drawing.limits_name(fit.alpha)
        drawing.draw_band(ax, times, lower, upper, colour, steps=True, name=limits)
        ax.plot(times[[0, -1]], [constant[name]] * 2, color=colour, linestyle=":")
    ax.plot([], [], color="black", linestyle=":", label="constant effect")
    return drawing.finish(ax, "time", "log hazard ratio")
