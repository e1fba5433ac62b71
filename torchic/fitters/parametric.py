"""Regressions with a parametric baseline."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

from torchic.distributions.registry import find_family
from torchic.fitters.smooth import SmoothRegression
from torchic.frames import frailty, predictions
from torchic.frames.report import Report
from torchic.frames.schema import Schema
from torchic.models import Parametric
from torchic.models.parametric import checked_form
from torchic.solvers.flexible.families import Knotted
from torchic.solvers.flexible.options import plain_knots


class ParametricFitter(SmoothRegression):
    """A baseline ``dist`` under the link "ph", "po" or "aft".

    After the coefficients, ``params_`` holds the mean subject's distribution, with logs for its
    positive parameters. ``knots`` is for "spline" and "piecewise_exponential": their number, or the
    times. ``fixed`` gives baseline parameters that are known, by name. ``frailty`` is "gamma" or
    "normal": an effect that the rows with one ``cluster_col`` share.

    >>> from lifelines.datasets import load_diabetes
    >>> fit = ParametricFitter("loglogistic", "po")
    >>> fit.fit_interval_censoring(load_diabetes(), "left", "right").params_.round(3).to_dict()
    {'gender[T.male]': 0.385, 'log_scale': 2.773, 'log_shape': 1.582}
    """

    model_class = Parametric

    def __init__(
        self,
        dist: str = "weibull",
        link: str = "ph",
        alpha: float = 0.05,
        *,
        knots: Any = None,
        fixed: Any = None,
        frailty: str | None = None,
    ) -> None:
        super().__init__(alpha)
        self.dist = dist
        self.link = link
        self.knots = knots
        self.fixed = fixed
        self.frailty = frailty
        self._checked_options()  # refuses a wrong option now

    def options(self) -> dict[str, Any]:
        return {"dist": self.dist, "link": self.link, "alpha": self.alpha} | self._checked_options()

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """With ``knots`` and ``fixed`` as the very objects that were given."""
        given = {"knots": self.knots, "fixed": self.fixed}
        return {name: given.get(name, value) for name, value in super().get_params(deep).items()}

    def _checked_options(self) -> dict[str, Any]:
        """The keyword arguments as plain data, where they are set. Only a fit knows of a cure."""
        n_cure = 0 if isinstance(self.fixed, Mapping) and "logit_cure" in self.fixed else None
        form = checked_form(
            0, self.dist, self.link, 1, self.knots, self.fixed, 0, n_cure, self.frailty
        )
        plain = {
            "knots": plain_knots(find_family(self.dist), self.knots),
            "fixed": dict(form.fixed) or None,
            "frailty": self.frailty,
        }
        return {name: value for name, value in plain.items() if value is not None}

    def fit_interval_censoring(
        self,
        df: Any,
        lower_bound_col: Any,
        upper_bound_col: Any,
        *,
        formula: str | None = None,
        weights_col: Any = None,
        strata: Any = None,
        entry_col: Any = None,
        offset_col: Any = None,
        cluster_col: Any = None,
        id_col: Any = None,
        start_col: Any = None,
        stop_col: Any = None,
        robust: bool = False,
        show_progress: bool = False,
        ancillary: str | None = None,
        cure: str | None = None,
        truncation_col: Any = None,
        origin_cols: Any = None,
    ) -> Self:
        """As ``SemiParametricFitter.fit_interval_censoring``, with four more options.

        ``ancillary`` is a formula whose predictor adds to log_shape or log_sigma, or to a spline's
        slope in log time. ``cure`` is one for the log odds of never having the event; "1" is a
        constant share. A row is seen only if its event is by the time in ``truncation_col``, where
        a missing value is no limit. ``origin_cols`` names the two ends of a window in which the
        clock starts; the bounds and the truncation are then on that window's calendar.
        """
        return self._fit(
            df,
            "interval",
            (lower_bound_col, upper_bound_col),
            formula=formula,
            weights_col=weights_col,
            strata=strata,
            entry_col=entry_col,
            offset_col=offset_col,
            cluster_col=cluster_col,
            id_col=id_col,
            start_col=start_col,
            stop_col=stop_col,
            robust=robust,
            show_progress=show_progress,
            ancillary=ancillary,
            cure=cure,
            truncation_col=truncation_col,
            origin_cols=origin_cols,
        )

    @property
    def knots_(self) -> np.ndarray:
        """As times: all of a spline's, the outer two included, or a piecewise hazard's cuts."""
        family = self.model_.form.family
        if not isinstance(family, Knotted):
            raise AttributeError(f"A {self.dist} baseline has no knots.")
        return np.array(family.knots)

    @property
    def frailties_(self) -> pd.Series:
        """Each cluster's posterior mean: of the hazard's factor, or of what is added to eta."""
        if not self.model_.has_frailty:
            raise AttributeError("This fit has no frailty.")
        return frailty.effects(self.record_)["frailty"]

    def predict_cure_probability(self, df: Any) -> pd.Series:
        """The share of such subjects that never has the event."""
        return predictions.cure_probability(self.record_, df)

    def _take_formulas(self, keywords: dict[str, Any]) -> dict[str, str | None]:
        formulas = super()._take_formulas(keywords)
        for name in ("ancillary", "cure"):
            formula = keywords.pop(name, None)
            if not isinstance(formula, str | None):
                raise TypeError(f"{name} must be a formula, such as '1' or 'age'; got {formula!r}.")
            if formula is not None:
                formulas[name] = formula
        return formulas

    def _new_model(self, schema: Schema) -> Parametric:
        widths = schema.design.widths
        return Parametric(
            len(schema.design.names),
            self.dist,
            self.link,
            schema.strata.count,
            knots=self.knots,
            fixed=self.fixed,
            n_ancillary=widths.get("ancillary", 0),
            n_cure=widths.get("cure"),
            frailty=self.frailty,
        )

    def _report(self, columns: Any) -> Report:
        report = Report.of(self.record_, f"{type(self).__name__}, {self.dist} baseline", columns)
        report.heading |= self.model_.form.in_words()
        if self.model_.has_frailty:
            report.heading |= frailty.in_words(self.record_)
        return report
