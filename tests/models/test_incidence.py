"""The NPMLE of cumulative incidence."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.optimize import brentq
from scipy.special import xlogy
from support import external

import torchic
from torchic import CumulativeIncidenceFitter, DataError, StatisticalWarning, simulate
from torchic.models import CumulativeIncidence

INF = np.inf


def fitted(df, closed="right", **options):
    fitter = CumulativeIncidenceFitter(closed)
    return fitter.fit_interval_censoring(df["left"], df["right"], df["cause"], **options)


def holds(df, times, cause, closed):
    """[n, T]: whether each row allows an event of this cause at each time."""
    left, right = df[["left"]].to_numpy(), df[["right"]].to_numpy()
    after = times >= left if closed in ("left", "both") else times > left
    before = times <= right if closed in ("right", "both") else times < right
    allows = (df["cause"].isna() | (df["cause"] == cause) | (df["right"] == INF)).to_numpy()
    return ((after & before) | ((left == right) & (times == left))) & allows[:, None]


@pytest.mark.filterwarnings("ignore::torchic.StatisticalWarning")
@pytest.mark.parametrize("closed", ["right", "left", "both", "neither"])
def test_no_time_and_cause_could_raise_the_likelihood(closed):
    rng = np.random.default_rng(0)
    left = rng.integers(0, 12, 150).astype(float)
    right = left + rng.choice([0, 1, 2, 5, INF], 150)
    df = pd.DataFrame({"left": left, "right": right, "cause": rng.choice([*"abc", None], 150)})
    weights = rng.uniform(0.2, 3, 150)
    fit = fitted(df, closed, weights=weights)
    codes = df["cause"].map({"a": 0, "b": 1, "c": 2})
    probability = fit.model_(left, right, cause=codes).detach().exp().numpy()
    assert weights @ np.log(probability) == pytest.approx(fit.log_likelihood_, abs=1e-9)
    assert fit.turnbull_intervals_["mass"].sum() == pytest.approx(1, abs=1e-12)
    times = np.arange(0, 20, 0.5)
    slopes = [(weights / probability) @ holds(df, times, cause, closed) for cause in "abc"]
    assert np.max(slopes) == pytest.approx(weights.sum(), rel=1e-7)


def test_right_censored_times_give_aalen_johansen():
    rng = np.random.default_rng(1)
    time = rng.exponential(size=300).round(1) + 0.1
    cause = rng.integers(0, 3, 300)  # 0 is censored, and so no cause
    fit = CumulativeIncidenceFitter()
    fit.fit_interval_censoring(time, np.where(cause > 0, time, INF), cause)
    times = np.unique(time)
    at_risk = (time[:, None] >= times).sum(0)
    hazards = np.array([(time[cause == k, None] == times).sum(0) / at_risk for k in (1, 2)])
    survival = np.cumprod(1 - hazards.sum(0))
    expected = (np.r_[1, survival[:-1]] * hazards).cumsum(1)
    assert fit.causes_ == [1, 2]
    np.testing.assert_allclose(fit.predict(times).T, expected, atol=1e-8)
    np.testing.assert_allclose(fit.survival_function_.loc[times].iloc[:, 0], survival, atol=1e-8)


def test_one_cause_is_turnbulls_estimate():
    df = simulate.visits(300, exact=0.1, seed=2).assign(cause="only")
    df.loc[::3, "cause"] = None
    fit = fitted(df)
    single = torchic.TurnbullFitter().fit_interval_censoring(df["left"], df["right"])
    assert fit.log_likelihood_ == pytest.approx(single.log_likelihood_, abs=1e-9)
    np.testing.assert_allclose(fit.cumulative_density_, single.cumulative_density_, atol=1e-7)


def test_menopause():
    """As MLEcens has it."""
    assert fitted(external("menopause")).log_likelihood_ == pytest.approx(-1270.459438, abs=1e-6)


def test_the_limits_of_one_inspection_are_binomial():
    counts = np.array([12, 5, 23])
    df = pd.DataFrame({"left": [0, 0, 1], "right": [1, 1, INF], "cause": ["a", "b", None]})
    fit = fitted(df, weights=counts)
    lower, upper = fit.predict_interval([0, 1])
    for cause, k in zip("ab", counts, strict=False):

        def excess(p, k=k):
            return 2 * (xlogy(k, k / 40 / p) + xlogy(40 - k, (1 - k / 40) / (1 - p))) - 3.841459

        # The search stops within 5% of the cut-off, which leaves an error of the second order.
        assert lower.loc[1, cause] == pytest.approx(brentq(excess, 1e-9, k / 40), abs=1e-4)
        assert upper.loc[1, cause] == pytest.approx(brentq(excess, k / 40, 1 - 1e-9), abs=1e-4)
    assert (upper.loc[0] == 0).all()
    assert fit.confidence_interval_.loc[1, "a_upper_0.95"] == pytest.approx(upper.loc[1, "a"])
    assert fit.summary["events"].tolist() == [12, 5]
    drawn = fit.bootstrap(200, seed=0).predict_interval(1)
    np.testing.assert_allclose(np.r_[drawn], [lower.loc[1], upper.loc[1]], atol=0.05)


def test_mass_that_no_known_cause_claims_is_shared_and_warned_of():
    df = pd.DataFrame({"left": [1, 2, 3.0], "right": [1, 2, 3.0], "cause": ["a", None, "b"]})
    with pytest.warns(StatisticalWarning, match="A probability of 0.2 "):
        fit = fitted(df, weights=[3, 1, 1])
    np.testing.assert_allclose(fit.predict(3).iloc[0], [0.75, 0.25], atol=1e-9)


def test_a_batch_holds_the_single_fits():
    df = simulate.competing_risks(80, seed=3)
    given = {"left": df["left"], "right": df["right"], "cause": df["cause"].map({"a": 0, "b": 1})}
    weights = np.random.default_rng(0).poisson(1.0, (4, 80))
    batch = torchic.create_model("cumulative_incidence").fit_batch(**given, weights=weights)
    for b, own in enumerate(weights):
        single = CumulativeIncidence().fit(**given, weights=own)
        times = single.upper[single.upper < INF]
        assert batch.log_likelihood[b].item() == pytest.approx(single.log_likelihood, abs=1e-9)
        expected = single.cumulative_incidence(times).detach()
        torch.testing.assert_close(batch.incidence(times)[b], expected, atol=1e-6, rtol=0)


def test_it_saves_scores_and_plots(tmp_path):
    df = simulate.competing_risks(60, seed=4)
    df["cause"] = df["cause"].replace("a", "$_a")
    fit = fitted(df)
    assert fit.score(df) * 60 == pytest.approx(fit.log_likelihood_)
    for include_data in (True, False):
        fit.save(tmp_path / "fit", include_data=include_data)
        loaded = torchic.load(tmp_path / "fit")
        pd.testing.assert_frame_equal(loaded.cumulative_density_, fit.cumulative_density_)
    top = fit.plot().collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx(1 - fit.survival_function_.iloc[-1, 0])


@pytest.mark.parametrize(
    ("ends", "cause", "message"),
    [
        (([0, 1], [1, 2]), ["a"], "1 values for 2 rows"),
        (([0, 1], [1, INF]), [None, "a"], "No event has a cause"),
        (([0, 3], [1, 2]), ["a", "b"], "is above .* in row 1"),
        (([0, 1], [1, 2]), ["a", "A"], "'a'"),
    ],
)
def test_bad_input(ends, cause, message):
    with pytest.raises(DataError, match=message):
        CumulativeIncidenceFitter().fit_interval_censoring(*ends, cause)
