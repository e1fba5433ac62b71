"""Numbers at risk under a plot of several curves."""

from collections.abc import Sequence
from typing import Any, Literal

from matplotlib.axes import Axes

from torchic.hosts import isolated
from torchic.plots import drawing
from torchic.plots.at_risk import draw_at_risk_counts


@isolated
def add_at_risk_counts(
    *fitters: Any,
    labels: Sequence[object] | Literal[False] | None = None,
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """As lifelines' function of this name, whose options it takes, but expected counts are rounded
    to the nearest whole number and not down."""
    ax = drawing.axes(ax)
    if labels is False:
        labels = [""] * len(fitters)
    names = [fitter.label for fitter in fitters] if labels is None else labels
    tables = [fitter.event_table for fitter in fitters]
    draw_at_risk_counts(ax, tables, [drawing.text(name) for name in names], **options)
    return ax
