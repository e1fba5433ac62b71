"""Fits whose first try fails for its units or its start, and failures that must stay failures."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from pytest import approx
from scipy import optimize
from support import INF, fit

import torchic
from torchic import ConvergenceWarning, DataError, ParametricFitter, SemiParametricFitter

LOW_DOSES = {0: [6, 3, 1, 0], 0.1: [4, 4, 1, 1], 1: [0, 1, 2, 7]}
NO_EVENT, ALL_AT_ONCE = [0, 0, 0, 10], [10, 0, 0, 0]


def series(decades, low=LOW_DOSES, top=NO_EVENT):
    """Events in weeks 1, 2 and 3 and none by then, at low doses and at 10, 100 and so on."""
    table = low | {10**k: top for k in range(1, decades + 1)}
    rows = [
        (week, week + 1 if week < 3 else INF, dose, count)
        for dose, counts in table.items()
        for week, count in enumerate(counts)
        if count
    ]
    return pd.DataFrame(rows, columns=["left", "right", "dose", "n"], dtype=float)


def harmful_series(decades):
    return series(decades, {0: [1, 2, 3, 4], 0.1: [2, 2, 3, 3], 1: [8, 1, 1, 0]}, ALL_AT_ONCE)


def arrays(df):
    return df["left"], df["right"], df[["dose"]]


def fitted(name, df):
    return torchic.create_model(name, n_features=1).fit(*arrays(df), weights=df["n"])


@pytest.mark.parametrize("decades", [3, 5, 9])
@pytest.mark.parametrize(
    ("link", "expected"), [("ph", [-2.545890, -30.399940]), ("po", [4.238264, -29.745076])]
)
def test_dose_series(link, expected, decades):
    found = fit(SemiParametricFitter(link), series(decades), weights_col="n")
    assert [found.params_.item(), found.log_likelihood_] == approx(expected, abs=1e-6)


@pytest.mark.parametrize("make", [series, harmful_series])
@pytest.mark.parametrize("decades", [3, 7])
@pytest.mark.parametrize(
    "name", ["semiparametric_ph", "weibull_ph", "loglogistic_po", "lognormal_aft", "gamma_aft"]
)
def test_perfectly_predicted_rows_change_nothing(name, decades, make):
    df, low = make(decades), make(0)
    found, expected = fitted(name, df), fitted(name, low)
    assert found.coef.item() == approx(expected.coef.item(), rel=1e-6)
    assert found.covariance[0, 0].item() == approx(expected.covariance[0, 0].item(), rel=1e-5)
    assert torch.allclose(found(*arrays(low)), expected(*arrays(low)), rtol=1e-6)
    is_mean = found.x_mean.item() == approx(np.average(df["dose"], weights=df["n"]))
    assert is_mean == (decades == 3)


@pytest.mark.parametrize("kind", [SemiParametricFitter, ParametricFitter])
def test_robust_errors_and_the_bootstrap(kind):
    far, low = (
        fit(kind(), series(decades).eval("n = 5 * n"), weights_col="n", robust=True)
        for decades in (4, 0)
    )
    error = low.standard_errors_.iloc[0]
    assert far.standard_errors_.iloc[0] == approx(error, rel=1e-5)
    far = fit(kind(), series(4).eval("n = 5 * n"), weights_col="n")
    error = far.standard_errors_.iloc[0]
    assert far.bootstrap(40, seed=0).bootstrap_failures_ == 0
    assert far.standard_errors_.iloc[0] == approx(error, rel=0.5)  # 40 draws, and a skewed estimate


@pytest.mark.parametrize(
    ("name", "backend"),
    [("semiparametric_po", "native"), ("weibull_ph", "native"), ("semiparametric_ph", "torch")],
)
def test_batches(name, backend):
    df = series(3)
    weights = df["n"].to_numpy() * np.random.default_rng(0).uniform(0.5, 2, (2, len(df)))
    model = torchic.create_model(name, n_features=1)
    batch = model.fit_batch(*arrays(df), weights=weights, backend=backend)
    expected = [fitted(name, df.assign(n=n).query("dose <= 1")).coef.item() for n in weights]
    assert batch.coef[:, 0].tolist() == approx(expected, rel=1e-6)
    assert batch.x_mean[:, 0].tolist() == approx(weights @ df["dose"] / weights.sum(1))


@pytest.mark.parametrize(
    ("name", "limit"), [("weibull_po", "loglogistic_po"), ("gamma_ph", "weibull_ph")]
)
def test_a_family_that_its_link_does_not_preserve(name, limit):
    """So far into its lower tail, each family's level is a line in log time."""
    expected = fitted(limit, series(0))
    assert fitted(name, series(3)).coef.item() == approx(expected.coef.item(), rel=1e-6)
    with pytest.warns(ConvergenceWarning, match="at the mean of 'x.:, 0.', which lies far"):
        fitted(name, series(6))


