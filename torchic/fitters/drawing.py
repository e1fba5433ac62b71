"""The marks that the fitters' plots and the model checks share."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

# Okabe and Ito's colours, which stay apart under colour blindness.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")


def text(label: object) -> str:
    """A user's label, safe from matplotlib's math text and from its hiding of "_names"."""
    escaped = str(label).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def axes(ax: Axes | None, style: dict[str, Any] | None = None) -> Axes:
    """Takes pandas' ``figsize``, ``title``, ``grid``, ``xlim`` and ``ylim`` out of ``style``."""
    style = style or {}
    size, title, grid = (style.pop(name, None) for name in ("figsize", "title", "grid"))
    ax = ax or (plt.gca() if size is None else plt.figure(figsize=size).gca())
    if title is not None:
        ax.set_title(text(title))
    if grid is not None:
        ax.grid(grid)
    ax.set(**{name: style.pop(name) for name in ("xlim", "ylim") if name in style})
    return ax


def pick_colour(ax: Axes, style: dict[str, Any]) -> Any:
    """Takes the user's colour out of ``style``, or gives the next one for a labelled curve."""
    given = style.pop("color", style.pop("c", None))
    drawn = sum(not str(line.get_label()).startswith("_") for line in ax.lines)
    return PALETTE[drawn % len(PALETTE)] if given is None else given


def finish(ax: Axes, x: object, y: object, legend: bool = True) -> Axes:
    ax.set_xlabel(text(x))
    ax.set_ylabel(text(y))
    if legend and 0 < len(ax.get_legend_handles_labels()[0]) <= 20:
        ax.legend(frameon=False, fontsize="small", handlelength=1.2)
    return ax


def draw_steps(ax: Axes, times: Any, curve: Any, other: Any, label: object, **style: Any) -> Any:
    """A step curve, with boxes out to ``other`` wherever the data leave it undetermined."""
    colour = pick_colour(ax, style)
    ax.plot(
        times, curve, **{"drawstyle": "steps-post", "color": colour, "label": text(label)} | style
    )
    if other is not None and not np.array_equal(curve, other):
        ax.fill_between(times, other, curve, step="post", color=colour, alpha=0.35, linewidth=0)
    return colour


def draw_band(
    ax: Axes, times: Any, lower: Any, upper: Any, colour: Any, steps: bool, alpha: float = 0.15
) -> Artist:
    return ax.fill_between(
        times, lower, upper, step="post" if steps else None, color=colour, alpha=alpha, linewidth=0
    )
