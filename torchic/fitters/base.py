"""What every fitter has: its model, the bootstrap, imputation and saving."""

import inspect
import os
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from scipy.special import ndtri
from torch import Tensor

from torchic import limits
from torchic.errors import NotFittedError, StatisticalWarning, check_choice, check_count, warn
from torchic.frames import columns, padding
from torchic.frames.record import FORMER_ERRORS_KEPT, FitState, SetAside, index_of
from torchic.hosts import Isolated
from torchic.inference import cautions, imputation
from torchic.inference.bootstrap import Bootstrap, Plan, fix_seed
from torchic.inference.resampling import Resampler
from torchic.inference.step_limits import Replicates, step_limits
from torchic.inputs import check_weights
from torchic.models import Convergence, PairwiseCox
from torchic.rows import Rows, Subjects
from torchic.storage import saving

# The replicates behind a step curve's limits, until `bootstrap` asks for others.
DEFAULT_PLAN = Plan(n_samples=200, seed=0, method="resample")
# The options that a fit does not depend on.
_PRESENTATION = ("alpha", "label")


class Fitter(Isolated):
    _state: FitState | None = None

    def __init__(self, alpha: float) -> None:
        if not 0 < alpha < 1:
            raise ValueError(f"alpha must lie between 0 and 1; got {alpha!r}.")
        self.alpha = alpha

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The constructor's arguments, as scikit-learn asks for them. None of them is nested."""
        options = self.options()
        arguments = inspect.signature(type(self)).parameters.values()
        names = [a.name for a in arguments if a.kind not in (a.VAR_POSITIONAL, a.VAR_KEYWORD)]
        if any(argument.kind == argument.VAR_KEYWORD for argument in arguments):
            names += options  # a subclass that passes them on
        return {name: options[name] if name in options else getattr(self, name) for name in names}

    def set_params(self, **params: Any) -> Self:
        """Change the constructor's arguments. A fit is dropped if it would be of another model."""
        current = self.get_params()
        for name in params:
            check_choice("A parameter's name", name, current)
        fresh = type(self)(**current | params)
        changed = [name for name, value in params.items() if value != current[name]]
        vars(self).update(vars(fresh))
        if any(name not in _PRESENTATION for name in changed):
            self._state = None
        return self

    @property
    def model_(self) -> Any:
        """The fitted ``torch.nn.Module``."""
        return self._fitted.model

    @property
    def log_likelihood_(self) -> float:
        return self.model_.log_likelihood

    @property
    def convergence_(self) -> Convergence:
        return self.model_.convergence

    def bootstrap(
        self,
        n_samples: int = 1000,
        *,
        seed: int | None = None,
        method: str = "resample",
        device: Any = None,
        backend: str = "auto",
        executor: Executor | None = None,
        show_progress: bool | None = None,
    ) -> Self:
        """Take standard errors and intervals from the bootstrap from now on.

        ``method`` is "resample" or "bayesian" (Dirichlet weights). Whole clusters are drawn, and
        within strata. A seed gives the same draws on any device, thread count or executor.
        If over 5% of the replicates have no maximum, the former errors are kept, with a warning.
        """
        state = self._fitted
        plan = Plan(n_samples, fix_seed(seed), method)
        with torch.no_grad():
            run = self._bootstrap(plan, device, backend)
            changes = self._absorb(run.replicates(executor, show_progress))
        run.warn_of_failures(FORMER_ERRORS_KEPT)
        if cautions.lost_replicates(run.failures, n_samples):
            unused = SetAside(n_samples, run.failures, changes.get("draws"))
            self._state = replace(state, notes=state.notes | {"set_aside": unused._asdict()})
        else:
            changes["notes"] = changes.get("notes", state.notes) | {"set_aside": None}
            self._state = replace(state, plan=plan, failures=run.failures, **changes)
        return self

    @property
    def bootstrap_failures_(self) -> int:
        """How many replicates of the latest bootstrap had no maximum."""
        state = self._fitted
        if state.plan is None and state.set_aside is None:
            raise NotFittedError("Call bootstrap first.")
        return (state.set_aside or state).failures

    @property
    def cautions_(self) -> list[str]:
        """The message of each ``StatisticalWarning`` that applies to the fit."""
        return self._fitted.cautions

    def impute(
        self,
        df: Any = None,
        *,
        method: str = "full",
        n_samples: int = 5,
        seed: int | None = None,
        expand: bool = False,
    ) -> pd.DataFrame:
        """Event times within the intervals of ``df``, or of the fitted rows: rows by samples.

        "median" gives each row's conditional median, "fixed" draws at the estimate, and "full"
        first draws the parameters for each sample. Exact rows stay as they are. ``expand`` repeats
        each row, with its label, as often as its weight says, and draws for each copy.
        """
        check_choice("method", method, ("median", "fixed", "full"))
        check_count("n_samples", n_samples, 1)
        state = self._fitted
        rows = state.rows if df is None else self._read_with_weights(df)
        n_samples = 1 if method == "median" else n_samples
        has_sampling_weights = state.robust and state.schema.cluster is None
        if expand:
            rows = imputation.copies_of(rows, n_samples)
        draws_copies = method != "median" and not has_sampling_weights
        if draws_copies and (caution := cautions.shared_draws(rows)):
            warn(caution, StatisticalWarning)
        limits.check_prediction(len(rows), n_samples)
        rng = np.random.default_rng(fix_seed(seed))
        parameters = self._draw_parameters(n_samples, rng) if method == "full" else None
        with torch.no_grad():
            times = imputation.impute(
                self.model_, rows, n_samples, parameters, None if method == "median" else rng
            )
        return pd.DataFrame(times.numpy(), index=index_of(rows))

    def save(self, path: str | os.PathLike[str], *, include_data: bool = True) -> None:
        """Write one file, atomically, for ``torchic.load``.

        By default **the file holds the fitted rows**: their bounds, coded covariates and index.
        Without them, a loaded fit still summarises and predicts, but cannot be bootstrapped.
        """
        self._prepare_to_save(include_data)
        saving.write(path, type(self), self.options(), self._fitted, include_data)

    def __repr__(self) -> str:
        options = ", ".join(f"{name}={value!r}" for name, value in self.options().items())
        fitted = (
            ""
            if self._state is None
            else f", fitted to {sum(self._state.counts.values()):g} observations"
        )
        return f"<torchic.{type(self).__name__}({options}){fitted}>"

    @property
    def _fitted(self) -> FitState:
        if self._state is None:
            raise NotFittedError(
                f"This {type(self).__name__} is not fitted; call fit_interval_censoring first."
            )
        return self._state

    @property
    def _z(self) -> float:
        return float(-ndtri(self.alpha / 2))

    def options(self) -> dict[str, Any]:
        """The arguments that build a fitter like this one."""
        raise NotImplementedError

    def _read(self, df: Any) -> Rows:
        raise NotImplementedError

    def _read_with_weights(self, df: Any) -> Rows:
        df = padding.without_empty_rows(columns.as_frame(df))
        rows = self._read(df)
        if rows.weights is not None:
            return rows
        schema = self._fitted.schema
        names = replace(rows.names, weights=schema.weights)
        if (weights := schema.weights_in(df)) is not None:
            check_weights(weights, names)
        return replace(rows, weights=weights, names=names)

    def _absorb(self, replicates: Any) -> dict[str, Any]:
        """The fields of the state that a bootstrap changes."""
        raise NotImplementedError

    def _draw_parameters(self, size: int, rng: np.random.Generator) -> Tensor | None:
        return None

    def _prepare_to_save(self, include_data: bool) -> None:
        """Work out, and so note, what needs the rows."""
        state = self._fitted
        _ = state.counts, state.cautions, state.n_clusters

    def _bootstrap(self, plan: Plan, device: Any = None, backend: str = "auto") -> Bootstrap:
        state = self._fitted
        resampler = Resampler(state.rows, state.clusters, state.robust)
        return Bootstrap(state.model, state.rows, resampler, plan, device, backend)

    def _step_band(
        self, subjects: Subjects, times: np.ndarray, fits: Any = None
    ) -> tuple[Tensor, Tensor]:
        """Replicates' curves are not stored; their seed draws them again."""
        state = self._fitted
        needs_bootstrap = state.robust or isinstance(state.model, PairwiseCox)
        if fits is None and (state.plan is not None or needs_bootstrap):
            with torch.no_grad():
                fits = self._bootstrap(state.plan or DEFAULT_PLAN).run()
        replicates = None if fits is None else Replicates(fits, state.robust, state.clusters)
        grid = torch.from_numpy(times)
        return step_limits(state.model, state.rows, subjects, grid, self._z, replicates)
