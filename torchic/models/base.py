"""The contract that every model keeps."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from torchic import limits
from torchic.devices import cast, cast_like, device_for
from torchic.distributions.curves import Curves
from torchic.errors import DataError, StatisticalWarning, check_count, warn
from torchic.follow_up import arrange_alone
from torchic.hosts import isolated, make_writable, outside_inference_mode
from torchic.inputs import Inputs, check_weights, make_rows, make_subjects
from torchic.models.portable import PortableModule
from torchic.paths import Episodes
from torchic.rows import Names, Rows, Subjects
from torchic.solvers.problem import Problem, Solved
from torchic.solvers.results import BatchFit, Convergence
from torchic.tensors import as_tensor, as_vector, exact_type, has_values, working_type


class SurvivalModel(PortableModule):
    """A model of interval-censored times with the linear predictor (x - x_mean) @ coef + offset.

    Parameters are float64; results follow the inputs' dtype and device. A fit sets ``convergence``,
    the total ``log_likelihood``, and the ``covariance`` of the coefficients followed by any
    parameters of a parametric baseline.

    ``forward``, ``fit``, ``fit_batch``, ``log_survival`` and ``quantile`` are for users. The
    methods from ``options`` on are what inference, the fitters and the plots know of a model.
    """

    link: str
    maximises_likelihood: ClassVar[bool] = True
    takes_truncation: ClassVar[bool] = False
    takes_origins: ClassVar[bool] = False
    covariance_source: ClassVar[str] = "observed information"  # as a summary names it
    _refused: ClassVar[tuple[str, ...]] = ("entry", "episodes")  # what the model cannot honour
    x_mean: Tensor

    @outside_inference_mode
    def __init__(self, n_features: int, n_strata: int) -> None:
        super().__init__()
        check_count("n_features", n_features, 0)
        check_count("n_strata", n_strata, 1)
        limits.check("strata", n_strata, limits.STRATA, "Pool them.")
        self.n_features = int(n_features)
        self.n_strata = int(n_strata)
        # An empty parameter that asked for a gradient would stall DistributedDataParallel.
        self.coef = nn.Parameter(torch.zeros(n_features, dtype=torch.float64), self.n_features > 0)
        self.register_buffer("x_mean", torch.zeros(n_features, dtype=torch.float64))
        self.convergence: Convergence | None = None
        self.log_likelihood: float | None = None
        self.covariance: Tensor | None = None

    def forward(
        self,
        left: Any,
        right: Any,
        x: Any = None,
        *,
        offset: Any = None,
        strata: Any = None,
        entry: Any = None,
        episodes: Episodes | None = None,
        truncation: Any = None,
        origin: Any = None,
        cluster: Any = None,
    ) -> Tensor:
        """The log-likelihood [n] of the rows (left, right], given survival to ``entry``.

        With ``episodes``, ``x`` and ``offset`` have a row for each episode. ``truncation`` is the
        time by which a row's event had to happen for it to be seen. ``origin`` is a pair: the ends
        of the window in which the clock starts. A model with a frailty needs integer ``cluster``
        codes, and gives one value for each cluster, in their order.
        """
        given = Inputs(
            left,
            right,
            x,
            offset=offset,
            strata=strata,
            entry=entry,
            episodes=episodes,
            truncation=truncation,
            origins=origin,
            cluster=self._for_frailty(cluster),
        )
        return self._forward_inputs(given)

    @isolated
    def fit(
        self,
        left: Any,
        right: Any,
        x: Any = None,
        *,
        weights: Any = None,
        offset: Any = None,
        strata: Any = None,
        entry: Any = None,
        episodes: Episodes | None = None,
        truncation: Any = None,
        origin: Any = None,
        cluster: Any = None,
    ) -> Self:
        """Estimate the parameters in place, in float64, on the data's device."""
        given = Inputs(
            left,
            right,
            x,
            weights,
            offset,
            strata,
            entry,
            episodes=episodes,
            truncation=truncation,
            origins=origin,
            cluster=self._for_frailty(cluster),
        )
        return self._fit_inputs(given)

    @isolated
    def fit_batch(
        self,
        left: Any,
        right: Any,
        x: Any = None,
        *,
        weights: Any,
        backend: str = "auto",
        offset: Any = None,
        strata: Any = None,
        entry: Any = None,
        episodes: Episodes | None = None,
        truncation: Any = None,
        origin: Any = None,
        cluster: Any = None,
    ) -> BatchFit:
        """One fit for each row of ``weights`` [B, n], leaving this model as it is.

        ``backend`` is "native" (C++, on CPU threads), "torch" (batched tensor operations, on any
        device) or "auto". Fits that fail are marked in ``converged``, without a warning.
        """
        given = Inputs(
            left,
            right,
            x,
            offset=offset,
            strata=strata,
            entry=entry,
            episodes=episodes,
            truncation=truncation,
            origins=origin,
            cluster=self._for_frailty(cluster),
        )
        return self._fit_batch_inputs(given, weights, backend)

    def log_survival(
        self,
        times: Any,
        x: Any = None,
        *,
        offset: Any = None,
        strata: Any = None,
        within: str = "upper",
        episodes: Episodes | None = None,
    ) -> Tensor:
        """log P(T > t), shape [n, len(times)]. Without ``x``, for the mean subject.

        ``within`` puts each mass of a step baseline at its interval's "upper" or "lower" end, or
        spreads it ("linear"). With ``episodes``, the curves follow their subjects' covariates.
        """
        grid, subjects = self._grid(as_vector(times, "times"), x, offset, strata, episodes)
        if has_values(grid) and grid.isnan().any():
            raise DataError("'times' holds a missing value.")
        _, log_survival = self.curves(subjects, within).log_tails(grid)
        return cast(log_survival, *working_type(times, x, offset))

    def quantile(
        self,
        q: Any,
        x: Any = None,
        *,
        offset: Any = None,
        strata: Any = None,
        within: str = "upper",
        episodes: Episodes | None = None,
    ) -> Tensor:
        """The time by which the event has probability ``q``: [n] for a number, else [n, len(q)]."""
        grid, subjects = self._grid(q, x, offset, strata, episodes)
        if has_values(grid) and not ((grid >= 0) & (grid <= 1)).all():
            raise ValueError("Probabilities must lie between 0 and 1.")
        times = cast(self.curves(subjects, within).quantile(grid), *working_type(q, x, offset))
        return times[:, 0] if as_tensor(q, "q").ndim == 0 else times

    # What the layers above know of a model

    def options(self) -> dict[str, Any]:
        """The arguments that build a model like this one, as plain data."""
        raise NotImplementedError

    def unfitted(self) -> Self:
        """A new model with the same options."""
        return type(self)(**self.options())

    def checked_rows(self, given: Inputs, dtype: torch.dtype | None = None) -> Rows:
        """The rows, if this model can take them."""
        self._refuse(
            offset=given.offset, strata=given.strata, entry=given.entry, episodes=given.episodes
        )
        if given.truncation is not None and not self.takes_truncation:
            raise DataError(
                f"{type(self).__name__} cannot honour a right truncation (truncation_col); use a "
                "parametric model."
            )
        if given.origins is not None and not self.takes_origins:
            raise DataError(
                f"{type(self).__name__} cannot honour an uncertain origin (origin_cols); use "
                "ParametricFitter."
            )
        if any(column is not None for column in (given.cause, given.exit, given.death)):
            raise DataError(
                f"{type(self).__name__} cannot honour this cause, exit or death; see "
                "CompetingRisksFitter and IllnessDeathFitter."
            )
        return make_rows(given, n_features=self.n_features, n_strata=self.n_strata, dtype=dtype)

    def row_log_likelihood(self, rows: Rows) -> Tensor:
        """Each row's, [n]; with a frailty, each cluster's."""
        raise NotImplementedError

    def curves(
        self, subjects: Subjects, within: str = "upper", parameters: Tensor | None = None
    ) -> Curves:
        """``parameters``, in the order of ``covariance``, stand in for the model's own."""
        raise NotImplementedError

    def curves_from(
        self,
        subjects: Subjects,
        since: Tensor | None,
        within: str = "upper",
        parameters: Tensor | None = None,
    ) -> Curves:
        """Curves that are the same as ``curves`` given survival to ``since`` [n], and that say
        what follows even where those have fallen to 0."""
        return self.curves(subjects, within, parameters)

    @property
    def on_real_line(self) -> bool:
        """Whether 0 is a time like any other to a smooth model, and "aft" shifts the time."""
        return False

    @property
    def has_frailty(self) -> bool:
        """Whether the clusters are a part of the likelihood, and not only of its errors."""
        return False

    def infinite_parameters(self) -> Tensor:
        """[P]: which estimates only stand in for an infinite value, as the log of a rate of 0."""
        return torch.zeros_like(self.parameter_vector(), dtype=torch.bool)

    def cautions(self, rows: Rows) -> list[str]:
        """What the model itself finds amiss in its fit to ``rows``."""
        return []

    def linear_predictor(self, subjects: Subjects, coef: Tensor | None = None) -> Tensor:
        """The linear predictor [n]; subjects without covariates are at the mean."""
        x = subjects.x
        coef = self.coef if coef is None else coef
        if x.shape[1] == 0:
            eta = x.sum(1)
        else:
            centred = x - cast_like(self.x_mean, x)
            # A product and a sum, since autocast would take a matmul to half precision.
            eta = (centred * cast_like(coef, x)).sum(1)
        return eta if subjects.offset is None else eta + subjects.offset

    def parameter_vector(self) -> Tensor:
        """[P], in the order of ``covariance``."""
        return self.coef.detach()

    def batch_parameters(self, fits: BatchFit) -> Tensor:
        """The same for each fit of a batch, [B, P]."""
        return fits.coef

    def baseline_names(self, strata: Sequence[str]) -> list[str]:
        """Of the parameters after the coefficients. ``strata`` describes each, if there are any."""
        return []

    def problem(self, rows: Rows) -> Problem:
        """The rows, prepared for any number of weighted fits of this model."""
        raise NotImplementedError

    def fit_rows(self, rows: Rows, show_progress: bool = False, *, quiet: bool = False) -> Solved:
        """Fit in place. ``quiet`` leaves out the warning of a fit that did not converge.

        Nothing changes until all is known, so that a failure leaves the model as it was.
        """
        with torch.no_grad():
            problem = self.problem(rows)
            problem.show_progress = show_progress
            solution = problem.solve(None, None, "auto")
            convergence = problem.convergence(solution)
            covariance = problem.covariance(solution)
            if not convergence.converged and not quiet:
                warn(convergence.message)
            self._adopt(problem, solution)
            coef, x_mean = problem.coefficients(solution)
            self.coef.copy_(coef[0])
            self.x_mean.copy_(x_mean[0])
        self.convergence = convergence
        self.covariance = covariance.where(~covariance.isnan(), math.inf)
        self.log_likelihood = float(solution.outcome.log_likelihood)
        return Solved(problem, solution)

    # For subclasses, and for torch

    def _forward_inputs(self, given: Inputs) -> Tensor:
        """The log-likelihoods, in the type and on the device of what was given."""
        values = self.row_log_likelihood(self.checked_rows(given))
        numbers = (given.left, given.right, given.x, given.offset, given.entry, given.exit)
        return cast(values, *working_type(*numbers))

    def _fit_inputs(self, given: Inputs) -> Self:
        rows = self.checked_rows(given, torch.float64).with_weight().for_fit()
        make_writable(self, rows.left.device)
        self.fit_rows(rows)
        for message in self.cautions(rows):
            warn(message, StatisticalWarning)
        return self

    def _fit_batch_inputs(self, given: Inputs, weights: Any, backend: str) -> BatchFit:
        rows = self.checked_rows(given, torch.float64).for_fit()
        weights = cast_like(as_tensor(weights, "weights").detach(), rows.left)
        if weights.ndim != 2 or weights.shape[1] != len(rows) or len(weights) == 0:
            raise DataError(
                f"'weights' must have shape [B, {len(rows)}]; got {list(weights.shape)}."
            )
        check_weights(weights, rows.names)
        return self._fit_batch(rows, weights, backend)

    def _fit_batch(self, rows: Rows, weights: Tensor, backend: str) -> BatchFit:
        problem = self.problem(replace(rows, weights=weights.mean(0)))
        return problem.replicate(weights, problem.solve(None, None, backend), backend)

    def _adopt(self, problem: Any, solution: Any) -> None:
        """Take the baseline of a single fit. Both are of the types that ``problem`` makes."""
        raise NotImplementedError

    def _for_frailty(self, cluster: Any) -> Any:
        if cluster is not None and not self.has_frailty:
            raise DataError("'cluster' is for a model with a frailty; leave it out.")
        return cluster

    def _refuse(self, **given: object) -> None:
        for name in self._refused:
            if given.get(name) is not None:
                raise DataError(f"{type(self).__name__} cannot honour {name!r}; leave it out.")

    def _grid(
        self, points: Any, x: Any, offset: Any, strata: Any, episodes: Episodes | None = None
    ) -> tuple[Tensor, Subjects]:
        """Points [1, T] and the subjects that they cross."""
        self._refuse(offset=offset, strata=strata, episodes=episodes)
        dtype = exact_type(points if x is None and offset is None else x, offset)
        widest = torch.promote_types(dtype, exact_type(points))
        device = device_for(widest, working_type(points, x, offset, strata)[1])
        p = 0 if x is None else self.n_features
        n = arranged = None
        if episodes is not None:
            arranged, n = arrange_alone(episodes, device)
        subjects = make_subjects(
            x,
            offset,
            strata,
            n=n,
            n_features=p,
            n_strata=self.n_strata,
            like=(dtype, device),
            names=Names(unit="row" if episodes is None else "subject"),
            episodes=arranged,
        )
        grid = cast(as_vector(points, "q"), exact_type(points), device)
        if not torch.compiler.is_compiling():  # a limit would bound a dynamic size
            limits.check_prediction(len(subjects), len(grid))
        return grid[None], subjects

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self.options().items())
