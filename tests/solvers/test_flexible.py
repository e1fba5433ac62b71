"""Flexible parametric fits: every combination of pieces against autograd of ``forward``, and the
maxima against dense fits, closed forms and one another."""

import math
import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch
from pytest import approx
from scipy.optimize import minimize
from support import INF, external, fit, mixed, tensors

import torchic
from torchic import ConvergenceWarning, DataError, ParametricFitter, StatisticalWarning
from torchic.distributions import Cured, LogLogistic, Weibull
from torchic.inputs import Inputs
from torchic.models import Parametric
from torchic.solvers.newton import State, advance

KNOTS = [0.4, 1.0, 1.6, 3.0]
# dist, link, the model's options, and what the rows have: Entry, Truncation, Strata.
COMBINATIONS = [
    ("spline", "ph", {"knots": KNOTS, "n_cure": 1}, "E"),
    ("spline", "po", {"knots": KNOTS, "n_ancillary": 1}, "T"),
    ("spline", "aft", {"knots": KNOTS, "n_ancillary": 1, "n_cure": 1}, "ET"),
    ("spline", "aft", {"knots": KNOTS, "fixed": {"level_1": 0.0}}, "S"),
    ("piecewise_exponential", "ph", {"knots": KNOTS, "n_cure": 0}, "ES"),
    ("piecewise_exponential", "po", {"knots": KNOTS}, "T"),
    ("weibull", "ph", {"n_ancillary": 1, "n_cure": 1}, "ET"),
    ("weibull", "aft", {"n_ancillary": 2}, ""),
    ("weibull", "po", {"n_ancillary": 1, "fixed": {"log_shape": 0.3}}, "S"),
    ("loglogistic", "po", {"n_cure": 2}, "E"),
    ("loglogistic", "ph", {"n_ancillary": 1}, "T"),
    ("exponential", "aft", {"n_cure": 1, "fixed": {"logit_cure": -1.0}}, ""),
    ("lognormal", "ph", {"n_ancillary": 1}, "E"),
    ("normal", "aft", {"n_ancillary": 1, "n_cure": 0}, "ET"),
    ("normal", "po", {}, "S"),
    ("logistic", "ph", {}, "E"),
    ("gamma", "aft", {"n_ancillary": 1}, "T"),
]


@pytest.mark.parametrize(("dist", "link", "options", "roles"), COMBINATIONS)
def test_derivatives_equal_autograd_of_forward(dist, link, options, roles):
    left, right, x = tensors(mixed(40))
    left[:3] = torch.tensor([1, 1e-4, 6.0])  # a narrow interval, and both tails
    right[:3] = torch.tensor([1 + 1e-12, 2e-4, 7], dtype=torch.float64)
    x = torch.cat([x, x[:, :1] ** 2], 1)
    model = Parametric(3, dist, link, 2 if "S" in roles else 1, **options)
    if model.on_real_line:
        left, right = left.log(), right.log()
    odd = torch.arange(40) % 2
    given = {
        "offset": x[:, 0] / 3,
        "strata": odd if "S" in roles else None,
        "entry": (left - 0.3).nan_to_num(neginf=-9).clamp(min=-9 * model.on_real_line),
        "truncation": (left.clamp(min=0) + 1).where(odd == 0, math.nan),
    }
    given["entry"] = given["entry"] if "E" in roles else None
    given["truncation"] = given["truncation"] if "T" in roles else None
    weights = 1 + x[:, 0]
    problem = model.problem(model.checked_rows(Inputs(left, right, x, weights, **given)).for_fit())
    noise = torch.randn(1, model.layout.size, generator=torch.Generator().manual_seed(0))
    point = model.parameter_vector() + 0.05 * noise

    def total(point):
        sizes = [3, model.baseline.numel(), len(model.layout.shared)]
        coef, baseline, shared = (point @ to_parameters).split(sizes)
        state = {"coef": coef, "baseline": baseline.view_as(model.baseline)}
        state |= {"x_mean": problem.standard.mean} | ({"shared": shared} if len(shared) else {})
        return weights @ torch.func.functional_call(model, state, (left, right, x), given)

    to_parameters = problem.to_parameters(torch.eye(point.shape[1]).double())
    leaf = point[0].clone().requires_grad_()
    value = total(leaf)
    (gradient,) = torch.autograd.grad(value, leaf, create_graph=True)
    directions = torch.randn(2, len(leaf), generator=torch.Generator().manual_seed(1)).double()
    bends = [torch.autograd.grad(gradient @ d, leaf, retain_graph=True)[0] for d in directions]
    for backend in ("torch", "auto"):
        found = problem.objective(None, backend).expand(point)
        hessian = -found.information[0] / found.units / found.units.T
        assert found.log_likelihood.item() == approx(value.item(), rel=1e-11)
        assert torch.allclose((found.gradient / found.units)[0], gradient, rtol=1e-8, atol=1e-9)
        assert torch.allclose(directions @ hessian, torch.stack(bends), rtol=1e-7, atol=1e-8)


