"""The cases of the fitters, and of the tools around them. They join those of sweep_cases.py."""

import contextlib
import io
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from sweep_cases import CASES, ENDS, FRAME, TIMES, axes, case

import torchic
from torchic import intervals, metrics, ops, plots, simulate, statistics

# Fitters

# What each method is called with. A fitter's other public methods must join this table; its
# properties are read without one.
METHODS = {
    "bias_corrected_summary": lambda s, f: f.bias_corrected_summary(seed=0),
    "bootstrap": lambda s, f: s.kept(f.bootstrap(4, seed=0, method="bayesian")),
    "compute_residuals": lambda s, f: f.compute_residuals(s.batch.df, "deviance"),
    "cumulative_density_at_times": lambda s, f: f.cumulative_density_at_times(s.batch.left),
    "get_params": lambda s, f: f.get_params(),
    "hazard_ratio": lambda s, f: f.hazard_ratio(FRAME[:1], FRAME[1:2], TIMES),
    "impute": lambda s, f: f.impute(s.batch.df, seed=0, n_samples=2),
    "percentile": lambda s, f: f.percentile(0.5),
    "plot": lambda s, f: f.plot(ax=axes()),
    "plot_cumulative_density": lambda s, f: f.plot_cumulative_density(ax=axes()),
    "plot_loglogs": lambda s, f: f.plot_loglogs(ax=axes()),
    "plot_partial_effects_on_outcome": lambda s, f: f.plot_partial_effects_on_outcome(
        "x1", [0, 1], ax=axes()
    ),
    "plot_survival_function": lambda s, f: f.plot_survival_function(
        *[s.batch.df] * hasattr(f, "params_"), ax=axes()
    ),
    "predict": lambda s, f: f.predict(s.batch.left),
    "predict_cumulative_hazard": lambda s, f: f.predict_cumulative_hazard(s.batch.df, TIMES),
    "predict_expectation": lambda s, f: f.predict_expectation(s.batch.df),
    "predict_hazard": lambda s, f: f.predict_hazard(s.batch.df, TIMES),
    "predict_linear": lambda s, f: f.predict_linear(s.batch.df),
    "predict_median": lambda s, f: f.predict_median(s.batch.df),
    "predict_percentile": lambda s, f: f.predict_percentile(s.batch.df, 0.3),
    "predict_percentile_interval": lambda s, f: f.predict_percentile_interval(s.batch.df[:1]),
    "predict_survival_function": lambda s, f: f.predict_survival_function(s.batch.df),
    "predict_survival_interval": lambda s, f: f.predict_survival_interval(s.batch.df, TIMES),
    "print_summary": lambda s, f: f.print_summary(),
    "profile_intervals": lambda s, f: f.profile_intervals(),
    "score": lambda s, f: f.score(s.batch.df),
    "set_params": lambda s, f: f.set_params(alpha=0.05).alpha,
    "survival_function_at_times": lambda s, f: f.survival_function_at_times(TIMES),
    "test_equal_shapes": lambda s, f: f.test_equal_shapes(),
}
# Called by the cases below.
OTHER_METHODS = {"fit", "fit_interval_censoring", "fit_left_censoring", "save"}
OTHER_METHODS |= {"predict_cure_probability"}
OTHER_METHODS |= {"options", "restore", "model_class"}
OTHER_METHODS |= {"predict_interval", "plot_cumulative_incidence", "plot_state_probabilities"}
OTHER_METHODS |= {"predict_cumulative_incidence", "predict_cumulative_incidence_interval"}
OTHER_METHODS |= {"predict_state_probability", "predict_state_probability_interval"}
OTHER_METHODS |= {"predict_lifetime_risk", "predict_time_in_state"}
# Second names.
OTHER_METHODS |= {"fit_right_censoring", "plot_covariate_groups"}
# These only say that the NPMLE has no hazard.
OTHER_METHODS |= {"hazard_at_times", "cumulative_hazard_at_times"}
OTHER_METHODS |= {"plot_hazard", "plot_cumulative_hazard", "plot_density"}


