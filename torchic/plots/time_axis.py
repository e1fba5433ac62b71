"""Which times a plot shows, and at which it works out a smooth curve."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from torchic.rows import Rows

FAR_RATIO = 10  # a far end is more than this multiple of the next one
FAR_SHARE = 0.1  # and at most this share of the rows is known to lie out there
POINTS_PER_DECADE = 25
LARGEST_RISE = 0.005  # of a probability, between neighbouring points of a smooth curve
MAX_POINTS = 3000
MAX_BAND_TIMES = 200


@dataclass(frozen=True)
class Span:
    """The least and the greatest size of the nonzero times that may set an axis."""

    least: float = 0.0
    greatest: float = math.inf

    def holds(self, times: np.ndarray) -> np.ndarray:
        size = np.abs(times)
        return (size == 0) | ((size >= self.least) & (size <= self.greatest))


def span_of_rows(rows: Rows) -> Span:
    """The rows' ends, less far ones such as 1e9 written for "never" or 1e-9 for zero."""
    left = rows.left.numpy()
    right = rows.right.numpy()
    weights = rows.frequencies.numpy()
    sizes = _sizes(np.concatenate([left, right]))
    if len(sizes) == 0:
        return Span()
    nearest = np.abs(np.clip(0.0, left, right))
    farthest = np.maximum(np.abs(left), np.abs(right))
    few = max(FAR_SHARE * weights.sum(), weights.min())
    logs = np.log(sizes)

    high = [k for k in _far_gaps(logs) if weights[nearest > sizes[k]].sum() <= few]
    falling = sizes[::-1]
    low = [k for k in _far_gaps(-logs[::-1]) if weights[farthest < falling[k]].sum() <= few]
    greatest = sizes[min(high, default=-1)]
    least = falling[min(low, default=-1)]
    return Span(min(least, greatest), greatest)


def span_of_fit(rows: Rows | None, timeline: np.ndarray) -> Span:
    """A fit that was saved without its rows is judged by its timeline."""
    if rows is not None:
        return span_of_rows(rows)
    sizes = _sizes(timeline)
    if len(sizes) == 0:
        return Span()
    return Span(sizes[0], sizes[min(_far_gaps(np.log(sizes)), default=-1)])


def smooth_times(
    span: Span,
    last: float,
    probabilities: Callable[[np.ndarray], np.ndarray],
    first: float | None = None,
) -> np.ndarray:
    """Times from 0 to ``last``, between which curves are straight on a linear and on a log axis.

    On the real line they start from ``first``.

    ``probabilities`` gives the curves [n, T] at times [T]; steep stretches get more points.
    """
    times = _from_zero(span, last) if first is None else np.linspace(first, last, 150)
    curves = probabilities(times)
    for _ in range(14):
        steep = np.abs(np.diff(curves)).max(0, initial=0) > LARGEST_RISE
        if not steep.any() or len(times) + steep.sum() > MAX_POINTS:
            break
        after = np.flatnonzero(steep) + 1
        middles = (times[after - 1] + times[after]) / 2
        times = np.insert(times, after, middles)
        curves = np.insert(curves, after, probabilities(middles), axis=1)
    return times


def _from_zero(span: Span, last: float) -> np.ndarray:
    end = min(span.greatest, last)
    start = (span.least or end) / 1000
    decades = math.log10(last) - math.log10(start)
    geometric = np.geomspace(start, last, min(math.ceil(POINTS_PER_DECADE * decades), 1000))
    return np.union1d(np.linspace(0, end, 150), geometric)


def thinned(times: np.ndarray) -> np.ndarray:
    """As many as a band can show, the first and the last among them."""
    places = np.linspace(0, len(times) - 1, min(len(times), MAX_BAND_TIMES))
    return times[places.round().astype(int)]


def band_times(steps: np.ndarray, rows: Rows) -> np.ndarray:
    """A curve's ``steps`` and the rows' ends among them: limits widen where the curve is level."""
    ends = np.union1d(rows.left.numpy(), rows.right.numpy())
    return np.union1d(steps, thinned(ends[(ends > steps[0]) & (ends < steps[-1])]))


def _sizes(times: np.ndarray) -> np.ndarray:
    """The distinct finite, nonzero absolute values, rising."""
    return np.unique(np.abs(times[np.isfinite(times) & (times != 0)]))


def _far_gaps(logs: np.ndarray) -> list[int]:
    """The places in the rising ``logs`` after which a few values lie far from the rest.

    The gap must also be twice the usual one, or a series of dilutions would lose its last.
    """
    gaps = np.diff(logs)
    most_beyond = min(max(3, len(logs) // 20), len(logs) // 2)
    wide = np.flatnonzero(gaps > math.log(FAR_RATIO) + 1e-9)
    outer = wide[wide >= len(gaps) - most_beyond]
    return [k for k in outer if k == 0 or gaps[k] > 2 * np.median(gaps[:k]) + 1e-9]
