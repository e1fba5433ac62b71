"""The illness-death model: illness is seen at visits, and death when it happens."""

import math
from dataclasses import replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torchic.devices import cast_like
from torchic.errors import DataError, check_choice
from torchic.hosts import isolated
from torchic.inputs import Inputs, check_finite
from torchic.models.transitions import Probability, TransitionModel
from torchic.rows import Rows
from torchic.solvers.results import BatchFit
from torchic.solvers.transitions.courses import Courses
from torchic.solvers.transitions.illness_death import TRANSITIONS, IllnessDeathLikelihood
from torchic.tensors import as_vector, exact_type, has_values

STATES: dict[str, Probability] = {
    "healthy": Courses.event_free,
    "ill": Courses.ill,
    "dead": Courses.dead,
}


class IllnessDeath(TransitionModel):
    """Markov hazards for "illness", "death" and "death_after_illness", in that order.

    (left, right] holds the onset of the illness, ``exit`` is the exact end of follow-up, and
    ``death`` is 1 if that was a death. Someone last seen healthy may have fallen ill at any time up
    to the exit. The arguments are those of ``TransitionModel``.

    >>> head = IllnessDeath()
    >>> scores = torch.zeros(2, 3, requires_grad=True)
    >>> head([1, 2], [2, math.inf], exit=[3, 4], death=[0, 1], offset=scores).sum().backward()
    """

    noun: ClassVar = "transition"
    likelihood_class: ClassVar = IllnessDeathLikelihood

    def __init__(
        self,
        n_features: int = 0,
        dist: str = "weibull",
        n_strata: int = 1,
        *,
        knots: Any = None,
        widths: Any = None,
    ) -> None:
        super().__init__(TRANSITIONS, 2, n_features, dist, n_strata, knots, widths)

    def forward(  # type: ignore[override]
        self,
        left: Any,
        right: Any,
        x: Any = None,
        *,
        exit: Any,
        death: Any,
        offset: Any = None,
        strata: Any = None,
        entry: Any = None,
    ) -> Tensor:
        """The log-likelihood [n], given that each subject was healthy at ``entry``."""
        given = Inputs(left, right, x, None, offset, strata, entry, exit=exit, death=death)
        return self._forward_inputs(given)

    @isolated
    def fit(  # type: ignore[override]
        self,
        left: Any,
        right: Any,
        x: Any = None,
        *,
        exit: Any,
        death: Any,
        weights: Any = None,
        offset: Any = None,
        strata: Any = None,
        entry: Any = None,
    ) -> Self:
        """Estimate the parameters in place, in float64, on the data's device."""
        given = Inputs(left, right, x, weights, offset, strata, entry, exit=exit, death=death)
        return self._fit_inputs(given)

    @isolated
    def fit_batch(  # type: ignore[override]
        self,
        left: Any,
        right: Any,
        x: Any = None,
        *,
        exit: Any,
        death: Any,
        weights: Any,
        backend: str = "auto",
        offset: Any = None,
        strata: Any = None,
        entry: Any = None,
    ) -> BatchFit:
        """One fit for each row of ``weights`` [B, n], leaving this model as it is."""
        given = Inputs(left, right, x, None, offset, strata, entry, exit=exit, death=death)
        return self._fit_batch_inputs(given, weights, backend)

    def state_probability(
        self,
        state: str,
        times: Any,
        x: Any = None,
        *,
        offset: Any = None,
        strata: Any = None,
        conditional_after: Any = None,
    ) -> Tensor:
        """[n, T]: the probability of being "healthy", "ill" or "dead" at ``times``. They count
        from ``conditional_after``, when the subjects were healthy."""
        check_choice("state", state, STATES)
        return self._predict(STATES[state], times, x, offset, strata, conditional_after)

    def checked_rows(self, given: Inputs, dtype: torch.dtype | None = None) -> Rows:
        if given.exit is None or given.death is None:
            raise DataError("This model needs 'exit' and 'death'; so does its own fitter.")
        rows = super().checked_rows(replace(given, exit=None, death=None), dtype)
        names = rows.names
        exits = as_vector(given.exit, names.exit, len(rows)).detach()
        # In the narrower of the two types, an exit at the time of a bound is not before it.
        coarse = min(exact_type(exits), rows.precision, key=lambda kind: kind.itemsize)
        exits = cast_like(exits, rows.left)
        death = cast_like(as_vector(given.death, names.death, len(rows)).detach(), rows.left)
        check_finite(exits, names.exit, names)
        last_seen = rows.right.where(rows.right < math.inf, rows.left)
        if has_values(exits, death, last_seen, rows.weights):
            counts = rows.frequencies > 0
            mend = "Code a death as 1, and a subject who left alive as 0."
            names.refuse((death != 0) & (death != 1), f"{names.death!r} is not 0 or 1", mend)
            _check_exits(rows, exits.to(coarse), last_seen.to(coarse), counts, death > 0)
        return replace(rows, exit=exits.maximum(last_seen), death=death)


def _check_exits(
    rows: Rows, exits: Tensor, last_seen: Tensor, counts: Tensor, died: Tensor
) -> None:
    names = rows.names
    if rows.entry is None:
        problem = f"{names.exit!r} is not positive"
        names.refuse(counts & died & (exits <= 0), problem, "This model is for positive times.")
    else:
        entry = rows.entry.to(exits.dtype)
        is_over = (exits < entry) | (died & (exits == entry))
        problem = f"{names.entry!r} is not before {names.exit!r}"
        names.refuse(counts & is_over, problem, "A subject must enter before it dies or leaves.")
    problem = f"{names.exit!r} is before {names.left!r}, or before a finite {names.right!r},"
    mend = "Follow-up cannot end before a visit; the bounds are those of the illness."
    names.refuse(counts & (exits < last_seen), problem, mend)
