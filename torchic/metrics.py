"""Scores of predictions against interval-censored outcomes."""

import math
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.integrate import trapezoid

from torchic.errors import DataError
from torchic.frames.calibration import calibration_table
from torchic.frames.curves import as_times
from torchic.frames.loose import read_intervals
from torchic.frames.padding import loose_without_empty_rows
from torchic.hosts import isolated
from torchic.inference.concordance import concordance
from torchic.models import NPMLE
from torchic.rows import Rows
from torchic.tensors import as_tensor, as_vector, exact_type

__all__ = ["brier_score", "calibration", "concordance_index", "integrated_brier_score"]


@isolated
def concordance_index(
    left: Any, right: Any, predicted_scores: Any, *, weights: Any = None
) -> float:
    """Harrell's C over the pairs whose order is certain, in O(n log n).

    As in lifelines, **a higher score predicts a later event**, so negate a log hazard ratio. Tied
    scores count a half. On right-censored data this equals ``lifelines.utils.concordance_index``.

    >>> concordance_index([0, 1, 2], [1, 2, float("inf")], [0.1, 0.7, 0.4])
    0.6666666666666666
    """
    left, right, predicted_scores, weights = loose_without_empty_rows(
        left=left, right=right, predicted_scores=predicted_scores, weights=weights
    )
    rows = read_intervals(left, right, weights)
    scores = as_vector(predicted_scores, "predicted_scores", len(rows))
    mend = "Fill in or drop those rows."
    rows.names.refuse(scores.isnan(), "'predicted_scores' is missing", mend)
    return concordance(rows, scores)


@isolated
def brier_score(
    left: Any,
    right: Any,
    survival: Any,
    times: Any = None,
    *,
    reference: Any = None,
    weights: Any = None,
) -> pd.Series:
    """At each time t, the mean of (1[T > t] - S(t))^2; lower is better.

    ``survival`` is a survival frame (times by subjects), or an array [n, len(times)]. Where t lies
    inside a row's interval, the squared error is averaged over P(T > t | left < T <= right), the
    probability that ``sbrier_IC`` of R's ICcforest imputes. That probability comes from the rows'
    own NPMLE, so that all models face the same outcomes; or from the survival frame ``reference``,
    whose times should span the finite ends. The score is unbiased when those curves are the truth.
    """
    left, right, weights = loose_without_empty_rows(left=left, right=right, weights=weights)
    rows = read_intervals(left, right, weights)
    grid, predicted = _read_curves(survival, times, len(rows))
    lower = rows.left.numpy()[:, None]
    upper = rows.right.numpy()[:, None]
    # A time that rounds to a float32 end is that end.
    at = torch.from_numpy(grid).to(exact_type(left, right)).double().numpy()
    at_lower, at_upper, now = _reference_survival(rows, at, reference)
    with np.errstate(invalid="ignore", divide="ignore"):
        inside = np.nan_to_num((now - at_upper) / (at_lower - at_upper), nan=0.5).clip(0, 1)
    alive = np.where(at >= upper, 0.0, np.where(at <= lower, 1.0, inside))
    errors = alive * (1 - predicted) ** 2 + (1 - alive) * predicted**2
    return pd.Series(np.average(errors, 0, rows.frequencies.numpy()), grid, name="brier_score")


def integrated_brier_score(
    left: Any,
    right: Any,
    survival: Any,
    times: Any = None,
    *,
    reference: Any = None,
    weights: Any = None,
) -> float:
    """The mean of ``brier_score`` over the span of the times, by the trapezoid rule."""
    scores = brier_score(left, right, survival, times, reference=reference, weights=weights)
    scores = scores.sort_index()
    span = scores.index[-1] - scores.index[0] if len(scores) else 0
    if not 0 < span < math.inf:
        raise DataError("The integral needs at least two different, finite times.")
    return float(trapezoid(scores.to_numpy(), scores.index) / span)


@isolated
def calibration(
    left: Any,
    right: Any,
    survival_left: Any,
    survival_right: Any,
    bins: int = 10,
    *,
    weights: Any = None,
) -> pd.Series:
    """The share of the rows in each bin of survival, from 0 up; 1 / ``bins`` when calibrated.

    Each row spreads its unit evenly over (S(right), S(left)), its own curve's values at its ends.
    A right-censored row spreads down to 0, and an exact one falls in one bin.

    >>> calibration([0, 1], [1, float("inf")], [1.0, 0.5], [0.5, 0.0], bins=2).tolist()
    [0.5, 0.5]
    """
    table = calibration_table(left, right, survival_left, survival_right, bins, weights)
    return table["share"].rename("calibration")


def _read_curves(survival: Any, times: Any, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Times [T] and probabilities [n, T]."""
    if isinstance(survival, pd.DataFrame):
        if times is not None and not np.isin(as_times(times), survival.index).all():
            raise DataError("The survival frame lacks some of 'times'; predict at those times.")
        frame = survival if times is None else survival.loc[as_times(times)]
        grid = as_times(frame.index)
        values = frame.to_numpy(np.float64).T
    elif times is None:
        raise DataError("An array of survival probabilities needs its 'times'.")
    else:
        grid = as_times(times)
        values = as_tensor(survival, "survival").detach().cpu().double().numpy()
        values = values[:, None] if values.ndim == 1 else values
    if values.shape != (n, len(grid)):
        raise DataError(f"Expected {n} subjects at {len(grid)} times; got {list(values.shape)}.")
    if not ((values >= 0) & (values <= 1)).all():
        raise DataError("Survival probabilities must lie between 0 and 1.")
    return grid, values


def _reference_survival(rows: Rows, grid: np.ndarray, reference: Any) -> list[np.ndarray]:
    """At each row's two ends, and at the grid."""
    points = [rows.left.numpy()[:, None], rows.right.numpy()[:, None], grid[None]]
    if reference is None:
        model = NPMLE().fit(rows.left, rows.right, weights=rows.weights)
        return [
            model.log_survival(at.ravel(), within="linear").exp().numpy().reshape(at.shape)
            for at in points
        ]
    if not isinstance(reference, pd.DataFrame):
        raise DataError("'reference' must be a survival frame, times by subjects.")
    knots, values = _read_curves(reference.sort_index(), None, len(rows))
    if knots[0] > 0:
        knots = np.r_[0.0, knots]
        values = np.c_[np.ones(len(rows)), values]

    def interpolate(at: np.ndarray) -> np.ndarray:
        place = np.interp(at, knots, np.arange(len(knots)))
        place = np.broadcast_to(place, (len(rows), at.shape[1]))
        below = np.take_along_axis(values, np.floor(place).astype(int), 1)
        above = np.take_along_axis(values, np.ceil(place).astype(int), 1)
        return np.where(at == np.inf, 0.0, below + place % 1 * (above - below))

    return [interpolate(at) for at in points]
