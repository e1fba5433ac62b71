"""Warnings of fits that should not be trusted, and silence on those that should."""

import numpy as np
import pandas as pd
import pytest
import torch
from pytest import approx
from scipy import stats
from support import INF, ROOT, dataset, every_regression, external, fit, mixed

import torchic
from torchic import (
    PairwiseCoxFitter,
    ParametricFitter,
    SemiParametricFitter,
    StatisticalWarning,
    StratifiedWeibullFitter,
    TurnbullFitter,
)
from torchic.inference.bootstrap import Bootstrap
from torchic.inference.cautions import coverage
from torchic.inference.leverage import sandwich_accuracy
from torchic.inputs import Inputs, make_rows

pytestmark = [
    pytest.mark.filterwarnings("error::torchic.StatisticalWarning"),
    pytest.mark.filterwarnings("ignore:.*imputed times are infinite"),
]


def matched(n_sets, size, coef=0.7):
    rng = np.random.default_rng(0)
    sets, x = np.arange(n_sets).repeat(size), np.arange(n_sets * size) % 2
    time = rng.exponential(size=len(x)) * np.exp(rng.normal(0, 0.5, n_sets)[sets] - coef * x)
    return pd.DataFrame({"left": time, "right": time, "x": x, "set": sets})


def printed(found, capsys, **options):
    found.print_summary(**options)
    return capsys.readouterr().out


def test_predicted_coverage():
    assert coverage(bias=0.7, spread=1.2) == approx(
        np.diff(stats.norm(0.7, 1.2).cdf([-1.96, 1.96]))
    )
    assert coverage(freedom=8) == approx(1 - 2 * stats.t(8).sf(1.96), abs=0.002)


