"""Tensors as lifelines' frames."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchic.errors import DataError
from torchic.frames import columns
from torchic.frames.containers import as_series
from torchic.models import SurvivalModel
from torchic.paths import Episodes


def as_times(times: Any) -> np.ndarray:
    values = columns.numbers(as_series(times, "times"), "times")
    if np.isnan(values).any():
        raise DataError("'times' holds a missing value.")
    return values


def survived_times(conditional_after: Any, n: int) -> Tensor:
    """[n], from one time or from one for each subject."""
    name = "conditional_after"
    values = columns.numbers(as_series(conditional_after, name), name)
    if len(values) not in (1, n):
        raise DataError(f"{name!r} has {len(values)} times for {n} subject(s); give 1 or {n}.")
    if not np.isfinite(values).all():
        raise DataError(f"{name!r} holds a missing or infinite value.")
    return torch.from_numpy(values).expand(n).contiguous()


def curve_frame(values: Tensor, times: np.ndarray, subjects: Any) -> pd.DataFrame:
    """[n, T] as times by subjects."""
    return pd.DataFrame(values.detach().cpu().double().numpy().T, index=times, columns=subjects)


def survival_frame(
    model: SurvivalModel,
    times: Any,
    x: Any = None,
    *,
    offset: Any = None,
    index: Any = None,
    strata: Any = None,
    within: str = "upper",
    episodes: Episodes | None = None,
) -> pd.DataFrame:
    """Any model's survival curves, with times down the rows and a column for each subject.

    ``index`` labels the subjects.
    """
    grid = as_times(times)
    # Only what is given is passed on, so that a registered model need not take the rest.
    given = {"offset": offset, "strata": strata, "episodes": episodes}
    given["within"] = None if within == "upper" else within
    with torch.no_grad():
        options = {name: value for name, value in given.items() if value is not None}
        curves = model.log_survival(torch.from_numpy(grid), x, **options).exp()
    if index is not None and len(index) != len(curves):
        raise DataError(f"'index' has {len(index)} labels for {len(curves)} subjects.")
    return curve_frame(curves, grid, index)
