"""Confidence limits for step curves, and for their percentiles."""

import numpy as np
import pandas as pd
import pytest
import torch
from pytest import approx
from scipy.optimize import brentq, minimize
from scipy.special import xlogy
from scipy.stats import chi2
from support import CLOSED, INF, external, fit, mixed

import torchic
from torchic import simulate
from torchic.inference import step_limits
from torchic.inference.tilting import TiltedFits

CUTOFF = chi2.isf(0.05, 1)


def binomial_limits(alive, n):
    def excess(s):
        own = xlogy(alive, alive / n) + xlogy(n - alive, 1 - alive / n)
        return 2 * (own - xlogy(alive, s) - xlogy(n - alive, 1 - s)) - CUTOFF

    lower = brentq(excess, 1e-12, alive / n) if alive else 0.0
    return lower, brentq(excess, alive / n, 1 - 1e-12) if alive < n else 1.0


def npmle(left, right, closed="right", **options):
    return torchic.TurnbullFitter(closed).fit_interval_censoring(left, right, **options)


def test_on_a_complete_grid_they_are_the_binomial_likelihood_ratio_limits():
    times = [0, 6, 9, 12, 18, 30, INF]
    found = npmle([6, 12, 18], [12, 18, INF], weights=[300, 150, 50], timeline=times)
    at_6, at_12, at_18 = (binomial_limits(alive, 500) for alive in (500, 200, 50))
    expected = [(1, 1), at_6, (at_12[0], 1), at_12, at_18, (0, at_18[1]), (0, 0)]
    assert found.confidence_interval_.to_numpy() == approx(np.array(expected), abs=1e-5)


def test_after_the_last_mass_and_after_a_bootstrap():
    found = npmle([1, 2], [2, 3], weights=[30, 20], timeline=[1, 3, 5])
    expected = np.array([binomial_limits(alive, 50) for alive in (50, 0, 0)])
    assert found.confidence_interval_.to_numpy() == approx(expected, abs=1e-5)
    assert found.bootstrap(50, seed=0).confidence_interval_.to_numpy() == approx(expected, abs=1e-5)


def test_an_edge_counts_clusters_and_not_rows():
    df = pd.DataFrame({"left": [1, 2, 2, 3] * 40, "right": [2, 3, INF, INF] * 40})
    found = fit(torchic.SemiParametricFitter(), df.assign(c=df.index // 4), cluster_col="c")
    lower, _ = found.predict_survival_interval(df.head(1), [1])
    assert lower.iloc[0, 0] == approx(binomial_limits(40, 40)[0], abs=1e-5)


@pytest.mark.parametrize("closed", CLOSED)
def test_closed_ends_count_as_wider_intervals(closed):
    left, right = np.array([1, 2, 3, 2, 1.0]), np.array([2, 3, INF, 2, 3])
    options = {"weights": [9, 7, 5, 2, 4], "timeline": [1.5, 2, 2.5, 3.5]}
    wide = left < right
    moved_left = left - 0.01 * wide * (closed in ("left", "both"))
    moved_right = right - 0.01 * wide * (closed in ("left", "neither"))
    expected = npmle(moved_left, moved_right, **options).confidence_interval_.to_numpy()
    assert npmle(left, right, closed, **options).confidence_interval_.to_numpy() == approx(expected)


@pytest.mark.parametrize("link", ["ph", "po"])
def test_a_regression_against_a_constrained_fit(link):
    df = simulate.visit_grid(120, grid=(1, 2, 3), link=link, seed=1)
    found = fit(torchic.SemiParametricFitter(link), df)
    subject = {"x1": 0.8, "x2": -1.0}
    x = (df[["x1", "x2"]] - pd.Series(subject)).to_numpy()
    first, last = df["left"].to_numpy(int), df["right"].clip(upper=4).to_numpy(int)
    rows = np.arange(len(df))

    def deviance(survival_at_2):
        level = -np.log(survival_at_2) if link == "ph" else 1 / survival_at_2 - 1

        def loss(v):
            levels = level * np.array([0, 1 / (1 + np.exp(v[2])), 1, 1 + np.exp(v[3]), INF])
            risk = np.exp(x @ v[:2])[:, None]
            s = np.exp(-levels * risk) if link == "ph" else 1 / (1 + levels / risk)
            return -np.log(s[rows, first] - s[rows, last] + 1e-300).sum()

        return 2 * (found.log_likelihood_ + minimize(loss, np.zeros(4)).fun)

    for limit in found.predict_survival_interval(subject, [2]):
        assert deviance(limit.iloc[0, 0]) == approx(CUTOFF, abs=2e-3)


def test_shared_searches_agree_with_own_ones():
    df = mixed(400).assign(site=lambda d: d.index % 2, o=lambda d: d.index % 3 / 5)
    found = fit(torchic.SemiParametricFitter(), df, strata="site", offset_col="o")
    times = np.linspace(0.1, 4, 300)
    lower, upper = (limit.to_numpy() for limit in found.predict_survival_interval(df[:30], times))
    assert (np.diff(lower, axis=0) <= 0).all() and (np.diff(upper, axis=0) <= 0).all()
    for k in range(3):
        own = found.predict_survival_interval(df[k : k + 1], times[20::40])
        own_lower, own_upper = (limit.to_numpy()[:, 0] for limit in own)
        excess = np.r_[own_lower - lower[20::40, k], upper[20::40, k] - own_upper]
        assert excess.min() > -0.005 and excess.max() < 0.04


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (torchic.SemiParametricFitter, {}),
        (torchic.SemiParametricFitter, {"robust": True}),
        (torchic.PairwiseCoxFitter, {}),
    ],
)
def test_limits_hold_the_curve_and_never_rise(kind, options):
    df = simulate.visits(80, n_visits=5, max_gap=1.5, seed=3)
    found, times = fit(kind(), df, **options), [3, 0.01, *np.linspace(-1, 9, 41)]
    if kind is torchic.PairwiseCoxFitter:
        found.bootstrap(8, seed=0)
    state = torch.get_rng_state()
    lower, upper = (limit.sort_index() for limit in found.predict_survival_interval(df[:2], times))
    curve = found.predict_survival_function(df[:2], times).sort_index()
    assert (lower <= curve).all(axis=None) and (curve <= upper).all(axis=None)
    assert (lower.diff().iloc[1:] <= 0).all(axis=None) and (upper.diff().iloc[1:] <= 0).all(
        axis=None
    )
    early, _ = fit(torchic.SemiParametricFitter(), df).predict_survival_interval(df[:2], [0.01])
    assert lower.loc[0.01].tolist() == approx(early.iloc[0].tolist(), abs=0.002)
    assert torch.equal(state, torch.get_rng_state())