def test_a_round_in_jets_reads_nothing_on_the_host():
    """On the meta device, which refuses such a read, and a CPU operand."""
    model = Parametric(2, "spline", "aft", 2, knots=KNOTS, n_cure=1)
    left, right, x = tensors(mixed(20))
    rows = model.checked_rows(Inputs(left, right, x, strata=torch.arange(20) % 2, entry=left / 2))
    objective = model.problem(rows).objective(torch.ones(3, 20).double(), "torch")
    likelihood = objective.likelihood
    likelihood.groups = [
        type(group)(on_meta(group.intervals), on_meta(group.subjects), group.sign)
        for group in likelihood.groups
    ]
    start = model.parameter_vector().expand(3, -1).to("meta")
    state = advance(on_meta(objective), State.at(start), start.sum(1), effort=1)
    assert state.point.is_meta and state.point.shape == start.shape


def on_meta(record):
    parts = {name: part for name, part in vars(record).items() if isinstance(part, torch.Tensor)}
    return replace(record, **{name: part.to("meta") for name, part in parts.items()})


def cured(n=400, share=0.3, base=None, visits=None, seed=0):
    """Times seen at a grid of visits. A covariate x has no effect."""
    generator = torch.Generator().manual_seed(seed)
    times = Cured(base or Weibull(2.0, 1.5), share).sample(n, generator=generator).numpy()
    grid = np.r_[0, np.arange(0.5, 10, 0.5) if visits is None else visits, INF]
    after = np.searchsorted(grid, times).clip(max=len(grid) - 1)
    x = torch.randn(n, generator=generator).numpy()
    return {"left": grid[after - 1], "right": grid[after], "x": x}


MASTITIS_KNOTS = [19, 58.5, 124.66644, 431]


@pytest.mark.parametrize(
    ("fitter", "options", "log_likelihood", "name", "coef", "error"),
    [  # dense fits, with which flexsurv 2.3.2 agrees
        (("spline", "ph", MASTITIS_KNOTS), {}, -766.593079, "par56", 0.957088, 0.168240),
        (("spline", "po", MASTITIS_KNOTS), {}, -770.394218, "par56", -1.167959, 0.275454),
        (
            ("weibull", "aft", None),
            {"ancillary": "rear"},
            -814.021611,
            "ancillary: rear",
            -0.116127,
            0.095679,
        ),
    ],
)
def test_mastitis(fitter, options, log_likelihood, name, coef, error):
    dist, link, knots = fitter
    found = ParametricFitter(dist, link, knots=knots)
    fit(found, external("mastitis"), formula="rear + par24 + par56", **options)
    assert found.log_likelihood_ == approx(log_likelihood, abs=1e-5)
    assert (found.params_[name], found.standard_errors_[name]) == approx((coef, error), abs=1e-5)


def test_tobin_against_survreg():
    found = fit(ParametricFitter("normal", "aft"), external("tobin"))
    assert found.log_likelihood_ == approx(-28.940133, abs=1e-5)
    expected = [-0.129059, -0.045542, math.log(5.572540)]
    assert found.params_[["age", "quant", "log_sigma"]].tolist() == approx(expected, abs=1e-5)


@pytest.mark.parametrize("name", ["cracks", "hiv", "smokedfish", "turbine"])
def test_the_default_spline_on_coarse_public_data(name):
    df = external(name)
    options = {"weights_col": "n" if "n" in df else None}
    spline, weibull = (fit(ParametricFitter(d), df, **options) for d in ("spline", "weibull"))
    assert len(spline.knots_) == 4 and spline.log_likelihood_ > weibull.log_likelihood_


def test_exact_normal_times_give_least_squares():
    rng = np.random.default_rng(0)
    x = rng.normal(size=50)
    y = 1e4 * (2 * x + rng.normal(size=50))
    found = fit(ParametricFitter("normal", "aft"), {"left": y, "right": y, "x": x})
    slope, intercept = np.polyfit(x, y, 1)
    sigma = np.std(y - slope * x)
    assert found.params_.tolist() == approx([slope, y.mean(), math.log(sigma)])
    limits = found.predict_percentile_interval({"x": [x.mean()]}).iloc[0]
    assert limits["lower"] == approx(y.mean() - 1.959964 * sigma / 50**0.5)
    assert found.predict_expectation({"x": [-1.0]}).item() == approx(intercept - slope)


