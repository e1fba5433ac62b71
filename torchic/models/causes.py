"""The causes of events, as the models take them: codes from 0, and -1 or NaN for none."""

import math
from collections.abc import Collection
from dataclasses import replace
from typing import Any

from torchic import limits
from torchic.devices import cast_like
from torchic.errors import DataError, check_count, listing
from torchic.rows import Rows
from torchic.solvers.incidence.support import UNKNOWN
from torchic.tensors import as_vector, has_values

Label = str | int | float | bool


def cause_labels(causes: Any) -> list[Label]:
    """From the argument ``causes``: their number, or their labels in the order of their codes."""
    if isinstance(causes, str) or not isinstance(causes, Collection):
        check_count("causes", causes, 1)
        limits.check_causes(int(causes))
        causes = range(int(causes))
    limits.check_causes(len(causes))
    causes = causes.tolist() if hasattr(causes, "tolist") else causes
    labels = [label if type(label) in (str, int, float, bool) else str(label) for label in causes]
    if not labels or len(set(map(str, labels))) < len(labels):
        raise ValueError(f"causes must be one or more different labels; got {listing(labels)}.")
    return labels


def with_causes(rows: Rows, cause: Any, n_causes: int) -> Rows:
    """With checked codes. That of a right-censored row is ignored."""
    if cause is None:
        raise DataError("This model needs each event's 'cause'; so does its own fitter.")
    codes = cast_like(as_vector(cause, "cause", len(rows)).detach(), rows.left)
    codes = codes.where(~codes.isnan() & (rows.right < math.inf), UNKNOWN)
    if has_values(codes):
        mend = "Pool the rare causes, merge equal rows into weights, or fit a sample."
        limits.check("cells (rows times causes)", len(rows) * n_causes, limits.CAUSE_CELLS, mend)
        bad = (codes != codes.round()) | (codes < UNKNOWN) | (codes >= n_causes)
        problem = f"'cause' is not an integer code from 0 to {n_causes - 1}"
        rows.names.refuse(bad, problem, "An unknown cause is -1 or NaN.")
    return replace(rows, cause=codes)