def own_members(kind):
    """Without those of lifelines' classes."""
    ours = [base for base in reversed(kind.__mro__) if base.__module__.startswith("torchic.")]
    members = {name: member for base in ours for name, member in vars(base).items()}
    return {name: member for name, member in members.items() if not name.startswith("_")}


def use_fitter(s, fitter, shared_with=object):
    """Every property, and every method but those that it shares with another case's fitter.

    The bootstrap comes first, so that limits need only its few replicates.
    """
    members, results = own_members(type(fitter)), []
    fitter = METHODS["bootstrap"](s, fitter)
    for name, member in members.items():
        if isinstance(member, property) and name != "record_":  # which the others read
            results.append(getattr(fitter, name, None))
        elif name in METHODS and name != "bootstrap" and not hasattr(shared_with, name):
            with contextlib.redirect_stdout(io.StringIO()):
                results.append(METHODS[name](s, fitter))
    return results


def durations(s):
    return s.train.df.assign(left=s.train.df["left"] + 1, right=np.isfinite(s.train.df["right"]))


@case("TurnbullFitter")
def _(s):
    fitter = s.kept(torchic.TurnbullFitter())
    times, events = durations(s)["left"], durations(s)["right"]
    results = [fitter.fit(times, events).confidence_interval_]
    results.append(fitter.fit_left_censoring(times, events).survival_function_)
    return results, use_fitter(s, fitter.fit_interval_censoring(*s.train.ends))


@case("SemiParametricFitter")
def _(s):
    fitter = torchic.SemiParametricFitter()
    results = [fitter.fit(durations(s), *ENDS, robust=True).summary]
    results.append(fitter.fit_left_censoring(durations(s), *ENDS).params_)
    return results, use_fitter(s, s.fitter(torchic.SemiParametricFitter, "po"))


@case("ParametricFitter")
def _(s):
    fitter = s.fitter(torchic.ParametricFitter, "lognormal", "aft", formula="x1 + C(x2)")
    flexible = s.fitter(torchic.ParametricFitter, "spline", formula="x1", cure="1")
    further = flexible.knots_, flexible.predict_cure_probability(s.batch.df)
    return s.weibull.summary, use_fitter(s, fitter), further


@case("StratifiedWeibullFitter")
def _(s):
    fitter = s.fitter(torchic.StratifiedWeibullFitter, strata="x2")
    return use_fitter(s, fitter, shared_with=torchic.ParametricFitter)


@case("ModelFitter")
def _(s):
    return s.fitter(torchic.ModelFitter, "loglogistic_po").summary


@case("PairwiseCoxFitter")
def _(s):
    fitter = s.fitter(torchic.PairwiseCoxFitter)
    return use_fitter(s, fitter, shared_with=torchic.SemiParametricFitter)


# Several kinds of event. The modules are the fitters' own, to save fits.

CAUSES = (FRAME["x2"] > 0).astype(int)
EXITS = (FRAME["right"] + 0.5).where(FRAME["right"] < np.inf, FRAME["left"])
EVENTS = FRAME.assign(cause=CAUSES, exit=EXITS, died=np.arange(len(FRAME)) % 2)


def several_events(s, kind, **roles):
    def fit():
        df = EVENTS[: len(s.train.df)]
        if kind is torchic.CumulativeIncidenceFitter:
            return s.kept(kind()).fit_interval_censoring(*s.train.ends, df["cause"])
        return s.kept(kind("exponential")).fit_interval_censoring(df, *ENDS, formula="x1", **roles)

    return s.once(kind.__name__, fit)


def incidence(s):
    return several_events(s, torchic.CumulativeIncidenceFitter)


def competing(s):
    return several_events(s, torchic.CompetingRisksFitter, cause_col="cause")


def states(s):
    return several_events(s, torchic.IllnessDeathFitter, exit_col="exit", death_col="died")


