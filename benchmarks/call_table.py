"""Every public call. calls.py times each on every model that has it."""

import contextlib
import io
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch
from call_studies import FAMILIES, MODELS, TIMES, Study

import torchic
from torchic import intervals, metrics, ops, plots, statistics

REPLICATES = 20


def once(study: Study) -> int:
    return 1


def coefficients(study: Study) -> int:
    return study.fitted.model_.n_features


def strata(study: Study) -> int:
    """Each has its own step curve, and so its own refits."""
    is_step_fit = isinstance(study.fitted, torchic.SemiParametricFitter)
    return study.fitted.model_.n_strata if is_step_fit else 1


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
    member(
        "predict_survival_interval",
        lambda s: (s.for_limits, TIMES),
        curves=strata,
        asks_limits=True,
    ),
    member("predict_median", everyone()),
    member("predict_percentile", everyone(0.25)),
    member(
        "predict_percentile_interval", lambda s: (s.for_limits,), curves=strata, asks_limits=True
    ),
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
    Call("wald_test", lambda fit, s: statistics.wald_test(fit, fit.params_.index[0])),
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
