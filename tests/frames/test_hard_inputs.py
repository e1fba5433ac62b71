"""Ties, scales, and data with no answer, in every fitter that they can reach."""

import warnings

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from support import DISTS, INF, LINKS, every_regression, fit, mixed, tensors

import torchic
from torchic import (
    ConvergenceWarning,
    DataError,
    ParametricFitter,
    SemiParametricFitter,
    TurnbullFitter,
)

MAKERS = {
    name: lambda name=name: ParametricFitter(*name.rsplit("_", 1))
    for name in (f"{d}_{k}" for d in DISTS for k in LINKS)
}
MAKERS |= {
    "ph": SemiParametricFitter,
    "po": lambda: SemiParametricFitter("po"),
    "pairwise": torchic.PairwiseCoxFitter,
}
MAKERS |= {
    "finite": lambda: torchic.PairwiseCoxFitter(True),
    "stratified": torchic.StratifiedWeibullFitter,
}
every_model = pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)


def frame(*rows):
    return pd.DataFrame(rows, columns=["left", "right"])


@pytest.mark.parametrize(
    ("rows", "closed", "expected"),
    [
        ([(1, 1), (2, 2), (2, 2), (2, 2), (0, 2)], "right", [[1, 1, 0.25], [2, 2, 0.75]]),
        ([(0, 1), (1, 2)], "right", [[0, 1, 0.5], [1, 2, 0.5]]),
        ([(0, 1), (1, 2)], "both", [[1, 1, 1]]),
        ([(1, 5), (2, 6), (3, INF)], "right", [[3, 5, 1]]),
        ([(1, 2)], "right", [[1, 2, 1]]),
        ([(1, INF), (2, INF)], "right", [[2, INF, 1]]),
        ([(0, INF)], "right", [[0, INF, 1]]),
        ([(None, -2), (-1, 3)], "right", [[-INF, -2, 0.5], [-1, 3, 0.5]]),
    ],
)
def test_ends_and_ties(rows, closed, expected):
    found = TurnbullFitter(closed).fit_interval_censoring(*zip(*rows, strict=True))
    assert np.allclose(found.turnbull_intervals_, expected) and found.convergence_.converged
    assert len(expected) > 1 or found.log_likelihood_ == 0
    assert np.isfinite(
        found.confidence_interval_ if len(rows) > 1 else found.survival_function_
    ).all(axis=None)


def test_small_parametric_fits():
    found = fit(ParametricFitter(), frame((1, 10), (10, 100), (100, 1000)))
    assert [*np.exp(found.params_), found.log_likelihood_] == approx(
        [73.39314, 0.653056, -3.715218], rel=1e-6
    )
    assert fit(ParametricFitter("lognormal"), frame((0, 1), (1, 2), (2, 3))).convergence_.converged


def same(a, b, scale=1.0):
    return np.allclose(
        a.summary.iloc[:2, [0, 2]].mul(scale, axis=0), b.summary.iloc[:2, [0, 2]], rtol=1e-5
    )


@every_model
def test_invariances(make):
    df = mixed(250, seed=1)
    plain = fit(make(), df)
    for unit in (1e-9, 1e9):
        scaled = fit(make(), df.assign(left=df["left"] * unit, right=df["right"] * unit))
        assert same(scaled, plain) and np.allclose(
            scaled.predict_median(df) / unit, plain.predict_median(df)
        )
    assert same(fit(make(), df.assign(x1=df["x1"] * 1e6, x2=df["x2"] + 1e9)), plain, [1e6, 1])
    assert same(fit(make(), df.sample(frac=1, random_state=0)), plain)
    blank = pd.DataFrame({"left": [0], "right": INF, "x1": df["x1"].mean(), "x2": df["x2"].mean()})
    assert same(fit(make(), pd.concat([df, blank])), plain)
    counts = np.arange(250) % 4
    weighted, copied = (
        fit(make(), df.assign(w=counts), weights_col="w"),
        fit(make(), df.loc[df.index.repeat(counts)]),
    )
    assert same(weighted, copied) and weighted.log_likelihood_ == approx(copied.log_likelihood_)


@pytest.mark.parametrize("link", LINKS)
def test_entry(link):
    df = pd.concat(
        [mixed(50), pd.DataFrame({"left": [0], "right": 3, "x1": 0, "x2": 1}, [50])]
    ).assign(entry=0.0)
    assert same(
        fit(ParametricFitter(link=link), df, entry_col="entry"),
        fit(ParametricFitter(link=link), df, formula="x1 + x2"),
    )
    df.loc[50, "entry"] = 1
    fits = [
        fit(ParametricFitter(link=link), d, entry_col="entry")
        for d in (df, df.assign(left=df["left"].clip(lower=df["entry"])))
    ]
    assert fits[0].summary.equals(fits[1].summary)
    with pytest.raises(DataError, match=r"'entry' is not before 'right' in row 50"):
        fit(ParametricFitter(link=link), df.assign(entry=3 * df["entry"]), entry_col="entry")


