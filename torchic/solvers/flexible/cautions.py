"""What should not be trusted in a flexible fit that has converged, each in words."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from torch import Tensor

from torchic.distributions import Cured, Lifetime, LogLogistic
from torchic.errors import DataError, listing
from torchic.rows import Rows
from torchic.solvers.flexible.families import Knotted, Pieces, Splines
from torchic.solvers.flexible.form import Form
from torchic.solvers.parametric.problem import ParametricProblem

_Z = 1.96
# A cure share rests on the family's tail if more of the uncured than this outlast all follow-up.
MOST_UNSEEN = 0.05
# A spline has levelled off if its last slope, over all its knots, would raise it by less than this.
LEVEL = 1e-5
SAMPLE = 2000  # subjects, for the mean of their curves


@dataclass(frozen=True)
class Result:
    """A fit of ``form`` to ``rows``."""

    form: Form
    rows: Rows
    estimate: Tensor  # [P]
    errors: Tensor  # [P]
    is_infinite: Tensor  # [P]
    log_likelihood: float

    def of(self, name: str, values: Tensor) -> list[float]:
        """Those of ``values`` [P] that belong to a name; none if it is fixed."""
        layout = self.form.layout
        return layout.part(values, name).tolist() if name in layout.places else []

    def where(self, stratum: int) -> str:
        return f" in the stratum {self.rows.names.stratum(stratum)!r}" * (self.form.n_strata > 1)


def too_few_knots(family: Knotted, asked: int) -> Iterator[str]:
    placed = len(family.knots) - family.outer_knots
    if placed < asked:
        kind = "inner knots" if family.outer_knots else "knots"
        yield (
            f"The data cannot carry {asked} {kind}: they show too few distinct times of events. "
            f"The {family.label} has {placed}; ask for knots={placed}, or give the knots as times."
        )


def empty_pieces(fit: Result) -> Iterator[str]:
    family = fit.form.family
    if not isinstance(family, Pieces):
        return
    for j, name in enumerate(family.names):
        for stratum, is_infinite in enumerate(fit.of(name, fit.is_infinite)):
            if not is_infinite:
                continue
            start = (0.0, *family.knots)[j]
            rows = fit.rows.select(fit.rows.subjects.stratum_codes == stratum)
            if ((rows.right > start) & rows.right.isfinite()).any() and rows.left.max() <= start:
                state = "no one who is known to survive into it, so its hazard has no estimate"
            elif rows.left.max() <= start:
                state = "no events and no one at risk, so its hazard has no estimate"
            else:
                state = "no events of its own, so its hazard is 0 at the maximum"
            yield (
                f"The piece {family.piece(j)}{fit.where(stratum)} has {state}. Do not use {name!r} "
                "or the curve's limits in that piece; leave out one of its knots."
            )


def level_tail(fit: Result) -> Iterator[str]:
    family = fit.form.family
    if not isinstance(family, Splines) or fit.form.n_ancillary or fit.form.fixed:
        return
    spline = family.spline(fit.estimate)
    levels = fit.estimate.new_tensor([fit.of(name, fit.estimate) for name in family.names]).T
    rises = spline.value(levels, spline.knots[-1:], 1) * spline.knots.diff().sum()
    for stratum in (rises < LEVEL).nonzero()[:, 0].tolist():
        yield (
            f"The spline{fit.where(stratum)} would decrease at its last knot, {family.knots[-1]:g},"
            " and is held level from there on. The fit says nothing of later times, nor of a mean. "
            "If some never have the event, use cure='1'."
        )


def doubtful_cure(fit: Result, subjects: Lifetime) -> Iterator[str]:
    """``subjects`` holds the distributions [m, 1] of ``sample_of`` the rows."""
    if not isinstance(subjects, Cured) or "logit_cure" in fit.form.fixed:
        return
    if any(fit.of("logit_cure", fit.is_infinite)):
        yield (
            "The cure share is 0 at the maximum, so this is the fit without a cure, and neither "
            "'logit_cure' nor any coefficient of the cure has an estimate. Leave out cure=."
        )
        return
    if any(is_infinite := fit.of("cure", fit.is_infinite)):
        columns = zip(fit.form.layout.places["cure"], is_infinite, strict=True)
        names = [fit.rows.names.column(j) for j, is_lost in columns if is_lost]
        yield f"The cure share is 0 or 1 in some groups, so {listing(names)} has no estimate."
    if (reason := _like_a_long_tail(fit, subjects)) is not None:
        yield (
            f"Follow-up is too short to tell the cure share from a long tail: {reason}. The share "
            "rests on the family's shape and not on the data, so do not use it or its limits."
        )


def sample_of(rows: Rows) -> Rows:
    """Evenly spaced in time, so that it does not depend on the rows' order."""
    if len(rows) < 2 * SAMPLE:
        return rows
    return rows.select(rows.left.argsort()[:: len(rows) // SAMPLE])


def _like_a_long_tail(fit: Result, subjects: Cured) -> str | None:
    rows = fit.rows
    last_seen = rows.left.max()
    at_risk = sample_of(rows).frequencies * (1 - subjects.share[:, 0])
    unseen = float(at_risk @ subjects.base.log_survival(last_seen)[:, 0].exp() / at_risk.sum())
    if unseen > MOST_UNSEEN:
        return (
            f"{unseen:.0%} of the uncured have their event after its end, at {float(last_seen):g}"
        )

    (logit,) = fit.of("logit_cure", fit.estimate)
    (error,) = fit.of("logit_cure", fit.errors)
    if _Z * error > 1 + math.exp(min(logit, 100)):  # pi < z se(pi)
        return "its limits reach down to 0"
    if _long_tailed_log_likelihood(fit) > fit.log_likelihood - _Z**2 / 2:
        return "a log-logistic baseline without a cure fits about as well"
    return None


def _long_tailed_log_likelihood(fit: Result) -> float:
    """Minus infinity where there is no such fit to compare with."""
    form = fit.form
    rows = fit.rows
    if form.family.on_real_line or rows.truncation is not None or rows.subjects.paths is not None:
        return -math.inf
    try:
        rows = rows.with_columns(range(form.n_eta))
        problem = ParametricProblem(rows, form.n_strata, LogLogistic, form.link)
    except DataError:
        return -math.inf
    return float(problem.attempt(None, None, "auto").outcome.log_likelihood)
