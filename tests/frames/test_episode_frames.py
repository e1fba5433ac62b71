"""Episodes in frames: reading them, predictions along them, and all that goes by subject."""

import numpy as np
import pandas as pd
import pytest
import torch
from follow_up import (
    EPISODES,
    Dense,
    both_links,
    cohort,
    episode_tensors,
    first_episodes,
    fit_episodes,
)
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.optimize import brentq
from scipy.stats import chi2
from support import INF, ROOT, fit, mixed

import torchic
from torchic import DataError, Episodes, intervals, plots, statistics
from torchic.models import SemiParametric

VISITS = {
    "patient": ["b", "a", "b", "b", "a", "c", "b"],
    "month": [6, 2, 0, 12, 9, 4, 18],
    "ill": [0, 0, 0, 1, 0, 0, 1],
    "dose": [np.nan, 1.0, 3.0, 4.0, 2.0, 7.0, 5.0],
}


def test_visits_become_episodes():
    expected = [
        ["b", 3, 6, 12, 0, 6],
        ["b", 3, 6, 12, 6, 12],
        ["a", 1, 9, INF, 2, 9],
        ["c", 7, 4, INF, 4, INF],
    ]
    df = intervals.episodes_from_visits(VISITS, "patient", "month", "ill")
    assert list(df) == ["patient", "dose", "left", "right", "start", "stop"]
    assert df.to_numpy().tolist() == expected


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"ill": [0, 1, 0, 1, 1, 1, 1]}, "'a', 'c': the first visit is positive"),
        ({"ill": [0, 0, 0, 1, 0, 0, 0]}, "'b': a negative visit"),
        ({"month": [0, 2, 0, 12, 9, 4, 18]}, "'b': two visits are at one time"),
        ({"stop": 1}, "already has 'stop'"),
    ],
)
def test_bad_visits_are_named(change, message):
    with pytest.raises(DataError, match=message):
        intervals.episodes_from_visits(
            pd.DataFrame(VISITS).assign(**change), "patient", "month", "ill"
        )


def test_rows_are_split_up_to_their_last_finite_bound():
    df = pd.DataFrame({"l": [1, 3, 2], "r": [2.5, np.nan, INF], "e": [0, 1, 2]}, list("pqr"))
    pieces = intervals.split(df, "l", "r", [2, 1], entry_col="e")
    assert pieces[["id", "start", "stop", "period"]].to_numpy().tolist() == [
        ["p", 0, 1, "(0, 1]"],
        ["p", 1, 2, "(1, 2]"],
        ["p", 2, 2.5, "(2, inf)"],
        ["q", 1, 2, "(1, 2]"],
        ["q", 2, 3, "(2, inf)"],
        ["r", 2, INF, "(2, inf)"],
    ]
    assert list(pieces["period"].cat.categories) == ["(0, 1]", "(1, 2]", "(2, inf)"]


def spoiled(column, change):
    """Subject "s1" has three episodes or more, of which the second is changed."""
    df = cohort(40, seed=1, exact=0).assign(w=1.0, group="a", family=lambda d: d["id"] % 9)
    chosen = df["id"].value_counts().index[0]
    row = df.index[df["id"] == chosen][1]
    df.loc[row, column] = change(df.loc[row, column])
    return df.assign(id=df["id"].map(lambda k: "s1" if k == chosen else f"t{k}"))


@pytest.mark.parametrize(
    ("column", "change", "message"),
    [
        ("start", lambda t: t + 0.01, "leave a gap"),
        ("stop", lambda t: t + 0.01, "overlap"),
        ("stop", lambda t: np.nan, "overlap"),
        ("stop", lambda t: -1, "'stop' is not after its 'start'"),
        ("start", lambda t: np.nan, "'start' is missing or infinite"),
        ("left", lambda t: t - 0.01, "'left' differs between the episodes"),
        ("right", lambda t: 99, "'right' differs between the episodes"),
        ("w", lambda w: 2, "'w' differs between the episodes"),
        ("w", lambda w: 0, "'w' differs between the episodes"),
        ("group", lambda g: "b", "'group' differs between the episodes"),
        ("family", lambda k: k + 1, "'family' differs between the episodes"),
        ("x2", lambda x: np.nan, "'x2' is missing or infinite"),
    ],
)
def test_a_fault_in_an_episode_names_its_subject(column, change, message):
    options = {"weights_col": "w", "strata": "group", "cluster_col": "family"}
    with pytest.raises(DataError, match=f"{message} in subject 's1'"):
        fit_episodes(spoiled(column, change), **options)


