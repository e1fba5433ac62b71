import runpy

import numpy as np
import pandas as pd
import pytest
import torch
from lifelines import WeibullAFTFitter
from pytest import approx
from scipy import integrate, stats
from scipy.optimize import minimize
from support import DISTS, INF, LINKS, ROOT, fit, mixed, tensors

import torchic
from torchic import ParametricFitter, StratifiedWeibullFitter
from torchic.inputs import Inputs
from torchic.models import Parametric

every_dist, every_link = (
    pytest.mark.parametrize("dist", DISTS),
    pytest.mark.parametrize("link", LINKS),
)
Gompertz = runpy.run_path(str(ROOT / "examples" / "gompertz.py"))["Gompertz"]


@every_dist
@every_link
def test_fused_derivatives_equal_autograd(dist, link):
    left, right, x = tensors(mixed(50))
    left[:6] = torch.tensor([1, 1, 1e-7, 40, 0, 0.0])  # narrow intervals and far tails
    right[:6] = torch.tensor([1 + 1e-12, 1.001, 2e-7, 45, INF, 1e4], dtype=torch.float64)
    model, generator = Parametric(2, dist, link, 2), torch.Generator().manual_seed(0)
    given = {
        "offset": x[:, 0] ** 2,
        "strata": torch.arange(50) % 2,
        "entry": left * (x[:, 1] > 0) / 2,
    }
    problem = model.problem(
        model.checked_rows(Inputs(left, right, x, weights=1 + x[:, 0], **given))
    )
    weighting = problem.weighting(None)
    point = 0.3 * torch.randn(1, 2 * problem.k + 2, generator=generator).double()
    value, gradient, hessian = problem.expand(point, weighting, "native")

    def total(values):
        parameters = problem.to_parameters(values[None])[0]
        state = {
            "coef": parameters[:2],
            "baseline": parameters[2:].view(2, -1),
            "x_mean": problem.standard.mean,
        }
        return weighting.weights[0] @ torch.func.functional_call(
            model, state, (left, right, x), given
        )

    dense = torch.block_diag(*hessian[0][0], hessian[2][0])
    dense[:-2, -2:], dense[-2:, :-2] = hessian[1].view(-1, 2), hessian[1].view(-1, 2).T
    assert value.item() == approx(total(point[0]).item(), rel=1e-12)
    assert torch.allclose(
        gradient[0], torch.autograd.functional.jacobian(total, point[0]), rtol=1e-9
    )
    assert torch.allclose(dense, -torch.autograd.functional.hessian(total, point[0]), rtol=1e-8)
    tensor_parts = problem.expand(point, weighting, "torch").information
    assert all(torch.allclose(*pair, rtol=1e-8) for pair in zip(tensor_parts, hessian, strict=True))


@every_link
def test_left_truncation_against_scipy(link):
    df = mixed(300, link=link).assign(
        entry=lambda d: np.minimum(d["right"], 2) * np.linspace(0, 0.8, 300)
    )
    found = fit(ParametricFitter("lognormal", link), df, entry_col="entry")
    x = df[["x1", "x2"]].to_numpy() - df[["x1", "x2"]].mean().to_numpy()

    def loss(values):
        risk, base = (
            np.exp(x @ values[:2]),
            stats.lognorm(np.exp(values[3]), scale=np.exp(values[2])),
        )

        def survival(t):
            s = base.sf(t)
            return {"ph": s**risk, "po": s * risk / (s * risk + 1 - s), "aft": base.sf(t / risk)}[
                link
            ]

        t = df["left"].to_numpy()
        density = (survival(t * (1 - 1e-5)) - survival(t * (1 + 1e-5))) / (
            2e-5 * np.maximum(t, 1e-9)
        )
        inside = survival(np.maximum(t, df["entry"])) - survival(df["right"])
        return -np.log(np.where(t == df["right"], density, inside) / survival(df["entry"])).sum()

    direct = minimize(loss, np.zeros(4), jac="3-point", options={"finite_diff_rel_step": 1e-4})
    assert found.log_likelihood_ == approx(-direct.fun, abs=1e-5)
    assert found.params_.tolist() == approx(direct.x.tolist(), abs=1e-3)