def test_pieces_of_exact_times_are_events_over_exposure():
    t = np.random.default_rng(0).exponential(size=60).round(1) + 0.1
    found = fit(ParametricFitter("piecewise_exponential", knots=[1.0]), {"left": t, "right": t})
    rates = (t <= 1).sum() / t.clip(max=1).sum(), (t > 1).sum() / (t - 1).clip(min=0).sum()
    assert np.exp(found.params_).tolist() == approx(rates)


@pytest.mark.parametrize(("link", "dist"), [("aft", "weibull"), ("po", "loglogistic")])
def test_a_spline_without_inner_knots_and_a_fixed_shape_are_plain_models(link, dist):
    df = mixed(100)
    plain = fit(ParametricFitter(dist, link), df)
    spline = fit(ParametricFitter("spline", link, knots=0), df)
    known = fit(ParametricFitter(dist, link, fixed={"log_shape": plain.params_["log_shape"]}), df)
    assert spline.summary.to_numpy()[:2] == approx(plain.summary.to_numpy()[:2], rel=1e-5)
    assert known.params_.to_dict() == approx(plain.params_.drop("log_shape").to_dict())
    assert approx(plain.AIC_ - 2) == known.AIC_


def test_a_spline_that_would_decrease_has_the_constrained_maximum():
    df, knots = cured(300), [0.5, 1.2, 2.5, 30]
    with pytest.warns(StatisticalWarning, match="held level"):
        found = fit(ParametricFitter("spline", knots=knots), df, formula="1")
    ends = np.log(np.clip([df["left"], df["right"]], 1e-300, 1e300))
    low, high = np.log(knots)[[0, -1]]

    def basis(x):  # Royston and Parmar's
        def cubes(knot):
            return (x.clip(max=high + 5) - knot).clip(min=0) ** 3

        shares = [(k, (high - k) / (high - low)) for k in np.log(knots[1:-1])]
        inner = [cubes(k) - s * cubes(low) - (1 - s) * cubes(high) for k, s in shares]
        return np.stack([0 * x + 1, x, *inner], -1)

    def loss(gamma):
        survival = np.exp(-np.exp((basis(ends) @ gamma).clip(max=50)))
        return -np.log((survival[0] - survival[1] * (df["right"] < INF)).clip(min=1e-99)).sum()

    rises = np.diff(basis(np.linspace(low - 0.1, high + 0.1, 2000)), axis=0) * 400
    rule = {"type": "ineq", "fun": lambda gamma: rises @ gamma, "jac": lambda gamma: rises}
    expected = minimize(loss, [-1, 1, 0, 0], method="SLSQP", constraints=rule, tol=1e-12)
    assert (rises @ expected.x).min() < 1e-8  # it binds
    assert found.log_likelihood_ == approx(-expected.fun, abs=1e-4)
    curve = found.predict_survival_function(df, np.geomspace(0.01, 1e3, 2000))[0]
    assert curve.is_monotonic_decreasing


@pytest.mark.parametrize("knots", [KNOTS, None])
def test_a_batch_equals_single_fits(knots):
    left, right, x = tensors(mixed(120))
    weights = np.random.default_rng(0).poisson(1.0, (2, 120))
    model = Parametric(2, "spline", "po", knots=knots, n_ancillary=1)
    for backend in ("native", "torch") if knots else ("auto",):
        batch = model.fit_batch(left, right, x, weights=weights, backend=backend)
        model.fit(left, right, x, weights=weights[1])
        assert torch.allclose(model.batch_parameters(batch)[1], model.parameter_vector(), atol=1e-6)


