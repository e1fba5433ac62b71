"""The kernel of the flexible parametric fits: csrc/flexible/likelihood.h."""

from typing import NamedTuple

from torch import Tensor

from torchic.kernels.native import dense, kernels
from torchic.kernels.parametric import LINK_CODES
from torchic.rows import Subjects


class NativeForm(NamedTuple):
    """A spline, or without knots a level that is straight in log time."""

    link: str
    own_link: str  # "ph" if the level is a log cumulative hazard, and "po" if it is a log odds
    n_ancillary: int
    n_cure: int | None
    knots: Tensor | None = None  # [K], as log times
    cubics: Tensor | None = None  # [4, K, K + 1], as `NaturalSpline` holds them


def expand_flexible(
    form: NativeForm,
    kind_code: int,
    log_times: Tensor,
    subjects: Subjects,
    centre: Tensor,
    weights: Tensor,
    points: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """The log-likelihood [B], gradient [B, P] and Hessian [B, P, P] of m rows of one kind.

    ``log_times`` [2, m] holds their first finite ends, and the upper ends of intervals. The twin
    is a solver, and so lies above this layer.
    """
    return kernels.expand_flexible(
        kind_code,
        dense(log_times),
        dense(subjects.x),
        dense(centre),
        dense(subjects.offset),
        dense(weights),
        LINK_CODES[form.link],
        LINK_CODES[form.own_link],
        form.n_ancillary,
        -1 if form.n_cure is None else form.n_cure,
        dense(form.knots),
        dense(form.cubics),
        dense(points),
    )