def test_left_truncation_against_lifelines():
    df = torchic.simulate.visits(400, link="aft", seed=0, keep_time=True)
    df = df.assign(
        entry=df["time"].clip(upper=3) * np.linspace(0, 0.9, 400),
        event=df["time"] < 3,
        time=df["time"].clip(upper=3),
    )
    options = {
        "duration_col": "time",
        "event_col": "event",
        "entry_col": "entry",
        "formula": "x1 + x2",
    }
    ours, theirs = (
        ParametricFitter("weibull", "aft").fit(df, **options),
        WeibullAFTFitter().fit(df, **options),
    )
    assert ours.log_likelihood_ == approx(theirs.log_likelihood_, abs=1e-5)
    assert ours.params_["x1"] == approx(theirs.params_["lambda_", "x1"], abs=1e-4)
    assert ours.standard_errors_["x1"] == approx(theirs.standard_errors_["lambda_", "x1"], rel=1e-3)
    assert approx(theirs.AIC_, abs=1e-4) == ours.AIC_
    assert approx(4 * np.log(400) - 2 * ours.log_likelihood_) == ours.BIC_


def test_weibull_ph_and_aft_agree():
    hazard, time = (fit(ParametricFitter("weibull", link), mixed()) for link in ("ph", "aft"))
    assert hazard.log_likelihood_ == approx(time.log_likelihood_, abs=1e-9)
    assert np.allclose(
        hazard.params_[:2], -np.exp(time.params_["log_shape"]) * time.params_[:2], rtol=1e-9
    )


@every_link
@pytest.mark.parametrize("dist", ["weibull", "gamma", "gompertz"])
def test_predictions_agree_with_each_other(dist, link):
    df = mixed()
    found, one = fit(ParametricFitter(dist, link), df), df.iloc[[3]]
    median, t = found.predict_percentile(one, 0.3).item(), np.array([0.5, 2.0])
    assert found.predict_survival_function(one, median).iloc[0, 0] == approx(0.3)
    ahead, behind = (
        found.predict_cumulative_hazard(one, t + step).to_numpy() for step in (1e-5, -1e-5)
    )
    assert np.allclose(found.predict_hazard(one, t), (ahead - behind) / 2e-5, rtol=1e-7)
    grid = np.linspace(0, 40, 8001)
    mean = integrate.simpson(found.predict_survival_function(one, grid).iloc[:, 0], x=grid)
    assert found.predict_expectation(one).item() == approx(mean, rel=1e-6)
    lower, upper = found.predict_survival_interval(df.head(), [0, 0.01, 1, 3, INF])
    survival = found.predict_survival_function(df.head(), lower.index)
    assert (
        ((lower > 0) & (lower < survival) & (survival < upper) & (upper < 1))
        .iloc[1:4]
        .all(axis=None)
    )
    assert (lower.loc[0] == 1).all() and (upper.loc[INF] == 0).all()


def test_limits_are_the_delta_method():
    df = mixed().assign(s=np.arange(200) % 2)
    found, a, b = (
        fit(ParametricFitter("lognormal", "po"), df, strata="s"),
        df.iloc[[0]],
        df.iloc[[1]],
    )
    model, best = found.model_, found.params_.to_numpy()

    def quantities(values):
        model.coef.data, model.baseline.data = (
            torch.tensor(values[:2]),
            torch.tensor(values[2:]).view(2, 2),
        )
        ratio = found.predict_hazard(a, 1.5).iloc[0, 0] / found.predict_hazard(b, 1.5).iloc[0, 0]
        return np.log([found.predict_cumulative_hazard(b, 1.5).iloc[0, 0], ratio])

    slopes = np.array(
        [(quantities(best + h) - quantities(best - h)) / 2e-6 for h in 1e-6 * np.eye(6)]
    )
    margin = 1.959964 * np.sqrt(np.diag(slopes.T @ found.variance_matrix_.to_numpy() @ slopes))
    high = np.exp(quantities(best) + margin)
    assert found.predict_survival_interval(b, 1.5)[0].iloc[0, 0] == approx(
        np.exp(-high[0]), rel=1e-6
    )
    assert found.hazard_ratio(a, b, 1.5)["upper"].item() == approx(high[1], rel=1e-6)