def test_all_that_a_fitter_does_with_every_piece(tmp_path):
    df = cured(300) | {"n": 1 + np.arange(300) % 2, "limit": np.where(np.arange(300) % 3, INF, 9.7)}
    df["limit"][df["right"] == INF] = np.nan
    options = {"formula": "x", "ancillary": "x", "cure": "x", "truncation_col": "limit"}
    found = fit(ParametricFitter("spline", knots=1), df, weights_col="n", **options)
    copies = {name: np.repeat(values, df["n"]) for name, values in df.items()}
    copied = fit(ParametricFitter("spline", knots=1), copies, **options)
    names = ["x", "ancillary: x", "cure: x", "level_0", "level_1", "level_2", "logit_cure"]
    assert found.params_.index.tolist() == names
    assert found.summary.to_numpy() == approx(copied.summary.to_numpy(), rel=1e-5)
    assert found.score(df) * 450 == approx(found.log_likelihood_)

    new = {"x": [0.0]}
    share = found.predict_cure_probability(new).item()
    lower, upper = found.predict_survival_interval(new, [1e4, INF])
    assert found.predict_survival_function(new, [1e4, INF])[0].tolist() == approx([share] * 2)
    assert (
        lower[0].tolist() == approx([lower[0][1e4]] * 2) and lower[0][INF] < share < upper[0][INF]
    )
    never = found.predict_percentile_interval(new, share - 0.01).iloc[0]
    assert never["estimate"] == INF
    assert found.predict_survival_interval(new, never["lower"])[0].iat[0, 0] == approx(
        share - 0.01, abs=1e-5
    )
    assert np.isinf(found.impute(method="median")[0]).tolist() == (df["right"] == INF).tolist()

    found.bootstrap(4, seed=0).save(tmp_path / "fit")
    loaded = torchic.load(tmp_path / "fit")
    assert loaded.summary.equals(found.summary) and loaded.knots_.tolist() == found.knots_.tolist()
    assert loaded.score(df) == found.score(df)


def test_the_edges_are_named():
    def caution(fitter, df, match, **options):
        with pytest.warns(StatisticalWarning, match=match):
            return fit(fitter, df, formula="1", **options)

    df = cured(100, share=0.0)
    none = caution(ParametricFitter(), df, "cure share is 0", cure="1", robust=True)
    assert none.log_likelihood_ == approx(fit(ParametricFitter(), df, formula="1").log_likelihood_)
    assert none.standard_errors_["logit_cure"] > 1e3
    short = cured(300, share=0.0, base=LogLogistic(2.0, 2.0), visits=[0.5, 1, 2, 3])
    caution(ParametricFitter(), short, "too short to tell the cure share", cure="1")
    pieces = ParametricFitter("piecewise_exponential", knots=[1, 8])
    caution(pieces, cured(100), r"piece \(8, inf\) has no events")
    few = caution(ParametricFitter("spline"), cured(100, visits=[1, 2, 3]), "cannot carry 2 inner")
    assert len(few.knots_) == 3
    with pytest.warns(ConvergenceWarning, match="cannot carry the spline's knots"):
        fit(ParametricFitter("spline", knots=KNOTS), cured(100, visits=[1, 2]), formula="1")

    t = np.log1p(np.linspace(0.01, 1, 20) * np.expm1(3)) / 3  # a density that rises ever faster
    with pytest.warns(ConvergenceWarning, match="right truncation .* no finite maximum"):
        fit(ParametricFitter(), {"left": t, "right": t, "by": 0 * t + 1}, truncation_col="by")


def test_what_is_refused():
    df = mixed(30)
    for options, match in [
        ({"dist": "spline", "knots": [2, 1, 3]}, "increasing order"),
        ({"dist": "spline", "knots": [0, 1]}, "positive"),
        ({"knots": 2}, "only for"),
        ({"fixed": {"shape": 1}}, "'shape', but .* 'log_scale', 'log_shape'"),
        ({"dist": "piecewise_exponential", "link": "aft"}, "cannot have link='aft'"),
    ]:
        with pytest.raises(ValueError, match=match):
            ParametricFitter(**options)
    with pytest.raises(ValueError, match="ancillary needs"):
        fit(ParametricFitter("exponential"), df, ancillary="x1")
    with pytest.raises(DataError, match=r"beyond 'by' in row \d"):
        fit(ParametricFitter(), df.assign(by=df["left"].nlargest(2).mean()), truncation_col="by")
    with pytest.raises(DataError, match="truncation_col"):
        torchic.SemiParametricFitter().fit(df.assign(by=9.0), "x2", truncation_col="by")


def test_nested_fits_are_tested_and_ranked():
    df = mixed(150)
    weibull, spline = fit(ParametricFitter(), df), fit(ParametricFitter("spline"), df)
    assert torchic.statistics.likelihood_ratio_test(weibull, spline).degrees_of_freedom == 2
    with pytest.raises(DataError, match="lacks knots"):
        torchic.statistics.likelihood_ratio_test(
            spline, fit(ParametricFitter("spline", knots=3), df)
        )
    with warnings.catch_warnings(action="ignore", category=StatisticalWarning):
        ranking = torchic.plots.baseline_ranking(weibull)
    assert ranking.loc["spline", "AIC"] == approx(spline.AIC_)
    assert "piecewise_exponential" in ranking.index