def test_episodes_must_reach_the_bounds_and_start_before_the_event():
    df = cohort(40)
    with pytest.raises(DataError, match="gap before the last finite bound in subject 39"):
        fit_episodes(df.assign(stop=df["stop"].mask(df.index == len(df) - 1, df["stop"] - 1e-3)))
    first = df.groupby("id")["start"].transform("first")
    early = df.assign(
        left=df["left"].mask(df["id"] == 5, 0), right=df["right"].mask(df["id"] == 5, first)
    )
    with pytest.raises(DataError, match="'start' is not before 'right' in subject 5"):
        fit_episodes(early)


def test_later_episodes_are_ignored_and_an_early_lower_bound_is_raised():
    df = cohort()
    later = df.groupby("id").tail(1).assign(start=lambda d: d["stop"] + 1, stop=np.nan, x2=np.nan)
    other = pd.concat([df, later])
    entry = other.groupby("id")["start"].transform("min")
    other["left"] = other["left"].where(other["left"] > entry)
    assert_frame_equal(fit_episodes(other).summary, fit_episodes(df).summary)


@pytest.mark.parametrize(
    ("fitter", "options", "message"),
    [
        (torchic.SemiParametricFitter, {"id_col": "id"}, "go together"),
        (torchic.SemiParametricFitter, EPISODES | {"entry_col": "start"}, "leave out entry_col"),
        (torchic.PairwiseCoxFitter, EPISODES, "cannot honour 'episodes'"),
    ],
)
def test_roles_that_do_not_combine_are_refused(fitter, options, message):
    with pytest.raises(DataError, match=message):
        fit(fitter(), cohort(30), **options)


@pytest.mark.parametrize(
    ("episodes", "x", "message"),
    [
        (Episodes([0, 2], [0, 0], [9, 9]), [1, 2], "holds 2"),
        (Episodes([0, 0.5], [0, 0], [9, 9]), [1, 2], "whole numbers"),
        (Episodes([0, 0], [0, 1], [1, 9]), [1, 2], "no episode in subject 1"),
        (Episodes([0, 0, 1], [0, 1, 0], [1, 9, 9]), [1, 2], "a row for each episode"),
        (Episodes([0, 1], [0], [9, 9]), [1, 2], "episodes.start"),
        ([0, 1], [1, 2], "must be torchic.Episodes"),
    ],
)
def test_bad_episodes_on_tensors(episodes, x, message):
    with pytest.raises(DataError, match=message):
        SemiParametric(1).fit([1, 2], [2, 3], x, episodes=episodes)


@both_links
def test_curves_follow_the_path(link):
    df = cohort()
    fitted = fit_episodes(df, link)
    dense, point = Dense.at(fitted, df)
    eta = dense.x @ point[:2]
    exposure = ((eta if link == "ph" else -eta).exp() * point[2:]).cumsum(1).numpy().T
    expected = np.exp(-exposure) if link == "ph" else 1 / (1 + exposure)
    new = df.drop(columns=["left", "right"]).sample(frac=1, random_state=0)
    curves = fitted.predict_survival_function(new, dense.times)
    assert list(curves) == list(range(120))
    assert_allclose(curves, expected)

    since = dense.times[5] + 1e-9
    after = fitted.predict_survival_function(
        new, dense.times[6:] + 1e-9 - since, conditional_after=since
    )
    assert_allclose(after, expected[6:] / expected[5])
    falls = (expected <= 0.7).any(0)
    first = dense.times[(expected <= 0.7).argmax(0)]
    assert_allclose(fitted.predict_percentile(new, 0.7)[falls], first[falls])
    falls = (expected / expected[5] <= 0.7).any(0)
    first = dense.times[(expected / expected[5] <= 0.7).argmax(0)] - since
    assert_allclose(
        fitted.predict_percentile(new, 0.7, conditional_after=since)[falls], first[falls]
    )

    _, _, x, episodes = episode_tensors(df)
    on_tensors = torchic.survival_frame(fitted.model_, dense.times, x, episodes=episodes)
    assert_allclose(on_tensors, expected)
    assert fitted.predict_linear(new).index.equals(new.index)


