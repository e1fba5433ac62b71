"""From true times to what a study sees of them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd


def bracket(time: np.ndarray, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The visits [k, n] on either side of each time; NaN is a missed visit."""
    return np.where(seen < time, seen, 0).max(0), np.where(seen >= time, seen, np.inf).min(0)


def frame_of(
    ends: Sequence[np.ndarray], covariates: dict[str, Any], time: np.ndarray, keep_time: bool
) -> pd.DataFrame:
    columns = {"left": ends[0], "right": ends[1], **covariates}
    if keep_time:
        columns["time"] = time
    return pd.DataFrame(columns)
