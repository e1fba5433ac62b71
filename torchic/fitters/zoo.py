"""A fitter for any regression in the zoo."""

from typing import Any

from torchic.errors import DataError, check_choice
from torchic.fitters.smooth import SmoothRegression
from torchic.frames.report import Report
from torchic.frames.schema import Schema
from torchic.models import SmoothModel, SurvivalModel
from torchic.models.zoo import create_model, list_models


class ModelFitter(SmoothRegression):
    """Gives a ``SurvivalModel`` that is registered as ``model`` all that the regressions share.

    Its class or function must take ``n_features`` and ``n_strata``. Information criteria, hazards
    and means need a ``SmoothModel``.

    >>> from lifelines.datasets import load_diabetes
    >>> fit = ModelFitter("weibull_aft").fit_interval_censoring(load_diabetes(), "left", "right")
    >>> fit.params_.index.tolist()
    ['gender[T.male]', 'log_scale', 'log_shape']
    """

    def __init__(self, model: str, alpha: float = 0.05) -> None:
        super().__init__(alpha)
        check_choice("model", model, list_models())
        self.model = model

    def options(self) -> dict[str, Any]:
        return {"model": self.model, "alpha": self.alpha}

    def _new_model(self, schema: Schema) -> SurvivalModel:
        n_features = len(schema.design.names)
        model = create_model(self.model, n_features=n_features, n_strata=schema.strata.count)
        if isinstance(model, SmoothModel) and set(model.layout.predictors) != {"eta"}:
            raise DataError(
                f"ModelFitter has one formula, for eta, and {self.model!r} has the predictors "
                f"{list(model.layout.predictors)}. Give it a fitter of its own."
            )
        return model

    def _model_with(self, options: dict[str, Any]) -> SurvivalModel:
        """A registered function need not take all the options of the model that it builds."""
        sizes = {name: options[name] for name in ("n_features", "n_strata")}
        return type(create_model(self.model, **sizes))(**options)

    def _report(self, columns: Any) -> Report:
        return Report.of(self.record_, self.model, columns)