@pytest.mark.parametrize("within", ["upper", "lower", "linear"])
def test_a_path_that_never_changes_is_a_constant_subject(within):
    fitted = fit_episodes(cohort())
    constant = pd.DataFrame({"x1": [0.5, -1.0], "x2": [1.0, 0.2]})
    path = intervals.split(constant.assign(left=4, right=INF), "left", "right", [1, 2])
    for method in ("predict_survival_function", "predict_median"):
        ours, plain = (getattr(fitted, method)(df, within=within) for df in (path, constant))
        assert_allclose(ours, plain, atol=1e-12)


@pytest.mark.parametrize("kind", [torchic.SemiParametricFitter, torchic.ParametricFitter])
def test_conditional_after_is_a_ratio_of_survival(kind):
    df = mixed()
    fitted = fit(kind(), df)
    since = np.array([0.5, 1.2])
    ours = fitted.predict_survival_function(df[:2], [0, 0.4, 1], conditional_after=since)
    for k in range(2):
        curve = fitted.predict_survival_function(df[:2], since[k] + np.array([0, 0.4, 1]))[k]
        assert_allclose(ours[k], curve / curve.iloc[0])
    median = fitted.predict_median(df[:1], conditional_after=1.2).item()
    around = fitted.predict_survival_function(
        df[:1], [median - 1e-6, median + 1e-6], conditional_after=1.2
    )
    assert around.iloc[0, 0] > 0.5 > around.iloc[1, 0]
    with pytest.raises(DataError, match="3 times for 2 subject"):
        fitted.predict_survival_function(df[:2], conditional_after=[1, 2, 3])


@pytest.mark.parametrize("since", [None, 2.5])
def test_limits_with_entry_are_thomas_and_grunkemeiers(since):
    """With exact times, the likelihood-ratio limits add one number to every risk set."""
    rng = np.random.default_rng(0)
    entry = 1.0 + rng.integers(0, 3, 80)
    time = entry + rng.integers(1, 6, 80)
    df = pd.DataFrame({"left": time, "right": time, "entry": entry})
    fitted = fit(torchic.SemiParametricFitter(), df, entry_col="entry")
    start = since or 0
    passed = [t for t in (2, 3, 4) if t > start]
    at_risk = np.array([((entry < t) & (time >= t)).sum() for t in passed])
    events = np.array([(time == t).sum() for t in passed])
    limits = fitted.predict_survival_interval(
        df[:1], [0.5 - start, 4 - start], conditional_after=since
    )

    def excess(extra):
        alive = at_risk - events
        half = at_risk * np.log1p(extra / at_risk) - alive * np.log1p(extra / alive)
        return 2 * half.sum() - chi2.isf(0.05, 1)

    extras = brentq(excess, 1e-9 - (at_risk - events).min(), 0), brentq(excess, 0, 1e4)
    for limit, extra in zip(limits, extras, strict=True):
        assert_allclose(limit[0], [1, np.prod(1 - events / (at_risk + extra))], rtol=1e-3)


@pytest.mark.parametrize("robust", [False, True])
def test_limits_along_a_constant_path_are_the_plain_ones(robust):
    df = mixed(100)
    pieces = intervals.split(df, "left", "right", [0.9, 1.7])
    plain = fit(torchic.SemiParametricFitter(), df, robust=robust)
    ours = fit_episodes(pieces, formula="x1 + x2", robust=robust)
    expected = plain.predict_survival_interval(df[:2], [1.0, 2.0])
    for subjects in (pieces[pieces["id"] < 2], df[:2]):
        found = ours.predict_survival_interval(subjects, [1.0, 2.0])
        assert_allclose(found, expected, atol=0.02 if robust else 1e-4)


