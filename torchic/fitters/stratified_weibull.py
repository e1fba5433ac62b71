"""The two stratified Weibull models of Gu et al. (2014)."""

from dataclasses import replace
from typing import Any

import pandas as pd

from torchic.errors import DataError, check_choice, warn
from torchic.fitters.parametric import ParametricFitter
from torchic.frames import fitting, weibull_shapes
from torchic.frames.record import Fit
from torchic.frames.report import BASELINE_TITLE, Report
from torchic.solvers.problem import Solved


class StratifiedWeibullFitter(ParametricFitter):
    """A shape and a rate for each stratum, with coefficients shared on the hazard scale ("ph", as
    in R's straweib) or on the time scale ("aft", as in survreg).

    It refuses episodes, ``ancillary``, ``cure``, ``truncation_col`` and ``origin_cols``, and has no
    knots or frailties: those need ``ParametricFitter``.
    """

    def __init__(self, link: str = "ph", alpha: float = 0.05) -> None:
        check_choice("link", link, ("ph", "aft"))
        super().__init__("weibull", link, alpha)

    def options(self) -> dict[str, Any]:
        return {"link": self.link, "alpha": self.alpha}

    @property
    def weibull_params_(self) -> pd.DataFrame:
        """At covariates of zero, each stratum's S(t) = exp(-rate t^shape)."""
        return weibull_shapes.shapes_and_rates(self.record_)

    @property
    def log_likelihoods_(self) -> pd.Series:
        """Of the ``full`` model, the ``reduced`` one with equal shapes, and the ``null`` one, which
        has the strata and no covariates."""
        return weibull_shapes.log_likelihoods(self.record_)

    def test_equal_shapes(self) -> pd.DataFrame:
        """Whether the strata's hazards are proportional. The Wald test is on the log shapes, and
        is NaN where their covariance is singular."""
        fit = self.record_
        if fit.schema.strata.count < 2:
            raise DataError("A test of equal shapes needs at least two strata.")
        if fit.robust:
            warn(
                "The likelihood-ratio test ignores clusters and sampling weights; use Wald's.",
                RuntimeWarning,
            )
        fitting.warn_of_cautions(fit)
        return weibull_shapes.shape_tests(fit)

    def _take_formulas(self, keywords: dict[str, Any]) -> dict[str, str | None]:
        for name in ("ancillary", "cure", "truncation_col", "origin_cols", "id_col"):
            if keywords.get(name) is not None:
                raise DataError(
                    f"StratifiedWeibullFitter cannot honour {name}; use ParametricFitter."
                )
        return super()._take_formulas(keywords)

    def _completed(self, fit: Fit, solved: Solved) -> Fit:
        return replace(fit, nested=weibull_shapes.nested_likelihoods(fit, solved))

    def _report(self, columns: Any) -> Report:
        fit = self.record_
        report = Report.of(fit, type(self).__name__, columns)
        values = [f"{value:.3f} ({name})" for name, value in self.log_likelihoods_.items()]
        report.heading["log-likelihood"] = ", ".join(values)

        baselines = self.weibull_params_
        if fit.schema.strata.names:
            baselines.index = fit.schema.strata.descriptions
        del report.tables[BASELINE_TITLE]
        report.tables["Weibull baselines, at covariates of zero"] = baselines
        if fit.schema.strata.count > 1 and fit.convergence.converged:
            tests = weibull_shapes.shape_tests(fit)
            report.tables["Tests of equal shapes"] = tests.loc[["wald"]] if fit.robust else tests
        return report