@pytest.mark.parametrize(("dist", "link"), [("gamma", "po"), ("weibull", "aft")])
def test_sandwich_is_the_sum_of_squared_influences(dist, link):
    df = mixed(40).assign(s=np.arange(40) % 2, w=np.linspace(0.5, 3, 40))
    (left, right, x), weights = tensors(df.iloc[:, :4]), torch.tensor(df["w"].to_numpy())
    found = fit(ParametricFitter(dist, link), df, strata="s", weights_col="w", robust=True)
    model = found.model_

    def terms(values):
        state = {"coef": values[:2], "baseline": values[2:].view(2, 2)}
        return weights * torch.func.functional_call(
            model, state, (left, right, x), {"strata": df["s"].to_numpy()}
        )

    best = torch.tensor(found.params_.to_numpy())
    bread = torch.autograd.functional.hessian(lambda values: terms(values).sum(), best).inverse()
    influence = torch.autograd.functional.jacobian(terms, best) @ bread
    assert torch.allclose(model.covariance, -bread, rtol=1e-6)
    assert np.allclose(found.variance_matrix_, influence.T @ influence, rtol=1e-6)


@every_link
@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_a_plugin_fits_like_a_built_in_family(link, unit):
    class RateWeibull(torchic.distributions.Lifetime):
        arg_constraints = {
            "log_rate": torch.distributions.constraints.real,
            "k": torch.distributions.constraints.positive,
        }

        def log_survival(self, t):
            return -(self.k * (t.log() + self.log_rate)).exp()

        def log_prob(self, t):
            return (self.k / t).log() + self.k * (t.log() + self.log_rate) + self.log_survival(t)

    torchic.register_distribution("rate_weibull", RateWeibull)
    df = mixed().assign(left=lambda d: d["left"] * unit, right=lambda d: d["right"] * unit)
    ours, built_in = (fit(ParametricFitter(dist, link), df) for dist in ("rate_weibull", "weibull"))
    assert ours.log_likelihood_ == approx(built_in.log_likelihood_, abs=1e-8)
    assert np.allclose(ours.standard_errors_, built_in.standard_errors_, rtol=1e-5)
    assert np.allclose(ours.predict_median(df), built_in.predict_median(df), rtol=1e-7, atol=0)
    assert np.allclose(
        ours.bootstrap(5, seed=0).bootstrap_params_["x1"],
        built_in.bootstrap(5, seed=0).bootstrap_params_["x1"],
    )
    assert np.allclose(
        ours.impute(method="median"), built_in.impute(method="median"), rtol=1e-7, atol=0
    )


def test_gompertz_recovers_its_parameters():
    df = torchic.simulate.visits(3000, baseline=Gompertz(0.1, 1.0), seed=1)
    found = fit(ParametricFitter("gompertz"), df)
    assert ((found.params_ - [0.5, -0.5, np.log(0.1), 0]).abs() < 3 * found.standard_errors_).all()
    assert isinstance(torchic.create_model("gompertz_aft"), Parametric)


