import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats
from support import CLOSED, INF, every_regression, fit, mixed, tied

import torchic
from torchic import ParametricFitter, TurnbullFitter


@every_regression
@pytest.mark.parametrize("method", ["median", "fixed", "full"])
@pytest.mark.filterwarnings("ignore:.*imputed times are infinite")
def test_times_lie_in_their_intervals(kind, method):
    df = mixed().set_axis([f"row {k}" for k in range(200)])
    found = fit(kind(), df)
    times, exact = found.impute(method=method, n_samples=3, seed=0), df["left"] == df["right"]
    assert times.shape == (200, 1 if method == "median" else 3) and times.index.equals(df.index)
    assert times.le(df["right"], axis=0).all(axis=None) and times.gt(df["left"], axis=0)[
        ~exact
    ].all(axis=None)
    assert times.eq(df["left"], axis=0)[exact].all(axis=None)
    assert times.equals(found.impute(df, method=method, n_samples=3, seed=0))


@pytest.mark.parametrize(
    ("dist", "link"), [("weibull", "ph"), ("gamma", "po"), ("lognormal", "aft")]
)
@pytest.mark.parametrize(("left", "right"), [(0, 5), (1, INF), (50, 80), (1e-9, 1e-8)])
def test_draws_follow_the_conditional_distribution(dist, link, left, right):
    found, row = (
        fit(ParametricFitter(dist, link), mixed()),
        {"left": left, "right": right, "x1": 0.3, "x2": 1},
    )
    times = found.impute(row, method="fixed", n_samples=2000, seed=0).to_numpy()[0]
    distribution = found.model_.distribution([[0.3, 1]])

    def cdf(t):
        return (
            (distribution.interval_log_prob(left, t) - distribution.interval_log_prob(left, right))
            .exp()
            .detach()
            .numpy()[0]
        )

    assert stats.kstest(times, cdf).pvalue > 0.01
    assert (
        stats.kstest(times, stats.uniform(left, min(right, times.max()) - left).cdf).pvalue < 1e-6
    )
    assert cdf(found.impute(row, method="median").iloc[0, 0]).item() == approx(0.5)


def test_full_draws_the_parameters():
    found = fit(ParametricFitter(), mixed(30))
    rows = pd.DataFrame({"left": [0] * 2000, "right": INF, "x1": 0, "x2": 0})
    spread = {
        m: found.impute(rows, method=m, n_samples=30, seed=0).median().std()
        for m in ("fixed", "full")
    }
    assert spread["full"] > 3 * spread["fixed"]


def test_step_draws_gaps_and_the_last_mass():
    found = TurnbullFitter().fit_interval_censoring([0, 2, 6], [1, 4, INF], weights=[1, 2, 1])
    times = found.impute({"left": 0.5, "right": 5}, n_samples=4000, seed=0).to_numpy()[0]
    assert (
        stats.kstest(times, lambda t: np.interp(t, [0.5, 1, 2, 4], [0, 0.2, 0.2, 1])).pvalue > 0.01
    )
    with pytest.raises(torchic.DataError, match=r"no mass.*'b'"):
        found.impute(pd.DataFrame({"left": [0, 4.5], "right": [1, 5]}, ["a", "b"]))
    with pytest.warns(RuntimeWarning, match="infinite"):
        assert found.impute(method="median")[0].tolist() == approx([0.5, 3, INF])


@pytest.mark.parametrize("closed", CLOSED)
@pytest.mark.filterwarnings("ignore:.*imputed times are infinite")
def test_step_draws_respect_closed(closed):
    left, right, *_ = tied(0)
    found = TurnbullFitter(closed).fit_interval_censoring(left, right)
    times, censored = found.impute(n_samples=200, seed=0).to_numpy(), (left < right) & (right < INF)
    at_left, at_right = ((times == end[:, None])[censored].any() for end in (left, right))
    assert (at_left, at_right) == (closed in ("left", "both"), closed in ("right", "both"))