def test_residuals_imputation_and_the_bootstrap_go_by_subject():
    df = cohort().assign(id=lambda d: d["id"] + 500)
    first = first_episodes(df)
    fitted = fit_episodes(df)
    residuals = fitted.compute_residuals(None, "cox_snell_interval")
    assert residuals.index.equals(first.index)
    probability = np.exp(-residuals["lower"]) - np.exp(-residuals["upper"])
    assert_allclose(np.log(probability).sum(), fitted.log_likelihood_)

    events = first[first["right"] < INF]
    times = fitted.impute(df[df["right"] < INF], n_samples=3, seed=0)
    assert times.index.equals(events.index)
    assert (times.ge(events["left"], axis=0) & times.le(events["right"], axis=0)).all(axis=None)

    errors = fitted.standard_errors_
    pieces = intervals.split(df, "left", "right", [1.0]).sample(frac=1, random_state=0)
    other = fit_episodes(pieces, formula="x1 + x2").bootstrap(100, seed=0)
    assert_allclose(
        fitted.bootstrap(100, seed=0).bootstrap_params_, other.bootstrap_params_, atol=1e-7
    )
    assert_allclose(fitted.standard_errors_, errors, rtol=0.4)  # 100 draws, and 120 subjects


def test_profile_limits_and_nested_fits_see_every_episode():
    df = cohort()
    fitted = fit_episodes(df)
    limit = fitted.profile_intervals().loc["x2", "upper"]
    held = fit_episodes(df.assign(held=limit * df["x2"]), formula="x1", offset_col="held")
    assert_allclose(2 * (fitted.log_likelihood_ - held.log_likelihood_), chi2.isf(0.05, 1))

    wider = fit_episodes(intervals.split(df, "left", "right", [2]), formula="x1:period + x2")
    assert statistics.likelihood_ratio_test(fitted, wider).degrees_of_freedom == 1
    at_entry = df.assign(x2=df.groupby("id")["x2"].transform("first"))
    with pytest.raises(DataError, match="do not span"):
        statistics.likelihood_ratio_test(fit_episodes(at_entry), wider)


def test_a_fit_to_episodes_is_saved_whole(tmp_path):
    df = cohort().assign(id=lambda d: "s" + d["id"].astype(str), known=lambda d: d["start"] / 9)
    fitted = fit_episodes(df, "po", offset_col="known")
    fitted.save(tmp_path / "fit")
    loaded = torchic.load(tmp_path / "fit")
    assert torch.load(tmp_path / "fit")["torchic_format"] == 2
    assert_frame_equal(loaded.predict_survival_function(df), fitted.predict_survival_function(df))
    assert_frame_equal(*(one.compute_residuals(None, "deviance") for one in (loaded, fitted)))
    assert_frame_equal(*(one.bootstrap(20, seed=0).summary for one in (loaded, fitted)))


def test_a_stored_file_of_format_2_opens():
    df = cohort(30, seed=5)
    stored = torchic.load(ROOT / "tests" / "format_2" / "episodes.torchic")
    fresh = fit_episodes(df, formula="x1 + scale(x2)")
    assert_frame_equal(stored.predict_survival_function(df), fresh.predict_survival_function(df))
    assert_frame_equal(*(one.compute_residuals(None, "deviance") for one in (stored, fresh)))


def test_plots_have_a_curve_or_a_point_for_each_subject():
    df = cohort(60)
    fitted = fit_episodes(df)
    ax = fitted.plot_survival_function(df[df["id"] < 3])
    assert [line.get_label() for line in ax.lines] == ["0", "1", "2"]
    ax.clear()
    assert len(plots.residual_plot(fitted, df, against="x1").collections[0].get_offsets()) == 60
    with pytest.raises(DataError, match="cannot honour 'entry' or episodes"):
        plots.probability_plot(fitted)
    with pytest.raises(DataError, match="concordance_index"):
        fitted.score(df, "concordance_index")