@pytest.mark.parametrize(
    ("fitter", "size"),
    [
        (SemiParametricFitter(), 2),
        (SemiParametricFitter(), 10),
        (SemiParametricFitter("po"), 4),
        (ParametricFitter("loglogistic", "po"), 4),
        (ParametricFitter("lognormal", "aft"), 4),
        (StratifiedWeibullFitter(), 10),
    ],
    ids=repr,
)
def test_small_strata(fitter, size):
    df = matched(1000 // size, size)
    with pytest.warns(StatisticalWarning, match="strata.*cluster_col.*shared frailty"):
        fit(fitter, df, strata="set")
    assert fit(fitter, df, cluster_col="set").cautions_ == []  # the advice
    assert fit(fitter, matched(10, 100), strata="set").cautions_ == []


def test_weights_count_as_copies_unless_they_are_sampling_weights():
    df = matched(100, 4).assign(w=200)
    fit(SemiParametricFitter(), df, strata="set", weights_col="w")
    with pytest.warns(StatisticalWarning, match="strata"):
        fit(SemiParametricFitter(), df, strata="set", weights_col="w", robust=True)


@pytest.mark.parametrize("include_data", [True, False])
def test_the_summary_repeats_a_caution(include_data, tmp_path, capsys):
    with pytest.warns(StatisticalWarning) as caught:
        found = fit(SemiParametricFitter(), matched(9, 2), strata="set", cluster_col="set")
    found.save(tmp_path / "fit", include_data=include_data)
    assert len(caught) == 2 and all(one.filename.endswith("support.py") for one in caught)
    for copy in (found, torchic.load(tmp_path / "fit")):
        for style in ("ascii", "html"):
            text = printed(copy, capsys, style=style)
            assert all(str(one.message) in text for one in caught) and "(9 clusters)" in text


def test_an_old_file_is_judged_on_loading(tmp_path):
    content = torch.load(ROOT / "tests" / "format_1" / "semiparametric.torchic")
    assert "cautions" not in content["notes"]
    torch.save(content | {"failures": 10, "draws": content["draws"][:10]}, tmp_path / "fit")
    assert "10 of 20 bootstrap replicates" in torchic.load(tmp_path / "fit")._repr_html_()


def test_public_data():
    for kind in (SemiParametricFitter, ParametricFitter, PairwiseCoxFitter):
        fit(kind(), dataset("diabetes"))
        fit(kind(), dataset("diabetes"), robust=True)
    teeth, cows = external("tooth24").dropna(subset="dmf"), external("mastitis")
    for kind in (SemiParametricFitter, StratifiedWeibullFitter):
        fit(kind(), teeth, formula="sex", strata="dmf")
        fit(kind(), teeth, formula="1", strata=["sex", "dmf"])
        fit(kind(), cows, cluster_col="cow").bootstrap(20, seed=0)
    with pytest.warns(StatisticalWarning, match="100 strata"):
        fit(SemiParametricFitter(), cows, formula="rear", strata="cow")


@every_regression
def test_few_clusters(kind):
    df = mixed(300, coef=[0.2] * 7)
    with pytest.warns(StatisticalWarning, match="too few clusters: there are 5 .*singular"):
        found = fit(kind(), df.assign(site=np.arange(300) % 5), cluster_col="site")
    assert "too few clusters" in found.bootstrap(5, seed=0)._repr_html_()
    assert fit(kind(), df.assign(site=np.arange(300) % 60), cluster_col="site").cautions_ == []


def test_clusters_count_by_what_they_inform():
    df = mixed(500).assign(site=np.arange(500) % 50)
    cases = [
        (df.assign(treated=df["site"] < 3), {}),
        (df.assign(site=df["site"].clip(upper=30)), {}),
        (df.assign(region=df["site"] < 3), {"strata": "region"}),
    ]
    for frame, options in cases:
        with pytest.warns(StatisticalWarning, match="in effect on about"):
            fit(ParametricFitter(), frame, cluster_col="site", **options)
    with pytest.warns(StatisticalWarning, match="too few rows"):
        fit(ParametricFitter(), mixed(12).assign(w=50), weights_col="w", robust=True)


def test_the_sandwich_shrinks_as_in_a_linear_model():
    x = np.random.default_rng(0).normal(size=(12, 3)).repeat(4, 0)
    clusters = np.arange(12).repeat(4)
    design = np.c_[x, np.ones(48)]
    loadings = np.linalg.pinv(design)[:3]
    residual = (np.eye(48) - design @ np.linalg.pinv(design)) * (clusters[:, None] == clusters)
    expected = np.diag(loadings @ residual @ loadings.T) / (loadings**2).sum(1)
    rows = make_rows(
        Inputs(np.ones(48), np.ones(48), x, cluster=torch.tensor(clusters)), n_features=3
    )
    assert sandwich_accuracy(rows, False).kept[:3] == approx(expected)


def test_pairwise_bias():
    df = torchic.simulate.current_status(500, coef=(0.5,), horizon=6, seed=0)
    with pytest.warns(StatisticalWarning, match="ordered_share_.*SemiParametricFitter"):
        fit(PairwiseCoxFitter(), df)
    df = torchic.simulate.visit_grid(600, coef=(0, 1), grid=(1.5, 2), attendance=1, seed=0)
    with pytest.warns(StatisticalWarning, match="'x2'.*SemiParametricFitter"):
        found = fit(PairwiseCoxFitter(), df)
    assert found.confidence_intervals_.loc["x2"].min() > 1  # the truth
    fit(PairwiseCoxFitter(), torchic.simulate.visits(500, seed=0))


def test_right_censoring_alone_is_no_cause():
    time = torchic.simulate.visits(600, exact=1, seed=0)
    df = time.assign(
        left=time["left"].clip(upper=0.35), right=time["right"].mask(time["left"] > 0.35)
    )
    assert fit(PairwiseCoxFitter(), df).ordered_share_ < 0.1


@pytest.mark.parametrize("kind", [SemiParametricFitter, ParametricFitter])
def test_a_bootstrap_that_loses_replicates_is_set_aside(kind, tmp_path, capsys):
    df = mixed(60).assign(rare=0)
    df.loc[0, ["left", "right", "rare"]] = 1.5, 1.5, 1
    found = fit(kind(), df)
    before, imputed = found.summary, found.impute(seed=0)
    with pytest.warns(StatisticalWarning, match="of 20 bootstrap replicates.*former errors"):
        found.bootstrap(20, seed=0)
    found.save(tmp_path / "fit")
    for copy in (found, torchic.load(tmp_path / "fit")):
        assert copy.summary.equals(before) and copy.impute(seed=0).equals(imputed)
        assert 1 < copy.bootstrap_failures_ == 20 - len(copy.bootstrap_params_)
        assert "former errors" in printed(copy, capsys)

    errors = found.bootstrap(10, seed=0, method="bayesian").standard_errors_  # the advice
    assert found.bootstrap_failures_ == 0 and "former errors" not in printed(found, capsys)
    with pytest.warns(StatisticalWarning, match="former errors"):
        assert found.bootstrap(20, seed=0).standard_errors_.equals(errors)


def test_the_npmle_keeps_its_limits_too(monkeypatch):
    found = TurnbullFitter().fit([1, 2, 3, 4, 5, 6], [1, 0, 1, 1, 0, 1])
    before, fit_chunk = found.confidence_interval_, Bootstrap.__call__

    def lose_five(self, chunk):
        fits = fit_chunk(self, chunk)
        fits.converged[:5] = False
        return fits

    monkeypatch.setattr(Bootstrap, "__call__", lose_five)
    with pytest.warns(StatisticalWarning, match="5 of 20"):
        assert found.bootstrap(20, seed=0).confidence_interval_.equals(before)
    assert found.bootstrap_failures_ == 5
    with pytest.warns(torchic.ConvergenceWarning, match="5 of 200.*left out"):
        assert not found.bootstrap(200, seed=0).confidence_interval_.equals(before)


@pytest.mark.parametrize("kind", [TurnbullFitter, SemiParametricFitter, ParametricFitter])
def test_impute_expands_weights(kind):
    df = pd.DataFrame({"left": [0, 1, 2, 2, 3], "right": [1, 2, 3, 4, INF], "n": [5, 9, 7, 0, 2]})
    df = df.set_axis(list("abcde"))
    if kind is TurnbullFitter:
        found = kind().fit_interval_censoring(df["left"], df["right"], weights=df["n"])
    else:
        found = fit(kind(), df, weights_col="n")
    expected = found.impute(df.loc[df.index.repeat(df["n"]), ["left", "right"]], seed=0)
    for given, size in ((None, 4), (df, 5)):
        assert found.impute(given, seed=0, expand=True).equals(expected)
        with pytest.warns(StatisticalWarning, match="expand=True"):
            assert found.impute(given).shape == (size, 5)
    found.impute(method="median")
    with pytest.raises(torchic.DataError, match="'n' is no whole number in row 'a'"):
        found.impute(df[:1].assign(n=2.5), expand=True)


def test_each_heading_says_what_its_column_holds(capsys):
    found = fit(ParametricFitter("generalized_gamma", "aft", alpha=0.1), mixed())
    _, effects, ratios, baseline = (b.splitlines() for b in printed(found, capsys).split("\n\n"))
    own = ["coef", "se(coef)", "coef lower 90%", "coef upper 90%", "z", "p"]
    exponents = ["exp(coef)", "exp(coef) lower 90%", "exp(coef) upper 90%"]
    assert ratios[0] == "Time ratios" and baseline[0].startswith("Baseline")
    for (heading, *lines), names, labels in [
        (effects, own, ["x1", "x2"]),
        (ratios[1:], exponents, ["x1", "x2"]),
        (baseline[1:], own, found.params_.index[2:]),
    ]:
        assert heading.split() == " ".join(names).split()
        values = [list(map(float, line.split()[1:])) for line in lines]
        assert np.allclose(values, found.summary.loc[labels, names], atol=1e-4)
