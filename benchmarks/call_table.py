"""Every model, and every public call on it. calls.py times each pair of them."""

import contextlib
import copy
import io
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

import torchic
from torchic import intervals, metrics, ops, plots, simulate, statistics

TIMES = np.linspace(0.3, 3, 10)
REPLICATES = 20


@dataclass(frozen=True)
class Model:
    """A fitter, its data of n subjects, and the keywords of its fit."""

    name: str
    new: Callable[[], Any]
    data: Callable[..., pd.DataFrame] = simulate.visits
    covariates: tuple[str, ...] = ("x1", "x2")
    keywords: dict[str, Any] = field(default_factory=dict)
    loose: tuple[str, ...] = ()  # the columns of a fitter that takes no frame
    most_rows: int = 10**5

    def fit(self, df: pd.DataFrame, covariates: tuple[str, ...] | None = None) -> Any:
        if self.loose:
            return self.new().fit_interval_censoring(*(df[name] for name in self.loose))
        formula = " + ".join(self.covariates if covariates is None else covariates) or "1"
        return self.new().fit_interval_censoring(
            df, "left", "right", formula=formula, **self.keywords
        )


def parametric(name: str, dist: str, link: str, **fields: Any) -> Model:
    return Model(name, lambda: torchic.ParametricFitter(dist, link), **fields)