@every_regression
@pytest.mark.parametrize(
    "rows", [[(1, 2)], [(1, INF), (2, INF), (3, INF)], [(1, 5), (2, 6), (3, INF)], [(0, 1), (0, 2)]]
)
def test_data_that_identify_nothing(kind, rows):
    with pytest.raises(DataError, match="cannot identify"):
        fit(kind(), frame(*rows).assign(x=range(len(rows))))


def test_one_inspection_time_cannot_identify_a_shape():
    df = pd.DataFrame({"left": [0, 1] * 10, "right": [1, INF] * 10, "s": [0] * 12 + [1] * 8})
    assert fit(ParametricFitter("exponential"), df, formula="1").predict_median(
        {}
    ).item() == approx(1)
    with pytest.warns(
        ConvergenceWarning, match="cannot identify the Weibull baseline in the strata 0, 1"
    ):
        fit(
            ParametricFitter(),
            df.assign(left=df["left"] * (1 + df["s"]), right=df["right"] * (1 + df["s"])),
            strata="s",
        )


@every_model
@pytest.mark.parametrize("fate", ["no event", "all before the first visit"])
def test_separation(make, fate, capsys):
    df = mixed(150).assign(arm=np.where(np.arange(150) < 20, "b", "a"))
    df.loc[:19, ["left", "right"]] = (3.0, INF) if fate == "no event" else (0.0, 0.01)
    with pytest.warns(ConvergenceWarning, match=r"of 'arm\[T.b\]' runs off") as caught:
        found = fit(make(), df)
    assert caught[0].filename.endswith("support.py") and not found.convergence_.converged
    assert not found.summary.isna().any(axis=None)
    found.print_summary()
    assert "NO. No maximum" in capsys.readouterr().out


@every_regression
@pytest.mark.parametrize(
    ("column", "message"),
    [
        (0.1, "'z' is constant"),
        ("a", "'z' is constant"),
        (lambda d: 2 * d["x1"] + 1, "'x1', 'z' are collinear"),
    ],
)
def test_useless_columns(kind, column, message):
    with pytest.raises(DataError, match=message):
        fit(kind(), mixed().assign(z=column))


@pytest.mark.parametrize(
    "kind", [SemiParametricFitter, ParametricFitter, torchic.StratifiedWeibullFitter]
)
def test_strata(kind):
    df = mixed().assign(a=np.arange(200) % 2, b=np.where(np.arange(200) % 4 == 3, "u", "v"))
    with pytest.raises(DataError, match="'z' is constant within strata"):
        fit(kind(), df.assign(z=3 * df["a"]), strata=["a", "b"])
    found = fit(kind(), df, strata=["a", "b"])
    with pytest.raises(DataError, match="'b' has 'w'"):
        found.predict_median(df.assign(b="w"))
    with pytest.raises(DataError, match=r"not seen the strata \(0, 'u'\)"):
        found.predict_median(df.assign(b="u"))
    assert np.allclose(found.predict_median(df[3:4]), found.predict_median(df)[3])


@every_regression
def test_a_failed_fit_changes_nothing(kind):
    df = mixed()
    found = fit(kind(), df)
    before, state = (
        found.summary,
        {name: value.clone() for name, value in found.model_.state_dict().items()},
    )
    separated = df.assign(x2=df["right"] == INF, left=df["left"].mask(df["right"] == INF, 9))
    for bad in (df.assign(x2=1), separated):
        with warnings.catch_warnings(action="error"):
            for refit in (lambda d: fit(found, d), lambda d: found.model_.fit(*tensors(d))):
                with pytest.raises((DataError, ConvergenceWarning)):
                    refit(bad)
    assert found.summary.equals(before) and all(
        v.equal(state[k]) for k, v in found.model_.state_dict().items()
    )


@pytest.mark.parametrize("kind", [SemiParametricFitter, ParametricFitter])
def test_a_far_outlier_that_the_model_fits_changes_nothing(kind):
    df = torchic.simulate.visits(300, seed=0)
    row = df.index[df["right"] == INF][0]
    without = fit(kind(), df.drop(row))
    df.loc[row, "x1"] = -99_999
    found = fit(kind(), df)
    assert same(found, without) and found.log_likelihood_ == approx(without.log_likelihood_)
    assert found.bootstrap(20, seed=0).bootstrap_failures_ == 0


@pytest.mark.parametrize("kind", [SemiParametricFitter, ParametricFitter])
def test_outliers_may_hold_all_of_a_columns_information(kind):
    df = mixed(400)
    rare = df["x1"].where(df.index % 14 == 0, 0.0)
    assert same(*(fit(kind(), df.assign(x1=rare + noise * df["x1"])) for noise in (0, 1e-10)))
