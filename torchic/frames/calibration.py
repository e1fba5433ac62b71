"""D-calibration (Haider et al. 2020), for intervals.

Under the true curve S(T) is uniform. A row shows only that it lies in (S(right), S(left)), where
it is uniform too.
"""

import math
from typing import Any

import numpy as np
import pandas as pd

from torchic.errors import check_count
from torchic.frames.loose import read_intervals
from torchic.frames.padding import loose_without_empty_rows
from torchic.rows import Rows
from torchic.tensors import as_vector

ROUNDING = 1e-6  # by which a curve in float32 may seem to rise


def calibration_table(
    left: Any, right: Any, survival_left: Any, survival_right: Any, bins: int, weights: Any
) -> pd.DataFrame:
    """For each bin of S, from 0 up: its ``share`` of the rows, with a standard ``error``."""
    check_count("bins", bins, 1)
    left, right, survival_left, survival_right, weights = loose_without_empty_rows(
        left=left,
        right=right,
        survival_left=survival_left,
        survival_right=survival_right,
        weights=weights,
    )
    rows = read_intervals(left, right, weights)
    low, high = _ranges(rows, survival_left, survival_right)
    frequencies = rows.frequencies.numpy()
    edges = np.linspace(0, 1, bins + 1)
    has_width = high > low
    width = np.where(has_width, high - low, 1.0)

    table = []
    below = np.zeros(len(rows))  # each row's part under the bin's lower edge
    for edge in edges[1:]:
        reached = np.where(has_width, ((edge - low) / width).clip(0, 1), high <= edge)
        share = np.average(reached - below, weights=frequencies)
        variance = np.average((reached - below - 1 / bins) ** 2, weights=frequencies)
        table.append({"share": share, "error": math.sqrt(variance / frequencies.sum())})
        below = reached
    return pd.DataFrame(table, pd.IntervalIndex.from_breaks(edges.round(12), name="survival"))


def _ranges(rows: Rows, survival_left: Any, survival_right: Any) -> tuple[np.ndarray, np.ndarray]:
    """S(right) and S(left). A censored end needs no value: the cured lie beyond all times."""
    names = rows.names
    left = rows.left.numpy()
    right = rows.right.numpy()
    high = as_vector(survival_left, "survival_left", len(rows)).detach().cpu().double().numpy()
    low = as_vector(survival_right, "survival_right", len(rows)).detach().cpu().double().numpy()
    high = np.where((left == -math.inf) | ((left == 0) & np.isnan(high)), 1.0, high)
    low = np.where(right == math.inf, 0.0, low)
    for name, values in (("survival_left", high), ("survival_right", low)):
        is_probability = (values >= 0) & (values <= 1)
        mend = "Give each row's own survival at that end, not its log."
        names.refuse(~is_probability, f"{name!r} is missing, or not between 0 and 1,", mend)
    mend = "Survival cannot rise; check the order of the two."
    names.refuse(low > high + ROUNDING, "'survival_right' is above 'survival_left'", mend)
    return np.minimum(low, high), high
