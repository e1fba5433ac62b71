"""The base of the regressions with a hazard for each cause or transition."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from torchic import limits
from torchic.devices import cast, cast_like, device_for
from torchic.distributions import Lifetime
from torchic.distributions.first_event import FirstEvent
from torchic.distributions.knots import checked_knots
from torchic.errors import DataError, check_count, listing
from torchic.hosts import outside_inference_mode
from torchic.inputs import Inputs, check_finite
from torchic.kernels.links import log1mexp
from torchic.models.parametric import Parametric
from torchic.models.smooth import SmoothModel
from torchic.paths import Episodes
from torchic.progress import track
from torchic.rows import Names, Rows, Subjects
from torchic.solvers.flexible.cautions import too_few_knots
from torchic.solvers.flexible.families import Knotted, Pieces
from torchic.solvers.smooth.parameters import Parameters
from torchic.solvers.transitions.courses import LATEST, Courses
from torchic.solvers.transitions.hazards import Hazards, named
from torchic.solvers.transitions.likelihood import TransitionLikelihood
from torchic.solvers.transitions.problem import Setting, TransitionProblem
from torchic.tensors import as_tensor, as_vector, has_values, working_type

GONE = 45.0  # the cumulative hazard beyond which no one is left, to rounding
INTEGRALS_AT_ONCE = 20_000

# A probability [B, n, T] of subjects' courses, at times [n, T].
Probability = Callable[[Courses, Tensor], Tensor]


class TransitionModel(SmoothModel):
    """Proportional hazards for each of K ``transitions``, over baselines of the family ``dist``.

    Each transition has its own coefficients for the ``n_features`` columns of x. With ``widths``,
    each has columns of its own instead, which stand side by side. An offset is [n, K], or [n] for
    all alike. ``knots`` is as for ``Parametric``, or a dict of such by transition.

    ``log_survival``, ``quantile`` and ``distribution`` are of the time of the first event.
    """

    link = "ph"
    noun: ClassVar[str]
    likelihood_class: ClassVar[type[TransitionLikelihood]]
    takes_truncation = False

    @outside_inference_mode
    def __init__(
        self,
        transitions: Sequence[str],
        n_exits: int,
        n_features: int,
        dist: str,
        n_strata: int,
        knots: Any,
        widths: Sequence[int] | None,
    ) -> None:
        """The first ``n_exits`` transitions leave the state in which all subjects start."""
        check_count("n_features", n_features, 0)
        if widths is not None and (len(widths) != len(transitions) or sum(widths) != n_features):
            raise ValueError(
                f"widths must be {len(transitions)} numbers of columns, whose sum is n_features; "
                f"got {widths!r}."
            )
        own_widths = [n_features] * len(transitions) if widths is None else widths
        own_knots = self.by_transition("knots", knots, transitions)
        parts = {
            name: Parametric(width, dist, "ph", n_strata, knots=own_knots[name])
            for name, width in zip(transitions, own_widths, strict=True)
        }
        if parts[transitions[0]].on_real_line:
            raise ValueError(f"dist={dist!r} is on the real line; this model needs positive times.")
        hazards = Hazards({name: part.form for name, part in parts.items()})
        n_baseline = len(hazards.layout.baseline)
        mend = f"Use fewer knots, or pool the rare {self.noun}s."
        limits.check("baseline parameters", n_baseline, limits.TRANSITION_PARAMETERS, mend)
        super().__init__(hazards.layout)
        self.baseline.detach().copy_(torch.cat([part.baseline for part in parts.values()], 1))
        self.hazards = hazards
        self.transitions = list(transitions)
        self.n_exits = n_exits
        self.dist = dist
        self.n_columns = int(n_features)
        self.widths = None if widths is None else [int(width) for width in widths]
        self.knots_asked = {name: part.knots_asked for name, part in parts.items()}
        counts = {name: part.n_knots_to_place for name, part in parts.items()}
        self.knots_to_place = {name: count for name, count in counts.items() if count is not None}

    @classmethod
    def by_transition(cls, option: str, value: Any, names: Sequence[str]) -> dict[str, Any]:
        """One value for all, or a dict in which those that are left out have None."""
        if not isinstance(value, Mapping):
            return dict.fromkeys(names, value)
        given = {str(name): own for name, own in value.items()}
        if unknown := [name for name in given if name not in names]:
            raise DataError(
                f"{option} names the {cls.noun} {listing(unknown)}, of which there is no event; "
                f"the {cls.noun}s are {listing(names, 20)}."
            )
        return {name: given.get(name) for name in names}

    def options(self) -> dict[str, Any]:
        has_knots = any(knots is not None for knots in self.knots_asked.values())
        return {
            "n_features": self.n_columns,
            "dist": self.dist,
            "n_strata": self.n_strata,
            "knots": self.knots_asked if has_knots else None,
            "widths": self.widths,
        }

    # The door.

    def checked_rows(self, given: Inputs, dtype: torch.dtype | None = None) -> Rows:
        """A subclass takes its own columns out of ``given`` first."""
        offsets = self._offsets(given.offset)
        shared = given.offset if offsets is None else offsets.select(1, 0)
        rows = super().checked_rows(replace(given, x=self._design(given.x), offset=shared), dtype)
        if rows.entry is not None and has_values(rows.entry, rows.right, rows.weights):
            is_late = (rows.frequencies > 0) & (rows.right <= rows.entry)
            problem = f"{rows.names.entry!r} is not before {rows.names.right!r}"
            rows.names.refuse(is_late, problem, "A subject must enter before its event.")
        return replace(rows, subjects=_with_offsets(rows.subjects, offsets))

    def _grid(
        self, points: Any, x: Any, offset: Any, strata: Any, episodes: Episodes | None = None
    ) -> tuple[Tensor, Subjects]:
        offsets = self._offsets(offset)
        shared = offset if offsets is None else offsets.select(1, 0)
        grid, subjects = super()._grid(points, self._design(x), shared, strata, episodes)
        return grid, _with_offsets(subjects, offsets)

    def _design(self, x: Any) -> Any:
        """With each transition's columns side by side."""
        if x is None or self.widths is not None:
            return x
        x = as_tensor(x, "x")
        x = x[:, None] if x.ndim == 1 and self.n_columns == 1 else x
        if x.ndim != 2 or x.shape[1] != self.n_columns:
            raise DataError(f"'x' must have shape [n, {self.n_columns}]; got {list(x.shape)}.")
        if has_values(x):
            limits.check_design(len(x), self.n_features)
        return x.repeat(1, len(self.transitions))

    def _offsets(self, offset: Any) -> Tensor | None:
        """[n, K], or None unless each transition has its own."""
        if offset is None:
            return None
        offsets = as_tensor(offset, "offset")
        if offsets.ndim < 2 or offsets.shape[1:] == (1,):
            return None
        if offsets.shape[1:] != (len(self.transitions),):
            wanted = f"[n, {len(self.transitions)}], with a column for each {self.noun}"
            raise DataError(f"'offset' must have shape {wanted}; got {list(offsets.shape)}.")
        check_finite(offsets.sum(1), "offset", Names())
        return offsets

    # The likelihood, and its maximum.

    def row_log_likelihood(self, rows: Rows) -> Tensor:
        """In float64, since the integrals are checked to ten digits."""
        rows = rows.map(_widened)
        rows = replace(rows, subjects=self._centred(rows.subjects))
        return self.likelihood(rows).values(self.parameters_at(rows.left))[0]

    def likelihood(self, rows: Rows) -> TransitionLikelihood:
        return self.likelihood_class(self.hazards, rows)

    def parameters_at(self, like: Tensor, vectors: Tensor | None = None) -> Parameters:
        """The model's own, or the ``vectors`` [B, P], for covariates that are centred."""
        vectors = self._vector().unsqueeze(0) if vectors is None else vectors
        return Parameters(self.layout, cast_like(vectors, like))

    def _centred(self, subjects: Subjects) -> Subjects:
        """Subjects without covariates are at the mean."""
        x = subjects.x
        if x.shape[1] == 0:
            return replace(subjects, x=x.new_zeros(len(x), self.n_features))
        return replace(subjects, x=x - cast_like(self.x_mean, x))

    def problem(self, rows: Rows) -> TransitionProblem:
        setting = Setting(self.likelihood_class, self.noun, self.knots_to_place)
        return TransitionProblem(rows, self.hazards, setting)

    def _adopt(self, problem: TransitionProblem, solution: Any) -> None:
        self._take_hazards(problem.hazards)
        super()._adopt(problem, solution)

    @outside_inference_mode
    def _take_hazards(self, hazards: Hazards) -> None:
        """With another number of knots, ``baseline`` becomes a new parameter."""
        self.hazards = hazards
        self.layout = hazards.layout
        shape = self.n_strata, len(self.layout.baseline)
        if self.baseline.shape != shape:
            self.baseline = nn.Parameter(self.baseline.new_zeros(shape))

    @property
    def may_be_infinite(self) -> tuple[str, ...]:
        return self.hazards.may_be_infinite

    def cautions(self, rows: Rows) -> list[str]:
        places = self.infinite_parameters().nonzero()[:, 0].tolist()
        infinite = {self.layout.name_at(place) for place in places}
        found = []
        for name, form in self.hazards.forms.items():
            family = form.family
            if isinstance(family, Knotted) and name in self.knots_to_place:
                messages = too_few_knots(family, self.knots_to_place[name])
                found += [f"For the {self.noun} {name!r}: {message}" for message in messages]
            if isinstance(family, Pieces):
                found += [
                    f"The hazard of the {self.noun} {name!r} is 0 on {family.piece(j)}, so "
                    f"{named(name, own)!r} is minus infinity, and has no standard error."
                    for j, own in enumerate(family.names)
                    if named(name, own) in infinite
                ]
        return found

    # The first event.

    @property
    def variables(self) -> list[tuple[str, ...]]:
        forms = list(self.hazards.forms.items())[: self.n_exits]
        return [(named(name, own),) for name, form in forms for (own,) in form.variables]

    def distribution_at(self, *variables: Tensor) -> Lifetime:
        values = iter(variables)
        forms = list(self.hazards.forms.values())[: self.n_exits]
        return FirstEvent([f.distribution([next(values) for _ in f.variables]) for f in forms])

    def _summand(self, name: str, subjects: Subjects, vector: Tensor) -> Tensor:
        value = super()._summand(name, subjects, vector)
        if name not in self.layout.predictors:
            return value
        offset = self.hazards.own_offset(name.removesuffix(named("", "eta")), subjects)
        return value if offset is None else value + offset

    def linear_predictors(self, subjects: Subjects) -> Tensor:
        """[n, K]."""
        vector = cast_like(self._vector(), subjects.x)
        return torch.stack([self._summand(n, subjects, vector) for n in self.layout.predictors], 1)

    def linear_predictor(self, subjects: Subjects, coef: Tensor | None = None) -> Tensor:
        raise DataError(
            f"This needs one linear predictor, and the model has one for each {self.noun}."
        )

    # What becomes of a subject.

    def courses(self, subjects: Subjects, since: Tensor, vectors: Tensor | None = None) -> Courses:
        """Of float64 subjects who have had no event by ``since`` [n], under the model's own
        parameters or under the ``vectors`` [B, P]."""
        if not ((since >= 0) & (since < math.inf)).all():
            raise DataError("'conditional_after' must be finite, and not negative.")
        with torch.no_grad():
            curves = self.curves(subjects)
            log_left = curves.log_tails(since[:, None])[1] - GONE
            gone_by = curves.time((log1mexp(log_left), log_left))[:, 0]
        gone_by = gone_by.nan_to_num(LATEST, LATEST).clamp(max=LATEST).maximum(since)
        parameters = self.parameters_at(since, vectors)
        centred = self._centred(subjects)
        return Courses(self.hazards, self.n_exits, parameters, centred, since, gone_by)

    def probabilities(self, probability: Probability, courses: Courses, times: Tensor) -> Tensor:
        """[B, n, T], at ``times`` [T] in any order, which count from the courses' start."""
        distinct, place = times.clamp(min=0).unique(return_inverse=True)
        n_sets = len(courses.parameters.vector)
        n = len(courses.since)
        if n * len(times) == 0:
            return times.new_zeros(n_sets, n, len(times))
        limits.check_prediction(n_sets * n, len(times))
        cells = n_sets * len(distinct) * len(self.transitions)
        limits.check("hazards along one curve", cells, limits.COURSE_CELLS, "Ask for fewer times.")
        size = max(1, INTEGRALS_AT_ONCE // (n_sets * (len(distinct) + 4)))
        values = []
        for start in track(range(0, n, size), "Predicting"):
            part = courses.select(slice(start, start + size))
            values.append(probability(part, part.since[:, None] + distinct))
        return torch.cat(values, 1).clamp(max=1).index_select(2, place)

    def _predict(
        self, probability: Probability, times: Any, x: Any, offset: Any, strata: Any, since: Any
    ) -> Tensor:
        """[n, T], from a user's arguments."""
        grid, subjects = self._grid(as_vector(times, "times"), x, offset, strata)
        if grid.isnan().any():
            raise DataError("'times' holds a missing value.")
        subjects = subjects.map(_widened)
        since = as_vector(0.0 if since is None else since, "conditional_after")
        if len(since) != 1:
            since = as_vector(since, "conditional_after", len(subjects))
        courses = self.courses(subjects, cast_like(since, subjects.x).expand(len(subjects)))
        values = self.probabilities(probability, courses, cast_like(grid[0], subjects.x))
        return cast(values[0], *working_type(times, x, offset))

    # A state_dict holds the knots, which no cast of the module may round.

    def _meaning(self) -> dict[str, str]:
        return {"dist": self.dist, f"{self.noun}s": str(self.transitions)}

    def _save_to_state_dict(self, state: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(state, prefix, keep_vars)
        for k, knots in enumerate(self.hazards.knots.values()):
            state[f"{prefix}knots_{k}"] = torch.tensor(knots, dtype=torch.float64, device="cpu")

    def _load_from_state_dict(self, state: Any, prefix: str, *rest: Any) -> None:
        families = {}
        state = dict(state)
        for k, (name, form) in enumerate(self.hazards.forms.items()):
            family = form.family
            if isinstance(family, Knotted):
                knots = state.pop(f"{prefix}knots_{k}", family.knots)
                family = type(family)(checked_knots(knots, family.outer_knots))
            families[name] = family
        self._take_hazards(self.hazards.with_families(families))
        super()._load_from_state_dict(state, prefix, *rest)


def _widened(values: Tensor) -> Tensor:
    """In float64, on the CPU if the device lacks that type."""
    dtype = torch.float64 if values.is_floating_point() else values.dtype
    return cast(values, dtype, device_for(torch.float64, values.device))


def _with_offsets(subjects: Subjects, offsets: Tensor | None) -> Subjects:
    return subjects if offsets is None else replace(subjects, offset=cast_like(offsets, subjects.x))
