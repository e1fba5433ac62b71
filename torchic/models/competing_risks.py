"""A proportional hazard for each cause of an event."""

from dataclasses import replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torchic import limits
from torchic.errors import DataError, listing
from torchic.hosts import isolated
from torchic.inputs import Inputs
from torchic.models.causes import cause_labels, with_causes
from torchic.models.transitions import Probability, TransitionModel
from torchic.rows import Rows
from torchic.solvers.results import BatchFit
from torchic.solvers.transitions.competing import CompetingLikelihood


class CompetingRisks(TransitionModel):
    """``causes`` is their number, or their labels. A row's ``cause`` is a code from 0, and -1 or
    NaN where it is unknown. The other arguments are those of ``TransitionModel``.

    As the head of a network, it takes a score for each cause:

    >>> head = CompetingRisks(causes=2)
    >>> scores = torch.zeros(3, 2, requires_grad=True)
    >>> left, right = torch.tensor([[0.0, 1.0, 2.0], [1.0, 3.0, torch.inf]])
    >>> head(left, right, cause=[0, 1, -1], offset=scores).sum().backward()
    """

    noun: ClassVar = "cause"
    likelihood_class: ClassVar = CompetingLikelihood

    def __init__(
        self,
        n_features: int = 0,
        causes: Any = 2,
        dist: str = "weibull",
        n_strata: int = 1,
        *,
        knots: Any = None,
        widths: Any = None,
    ) -> None:
        labels = cause_labels(causes)
        mend = "Pool the rare ones, or use CumulativeIncidenceFitter."
        limits.check("causes of a regression", len(labels), limits.REGRESSION_CAUSES, mend)
        names = [str(label) for label in labels]
        super().__init__(names, len(names), n_features, dist, n_strata, knots, widths)
        self.causes = labels

    def forward(  # type: ignore[override]
        self,
        left: Any,
        right: Any,
        x: Any = None,
        *,
        cause: Any,
        offset: Any = None,
        strata: Any = None,
        entry: Any = None,
    ) -> Tensor:
        """The log-likelihood [n] of the rows (left, right], given no event by ``entry``."""
        given = Inputs(left, right, x, offset=offset, strata=strata, entry=entry, cause=cause)
        return self._forward_inputs(given)

    @isolated
    def fit(  # type: ignore[override]
        self,
        left: Any,
        right: Any,
        x: Any = None,
        *,
        cause: Any,
        weights: Any = None,
        offset: Any = None,
        strata: Any = None,
        entry: Any = None,
    ) -> Self:
        """Estimate the parameters in place, in float64, on the data's device."""
        return self._fit_inputs(Inputs(left, right, x, weights, offset, strata, entry, cause=cause))

    @isolated
    def fit_batch(  # type: ignore[override]
        self,
        left: Any,
        right: Any,
        x: Any = None,
        *,
        cause: Any,
        weights: Any,
        backend: str = "auto",
        offset: Any = None,
        strata: Any = None,
        entry: Any = None,
    ) -> BatchFit:
        """One fit for each row of ``weights`` [B, n], leaving this model as it is."""
        given = Inputs(left, right, x, offset=offset, strata=strata, entry=entry, cause=cause)
        return self._fit_batch_inputs(given, weights, backend)

    def cumulative_incidence(
        self,
        cause: Any,
        times: Any,
        x: Any = None,
        *,
        offset: Any = None,
        strata: Any = None,
        conditional_after: Any = None,
    ) -> Tensor:
        """[n, T]: the probability of an event of the cause with this label by ``times``. They
        count from ``conditional_after``, by which there was none."""
        return self._predict(self.incidence_of(cause), times, x, offset, strata, conditional_after)

    def incidence_of(self, cause: Any) -> Probability:
        """From its label, or from that as text."""
        pairs = zip(self.causes, self.transitions, strict=True)
        codes = [k for k, known in enumerate(pairs) if cause in known]
        if not codes:
            raise DataError(f"There is no cause {cause!r}; they are {listing(self.causes, 20)}.")
        return lambda courses, times: courses.incidence(codes[0], times)

    def options(self) -> dict[str, Any]:
        return super().options() | {"causes": self.causes}

    def checked_rows(self, given: Inputs, dtype: torch.dtype | None = None) -> Rows:
        rows = super().checked_rows(replace(given, cause=None), dtype)
        return with_causes(rows, given.cause, len(self.causes))