@pytest.mark.parametrize("link", ["ph", "aft"])
def test_stratified_weibull(link):
    df = torchic.simulate.gu(150, seed=0)
    found = fit(StratifiedWeibullFitter(link), df, strata="stratum")
    reduced = fit(ParametricFitter("weibull", link), df, formula="x1 + x2 + C(stratum)")
    null = fit(ParametricFitter("weibull", link), df, formula="1", strata="stratum")
    assert found.log_likelihoods_[["reduced", "null"]].tolist() == approx(
        [reduced.log_likelihood_, null.log_likelihood_], abs=1e-8
    )
    tests = found.test_equal_shapes()
    assert tests["df"].tolist() == [2, 2] and (tests["p"] < 0.01).all()
    assert tests.loc["likelihood_ratio", "test_statistic"] == approx(
        torchic.statistics.likelihood_ratio_test(reduced, found).test_statistic
    )
    at_zero = found.predict_cumulative_hazard(
        pd.DataFrame({"x1": 0, "x2": 0, "stratum": [0, 1, 2]}), 7.0
    )
    assert np.allclose(at_zero.iloc[0], found.weibull_params_.eval("rate * 7 ** shape"))
    assert len(found.plot_survival_function().collections) == 3


def test_compare_midpoint():
    df, fitter = torchic.simulate.odell(4000, seed=0), ParametricFitter("weibull", "aft")
    table = torchic.compare_midpoint(fitter, df, "left", "right")
    points = df.assign(time=((df["left"] + df["right"]) / 2).clip(upper=1), event=df["right"] < INF)
    direct = ParametricFitter("weibull", "aft").fit(points, "time", "event", formula="age")
    assert np.allclose(table["midpoint"], direct.params_) and table.loc["age", "shift/se"] > 2
    assert (
        abs(table.loc["age", "interval"] - df.attrs["coef"]) < 3 * table.loc["age", "se(interval)"]
    )
    assert not hasattr(fitter, "params_")


@every_link
def test_a_plugin_may_overflow_at_an_upper_end(link):
    df = mixed()
    far = fit(ParametricFitter("gompertz", link), df.replace(INF, 9999))
    assert far.log_likelihood_ == approx(
        fit(ParametricFitter("gompertz", link), df).log_likelihood_
    )


class PlainLogLogistic(torchic.distributions.Lifetime):
    """Written with no care for overflow."""

    arg_constraints = torchic.distributions.LogLogistic.arg_constraints

    def log_survival(self, t):
        return -torch.log1p((t / self.scale) ** self.shape)

    def log_prob(self, t):
        ratio = (self.shape / t).log() + self.shape * (t / self.scale).log()
        return ratio + 2 * self.log_survival(t)


@pytest.mark.parametrize(("dtype", "rtol"), [(torch.float64, 1e-12), (torch.float32, 1e-5)])
def test_a_plugins_quantiles_survive_an_overshoot(dtype, rtol):
    rate, growth, q = torch.rand(3, 20_000, generator=torch.Generator().manual_seed(0)).double()
    rate, growth = (19 * rate - 16).exp().to(dtype), (12 * growth - 9).exp().to(dtype)
    expected = torch.log1p(-torch.log1p(-q) * growth / rate) / growth
    assert torch.allclose(Gompertz(rate, growth).icdf(q.to(dtype)).double(), expected, rtol, 0)


def test_a_plugins_mean_is_infinite_only_where_it_should_be():
    shape = np.array([0.3, 0.9, 1.0, 1.2, 2.0, 10.0])
    expected = np.where(shape > 1, 2 * np.pi / shape / np.sin(np.pi / shape), INF)
    assert np.allclose(PlainLogLogistic(2.0, shape).mean, expected, rtol=1e-9)
    tiny = torch.tensor([1e-4, 1e-2])
    assert torch.allclose(torchic.distributions.Gamma(tiny, 1.0).mean, tiny, rtol=1e-4)


def test_a_plugin_may_overflow_in_a_left_censored_row():
    rate = torch.tensor(0.1, requires_grad=True)
    Gompertz(rate, 1.0).interval_log_prob(0.0, 100.0).backward()
    assert rate.grad == 0


def test_a_plugin_starts_on_widely_spread_times():
    torchic.register_distribution("plain_loglogistic", PlainLogLogistic)
    times = np.exp(12 * np.random.default_rng(1).normal(size=200))
    ours, built_in = (
        Parametric(0, dist).fit(times, times) for dist in ("plain_loglogistic", "loglogistic")
    )
    assert ours.log_likelihood == approx(built_in.log_likelihood)
