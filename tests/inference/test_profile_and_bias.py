"""Likelihood-ratio limits of coefficients, limits of parametric percentiles, and the jackknife."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.optimize import minimize
from scipy.stats import chi2
from support import INF, dataset, external, fit, mixed

import torchic
from torchic import simulate


def test_profile_limits_against_an_independent_weibull_fit():
    df = simulate.visits(60, seed=4)
    found = fit(torchic.ParametricFitter(alpha=0.1), df)

    def loss(v, b1):
        risk = np.exp(v[1] + b1 * df["x1"].to_numpy() + v[0] * df["x2"].to_numpy())
        low, high = (np.exp(-risk * df[end].to_numpy() ** np.exp(v[2])) for end in df.columns[:2])
        return -np.log(low - high).sum()

    limits = found.profile_intervals()
    assert limits.index.tolist() == ["x1", "x2"] and limits.columns.tolist() == ["lower", "upper"]
    for limit in limits.loc["x1"]:
        deviance = 2 * (found.log_likelihood_ + minimize(loss, [0, -1, 0.5], (limit,)).fun)
        assert deviance == approx(chi2.isf(0.1, 1), abs=1e-5)


def test_semiparametric_profile_limits_are_binomial_at_one_visit():
    counts = {"left": [0, 1, 0, 1], "right": [1, INF] * 2, "x": [0, 0, 1, 1], "n": [9, 11, 2, 18]}
    found = fit(torchic.SemiParametricFitter("po"), pd.DataFrame(counts), weights_col="n")

    def loss(level, b):
        eta = level[0] - b * np.array([0, 1])
        return 20 * np.logaddexp(0, eta).sum() - eta @ [9, 2]

    for limit in found.profile_intervals().loc["x"]:
        deviance = 2 * (found.log_likelihood_ + minimize(loss, [0], (limit,)).fun)
        assert deviance == approx(chi2.isf(0.05, 1), abs=1e-5)


@pytest.mark.parametrize(
    ("fitter", "infinite"),
    [
        (torchic.SemiParametricFitter(), "lower"),
        (torchic.ParametricFitter("weibull", "aft"), "upper"),
        (torchic.ParametricFitter("lognormal", "ph"), "lower"),
        (torchic.ParametricFitter("weibull", "po"), "upper"),
    ],
)
def test_under_separation_one_limit_is_infinite(fitter, infinite):
    df = simulate.visits(80, seed=0).assign(spared=lambda d: 1.0 * (d.index < 10))
    df.loc[:9, ["left", "right"]] = 2.0, INF
    with pytest.warns(torchic.ConvergenceWarning, match="spared"):
        limits = fit(fitter, df).profile_intervals()
    assert np.isinf(limits.loc["spared", infinite]) and np.isfinite(limits).sum().sum() == 5
    assert (limits["lower"] < limits["upper"]).all()
    assert 0.3 < abs(limits.loc["spared"].drop(infinite).item()) < 4


def test_profile_limits_refuse_a_robust_fit():
    with pytest.raises(torchic.DataError, match="sampling weights"):
        fit(torchic.ParametricFitter(), mixed(), robust=True).profile_intervals()


def test_medians_of_yoghurt_are_survregs():
    found = fit(torchic.ParametricFitter("lognormal", "aft"), external("yoghurt"))
    expected = [[56.6461, 41.3378, 77.6234], [19.8500, 14.9131, 26.4212]]
    table = found.predict_percentile_interval({"adult": [0, 1]})
    assert table[["estimate", "lower", "upper"]].to_numpy() == approx(np.array(expected), abs=1e-3)


@pytest.mark.parametrize(("dist", "link"), [("gamma", "po"), ("weibull", "ph")])
def test_percentile_limits_against_numerical_derivatives(dist, link):
    df = mixed().assign(site=lambda d: d.index % 2)
    found = fit(torchic.ParametricFitter(dist, link), df, strata="site")
    table, slopes = found.predict_percentile_interval(df[:3], p=0.8), []
    for values in (found.model_.coef.data, found.model_.baseline.data.view(-1)):
        for k in range(len(values)):
            values[k] += 1e-6
            slopes.append(np.log(found.predict_percentile(df[:3], 0.8) / table["estimate"]) / 1e-6)
            values[k] -= 1e-6
    error = np.sqrt(np.diag(np.array(slopes).T @ found.variance_matrix_.to_numpy() @ slopes))
    assert np.log(table["upper"] / table["estimate"]).tolist() == approx(1.959964 * error, rel=1e-4)
    assert found.predict_percentile_interval(df[:1], p=1).iloc[0].tolist() == [0, 0, 0]


def test_the_correction_removes_most_of_the_bias():
    fits = [fit(torchic.SemiParametricFitter(), simulate.visits(100, seed=s)) for s in range(40)]
    bias = np.mean([found.bias_corrected_summary(seed=0)["bias"]["x2"] for found in fits])
    assert -0.12 < bias < -0.05  # over 1,000 samples the estimate's bias is -0.09


def test_the_correction_is_seeded_and_leaves_the_fit():
    df = simulate.visit_grid(60, coef=(0.5,), seed=0).assign(x1=lambda d: 1.0 * (d["x1"] > 0))
    counted = df.value_counts().reset_index()
    found = fit(torchic.SemiParametricFitter(), counted, weights_col="count")
    before, table = found.summary, found.bias_corrected_summary(seed=1)
    assert table.columns.tolist() == ["coef", "bias", "corrected", "lower", "upper"]
    assert table.equals(found.bias_corrected_summary(1)) and found.summary.equals(before)
    copies = fit(torchic.SemiParametricFitter(), df).bias_corrected_summary(seed=1)
    assert table.to_numpy() == approx(copies.to_numpy(), abs=0.2 * found.standard_errors_.item())


def test_the_summary_points_to_the_correction_where_it_matters(capsys):
    for df, points in (
        (simulate.current_status(100, seed=0), True),
        (simulate.visits(5000, seed=0), False),
        (dataset("diabetes"), False),
    ):
        fit(torchic.SemiParametricFitter(), df).print_summary()
        assert ("bias_corrected_summary" in capsys.readouterr().out) == points