def head_of(s, fitter, **columns):
    """The log-likelihood of the batch under a copy of the fitter's module."""
    model = s.kept(fitter.model_.unfitted())
    model.load_state_dict(fitter.model_.state_dict(), assign=model.coef.is_meta)
    given = {name: EVENTS[column][: len(s.batch.df)] for name, column in columns.items()}
    x = [s.batch.x[:, :1].repeat(1, model.n_features)] if model.n_features else []
    return model.to(s.device)(*s.batch.ends, *x, **given)


CASES["CumulativeIncidence"] = lambda s: head_of(s, incidence(s), cause="cause"), True
CASES["CompetingRisks"] = lambda s: head_of(s, competing(s), cause="cause"), True
CASES["IllnessDeath"] = lambda s: head_of(s, states(s), exit="exit", death="died"), True


@case("CumulativeIncidenceFitter")
def _(s):
    fitter = incidence(s)
    fitter.plot_cumulative_incidence(axes())
    return fitter.predict(TIMES), fitter.predict_interval(1.0), fitter.survival_function_


@case("CompetingRisksFitter")
def _(s):
    fitter, cause = competing(s), competing(s).causes_[0]
    fitter.plot_cumulative_incidence(ax=axes(), times=TIMES)
    limits = fitter.predict_cumulative_incidence_interval(s.batch.df, cause, TIMES)
    return fitter.summary, fitter.predict_cumulative_incidence(s.batch.df, cause, TIMES), limits


@case("IllnessDeathFitter")
def _(s):
    fitter, one = states(s), s.batch.df[:1]
    fitter.plot_state_probabilities(ax=axes(), times=TIMES)
    return [
        fitter.predict_state_probability(one, "ill", TIMES),
        fitter.predict_state_probability_interval(one, "dead", TIMES),
        fitter.predict_lifetime_risk(one),
        fitter.predict_time_in_state(one, "healthy", 2.0),
    ]


@case("load", by_row=True)
def _(s):
    with tempfile.TemporaryDirectory() as folder:
        s.semiparametric.save(Path(folder) / "fit")
        return torchic.load(Path(folder) / "fit").predict_survival_function(s.batch.df).T


@case("add_at_risk_counts")
def _(s):
    fitter = s.kept(torchic.TurnbullFitter().fit_interval_censoring(*s.train.ends))
    ax = fitter.plot_survival_function(ax=axes(), ci_show=False)
    plots.add_at_risk_counts(fitter, ax=ax)
    return ax


# Errors and warnings


def use_error(s, kind):
    error = s.kept(kind("message"))
    return isinstance(error, kind), len(str(error))


for name in ("ConvergenceWarning", "DataError", "NotFittedError", "StatisticalWarning"):
    CASES[name] = lambda s, name=name: use_error(s, getattr(torchic, name)), False


# The rest, a line each


def with_frailty(s):
    df = simulate.clustered(20, 4, variance=2.0, seed=0)
    fitter = s.kept(torchic.ParametricFitter(frailty="gamma"))
    return fitter.fit_interval_censoring(df, *ENDS, formula="x1", cluster_col="cluster")


