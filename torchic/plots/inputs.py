"""The rows and groups that a model check works on."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from torchic.errors import DataError
from torchic.frames import columns
from torchic.frames.curve_limits import survival_limits
from torchic.frames.design import MAIN
from torchic.frames.outcomes import weighted_rows
from torchic.frames.reading import Table
from torchic.frames.record import Fit, regression_record
from torchic.models import SemiParametric
from torchic.models.semiparametric import StepModel
from torchic.models.transitions import TransitionModel
from torchic.rows import Rows, Subjects
from torchic.windows import refuse_uncertain_origins

MAX_GROUPS = 20


class Limits(NamedTuple):
    """Each has shape [n, T]."""

    lower: np.ndarray
    upper: np.ndarray


def checked_fit(fitter: Any, df: Any, nonparametric: bool = True) -> tuple[Fit, Rows]:
    """A regression's record, and the rows with weight: those of ``df``, or else its own.

    ``nonparametric`` says that they are to get a step baseline.
    """
    fit = regression_record(fitter, "A model check")
    if isinstance(fit.model, TransitionModel):
        raise DataError(f"This check is not built for {type(fitter).__name__}.")
    rows = weighted_rows(fit, df, with_groups=True)
    if nonparametric and rows.entry is not None:
        raise DataError(
            "This check compares curves from time 0, so it cannot honour 'entry' or episodes. "
            "residual_plot and proportional_hazard_plot can."
        )
    if nonparametric and rows.truncation is not None:
        raise DataError(
            "This check compares with a step baseline, which cannot honour truncation_col. "
            "residual_plot and baseline_ranking can."
        )
    if nonparametric:
        refuse_uncertain_origins(rows, "This check compares with a step baseline, which")
    if nonparametric and fit.model.has_frailty:
        raise DataError(
            "This check compares with a step baseline, which cannot honour a frailty. "
            "frailty_plot, residual_plot and baseline_ranking can."
        )
    return fit, rows


def main_columns(fit: Fit) -> range:
    """Those of eta, the one predictor that a step baseline can have."""
    return range(fit.model.n_features)[fit.schema.design.places.get(MAIN, slice(None))]


def closed_side(fit: Fit) -> str:
    """For a step baseline that a check fits beside the model."""
    return fit.model.closed if isinstance(fit.model, StepModel) else "right"


def step_limits(
    fit: Fit, model: SemiParametric, rows: Rows, subjects: Subjects, times: np.ndarray
) -> Limits:
    """Those of ``predict_survival_interval``, for a check's own ``model``, fitted to ``rows``.

    They have the level of the limits of ``fit``, and are robust if it is.
    """
    assert model.covariance is not None
    own = Fit(model, fit.schema, rows, model.covariance, fit.alpha, fit.robust)
    lower, upper = survival_limits(own, subjects, torch.tensor(times))
    return Limits(lower.numpy(), upper.numpy())


def groups_of(fit: Fit, df: Any, names: list[Any], n_groups: int) -> tuple[np.ndarray, list[str]]:
    """Codes and labels: by level, or by quantile for a number with over ``n_groups`` values."""
    table = Table.with_weight(df, fit.schema)
    parts = [_levels(table, name, n_groups) for name in names]
    crossed = np.stack([part.codes for part in parts], 1)
    keys, codes = np.unique(crossed, axis=0, return_inverse=True)
    if len(keys) > MAX_GROUPS:
        raise DataError(
            f"{names} make {len(keys)} groups, and a plot can show {MAX_GROUPS}; pool them."
        )
    labels = [
        ", ".join(f"{n}={p.categories[k]}" for n, p, k in zip(names, parts, key, strict=True))
        for key in keys
    ]
    return codes.reshape(-1), labels


def _levels(table: Table, name: Any, n_groups: int) -> pd.Categorical:
    values = columns.column(table.df, name)
    if columns.is_numeric(values, name) and values.nunique() > n_groups:
        numbers = columns.numbers(values, name)
        repeated = columns.copies(table.weights())
        counted = numbers if repeated is None else numbers[repeated]
        cuts = np.nanquantile(counted, np.arange(1, n_groups) / n_groups)
        # With many ties at the top, the last cut falls just under them.
        cuts = np.unique(cuts.clip(max=numbers[numbers < np.nanmax(numbers)].max()))
        values = pd.Series(pd.cut(numbers, [-np.inf, *cuts, np.inf], precision=2), table.df.index)
    return columns.levels(values, name)


def stratum_code(fit: Fit, stratum: Any) -> int:
    """Of the stratum with that level or tuple of levels; by default the first."""
    labels = fit.schema.strata.labels
    if stratum is not None and stratum not in labels:
        raise DataError(f"The fit has no stratum {stratum!r}; it has {labels[:MAX_GROUPS]}.")
    return 0 if stratum is None else labels.index(stratum)
