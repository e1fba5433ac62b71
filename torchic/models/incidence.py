"""The NPMLE of cumulative incidence."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchic import limits
from torchic.devices import cast, cast_like, destination, device_for
from torchic.distributions.curves import Curves, Tails
from torchic.errors import DataError, NotFittedError, check_choice
from torchic.hosts import isolated, make_writable, outside_inference_mode
from torchic.inputs import Inputs
from torchic.kernels.turnbull import CLOSED
from torchic.models.base import SurvivalModel
from torchic.models.causes import cause_labels, with_causes
from torchic.rows import Rows, Subjects
from torchic.solvers.incidence.problem import IncidenceProblem, IncidenceSolution, incidence_at
from torchic.solvers.incidence.support import UNKNOWN, Support
from torchic.solvers.results import BatchFit
from torchic.tensors import as_vector, has_values, working_type

NOTABLE_MASS = 1e-6


class CumulativeIncidence(SurvivalModel):
    """The NPMLE of the time and the cause of an event. On right-censored data, Aalen-Johansen.

    ``causes`` is their number, or their labels. A row's ``cause`` is a code from 0, and -1 or NaN
    where it is unknown. A fit sets the intervals with mass, ``lower`` and ``upper`` [m], their
    ``cause``, and in ``baseline`` the logs of their masses. Mass beyond the follow-up has an
    infinite upper end, and the cause -1.

    >>> times = [1.0, 2.0, 3.0, 4.0]
    >>> model = CumulativeIncidence(2).fit(times, times, cause=[0, 1, 1, 1])
    >>> model.cumulative_incidence([3.0]).detach().flatten()
    tensor([0.2500, 0.5000], dtype=torch.float64)
    """

    _refused: ClassVar = ("offset", "strata", "entry", "episodes")
    lower: Tensor
    upper: Tensor
    cause: Tensor

    @outside_inference_mode
    def __init__(self, causes: Any = 2, closed: str = "right") -> None:
        check_choice("closed", closed, CLOSED)
        super().__init__(n_features=0, n_strata=1)
        self.causes = cause_labels(causes)
        self.closed = closed
        self.baseline = nn.Parameter(torch.zeros(0, dtype=torch.float64))
        self.register_buffer("lower", torch.zeros(0, dtype=torch.float64))
        self.register_buffer("upper", torch.zeros(0, dtype=torch.float64))
        self.register_buffer("cause", torch.zeros(0, dtype=torch.int64))

    def forward(self, left: Any, right: Any, *, cause: Any) -> Tensor:  # type: ignore[override]
        """The log-likelihood [n]. Each mass lies at its upper end, so a new row can get -inf."""
        rows = self.checked_rows(Inputs(left, right, cause=cause))
        return cast(self.row_log_likelihood(rows), *working_type(left, right))

    @isolated
    def fit(self, left: Any, right: Any, *, cause: Any, weights: Any = None) -> Self:  # type: ignore[override]
        """Estimate the masses in place, in float64, on the data's device."""
        return self._fit_inputs(Inputs(left, right, weights=weights, cause=cause))

    @isolated
    def fit_batch(  # type: ignore[override]
        self, left: Any, right: Any, *, cause: Any, weights: Any, backend: str = "auto"
    ) -> BatchFit:
        """One fit for each row of ``weights`` [B, n], whose ``incidence(times)`` is [B, K, T]."""
        return self._fit_batch_inputs(Inputs(left, right, cause=cause), weights, backend)

    @property
    def masses(self) -> Tensor:
        """[m], with the sum 1."""
        if len(self.baseline) == 0:
            raise NotFittedError("The NPMLE comes from data: call fit, or load a state_dict.")
        return cast(self.baseline, torch.float64, self.upper.device).softmax(0)

    def cumulative_incidence(self, times: Any, *, within: str = "upper") -> Tensor:
        """P(T <= t, cause k), [K, T], with each mass at its interval's "upper" or "lower" end."""
        grid = cast_like(as_vector(times, "times"), self.upper)
        if has_values(grid) and grid.isnan().any():
            raise DataError("'times' holds a missing value.")
        if has_values(grid):
            limits.check_prediction(len(self.causes), len(grid))
        curves = incidence_at(grid, self.masses, self._ends(within), self.cause, len(self.causes))
        return cast(curves, *working_type(times))

    def _ends(self, within: str) -> Tensor:
        check_choice("within", within, ("upper", "lower"))
        return self.upper if within == "upper" else self.lower

    def options(self) -> dict[str, Any]:
        return {"causes": self.causes, "closed": self.closed}

    def checked_rows(self, given: Inputs, dtype: torch.dtype | None = None) -> Rows:
        rows = super().checked_rows(replace(given, cause=None), dtype)
        return with_causes(rows, given.cause, len(self.causes))

    def row_log_likelihood(self, rows: Rows) -> Tensor:
        assert rows.cause is not None
        masses = self.masses
        closed = CLOSED[self.closed]
        places = self.upper
        if not closed.right:
            just_before = places.nextafter(self.lower)
            places = just_before.where(self.lower < self.upper, places)
        left = cast_like(rows.left, places)
        right = cast_like(rows.right, places)
        cause = cast_like(rows.cause, places)
        # As (left, right], which is how cumulative masses are read.
        never = torch.full_like(left, -math.inf)
        is_exact = left == right
        left = left.nextafter(never).where(is_exact | closed.left, left)
        right = right.where(is_exact | closed.right, right.nextafter(never))

        curves = incidence_at(
            torch.cat([left, right]), masses, places, self.cause, len(self.causes)
        )
        before, after = curves.chunk(2, 1)
        codes = torch.arange(len(self.causes), device=cause.device).unsqueeze(1)
        is_allowed = (cause == codes) | (cause == UNKNOWN)
        beyond = (masses * (self.cause == UNKNOWN)).sum()
        is_censored = cast_like(rows.right, places) == math.inf
        probability = ((after - before) * is_allowed).sum(0) + beyond * is_censored
        is_possible = probability > 0
        return probability.where(is_possible, 1.0).log().where(is_possible, -math.inf)

    def curves(
        self, subjects: Subjects, within: str = "upper", parameters: Tensor | None = None
    ) -> Curves:
        return _AnyCause(self._ends(within), self.masses)

    def cautions(self, rows: Rows) -> list[str]:
        assert rows.cause is not None
        found = []
        for code, label in enumerate(self.causes):
            if not (rows.cause == code).any():
                found.append(f"No event is known to have the cause {label!r}.")
        if len(self.causes) > 1 and ((rows.cause == UNKNOWN) & (rows.right < math.inf)).any():
            support = Support.of(rows, len(self.causes), self.closed)
            is_open = torch.isin(self.upper, support.upper[support.is_unclaimed])
            is_open &= ~torch.isin(self.upper, support.upper[~support.is_unclaimed])
            mass = float(self.masses.detach()[is_open & (self.upper < math.inf)].sum())
            if mass > NOTABLE_MASS:
                found.append(
                    f"A probability of {mass:.3g} lies at times where no event has a known cause, "
                    "so the data do not say whose it is. It is shared among the causes as the "
                    "events nearby are, and the limits allow for any share. CompetingRisksFitter "
                    "makes full use of such rows."
                )
        return found

    def problem(self, rows: Rows) -> IncidenceProblem:
        return IncidenceProblem(rows, len(self.causes), self.closed)

    def _adopt(self, problem: IncidenceProblem, solution: IncidenceSolution) -> None:
        """The causes' masses beyond the follow-up become one."""
        support = problem.support
        masses = solution.masses[0]
        is_beyond = support.upper == math.inf
        kept = (masses > 0) & ~is_beyond
        parts = [part[kept] for part in (masses, support.lower, support.upper, support.cause)]
        if (beyond := masses[is_beyond].sum()) > 0:
            last = [float(beyond), float(support.lower[is_beyond].max()), math.inf, UNKNOWN]
            parts = [pad(part, (0, 1), value=v) for part, v in zip(parts, last, strict=True)]
        self._resize(len(parts[0]))
        self.baseline.copy_(parts[0].log())
        self.lower.copy_(parts[1])
        self.upper.copy_(parts[2])
        self.cause.copy_(parts[3])

    @outside_inference_mode
    def _resize(self, m: int) -> None:
        make_writable(self, self.baseline.device)
        if len(self.baseline) != m:
            self.baseline = nn.Parameter(self.baseline.new_zeros(m))
        self.lower = self.lower.new_zeros(m)
        self.upper = self.upper.new_zeros(m)
        self.cause = self.cause.new_zeros(m)

    def _meaning(self) -> dict[str, str]:
        return {"causes": str(self.causes), "closed": self.closed}

    def _load_from_state_dict(self, state: Any, prefix: str, *rest: Any) -> None:
        if (saved := state.get(f"{prefix}baseline")) is not None:
            self._resize(len(saved))
        super()._load_from_state_dict(state, prefix, *rest)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Rounding would move the times, so they stay float64, on a device that has it."""
        device = device_for(torch.float64, destination(fn, self.upper))
        lower, upper, cause = self.lower, self.upper, self.cause
        super()._apply(fn, recurse)
        self.lower = lower.to(device)
        self.upper = upper.to(device)
        self.cause = cause.to(device)
        return self


class _AnyCause(Curves):
    """The time of the event, whatever its cause, from ``masses`` [m] at ``ends`` [m]."""

    def __init__(self, ends: Tensor, masses: Tensor) -> None:
        self.ends, order = ends.sort()
        self.passed = pad(masses[order].cumsum(0), (1, 0))
        self.to_come = pad(masses[order].flip(0).cumsum(0).flip(0), (0, 1))

    def log_tails(self, times: Tensor) -> Tails:
        count = torch.searchsorted(self.ends, cast_like(times, self.ends).contiguous(), right=True)
        return self.passed[count].log().clamp(max=0), self.to_come[count].log().clamp(max=0)

    def quantile(self, q: Tensor) -> Tensor:
        reached = torch.searchsorted(self.passed[1:].detach(), cast_like(q, self.ends) - 1e-12)
        return self.ends[reached.clamp(max=len(self.ends) - 1)]
