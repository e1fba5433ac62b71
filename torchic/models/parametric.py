"""A parametric baseline under proportional hazards or odds, or accelerated failure time."""

from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from torchic.devices import cast_like
from torchic.distributions import Lifetime
from torchic.distributions.knots import checked_knots
from torchic.distributions.registry import find_family
from torchic.errors import DataError, check_choice, check_count
from torchic.hosts import isolated, make_writable, outside_inference_mode
from torchic.inputs import Inputs, make_rows
from torchic.kernels.parametric import LINK_CODES
from torchic.models.smooth import SmoothModel
from torchic.rows import Names, Rows, Subjects
from torchic.solvers.flexible import cautions, options
from torchic.solvers.flexible.choice import likelihood_for
from torchic.solvers.flexible.families import Knotted
from torchic.solvers.flexible.form import Form
from torchic.solvers.flexible.placing import each_alone, fit_each, with_knots_placed
from torchic.solvers.flexible.problem import FlexibleProblem
from torchic.solvers.parametric.problem import ParametricProblem
from torchic.solvers.problem import Problem
from torchic.solvers.results import BatchFit
from torchic.solvers.smooth.parameters import Parameters


def checked_form(
    n_features: int,
    dist: str,
    link: str,
    n_strata: int,
    knots: Any,
    fixed: Any,
    n_ancillary: int,
    n_cure: int | None,
    frailty: str | None,
) -> Form:
    """From the arguments of ``Parametric``."""
    check_choice("link", link, LINK_CODES)
    check_count("n_ancillary", n_ancillary, 0)
    check_count("n_cure", n_cure or 0, 0)
    check_count("n_features", n_features, n_ancillary + (n_cure or 0))
    members = find_family(dist)
    form = Form(
        family=options.family_of(members, options.plain_knots(members, knots)),
        link=link,
        n_eta=int(n_features - n_ancillary - (n_cure or 0)),
        n_ancillary=int(n_ancillary),
        n_cure=None if n_cure is None else int(n_cure),
        fixed=options.plain_fixed(fixed),
        n_strata=n_strata,
        frailty=options.frailty_of(frailty),
    )
    options.check_form(form)
    return form


