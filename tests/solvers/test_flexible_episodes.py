"""Parametric fits to covariates that change."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from pytest import approx
from scipy import stats
from support import fit, mixed, tensors

import torchic
from torchic import DataError, Episodes, ParametricFitter
from torchic.inputs import Inputs
from torchic.models import Parametric

COLUMNS = {"id_col": "id", "start_col": "start", "stop_col": "stop"}


@pytest.mark.parametrize("link", ["ph", "po", "aft"])
def test_a_path_against_the_exposure_by_hand(link):
    model = Parametric(0, "lognormal", link)
    episodes = Episodes([0, 0, 0], [0.5, 1.0, 2.0], [1.0, 2.0, math.inf])
    eta = np.array([0.3, -0.4, 0.8])
    base = stats.lognorm(1)
    scale = {"ph": lambda t: -base.logsf(t), "po": lambda t: 1 / base.sf(t) - 1, "aft": lambda t: t}

    def survival(t):
        u = np.exp(eta if link == "ph" else -eta) @ np.diff(
            scale[link](np.minimum([0, 1, 2, t], t))
        )
        return {"ph": math.exp(-u), "po": 1 / (1 + u), "aft": base.sf(u)}[link]

    given = {"offset": eta, "episodes": episodes}
    between = (survival(0.7) - survival(3)) / survival(0.5)
    density = (survival(2.5 - 1e-6) - survival(2.5 + 1e-6)) / 2e-6 / survival(0.5)
    assert model([0.7], [3.0], **given).exp().item() == approx(between, rel=1e-12)
    assert model([2.5], [2.5], **given).exp().item() == approx(density, rel=1e-7)
    assert model.quantile(1 - survival(1.5), **given).item() == approx(1.5)


@pytest.mark.parametrize(
    ("dist", "link", "options"),
    [
        ("weibull", "po", {"n_ancillary": 1}),
        ("spline", "aft", {"knots": [0.4, 1.0, 3.0], "n_cure": 1}),
        ("piecewise_exponential", "ph", {"knots": [1.0], "n_cure": 1}),
    ],
)
def test_derivatives_equal_autograd_of_forward(dist, link, options):
    left, right, x = tensors(mixed(30))
    subject = torch.arange(30).repeat_interleave(3)
    start = torch.stack([left / 3 * (x[:, 1] > 0), 0.1 + left / 2, 0.2 + 1.1 * left], 1).flatten()
    episodes = Episodes(subject, start, start.roll(-1).where(torch.arange(90) % 3 < 2, math.inf))
    x = torch.stack([start.cos(), x[subject, 0]], 1)
    model = Parametric(2, dist, link, **options)
    given = {"offset": start.sin(), "episodes": episodes}
    problem = model.problem(model.checked_rows(Inputs(left, right, x, **given)).for_fit())
    point = model.parameter_vector()[None] + 0.1
    to_parameters = problem.to_parameters(torch.eye(point.shape[1]).double())

    leaf = point[0].clone().requires_grad_()
    sizes = [2, model.baseline.numel(), len(model.layout.shared)]
    coef, baseline, shared = (leaf @ to_parameters).split(sizes)
    state = {"coef": coef, "baseline": baseline[None], "x_mean": problem.standard.mean}
    state |= {"shared": shared} if len(shared) else {}
    value = torch.func.functional_call(model, state, (left, right, x), given).sum()
    (gradient,) = torch.autograd.grad(value, leaf, create_graph=True)
    direction = torch.arange(1.0, len(leaf) + 1).double()
    (bend,) = torch.autograd.grad(gradient @ direction, leaf)

    found = problem.objective(None, "auto").expand(point)
    hessian = -found.information[0] / found.units / found.units.T
    assert found.log_likelihood.item() == approx(value.item(), rel=1e-11)
    assert torch.allclose((found.gradient / found.units)[0], gradient, rtol=1e-8)
    assert torch.allclose(direction @ hessian, bend, rtol=1e-7)


def test_splitting_constant_covariates_changes_nothing(tmp_path):
    df = mixed(80)
    split = torchic.intervals.split(df, "left", "right", [0.5, 1.5])
    options = {"formula": "x1 + x2", "robust": True}
    plain = fit(ParametricFitter("weibull", "aft"), df, **options)
    fit(ParametricFitter("weibull", "aft"), split, **options, **COLUMNS).save(tmp_path / "fit")
    found = torchic.load(tmp_path / "fit")
    new = split[split["id"].isin(split["id"].unique()[:3])]

    def results(fitter, rows, new):
        limits = fitter.predict_survival_interval(new, [0.3, 2.0])
        medians = fitter.predict_percentile_interval(new)
        residuals = fitter.compute_residuals(rows, "deviance")
        hazard = fitter.predict_hazard(new, [1.0])
        return fitter.summary, *limits, medians, hazard, residuals, fitter.impute(seed=0)

    for own, expected in zip(results(found, split, new), results(plain, df, df[:3]), strict=True):
        assert own.to_numpy() == approx(expected.to_numpy(), rel=1e-5)


def test_what_is_refused():
    split = torchic.intervals.split(mixed(20), "left", "right", [0.5]).assign(by=math.inf)
    split["later"] = pd.factorize(split["period"])[0]
    for dist, options, match in [
        ("weibull", {"cure": "later"}, "changes from episode to episode in subject"),
        ("weibull", {"truncation_col": "by"}, "cannot be combined with a right truncation"),
        ("normal", {}, "need a baseline on positive times"),
    ]:
        with pytest.raises(DataError, match=match):
            fit(ParametricFitter(dist), split, formula="x1", **options, **COLUMNS)
