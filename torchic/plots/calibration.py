"""The plot of ``metrics.calibration``."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.special import ndtri

from torchic.frames.calibration import calibration_table
from torchic.hosts import isolated
from torchic.plots import drawing


@isolated
def calibration_plot(
    left: Any,
    right: Any,
    survival_left: Any,
    survival_right: Any,
    bins: int = 10,
    *,
    weights: Any = None,
    alpha: float = 0.05,
    ax: Axes | None = None,
) -> Axes:
    """Each bin's share of the rows, against the 1 / ``bins`` of calibrated curves.

    The band is where each share should lie, for rows that the curves were not fitted to. Too much
    at both ends means curves that are too sure; too much near 1, events that come too early.
    """
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must lie between 0 and 1; got {alpha!r}.")
    table = calibration_table(left, right, survival_left, survival_right, bins, weights)
    edges = np.linspace(0, 1, bins + 1)
    ax = drawing.axes(ax)
    bars: dict[str, Any] = {"color": drawing.PALETTE[5], "edgecolor": "white", "label": "observed"}
    ax.bar(edges[:-1], table["share"], 1 / bins, align="edge", **bars)
    ax.axhline(1 / bins, color="black", linestyle="--", linewidth=1, label="calibrated")

    reach = -ndtri(alpha / 2) * table["error"].to_numpy()
    reach = np.append(reach, reach[-1])
    name = f"its {drawing.limits_name(alpha)}"
    lower = (1 / bins - reach).clip(min=0)
    upper = 1 / bins + reach
    ax.fill_between(
        edges, lower, upper, step="post", color="black", alpha=0.2, lw=0, label=name, zorder=2
    )
    ax.set_xlim(0, 1)
    ax.set_ylim(0, 1.25 * max(upper.max(), table["share"].max()))  # room for the legend
    ax.legend(loc="upper center", ncols=3, frameon=False, fontsize="small")
    label = "predicted survival at the time of the event"
    return drawing.finish(ax, label, "share of the rows", legend=False)
