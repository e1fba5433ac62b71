"""Against the answers of R's packages in peers.json, and values from the papers."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from support import DISTS, LINKS, dataset, external, fit

import torchic

PEERS = json.loads((Path(__file__).parent / "peers.json").read_text())
every_dataset = pytest.mark.parametrize("name", ["diabetes", "mice", "bcos"])


@every_dataset
@pytest.mark.parametrize("closed", ["right", "both"])
def test_npmle(name, closed):
    df, peer = dataset(name), PEERS[name]["npmle"][closed]
    found = torchic.TurnbullFitter(closed).fit_interval_censoring(df["left"], df["right"])
    assert found.log_likelihood_ == approx(peer["log_likelihood"], abs=1e-7)
    assert found.turnbull_intervals_["upper"].tolist() == peer["upper_end"]
    assert found.turnbull_intervals_["mass"].tolist() == approx(peer["mass"], abs=1e-5)


@every_dataset
@pytest.mark.parametrize("link", ["ph", "po"])
def test_semiparametric(name, link):
    found, peer = (
        fit(torchic.SemiParametricFitter(link), dataset(name)),
        PEERS[name]["semiparametric"][link],
    )
    assert found.log_likelihood_ == approx(peer["log_likelihood"], abs=1e-7)
    assert found.params_["x"] == approx(peer["coef"], abs=1e-5)


@pytest.mark.parametrize(
    ("name", "link", "error"),
    [
        ("diabetes", "po", 0.13969),
        ("diabetes", "ph", 0.07826),
        ("bcos", "po", 0.40803),
        ("bcos", "ph", 0.28986),
    ],
)
def test_profile_standard_errors(name, link, error):
    assert fit(torchic.SemiParametricFitter(link), dataset(name)).standard_errors_["x"] == approx(
        error, abs=1e-5
    )


@every_dataset
@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("dist", DISTS)
def test_parametric(name, link, dist):
    found, peer = (
        fit(torchic.ParametricFitter(dist, link), dataset(name)),
        PEERS[name]["parametric"][link][dist],
    )
    if (name, dist) == ("mice", "generalized_gamma"):  # where icenReg stops short
        assert found.log_likelihood_ >= {"ph": -80.18742, "po": -80.28944, "aft": -80.28071}[link]
        return
    assert found.log_likelihood_ == approx(peer["log_likelihood"], abs=1e-7)
    assert found.params_["x"] == approx(peer["coef"], abs=1e-5)
    assert found.standard_errors_["x"] == approx(peer["se"], rel=5e-3)  # icenReg's are numerical


def test_loglogistic_predictions():
    found = fit(torchic.ParametricFitter("loglogistic", "po"), dataset("diabetes"))
    assert found.params_[["log_scale", "log_shape"]].tolist() == approx(
        [2.772722, 1.582010], abs=1e-6
    )
    assert found.predict_median({"x": 1}).item() == approx(16.489593, abs=1e-5)
    assert 1 - found.predict_survival_function({"x": 0}, [10]).iloc[0, 0] == approx(
        0.114272, abs=1e-6
    )


def test_tooth24_hazard_scale():
    peer = PEERS["tooth24"]["stratified_ph"]
    found = fit(torchic.StratifiedWeibullFitter(), external("tooth24"), formula="sex", strata="dmf")
    ratios = found.hazard_ratio({"sex": 0, "dmf": 0}, {"sex": 0, "dmf": 1}, range(1, 8))
    ours = [
        found.params_["sex"],
        found.standard_errors_["sex"],
        *found.weibull_params_.to_numpy().T.ravel(),
    ]
    ours += [*found.test_equal_shapes()["test_statistic"], *ratios.to_numpy().ravel()]
    theirs = [
        peer["coef"],
        peer["se"],
        *peer["shape"],
        *peer["rate"],
        peer["wald"],
        peer["likelihood_ratio"],
    ]
    theirs += list(pd.DataFrame(peer["hazard_ratio_dmf0_over_dmf1"]).to_numpy()[:, 1:].ravel())
    assert ours == approx(theirs, rel=1e-3)  # straweib's optimiser is loose
    assert found.log_likelihoods_.to_dict() == approx(peer["log_likelihood"], abs=1e-4)


def test_tooth24_time_scale():
    peer = PEERS["tooth24"]["stratified_aft"]
    found = fit(
        torchic.StratifiedWeibullFitter("aft"), external("tooth24"), formula="sex", strata="dmf"
    )
    ours = [
        found.params_["sex"],
        found.standard_errors_["sex"],
        *1 / found.weibull_params_["shape"],
    ]
    assert ours == approx([peer["coef"], peer["se"], *peer["sigma"]], rel=1e-6)
    assert found.log_likelihood_ == approx(peer["log_likelihood"], abs=1e-7)


@every_dataset
@pytest.mark.parametrize(
    ("scores", "key"), [("sun", "logrank1"), ("finkelstein", "logrank2"), ("wilcoxon", "wmw")]
)
def test_rank_tests(name, scores, key):
    df, peer = dataset(name), PEERS[name]["rank_tests"][key]
    found = torchic.statistics.logrank_test(df["left"], df["right"], df["x"], scores=scores)
    assert [np.sqrt(found.test_statistic), found.p_value] == approx(
        [peer["abs_z"], peer["p"]], abs=1e-4
    )


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("diabetes", [-0.286701, 0.103703]),
        ("bcos", [0.664607, 0.313950]),
        ("visits", [0.543414, -0.478693, 0.086433, 0.049881]),
    ],
)
def test_pairwise(name, expected):
    df = torchic.simulate.visits(1000, seed=1) if name == "visits" else dataset(name)
    found = fit(torchic.PairwiseCoxFitter(), df)
    assert [*found.params_, *found.standard_errors_] == approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("fitter", "n", "exact", "expected"),
    [
        (torchic.SemiParametricFitter("ph"), 10_000, 0.0, -7415.877587),
        (torchic.SemiParametricFitter("ph"), 100_000, 0.5, -571194.887666),
        (torchic.SemiParametricFitter("po"), 100_000, 0.0, -75241.121006),
        (torchic.ParametricFitter("weibull", "aft"), 100_000, 0.0, -74646.328134),
        (torchic.ParametricFitter("gamma"), 10_000, 0.0, -7513.693002),
        (torchic.ParametricFitter("generalized_gamma"), 10_000, 0.0, -7476.617344),
    ],
)
def test_benchmark_workloads(fitter, n, exact, expected):
    found = fit(fitter, torchic.simulate.visits(n, exact=exact, seed=1))
    assert found.log_likelihood_ == approx(expected, abs=2e-6)