class Parametric(SmoothModel):
    """``baseline`` [n_strata, k] holds the family's parameters, as logs where they are positive.

    It can be fitted by Newton's method, or trained by any optimiser as the head of a network:

    >>> head = Parametric(dist="weibull", link="aft")
    >>> score = torch.zeros(2, requires_grad=True)
    >>> head(torch.tensor([0.0, 1.0]), torch.tensor([1.0, 3.0]), offset=score).sum().backward()

    ``knots`` is the number of a spline's inner knots or of a piecewise hazard's cuts, which a fit
    places, or else all of them as times; the buffer ``knots`` holds those in use. ``fixed`` gives
    parameters that are known, by name, and ``baseline`` lacks them.

    Of the ``n_features`` columns of x, the last ``n_cure`` predict the log odds of a cure, whose
    intercept is ``shared``; 0 is a constant share, and None no cure. The ``n_ancillary`` columns
    before them predict the family's log shape or log sigma, or a spline's slope.

    ``frailty`` is "gamma" or "normal": an effect that the rows of a ``cluster`` share. The log of
    its variance is the last of ``shared``, and predictions are averaged over it.
    """

    takes_origins = True
    _refused: ClassVar = ()
    knots: Tensor

    @outside_inference_mode
    def __init__(
        self,
        n_features: int = 0,
        dist: str = "weibull",
        link: str = "ph",
        n_strata: int = 1,
        *,
        knots: Any = None,
        fixed: Any = None,
        n_ancillary: int = 0,
        n_cure: int | None = None,
        frailty: str | None = None,
    ) -> None:
        form = checked_form(
            n_features, dist, link, n_strata, knots, fixed, n_ancillary, n_cure, frailty
        )
        super().__init__(form.layout)
        self.dist = dist
        self.link = link
        self.family = find_family(dist)
        self.form = form
        self.knots_asked = options.plain_knots(self.family, knots)
        if isinstance(form.family, Knotted):
            self.register_buffer("knots", torch.tensor(form.family.knots, dtype=torch.float64))
            for j, value in enumerate(form.family.at_rest(self.layout.baseline)):
                self.baseline.detach()[:, j] = value

    @isolated
    def init_baseline(
        self, left: Any, right: Any, *, weights: Any = None, strata: Any = None, entry: Any = None
    ) -> Self:
        """Start a head at the baseline that fits the data without covariates; ``coef`` is kept.

        It places the knots too, so call it before an optimiser is given the parameters.
        """
        given = Inputs(left, right, weights=weights, strata=strata, entry=entry)
        rows = self._on_own_axis(make_rows(given, n_strata=self.n_strata, dtype=torch.float64))
        if self.has_frailty:
            raise DataError("init_baseline knows no clusters; start a frailty's head with fit.")
        problem = self._problem(rows.with_weight().for_fit(), self.form.without_covariates())
        solution = problem.solve(None, None, "auto")
        if not solution.converged:
            raise DataError(problem.convergence(solution).message)
        make_writable(self, rows.left.device)
        self._adopt(problem, solution)
        return self

    def options(self) -> dict[str, Any]:
        """Of the keyword arguments, only those that are set."""
        basic = {name: getattr(self, name) for name in ("n_features", "dist", "link", "n_strata")}
        further = {
            "knots": self.knots_asked,
            "fixed": dict(self.form.fixed) or None,
            "n_ancillary": self.form.n_ancillary or None,
            "n_cure": self.form.n_cure,
            "frailty": None if self.form.frailty is None else self.form.frailty.name,
        }
        return basic | {name: value for name, value in further.items() if value is not None}

    @property
    def on_real_line(self) -> bool:
        return self.form.family.on_real_line

    @property
    def variables(self) -> list[tuple[str, ...]]:
        return self.form.variables

    @property
    def may_be_infinite(self) -> tuple[str, ...]:
        return self.form.may_be_infinite

    @property
    def has_frailty(self) -> bool:
        return self.form.frailty is not None

    def row_log_likelihood(self, rows: Rows) -> Tensor:
        if rows.origins is None and not self.has_frailty:
            return super().row_log_likelihood(rows)
        rows = rows.map(lambda part: part.double() if part.is_floating_point() else part)
        return likelihood_for(self.form, rows).values(self.as_parameters(rows.left))[0]

    def as_parameters(self, like: Tensor) -> Parameters:
        """The model's own, as the one point of a likelihood."""
        vector = cast_like(self._vector(), like)
        return Parameters(self.layout, vector[None], cast_like(self.x_mean, like)[None])

    def distribution_at(self, *variables: Tensor) -> Lifetime:
        return self.form.distribution(variables)

    def distribution_of(self, subjects: Subjects, variables: Sequence[Tensor]) -> Lifetime:
        if subjects.paths is None:
            return self.form.distribution(variables)
        options.check_episodes(self.form, subjects, Names())
        return self.form.distribution_along(subjects.paths, variables)

    def checked_rows(self, given: Inputs, dtype: torch.dtype | None = None) -> Rows:
        if given.episodes is not None and given.truncation is not None:
            raise DataError(
                "Episodes cannot be combined with a right truncation (truncation_col), which would "
                "need the covariates after the event."
            )
        rows = super().checked_rows(given, dtype)
        options.check_episodes(self.form, rows.subjects, rows.names)
        return rows

    @property
    def n_knots_to_place(self) -> int | None:
        """How many a fit is to place, the outer two of a spline aside; None if it has none to."""
        if not isinstance(self.form.family, Knotted) or isinstance(self.knots_asked, list):
            return None
        return options.DEFAULT_KNOTS if self.knots_asked is None else self.knots_asked

    def cautions(self, rows: Rows) -> list[str]:
        family = self.form.family
        found: list[str] = []
        if isinstance(family, Knotted) and self.n_knots_to_place is not None:
            found += cautions.too_few_knots(family, self.n_knots_to_place)
        if self.form.is_plain or self.convergence is None or not self.convergence.converged:
            return found
        assert self.covariance is not None and self.log_likelihood is not None
        fit = cautions.Result(
            form=self.form,
            rows=rows,
            estimate=self.parameter_vector(),
            errors=self.covariance.diagonal().sqrt(),
            is_infinite=self.infinite_parameters(),
            log_likelihood=self.log_likelihood,
        )
        found += [*cautions.empty_pieces(fit), *cautions.level_tail(fit)]
        if self.form.has_cure:
            subjects = self.curves(cautions.sample_of(rows).subjects).distribution
            found += cautions.doubtful_cure(fit, subjects)
        return found

    def problem(self, rows: Rows) -> Problem:
        return self._problem(rows, self.form)

    def _problem(self, rows: Rows, form: Form) -> Problem:
        has_more = rows.truncation is not None or rows.origins is not None
        if form.is_plain and not has_more and rows.subjects.paths is None:
            return ParametricProblem(rows, self.n_strata, self.family, self.link)
        if self.n_knots_to_place is None:
            return FlexibleProblem(rows, form)
        return with_knots_placed(rows, form, self.n_knots_to_place)

    def _fit_batch(self, rows: Rows, weights: Tensor, backend: str) -> BatchFit:
        """Where a fit places the knots, each has its own. A cluster's rows have their weights
        inside its integral, so a frailty's fits share no work either."""
        if self.n_knots_to_place is None and self.has_frailty:
            fits = each_alone(partial(FlexibleProblem, form=self.form), rows, weights, backend)
            return BatchFit.concatenate([batch for _, batch in fits])
        if self.n_knots_to_place is None:
            return super()._fit_batch(rows, weights, backend)
        return fit_each(rows, self.form, self.n_knots_to_place, weights, backend)

    def _adopt(self, problem: Any, solution: Any) -> None:
        if self.n_knots_to_place is not None:
            self._move_knots(problem.form.family.knots)
        super()._adopt(problem, solution)

    @outside_inference_mode
    def _move_knots(self, knots: tuple[float, ...]) -> None:
        """With another number of them, ``baseline`` becomes a new parameter."""
        self.form = self.form.with_knots(knots)
        self.layout = self.form.layout
        self.knots = self.knots.new_tensor(knots)
        shape = self.n_strata, len(self.layout.baseline)
        if self.baseline.shape != shape:
            self.baseline = nn.Parameter(self.baseline.new_zeros(shape))

    def _meaning(self) -> dict[str, str]:
        meaning = {"dist": self.dist, "link": self.link}
        further = {
            name: self.options().get(name) for name in ("fixed", "n_ancillary", "n_cure", "frailty")
        }
        return meaning | {name: str(value) for name, value in further.items() if value is not None}

    def _load_from_state_dict(self, state: Any, prefix: str, *rest: Any) -> None:
        family = self.form.family
        if isinstance(family, Knotted) and (knots := state.get(f"{prefix}knots")) is not None:
            times = checked_knots(knots, family.outer_knots)
            self._move_knots(times)
            if isinstance(self.knots_asked, list):
                self.knots_asked = list(times)
        super()._load_from_state_dict(state, prefix, *rest)
