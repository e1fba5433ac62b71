"""What the fitters with a hazard for each cause or transition share."""

from typing import Any, ClassVar, NoReturn, Self

import pandas as pd

from torchic.errors import DataError
from torchic.fitters.smooth import RegressionWithCriteria
from torchic.frames import transitions
from torchic.frames.reading import read_to_fit
from torchic.frames.report import Report
from torchic.frames.roles import Censoring, Roles
from torchic.frames.schema import Schema


class TransitionRegression(RegressionWithCriteria):
    """``predict_survival_function``, its limits and the percentiles are of the first event.

    ``conditional_after`` is a time by which a subject has had none; times then count from it.
    """

    model_class: ClassVar[Any]

    def __init__(self, dist: str = "weibull", alpha: float = 0.05, *, knots: Any = None) -> None:
        super().__init__(alpha)
        self.dist = dist
        self.knots = knots
        self._checked_knots()  # refuses a wrong option now

    def options(self) -> dict[str, Any]:
        return {"dist": self.dist, "alpha": self.alpha, "knots": self._checked_knots()}

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return super().get_params(deep) | {"knots": self.knots}

    def _checked_knots(self) -> Any:
        """As plain data."""

        def checked(knots: Any) -> Any:
            return self.model_class(dist=self.dist, knots=knots).knots_asked.popitem()[1]

        if isinstance(self.knots, dict):
            return {str(name): checked(knots) for name, knots in self.knots.items()}
        return checked(self.knots)

    def _fit(
        self,
        df: Any,
        censoring: Censoring,
        outcome: tuple[Any, Any],
        *,
        robust: bool = False,
        show_progress: bool = False,
        **columns: Any,
    ) -> Self:
        formula = columns.pop("formula", None)
        roles = Roles.from_keywords(censoring, outcome, columns)
        df, causes, names = self._transitions_in(df, roles)
        formulas = self.model_class.by_transition("formula", formula, names)
        if isinstance(formula, dict):  # None would take every column
            given = set(map(str, formula))
            formulas = {name: own if name in given else "1" for name, own in formulas.items()}
        schema, inputs = read_to_fit(df, roles, formulas, causes)
        return self._fit_inputs(schema, inputs, robust, show_progress)

    def _transitions_in(self, df: Any, roles: Roles) -> tuple[Any, tuple[Any, ...], list[str]]:
        """The frame to go on with, the labels of any causes, and the names of the hazards."""
        raise NotImplementedError

    def _sizes(self, schema: Schema) -> dict[str, Any]:
        """The model's arguments, but for any causes."""
        return {
            "n_features": len(schema.design.names),
            "dist": self.dist,
            "n_strata": schema.strata.count,
            "knots": self.knots,
            "widths": list(schema.design.widths.values()),
        }

    @property
    def knots_(self) -> dict[str, list[float]] | None:
        """The knots in use, by cause or transition; None for a family without any."""
        knots = transitions.model_of(self.record_).hazards.knots
        return {name: list(times) for name, times in knots.items()} or None

    def predict_linear(self, df: Any) -> pd.DataFrame:
        """(x - mean x) @ coef + offset, with a column for each cause or transition."""
        return transitions.linear_predictors(self.record_, df)

    def score(self, df: Any, scoring_method: str = "log_likelihood") -> float:
        """The mean log-likelihood of the rows; higher is better."""
        if scoring_method == "concordance_index":
            raise DataError(f"'concordance_index' is not built for {type(self).__name__}.")
        return super().score(df, scoring_method)

    def impute(self, *args: Any, **options: Any) -> NoReturn:
        """Not built."""
        raise DataError(f"impute is not built for {type(self).__name__}.")

    def compute_residuals(self, *args: Any, **options: Any) -> NoReturn:
        """Not built."""
        raise DataError(f"compute_residuals is not built for {type(self).__name__}.")

    def _report(self, columns: Any) -> Report:
        return transitions.report(self.record_, type(self).__name__, columns)
