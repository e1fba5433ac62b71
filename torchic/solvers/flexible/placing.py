"""Fits whose knots the data place. Where they cannot carry as many as asked, there are fewer."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace

from torch import Tensor
from torch.nn.functional import pad

from torchic import progress
from torchic.errors import DataError
from torchic.rows import Rows
from torchic.solvers.flexible.choice import likelihood_for
from torchic.solvers.flexible.families import Knotted, Splines
from torchic.solvers.flexible.form import Form
from torchic.solvers.flexible.knots import Support
from torchic.solvers.flexible.problem import Fitted, FlexibleProblem, LikelihoodOf
from torchic.solvers.parametric.checks import check_identifiable
from torchic.solvers.smooth.problem import SmoothBatchFit


@dataclass(frozen=True)
class KnottedBatchFit(SmoothBatchFit):
    """B fits, each with its own ``knots`` [B, K]. Those with fewer have NaN in the last places,
    there and in ``baseline``."""

    knots: Tensor


def with_knots_placed(
    rows: Rows,
    form: Form,
    count: int,
    backend: str = "auto",
    likelihood_of: LikelihoodOf = likelihood_for,
) -> FlexibleProblem:
    """The problem with the most knots, up to ``count``, that has a maximum.

    One that fails with no knot to spare, or whose nested rigid family fails too, is left to fail.
    """
    check_identifiable(rows, form.n_strata, 1)
    family = form.family
    assert isinstance(family, Knotted)
    support = Support.of(rows, form.link)
    known: list[Fitted] = []
    with progress.fitting():
        while True:
            knots = (
                support.spline_knots(count) if isinstance(family, Splines) else support.cuts(count)
            )
            if len(knots) < len(family.knots) and set(form.fixed) & set(family.names):
                raise DataError(
                    f"These rows cannot carry the {family.label}'s knots, and with fewer the names "
                    "in fixed would mean something else. Give the knots as times."
                )
            problem = FlexibleProblem(rows, form.with_knots(knots), likelihood_of, known)
            count = len(knots) - family.outer_knots - 1
            if count < 0 or problem.solve(None, None, backend).converged:
                return problem
            if not all(fit.converged for fit in known if not isinstance(fit.form.family, Knotted)):
                return problem


def each_alone(
    problem_of: Callable[[Rows], FlexibleProblem], rows: Rows, weights: Tensor, backend: str
) -> Iterator[tuple[FlexibleProblem, SmoothBatchFit]]:
    """A problem of its own for each row of ``weights`` [B, n], and its fit."""
    pooled = problem_of(replace(rows, weights=weights.mean(0)).with_weight())
    for own_weights in progress.track(weights.unbind(), "Refits", unit="fits"):
        try:
            problem = problem_of(replace(rows, weights=own_weights).with_weight().for_fit())
            solution = problem.solve(None, None, backend)
        except DataError:  # too few rows have weight
            problem = pooled
            solution = pooled.solve(None, None, backend).rejected()
        yield problem, problem.batch(solution)


def fit_each(rows: Rows, form: Form, count: int, weights: Tensor, backend: str) -> KnottedBatchFit:
    """The fit that each row of ``weights`` [B, n] would have alone."""
    assert isinstance(form.family, Knotted)
    n_knots = count + form.family.outer_knots
    width = len(form.with_knots(tuple(range(1, n_knots + 1))).layout.baseline)
    batches = []
    for problem, batch in each_alone(
        lambda own: with_knots_placed(own, form, count, backend), rows, weights, backend
    ):
        parts = {field.name: getattr(batch, field.name) for field in fields(batch)}
        assert isinstance(problem.form.family, Knotted)
        knots = _padded(weights.new_tensor([problem.form.family.knots]), n_knots)
        batches.append(
            KnottedBatchFit(**parts | {"baseline": _padded(batch.baseline, width)}, knots=knots)
        )
    return KnottedBatchFit.concatenate(batches)


def _padded(values: Tensor, size: int) -> Tensor:
    return pad(values, (0, size - values.shape[-1]), value=math.nan)
