"""A column of causes. A label is ignored on a right-censored row; a missing one is unknown."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchic import limits
from torchic.errors import DataError, StatisticalWarning, listing, warn
from torchic.frames import columns, text
from torchic.models.causes import Label
from torchic.solvers.incidence.support import UNKNOWN

MOST_SPELLINGS = 10  # of a label, on average


def learn_causes(values: pd.Series, right: Tensor, name: Hashable) -> tuple[Label, ...]:
    """The labels that events have, in a categorical's own order, or else sorted."""
    is_known = _is_known(values, right, name)
    if not is_known.any():
        raise DataError(
            f"No event has a cause in {name!r}: it is missing on every row with a finite upper "
            "bound. For a single kind of event, use TurnbullFitter or ParametricFitter."
        )
    labels = columns.levels(values[is_known], name).categories.tolist()
    limits.check_causes(len(labels))
    declared = values.cat.categories if isinstance(values.dtype, pd.CategoricalDtype) else []
    if unused := [label for label in declared if not (values == label).any()]:
        message = f"No event has the cause {listing(unused)} of {name!r}, so it is left out."
        warn(message, StatisticalWarning)
    # A column of whole numbers turns into floats once one is missing.
    return tuple(int(v) if isinstance(v, float) and v.is_integer() else v for v in labels)


def cause_codes(
    values: pd.Series, right: Tensor, name: Hashable, causes: Sequence[Label]
) -> Tensor:
    """[n], as floats: each row's place among the ``causes``, or -1."""
    if not causes:
        raise DataError("This fitter cannot honour cause_col; CompetingRisksFitter can.")
    is_known = _is_known(values, right, name)
    codes = np.full(len(values), float(UNKNOWN))
    if is_known.any():
        codes[is_known] = columns.codes_among(values[is_known], name, list(causes))
    return torch.from_numpy(codes)


def _is_known(values: pd.Series, right: Tensor, name: Hashable) -> np.ndarray:
    if len(values) != len(right):
        raise DataError(f"{name!r} has {len(values)} values for {len(right)} rows.")
    codes, distinct = columns.factorize(values, name)
    is_declared = isinstance(values.dtype, pd.CategoricalDtype)
    has_event = np.isfinite(right.numpy())
    n_distinct = len(pd.unique(codes[has_event]))
    if n_distinct > limits.CAUSES * MOST_SPELLINGS:  # before the slow reading of each label
        limits.check_causes(n_distinct)
    is_label = [is_declared or not text.is_blank(value) for value in distinct]
    return np.array([*is_label, False])[codes] & has_event