def test_hiv():
    df = external("hiv").query("treat == 'low dose'")
    limits = npmle(df["left"], df["right"]).confidence_interval_
    assert limits.loc[3].tolist() == approx([0.978, 1], abs=1e-3)
    assert (limits.diff().iloc[1:] <= 0).all(axis=None)


def test_a_step_percentile_is_where_the_limits_cross():
    df = simulate.visits(150, seed=2)
    found = fit(torchic.SemiParametricFitter(), df)
    row = found.predict_percentile_interval(df[:1], p=0.6).iloc[0]
    assert (
        row["lower"] <= row["estimate"] == found.predict_percentile(df[:1], 0.6)[0] <= row["upper"]
    )
    lower, upper = found.predict_survival_interval(df[:1], [*(row - 0.1), *row])
    assert lower.iloc[1, 0] > 0.6 >= lower.iloc[4, 0] and upper.iloc[2, 0] > 0.6 >= upper.iloc[5, 0]
    assert found.predict_percentile_interval(df[:1], p=1e-9)["upper"][0] == INF


def test_a_median_between_two_visits_may_be_anywhere_between():
    df = pd.DataFrame({"left": [0, 1, 2], "right": [1, 2, INF], "n": [200, 600, 200]})
    found = fit(torchic.SemiParametricFitter(), df, weights_col="n")
    assert found.predict_percentile_interval(df[:1]).iloc[0].tolist() == approx([2, 1, 2])


@pytest.mark.parametrize("options", [{}, {"robust": True}, {"strata": "x2"}])
def test_bisection_among_many_subjects_finds_the_crossings_of_a_scan(options, monkeypatch):
    df = simulate.visits(450, seed=3)
    bisected = fit(torchic.SemiParametricFitter(), df, **options).predict_percentile_interval(df)
    monkeypatch.setattr(step_limits, "SCANNED", len(df))
    scanned = fit(torchic.SemiParametricFitter(), df, **options).predict_percentile_interval(df)
    assert (bisected["lower"] <= bisected["estimate"]).all()
    assert (bisected["estimate"] <= bisected["upper"]).all()
    # They differ only where a pointwise limit crosses p more than once.
    assert (bisected == scanned).mean(axis=None) > 0.9
    assert (scanned["lower"] <= bisected["lower"]).all()
    assert (bisected["upper"] <= scanned["upper"]).all()


def test_a_regression_keeps_its_limits_until_the_question_changes(monkeypatch):
    df = simulate.visits(150, seed=2)
    found = fit(torchic.SemiParametricFitter(), df)
    searches = []
    search = TiltedFits.search
    monkeypatch.setattr(TiltedFits, "search", lambda *given: searches.append(1) or search(*given))

    first, _ = found.predict_survival_interval(df[:1], [1, 2])
    expected = first.copy()
    first.iloc[:] = 0.0
    assert found.predict_survival_interval(df[:1], [1, 2])[0].equals(expected)
    assert len(searches) == 1

    found.predict_survival_interval(df[1:2], [1, 2])
    found.alpha = 0.2
    assert (found.predict_survival_interval(df[:1], [1, 2])[0] > expected).all(axis=None)
    with torch.no_grad():
        found.model_.coef += 0.1
    found.predict_survival_interval(df[:1], [1, 2])
    assert len(searches) == 4
