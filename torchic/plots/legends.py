"""What curves are called, and a legend that covers none of them."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.legend import Legend
from matplotlib.transforms import Bbox

MAX_ENTRIES = 20
LINE_LENGTH = 36
STYLE: dict[str, Any] = {"frameon": False, "fontsize": "small", "handlelength": 1.6}


def has_names(index: pd.Index) -> bool:
    """Whether an index is named or holds words, and so is more than the numbers of rows."""
    levels = [index.get_level_values(k) for k in range(index.nlevels)]
    numbers = ("integer", "floating", "mixed-integer-float", "empty")
    return any(level.name is not None or level.inferred_type not in numbers for level in levels)


def row_labels(index: pd.Index, covariates: dict[Any, pd.Series]) -> list[str]:
    """By the index if it has names; else by the covariates that differ, or by all if none does.

    >>> df = pd.DataFrame({"adult": [1, 0], "dose": [0.5, 0.5]})
    >>> row_labels(df.index, dict(df.items()))
    ['adult=1', 'adult=0']
    """
    if has_names(index) or not covariates:
        return [", ".join(map(str, key)) if isinstance(key, tuple) else str(key) for key in index]
    differing = {name: values for name, values in covariates.items() if values.nunique() > 1}
    settings = [
        [f"{name}={value}" for value in _short(values)]
        for name, values in (differing or covariates).items()
    ]
    return [_wrapped(row) for row in zip(*settings, strict=True)]


def add_legend(ax: Axes, key: Sequence[Artist] = (), title: str | None = None) -> None:
    """Of the labelled artists, then of ``key``: inside if there is room, else on the right."""
    handles = ax.get_legend_handles_labels()[0]
    if not 0 < len(handles) <= MAX_ENTRIES:
        return
    options = STYLE | {"handles": [*handles, *key], "title": title, "title_fontsize": "small"}
    ax.get_xlim()  # settles the limits, on which the test of room depends
    legend = ax.legend(loc="best", **options)
    inside = legend.get_window_extent()
    if ax.figure.figure.get_layout_engine() is not None:  # it may yet narrow the axes
        inside = inside.expanded(1.4, 1.1)
    if inside.width < ax.bbox.width and inside.height < ax.bbox.height and _is_empty(ax, inside):
        _on_change_of_scale(ax, legend, partial(add_legend, ax, key, title))
        return
    outside = ax.legend(loc="upper left", bbox_to_anchor=(1, 1), **options)
    _make_room(ax, outside.get_window_extent().x1 - ax.bbox.x1)


def _short(values: pd.Series) -> list[str]:
    """Fractions to four digits, or to as many as tell them apart."""
    if values.dtype.kind != "f":
        return [str(value) for value in values]
    for digits in range(4, 18):
        texts = [f"{value:.{digits if value % 1 else 15}g}" for value in values]
        if len(set(texts)) >= values.nunique():
            break
    return texts


def _wrapped(settings: Sequence[str]) -> str:
    lines = [settings[0]]
    for setting in settings[1:]:
        if len(lines[-1]) + len(setting) < LINE_LENGTH:
            lines[-1] += f", {setting}"
        else:
            lines.append(setting)
    return ",\n".join(lines)


def _on_change_of_scale(ax: Axes, legend: Legend, place_again: Callable[[], None]) -> None:
    """A log axis moves the curves, so the room must be found anew, if the legend is still ours."""
    scale = ax.get_xscale()

    def check(ax: Axes) -> None:
        if ax.get_xscale() != scale:
            ax.callbacks.disconnect(connection)
            if ax.get_legend() is legend and legend.get_visible():
                place_again()

    connection = ax.callbacks.connect("xlim_changed", check)


def _is_empty(ax: Axes, box: Bbox) -> bool:
    """Whether no line, point or area lies in ``box``, which is in pixels."""
    for line in ax.lines:
        path = line.get_transform().transform_path(line.get_path())
        joined = line.get_linestyle() != "None"
        if box.count_contains(path.vertices) or (joined and path.intersects_bbox(box, False)):
            return False
    for marks in ax.collections:
        if isinstance(marks, PathCollection):
            points = marks.get_offset_transform().transform(np.asarray(marks.get_offsets()))
            covered = box.count_contains(points) > 0
        else:
            paths = map(marks.get_transform().transform_path, marks.get_paths())
            covered = any(path.intersects_bbox(box) for path in paths)
        if covered:
            return False
    return True


def _make_room(ax: Axes, pixels: float) -> None:
    """Narrows the axes within their cell, as a colour bar does, unless a layout engine will."""
    cell = ax.get_subplotspec()
    figure = ax.figure.figure
    if cell is None or figure.get_layout_engine() is not None:
        return
    whole = cell.get_position(figure)
    width = max(whole.width - pixels / ax.figure.bbox.width, whole.width / 2)
    ax.set_position((whole.x0, whole.y0, width, whole.height))
    ax.set_in_layout(True)  # set_position opts out of a later tight_layout