def test_pairwise_with_far_doses():
    """With two doses that bear on it, the root is their weighted odds of coming first."""
    df = harmful_series(5).query("dose != 0.1")
    found = fitted("pairwise_cox", df)
    left, right, dose, n = df.to_numpy().T
    later, earlier = np.nonzero(left[:, None] > right)
    gap = dose[earlier] - dose[later]
    weights = (
        n[later] * n[earlier] * (1 + np.exp(-found.gamma[0].item() - found.gamma[1].item() * gap))
    )
    odds = weights[gap == 1].sum() / weights[gap == -1].sum()
    assert found.coef.item() == approx(np.log(odds), rel=1e-6)


@pytest.mark.parametrize("name", ["semiparametric_ph", "weibull_ph", "lognormal_po", "gamma_aft"])
def test_separation_is_still_named(name):
    with pytest.warns(ConvergenceWarning, match="runs off"):
        fitted(name, series(7, {0: [6, 3, 1, 0], 0.1: NO_EVENT}))
    arm = pd.DataFrame({"left": 3, "right": INF, "dose": [0, 1], "n": 5, "arm": 1})
    df = pd.concat([series(5).assign(arm=0), arm])
    model = torchic.create_model(name, n_features=2)
    with pytest.warns(ConvergenceWarning, match=r"coefficient of 'x\[:, 1\]' runs off"):
        model.fit(df["left"], df["right"], df[["dose", "arm"]], weights=df["n"])


@pytest.mark.parametrize("make", [series, harmful_series])
@pytest.mark.parametrize("link", ["ph", "po"])
def test_the_generalized_gamma_is_never_below_a_family_that_it_holds(link, make):
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        largest, *nested = (
            fitted(f"{dist}_{link}", make(3)).log_likelihood
            for dist in ("generalized_gamma", "weibull", "lognormal", "gamma")
        )
    assert largest >= max(nested) - 1e-6


def cohorts(entries):
    failed = np.array([60, 58, 55, 48, 30])
    dead = pd.DataFrame({"left": 0, "right": 10, "entry": entries, "n": failed})
    return pd.concat([dead, dead.assign(left=10, right=INF, n=100 - failed)])


def test_late_entry_identifies_a_shape_from_one_inspection():
    given = {"entry_col": "entry", "weights_col": "n"}
    entries = np.arange(0, 10, 2)
    found = fit(ParametricFitter(), cohorts(entries), **given)
    assert [*found.params_, found.log_likelihood_] == approx([2.3444, 0.8460, -334.5229], abs=1e-4)

    def loss(theta):
        survival = 1 / (1 + (np.append(entries, 10) / np.exp(theta[0])) ** np.exp(theta[1]))
        alive = survival[-1] / survival[:-1]
        return -cohorts(entries)["n"].to_numpy() @ np.log(np.append(1 - alive, alive))

    found = fit(ParametricFitter("loglogistic"), cohorts(entries), **given)
    assert found.log_likelihood_ == approx(-optimize.minimize(loss, [2, 1]).fun, abs=1e-6)
    with pytest.raises(DataError, match="cannot identify"):
        fit(ParametricFitter(), cohorts([4] * 5), **given)


def test_failed_replicates_without_covariates_are_tried_again_alone():
    df = series(0)
    weights = [df["n"], df["n"] * (df["right"] == 1), df["n"] * 0]
    model = torchic.create_model("generalized_gamma_ph")
    batch = model.fit_batch(df["left"], df["right"], weights=np.array(weights))
    assert not batch.converged[1:].any()
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        model.fit(df["left"], df["right"], weights=df["n"])
    assert batch.log_likelihood[0].item() == approx(model.log_likelihood, abs=1e-6)