def visit_table(s):
    df = s.train.df
    return pd.DataFrame({"id": df.index // 2, "time": df.index, "status": df.index % 2})


for name in ("current_status", "double_censoring", "gu", "heller", "odell", "visit_grid", "visits"):
    CASES[name] = lambda s, name=name: getattr(simulate, name)(len(s.train.df), seed=0), False

for name, function in {
    "list_models": lambda s: "npmle" in torchic.list_models(),
    "build_info": lambda s: torchic.build_info()["native"],
    "calibration": lambda s: metrics.calibration(*s.train.ends, *s.survival.T[:2]),
    "calibration_plot": lambda s: plots.calibration_plot(
        *s.train.ends, *s.survival.T[:2], ax=axes()
    ),
    "pava": lambda s: ops.pava(s.train.x.T, s.train.score.exp()),
    "turnbull_intervals": lambda s: ops.turnbull_intervals(*s.train.ends),
    "profile_log_likelihood": lambda s: torchic.profile_log_likelihood(
        s.train.score, *s.train.ends, strata=s.train.x[:, 1]
    ),
    "concordance_index": lambda s: metrics.concordance_index(*s.train.ends, s.train.score),
    "brier_score": lambda s: metrics.brier_score(*s.train.ends, s.survival, TIMES),
    "integrated_brier_score": lambda s: metrics.integrated_brier_score(
        *s.train.ends, s.survival, TIMES, weights=s.train.score.exp()
    ),
    "compare_midpoint": lambda s: torchic.compare_midpoint(s.weibull, s.train.df, *ENDS),
    "logrank_test": lambda s: statistics.logrank_test(*s.train.ends, s.train.x[:, 1]).p_value,
    "likelihood_ratio_test": lambda s: (
        statistics.likelihood_ratio_test(
            s.fitter(torchic.SemiParametricFitter, formula="x1"), s.semiparametric
        ).p_value
    ),
    "wald_test": lambda s: statistics.wald_test(s.semiparametric, ["x1", "x2"]).p_value,
    "from_durations": lambda s: intervals.from_durations(s.train.left, s.train.score > 0),
    "from_current_status": lambda s: intervals.from_current_status(
        s.train.left + 1, s.train.score > 0
    ),
    "from_text": lambda s: intervals.from_text(["<1", "2-3", ">2", "4", "5+"][: len(s.train.df)]),
    "from_visits": lambda s: intervals.from_visits(visit_table(s), "id", "time", "status"),
    "episodes_from_visits": lambda s: intervals.episodes_from_visits(
        visit_table(s), "id", "time", "status"
    ),
    "competing_risks": lambda s: simulate.competing_risks(len(s.train.df), seed=0),
    "illness_death": lambda s: simulate.illness_death(len(s.train.df), seed=0),
    "clustered": lambda s: simulate.clustered(len(s.train.df), seed=0),
    "outbreak": lambda s: simulate.outbreak(len(s.train.df), seed=0),
    "from_calendar": lambda s: intervals.from_calendar(
        *([f"2024-03-0{day}"] * len(s.train.df) for day in (1, 2, 6, 7))
    ),
    "frailty_plot": lambda s: plots.frailty_plot(with_frailty(s), ax=axes()),
    "cohort": lambda s: simulate.cohort(len(s.train.df), seed=0),
    "proportional_hazard_test": lambda s: statistics.proportional_hazard_test(s.semiparametric),
    "period_effects": lambda s: plots.period_effects(s.semiparametric, "x1", n_periods=2),
    "proportional_hazard_plot": lambda s: plots.proportional_hazard_plot(
        s.semiparametric, "x1", n_periods=2, ax=axes()
    ),
    "from_dates": lambda s: intervals.from_dates(
        ["2024-01-11"] * len(s.train.df), [None] * len(s.train.df), "2024-01-01"
    ),
    "baseline_ranking": lambda s: plots.baseline_ranking(s.semiparametric, dists="weibull"),
    "baseline_curves": lambda s: plots.baseline_curves(s.semiparametric, dists="weibull"),
    "baseline_check": lambda s: plots.baseline_check(s.semiparametric, dists="weibull", ax=axes()),
    "covariate_curves": lambda s: plots.covariate_curves(s.semiparametric, s.train.df, "x2"),
    "covariate_check": lambda s: plots.covariate_check(
        s.semiparametric, s.train.df, "x2", ax=axes()
    ),
    "probability_points": lambda s: plots.probability_points(s.weibull),
    "probability_plot": lambda s: plots.probability_plot(s.weibull, ax=axes()),
    "residual_plot": lambda s: plots.residual_plot(s.weibull, ax=axes()),
}.items():
    CASES[name] = function, False
