"""The marks that the fitters' plots and the model checks share."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.patches import Patch
from matplotlib.ticker import LogFormatter

from torchic.plots import legends
from torchic.plots.time_axis import Span

# Okabe and Ito's colours, which stay apart under colour blindness.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DASHES = ("-", "--", "-.", ":")  # for each round of the colours
HATCH = "////"
BAND_OPACITY = 0.15

# Labels by which the legend's key finds these marks; matplotlib hides what starts with "_".
BOXES = "_undetermined"
BAND = "_limits: "


def text(label: object) -> str:
    """A user's label, safe from matplotlib's math text and from its hiding of "_names"."""
    escaped = str(label).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def limits_name(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}% limits"


def axes(ax: Axes | None, style: dict[str, Any] | None = None) -> Axes:
    """Takes pandas' ``figsize``, ``title``, ``grid``, ``logx``, ``logy``, ``xlim`` and ``ylim`` out
    of ``style``."""
    style = style or {}
    size, title, grid = (style.pop(name, None) for name in ("figsize", "title", "grid"))
    ax = ax or (plt.gca() if size is None else plt.figure(figsize=size).gca())
    if title is not None:
        ax.set_title(text(title))
    if grid is not None:
        ax.grid(grid)
    ax.set(**{name: style.pop(name) for name in ("xlim", "ylim") if name in style})
    if style.pop("logx", False):
        ax.set_xscale("log")
        ax.xaxis.set_minor_formatter(LogFormatter())  # 30 and 40 fit where 3 x 10^1 would not
    if style.pop("logy", False):
        ax.set_yscale("log")
    return ax


@contextmanager
def showing(
    ax: Axes, span: Span, heights: tuple[float, float] = (-np.inf, np.inf)
) -> Iterator[None]:
    """Of the lines and areas drawn within, only what is in ``span`` and ``heights`` sets the view.

    The rest is there for a user who widens it, and the axes go on scaling themselves.
    """
    limits = ax.dataLim.frozen()
    n_lines = len(ax.lines)
    n_areas = len(ax.collections)
    yield
    parts: list[Any] = [line.get_xydata() for line in ax.lines[n_lines:]]
    parts += [path.vertices for area in ax.collections[n_areas:] for path in area.get_paths()]
    points = np.concatenate([np.empty((0, 2)), *parts])
    points = points[np.isfinite(points).all(1)]
    points[:, 1] = points[:, 1].clip(*heights)
    shown = span.holds(points[:, 0])
    if not shown.any():
        return
    ax.dataLim = limits
    ax.update_datalim(points[shown])
    if (points[:, 0] > span.greatest).any():
        ax.update_datalim([(span.greatest, 1.0)], updatey=False)
    ax.autoscale_view()


def pick_colour(ax: Axes, style: dict[str, Any]) -> Any:
    """Takes the user's colour out of ``style``, or gives the next one for a labelled curve."""
    given = style.pop("color", style.pop("c", None))
    return PALETTE[_curves_drawn(ax) % len(PALETTE)] if given is None else given


def finish(ax: Axes, x: object, y: object, legend: bool = True, title: object = None) -> Axes:
    """Names the axes, and adds the legend with its ``title``."""
    ax.set_xlabel(text(x))
    ax.set_ylabel(text(y))
    if legend:
        legends.add_legend(ax, _key(ax), None if title is None else text(title))
    return ax


def draw_steps(ax: Axes, times: Any, curve: Any, other: Any, label: object, **style: Any) -> Any:
    """A step curve, with hatched boxes out to ``other`` wherever the data leave it undetermined."""
    own: dict[str, Any] = {"drawstyle": "steps-post", "label": text(label)}
    rounds = _curves_drawn(ax) // len(PALETTE)
    if rounds and not style.keys() & {"color", "c", "linestyle", "ls"}:
        own["linestyle"] = DASHES[rounds % len(DASHES)]
    colour = pick_colour(ax, style)
    ax.plot(times, curve, color=colour, **own | style)
    if other is None:
        return colour
    # The box after the last time has no width, and its outline would pass for a fall to 0.
    other = np.append(np.asarray(other)[:-1], np.asarray(curve)[-1:])
    if not np.array_equal(curve, other):
        ax.fill_between(times, other, curve, step="post", label=BOXES, **_box_style(colour))
    return colour


def draw_band(
    ax: Axes,
    times: Any,
    lower: Any,
    upper: Any,
    colour: Any,
    *,
    steps: bool,
    name: str,
    opacity: float = BAND_OPACITY,
) -> Artist:
    """A plain tint. ``name`` is what the legend calls it if there are boxes too."""
    style = {"color": colour, "alpha": opacity, "linewidth": 0, "label": BAND + name}
    return ax.fill_between(times, lower, upper, step="post" if steps else None, **style)


def lower_limit_between(lower: np.ndarray, curve: np.ndarray, other: np.ndarray) -> np.ndarray:
    """A step curve's lower limit [T] over the stretch that follows each of its times.

    Survival may fall anywhere in a stretch, so the limit at its end holds throughout, unless
    the curve drops just there. ``curve`` has the masses at their upper ends and ``other`` at their
    lower ends.
    """
    drops_at_end = curve[1:] < other[:-1] - 1e-12
    return np.append(np.where(drops_at_end, lower[:-1], lower[1:]), lower[-1:])


def _curves_drawn(ax: Axes) -> int:
    return sum(not str(line.get_label()).startswith("_") for line in ax.lines)


def _box_style(colour: Any) -> dict[str, Any]:
    return {"facecolor": "none", "edgecolor": to_rgba(colour, 0.7), "hatch": HATCH, "lw": 0.6}


def _key(ax: Axes) -> list[Artist]:
    """Says which is which, where the axes hold both boxes and bands."""
    labels = [str(area.get_label()) for area in ax.collections]
    bands = sorted({label.removeprefix(BAND) for label in labels if label.startswith(BAND)})
    if BOXES not in labels or not bands:
        return []
    boxes = Patch(label="undetermined by the data", **_box_style("dimgrey"))
    return [boxes, Patch(label=", ".join(bands), color="dimgrey", alpha=0.25, linewidth=0)]