def frailty(kind: str) -> Model:
    return Model(
        f"{kind} frailty",
        lambda: torchic.ParametricFitter(frailty=kind),
        lambda n, seed: simulate.clustered(n // 5, 5, frailty=kind, seed=seed),
        keywords={"cluster_col": "cluster"},
    )


def in_sites(n: int, seed: int) -> pd.DataFrame:
    return simulate.visits(n, seed=seed).assign(site=np.arange(n) % 4)


def in_families(n: int, seed: int) -> pd.DataFrame:
    return simulate.clustered(n // 5, 5, seed=seed)


def entering_late(n: int, seed: int) -> pd.DataFrame:
    return simulate.cohort(n, coef=(0.5, 0.0), late=0.5, seed=seed).groupby("id").first()


def with_cures(n: int, seed: int) -> pd.DataFrame:
    df = simulate.visits(n, n_visits=6, seed=seed)
    df.loc[np.arange(n) % 10 < 3, ["left", "right"]] = 8.0, np.inf
    return df


def cases(n: int, seed: int) -> pd.DataFrame:
    return simulate.outbreak(n, seed=seed).assign(x=np.arange(n) % 7 - 3.0)


FAMILIES = ("exponential", "weibull", "lognormal", "loglogistic", "gamma", "generalized_gamma")
EPISODES = {"id_col": "id", "start_col": "start", "stop_col": "stop"}
MODELS = [
    Model("NPMLE", torchic.TurnbullFitter, covariates=(), loose=("left", "right")),
    Model("step PH", torchic.SemiParametricFitter),
    Model("step PO", lambda: torchic.SemiParametricFitter("po")),
    Model("step, strata", torchic.SemiParametricFitter, in_sites, keywords={"strata": "site"}),
    Model(
        "step, clusters",
        torchic.SemiParametricFitter,
        in_families,
        keywords={"cluster_col": "cluster"},
    ),
    Model(
        "step, entry", torchic.SemiParametricFitter, entering_late, keywords={"entry_col": "start"}
    ),
    Model("step, episodes", torchic.SemiParametricFitter, simulate.cohort, keywords=EPISODES),
    *(parametric(f"{d} {link}", d, link) for d in FAMILIES for link in ("ph", "po", "aft")),
    *(parametric(f"spline {link}", "spline", link) for link in ("ph", "po", "aft")),
    parametric("piecewise ph", "piecewise_exponential", "ph"),
    parametric("normal aft", "normal", "aft"),
    parametric("ancillary", "weibull", "aft", keywords={"ancillary": "x1"}),
    parametric("cure", "weibull", "aft", data=with_cures, keywords={"cure": "x1"}),
    parametric("weibull, episodes", "weibull", "ph", data=simulate.cohort, keywords=EPISODES),
    Model(
        "stratified Weibull", torchic.StratifiedWeibullFitter, in_sites, keywords={"strata": "site"}
    ),
    Model("pairwise", torchic.PairwiseCoxFitter, most_rows=10**4),  # its time grows as n²
    frailty("gamma"),
    frailty("normal"),
    parametric(
        "origins",
        "lognormal",
        "aft",
        data=cases,
        covariates=("x",),
        keywords={"origin_cols": ("origin_from", "origin_to")},
    ),
    Model(
        "incidence",
        torchic.CumulativeIncidenceFitter,
        simulate.competing_risks,
        covariates=(),
        loose=("left", "right", "cause"),
    ),
    Model(
        "competing risks",
        torchic.CompetingRisksFitter,
        simulate.competing_risks,
        ("x",),
        {"cause_col": "cause"},
    ),
    Model(
        "illness-death",
        torchic.IllnessDeathFitter,
        simulate.illness_death,
        ("x",),
        {"exit_col": "exit", "death_col": "died"},
    ),
]


@dataclass
class Study:
    """A model, fitted to its data, and what else its calls are given."""

    model: Model
    df: pd.DataFrame
    fitted: Any

    def fresh_fit(self) -> Any:
        """One that has kept nothing from an earlier call."""
        return copy.deepcopy(self.fitted)

    @cached_property
    def one(self) -> pd.DataFrame:
        """The first subject."""
        return self.df[self.df["id"] == 0] if "id" in self.df else self.df.iloc[:1]

    @property
    def limits_resample(self) -> bool:
        """Whether the limits of its curves come from a bootstrap."""
        is_step_fit = isinstance(self.fitted, torchic.SemiParametricFitter)
        is_pairwise = isinstance(self.fitted, torchic.PairwiseCoxFitter)
        return is_pairwise or (is_step_fit and "cluster_col" in self.model.keywords)

    @cached_property
    def for_limits(self) -> pd.DataFrame:
        """Everyone; but a step curve along a path of covariates has refits of its own."""
        is_step_fit = isinstance(self.fitted, torchic.SemiParametricFitter)
        return self.one if is_step_fit and "id" in self.df else self.df

    @cached_property
    def reduced(self) -> Any:
        return self.model.fit(self.df, self.model.covariates[:-1])

    @cached_property
    def folder(self) -> tempfile.TemporaryDirectory[str]:
        return tempfile.TemporaryDirectory()

    @cached_property
    def file(self) -> Path:
        path = Path(self.folder.name) / "fit.torchic"
        self.fresh_fit().save(path)
        return path

    @cached_property
    def ends(self) -> tuple[torch.Tensor, ...]:
        return torch.tensor(self.df[["left", "right"]].to_numpy().T.copy()).unbind()

    @cached_property
    def x(self) -> torch.Tensor:
        return torch.tensor(self.df[list(self.model.covariates)].to_numpy())

    @cached_property
    def curves(self) -> pd.DataFrame:
        return self.fitted.predict_survival_function(self.df, TIMES)

    @cached_property
    def survival_at_ends(self) -> list[np.ndarray]:
        hazards = self.fitted.compute_residuals(self.df, "cox_snell_interval")
        return [np.exp(-hazards[end].to_numpy()) for end in ("lower", "upper")]

    @cached_property
    def visits(self) -> pd.DataFrame:
        """As many rows as the data have, four to a subject."""
        rows = np.arange(len(self.df))
        return pd.DataFrame({"id": rows // 4, "time": rows % 4 + 1.0, "status": rows % 8 == 7})

    @cached_property
    def dates(self) -> list[pd.Series]:
        first = pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(len(self.df)) % 500, "D")
        return [pd.Series(first + pd.Timedelta(days=days)) for days in (0, 3, 10, 12)]

    @cached_property
    def texts(self) -> pd.Series:
        return "<" + (1 + self.df["left"].round(2)).astype(str)


def once(study: Study) -> int:
    return 1


def coefficients(study: Study) -> int:
    return study.fitted.model_.n_features


def causes(study: Study) -> int:
    return len(getattr(study.fitted, "causes_", ())) or 1


def ranked_families(study: Study) -> int:
    """With the spline, and unless time is accelerated, the pieces."""
    return len(FAMILIES) + (1 if getattr(study.fitted, "link", None) == "aft" else 2)


class Call(NamedTuple):
    """``run`` takes a fresh fit and its study. A model that lacks the call, or refuses it, is
    skipped. Where a call refits, its cost is divided by its ``curves``, or coefficients."""

    name: str
    run: Callable[[Any, Study], Any]
    curves: Callable[[Study], int] = once
    is_exempt: bool = False  # it resamples or draws
    only: tuple[str, ...] = ()  # for a call that no model changes: those to time it beside
    asks_limits: bool = False  # of a curve or a percentile

    def is_exempt_in(self, study: Study) -> bool:
        return self.is_exempt or (self.asks_limits and study.limits_resample)


def member(name: str, arguments: Callable[[Study], tuple] | None = None, **fields: Any) -> Call:
    """A fitter's property, or its method with these ``arguments``. A comma starts a remark."""

    def run(fit: Any, study: Study) -> Any:
        found = getattr(fit, name.partition(",")[0])
        return found if arguments is None else found(*arguments(study))

    return Call(name, run, **fields)


def nothing(study: Study) -> tuple:
    return ()


def everyone(*more: Any) -> Callable[[Study], tuple]:
    return lambda study: (study.df, *more)


def someone(*more: Any) -> Callable[[Study], tuple]:
    return lambda study: (study.one, *more)


def at_times(study: Study) -> tuple:
    return (TIMES,)


def drawing(name: str, run: Callable[[Any, Study], Any]) -> Call:
    return Call(name, run, is_exempt=True)


def tool(name: str, run: Callable[[Study], Any], **fields: Any) -> Call:
    return Call(name, lambda fit, study: run(study), only=("step PH",), **fields)


def on_tensors(name: str, run: Callable[[Any, Study], Any], **fields: Any) -> Call:
    """For the models whose rows have no further roles."""
    plain = tuple(m.name for m in MODELS if m.covariates and not m.keywords)
    return Call(name, lambda fit, study: run(fit.model_, study), only=plain, **fields)


def print_summary(fit: Any, study: Study) -> None:
    with contextlib.redirect_stdout(io.StringIO()):
        fit.print_summary()


def backward(loss: Callable[[torch.Tensor], torch.Tensor], study: Study) -> None:
    loss(study.x[:, 0].clone().requires_grad_()).sum().backward()


def covariate(study: Study) -> str:
    return (study.model.covariates or ("none",))[0]


# Properties that read a stored value or a few of them, timed as one call.
SMALL_MEMBERS = """
    AIC_ BIC_ beta2_ causes_ cautions_ confidence_intervals_ convergence_ formula_ gamma_ knots_
    label log_likelihood_ log_likelihoods_ model_ ordered_share_ params_ record_ standard_errors_
    variance_matrix_ weibull_params_ lower_bound_col upper_bound_col duration_col event_col
""".split()  # noqa: SIM905
TABLES = """
    summary timeline frailties_ turnbull_intervals_ survival_function_ cumulative_density_
    survival_bounds_ event_table median_survival_time_ conditional_time_to_event_
""".split()  # noqa: SIM905
BANDS = [f"confidence_interval_{of}" for of in ("", "survival_function_", "cumulative_density_")]
PLAIN_PLOTS = ["plot", "plot_survival_function", "plot_cumulative_density", "plot_loglogs"]
PLAIN_PLOTS += ["plot_cumulative_incidence", "plot_state_probabilities"]

CALLS = [
    Call("small properties", lambda fit, s: [getattr(fit, name, None) for name in SMALL_MEMBERS]),
    *(member(name) for name in TABLES),
    *(member(name, curves=causes) for name in BANDS),
    Call("print_summary", print_summary),
    Call("save", lambda fit, s: fit.save(Path(s.folder.name) / "saved.torchic")),
    Call("load", lambda fit, s: torchic.load(s.file)),
    # Curves without covariates
    member("predict", at_times),
    member("predict_interval", at_times, curves=causes),
    member("survival_function_at_times", at_times),
    member("cumulative_density_at_times", at_times),
    member("percentile", lambda s: (0.5,)),
    Call("subtract", lambda fit, s: fit.subtract(fit)),
    Call("divide", lambda fit, s: fit.divide(fit)),
    # Predictions for every row, at ten times where they take any
    member("predict_survival_function", everyone(TIMES)),
    member("predict_cumulative_hazard", everyone(TIMES)),
    member("predict_hazard", everyone(TIMES)),
    member("predict_survival_interval", lambda s: (s.for_limits, TIMES), asks_limits=True),
    member("predict_median", everyone()),
    member("predict_percentile", everyone(0.25)),
    member("predict_percentile_interval", lambda s: (s.for_limits,), asks_limits=True),
    member("predict_expectation", everyone()),
    member("predict_linear", everyone()),
    member("predict_cure_probability", everyone()),
    member("predict_cumulative_incidence", everyone("a", TIMES)),
    member("predict_cumulative_incidence_interval", everyone("a", TIMES)),
    member("predict_state_probability", everyone("ill", TIMES)),
    member("predict_state_probability_interval", everyone("ill", TIMES)),
    member("predict_lifetime_risk", everyone()),
    member("predict_time_in_state", everyone("ill", 3.0)),
    # One subject's whole curve
    member("predict_survival_function, one curve", someone()),
    member("predict_survival_interval, one curve", someone(), asks_limits=True),
    member("hazard_ratio", lambda s: (s.one, s.one, TIMES)),
    # Against the rows
    member("score", everyone()),
    member("score, concordance", everyone("concordance_index")),
    member("compute_residuals", everyone("deviance")),
    member("impute", nothing),
    member("profile_intervals", nothing, curves=coefficients),
    member("test_equal_shapes", nothing),
    Call("wald_test", lambda fit, s: statistics.wald_test(fit, covariate(s))),
    Call("likelihood_ratio_test", lambda fit, s: statistics.likelihood_ratio_test(s.reduced, fit)),
    Call("proportional_hazard_test", lambda fit, s: statistics.proportional_hazard_test(fit)),
    Call("baseline_ranking", lambda fit, s: plots.baseline_ranking(fit), ranked_families),
    Call("baseline_curves", lambda fit, s: plots.baseline_curves(fit), lambda s: len(FAMILIES)),
    Call(
        "covariate_curves",
        lambda fit, s: plots.covariate_curves(fit, s.df, covariate(s)),
        lambda s: 4,
    ),
    Call("probability_points", lambda fit, s: plots.probability_points(fit)),
    Call("period_effects", lambda fit, s: plots.period_effects(fit), coefficients),
    Call(
        "compare_midpoint",
        lambda fit, s: torchic.compare_midpoint(
            fit, s.df, "left", "right", formula=" + ".join(s.model.covariates), **s.model.keywords
        ),
    ),
    # On tensors
    on_tensors("forward", lambda model, s: model(*s.ends, s.x).sum().backward()),
    on_tensors("fit", lambda model, s: model.fit(*s.ends, s.x)),
    on_tensors("log_survival", lambda model, s: model.log_survival(TIMES, s.x)),
    on_tensors("quantile", lambda model, s: model.quantile(0.5, s.x)),
    on_tensors("survival_frame", lambda model, s: torchic.survival_frame(model, TIMES, s.x)),
    on_tensors("init_baseline", lambda model, s: model.init_baseline(*s.ends)),
    # Tools, beside the semi-parametric fit
    tool("ProfileLoss", lambda s: backward(lambda score: torchic.ProfileLoss()(score, *s.ends), s)),
    tool("profile_log_likelihood", lambda s: torchic.profile_log_likelihood(s.x[:, 0], *s.ends)),
    tool("pava", lambda s: ops.pava(s.x[:, 0])),
    tool("turnbull_intervals", lambda s: ops.turnbull_intervals(*s.ends)),
    tool("emicm", lambda s: ops.emicm(*ops.turnbull_intervals(*s.ends)[2:])),
    Call(
        "pairwise_loss",
        lambda fit, s: backward(lambda score: ops.pairwise_loss(score, *s.ends), s),
        only=("pairwise",),
    ),
    tool("logrank_test", lambda s: statistics.logrank_test(*s.ends, s.df["x2"])),
    tool("concordance_index", lambda s: metrics.concordance_index(*s.ends, s.df["x1"])),
    tool("brier_score", lambda s: metrics.brier_score(*s.ends, s.curves)),
    tool("integrated_brier_score", lambda s: metrics.integrated_brier_score(*s.ends, s.curves)),
    tool("calibration", lambda s: metrics.calibration(*s.ends, *s.survival_at_ends)),
    tool("from_durations", lambda s: intervals.from_durations(s.df["left"], s.df["x1"] > 0)),
    tool(
        "from_current_status",
        lambda s: intervals.from_current_status(1 + s.df["left"], s.df["x1"] > 0),
    ),
    tool("from_text", lambda s: intervals.from_text(s.texts)),
    tool("from_dates", lambda s: intervals.from_dates(*s.dates[2:], s.dates[0])),
    tool("from_calendar", lambda s: intervals.from_calendar(*s.dates)),
    tool("from_visits", lambda s: intervals.from_visits(s.visits, "id", "time", "status")),
    tool(
        "episodes_from_visits",
        lambda s: intervals.episodes_from_visits(s.visits, "id", "time", "status"),
    ),
    tool("split", lambda s: intervals.split(s.df, "left", "right", [1, 2])),
    # Resampling
    Call("bootstrap", lambda fit, s: fit.bootstrap(REPLICATES, seed=0), is_exempt=True),
    member("bias_corrected_summary", lambda s: (0,), is_exempt=True),
    on_tensors(
        "fit_batch",
        lambda model, s: model.fit_batch(*s.ends, s.x, weights=1 + torch.rand(4, len(s.x))),
        is_exempt=True,
    ),
    # Drawing
    *(member(name, nothing, is_exempt=True) for name in PLAIN_PLOTS),
    member("plot_partial_effects_on_outcome", lambda s: (covariate(s), [0, 1]), is_exempt=True),
    drawing("baseline_check", lambda fit, s: plots.baseline_check(fit)),
    drawing("covariate_check", lambda fit, s: plots.covariate_check(fit, s.df, covariate(s))),
    drawing("probability_plot", lambda fit, s: plots.probability_plot(fit)),
    drawing("residual_plot", lambda fit, s: plots.residual_plot(fit)),
    drawing("proportional_hazard_plot", lambda fit, s: plots.proportional_hazard_plot(fit)),
    drawing("frailty_plot", lambda fit, s: plots.frailty_plot(fit)),
    drawing("add_at_risk_counts", lambda fit, s: plots.add_at_risk_counts(fit)),
    tool(
        "calibration_plot",
        lambda s: plots.calibration_plot(*s.ends, *s.survival_at_ends),
        is_exempt=True,
    ),
]
