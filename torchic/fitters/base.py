"""What every fitter has: its options, the record of its fit, the bootstrap, imputation, saving.

A fitter is a thin face. It holds one record, and its methods are those functions of the record in
``torchic.frames``, ``torchic.storage`` and ``torchic.plots`` that suit its model.
"""

import inspect
import os
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from torchic.errors import NotFittedError, check_choice
from torchic.frames import bootstrapping, fitting, outcomes
from torchic.frames.record import Fit
from torchic.hosts import Isolated
from torchic.inference.bootstrap import Plan, fix_seed
from torchic.models import Convergence, SurvivalModel
from torchic.rows import Rows
from torchic.storage import saving

# The options that a fit does not depend on.
_PRESENTATION = ("alpha", "label")


class Fitter(Isolated):
    model_class: ClassVar[type[SurvivalModel]]
    _record: Fit | None = None

    def __init__(self, alpha: float) -> None:
        if not 0 < alpha < 1:
            raise ValueError(f"alpha must lie between 0 and 1; got {alpha!r}.")
        self.alpha = alpha

    def options(self) -> dict[str, Any]:
        """The arguments that build the fitter of torchic's that this one is, or derives from."""
        raise NotImplementedError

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
        changed = [
            name for name, value in params.items() if not np.array_equal(value, current[name])
        ]
        vars(self).update(vars(fresh))
        if any(name not in _PRESENTATION for name in changed):
            self._record = None
        return self

    @property
    def record_(self) -> Fit:
        """All that is known of the fit, as one frozen record."""
        if self._record is None:
            raise NotFittedError(
                f"This {type(self).__name__} is not fitted; call fit_interval_censoring first."
            )
        if self._record.alpha != self.alpha:
            self._record = replace(self._record, alpha=self.alpha)
        return self._record

    @property
    def model_(self) -> Any:
        """The fitted ``torch.nn.Module``."""
        return self.record_.model

    @property
    def log_likelihood_(self) -> float:
        """The total over the rows, with their weights."""
        return self.record_.log_likelihood

    @property
    def convergence_(self) -> Convergence:
        """How the fit ended: ``converged``, ``iterations``, ``optimality`` and ``message``."""
        return self.record_.convergence

    @property
    def cautions_(self) -> list[str]:
        """The message of each ``StatisticalWarning`` that applies to the fit."""
        return fitting.cautions_of(self.record_)

    @property
    def timeline(self) -> Any:
        """The times of a prediction that names none.

        The NPMLE has every end of its rows, or those it was given; a step regression, the ends of
        its intervals with mass; a smooth one, the rows' positive ends, thinned to at most 1,000.
        """
        return self.record_.timeline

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
        fit = self.record_
        plan = Plan(n_samples, fix_seed(seed), method)
        self._record = bootstrapping.bootstrapped(
            fit, plan, device, backend, executor, show_progress
        )
        return self

    @property
    def bootstrap_failures_(self) -> int:
        """How many replicates of the latest bootstrap had no maximum."""
        latest = self.record_.set_aside or self.record_.bootstrap
        if latest is None:
            raise NotFittedError("Call bootstrap first.")
        return latest.failures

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
        rows = self._observed_rows(df)
        return outcomes.imputed_frame(self.record_, rows, method, n_samples, seed, expand)

    def save(self, path: str | os.PathLike[str], *, include_data: bool = True) -> None:
        """Write one file, atomically, for ``torchic.load``.

        By default **the file holds the fitted rows**: their bounds, coded covariates and index.
        Without them, a loaded fit still summarises and predicts, but cannot be bootstrapped.
        """
        own = next(kind for kind in type(self).__mro__ if kind.__module__.startswith("torchic."))
        saving.write(path, own.__name__, self.options(), self.record_, include_data)

    def restore(self, content: dict[str, Any]) -> Self:
        """Take the fit in a file's ``content``; ``torchic.load`` calls this."""
        self._record = saving.unpack(content, self._model_with, self.alpha)
        return self

    def __repr__(self) -> str:
        options = ", ".join(f"{name}={value!r}" for name, value in self.options().items())
        fitted = ""
        if self._record is not None:
            fitted = f", fitted to {sum(self._record.counts):g} observations"
        return f"<torchic.{type(self).__name__}({options}){fitted}>"

    def _model_with(self, options: dict[str, Any]) -> SurvivalModel:
        """A new model, from the ``options`` of one that this fitter made."""
        return self.model_class(**options)

    def _observed_rows(self, df: Any) -> Rows:
        return outcomes.observed_rows(self.record_, df)
