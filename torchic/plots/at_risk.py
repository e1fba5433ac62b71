"""lifelines' table of counts under a plot, for counts that are expected and so fractional."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
from lifelines.plotting import add_at_risk_counts
from matplotlib.axes import Axes

from torchic.frames.event_table import rounded_event_table


@dataclass(frozen=True)
class _Counts:
    """What lifelines reads of a fitter."""

    event_table: pd.DataFrame


def draw_at_risk_counts(
    ax: Axes, tables: Sequence[pd.DataFrame], labels: Sequence[str], **options: Any
) -> None:
    """lifelines would cut off the fractions, so they are rounded first."""
    figure = ax.figure.figure
    counts = [_Counts(rounded_event_table(table)) for table in tables]
    options = {"ypos": -0.75} | options  # inches below the axis, clear of its name
    add_at_risk_counts(*counts, labels=labels, ax=ax, fig=figure, **options)
    _follow(ax, figure.axes[-1])
    figure.sca(ax)
    if figure.get_layout_engine() is None and all(a.get_subplotspec() for a in figure.axes):
        figure.set_layout_engine("tight")  # or the table would lie below the figure's edge


def _follow(ax: Axes, table: Axes) -> None:
    """Keeps each column of the table under its time, whatever the scale and limits of ``ax``."""
    texts = [label.get_text() for label in table.get_xticklabels()]
    columns = dict(zip(table.get_xticks(), texts, strict=True))

    def align(ax: Axes) -> None:
        limits = ax.get_xlim()
        times = [time for time in columns if min(limits) <= time <= max(limits)]
        table.set_xscale(ax.get_xscale())
        table.set_xticks([], minor=True)
        table.set_xticks(times, [columns[time] for time in times], ha="right")
        table.set_xlim(limits)

    align(ax)
    ax.callbacks.connect("xlim_changed", align)
