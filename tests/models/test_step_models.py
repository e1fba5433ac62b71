import numpy as np
import pytest
import torch
from lifelines import KaplanMeierFitter
from pytest import approx
from support import CLOSED, INF, dense_maximum, fit, mixed, tensors, tied

import torchic
from torchic.models import NPMLE, SemiParametric

both_links = pytest.mark.parametrize("link", ["ph", "po"])


@both_links
@pytest.mark.parametrize("seed", range(12))
def test_equals_a_dense_optimiser(seed, link):
    (left, right, x, weights), closed = tied(seed), CLOSED[seed % 4]
    model = SemiParametric(1, link, closed).fit(left, right, x, weights=weights)
    value, coef = dense_maximum(left, right, x, weights, link, closed)
    assert model.log_likelihood == approx(value, abs=1e-6)  # the optimiser's own accuracy
    assert model.coef.item() == approx(coef.item(), abs=1e-3)
    assert (model(left, right, x).detach().numpy() @ weights) == approx(
        model.log_likelihood, abs=1e-9
    )


@pytest.mark.parametrize("seed", range(8))
def test_npmle_equals_a_dense_optimiser(seed):
    (left, right, x, weights), closed = tied(seed), CLOSED[seed % 4]
    model = NPMLE(closed).fit(left, right, weights=weights)
    assert model.log_likelihood == approx(
        dense_maximum(left, right, x[:, :0], weights, "ph", closed)[0], abs=1e-6
    )
    assert (model(left, right).detach().numpy() @ weights) == approx(model.log_likelihood, abs=1e-9)
    assert model.convergence.converged and model.convergence.optimality < 1e-12


@pytest.mark.parametrize("exact", [0.0, 0.01, 0.5])
def test_no_interval_could_improve_a_large_npmle(exact):
    """Enough rows for the kernels to cut them into slices, some with no weight."""
    left, right, _ = tensors(torchic.simulate.visits(60_000, exact=exact, seed=2))
    weights = np.random.default_rng(2).poisson(1.0, len(left)).astype(float)
    model, counted = NPMLE().fit(left, right, weights=weights), weights > 0
    found = torchic.ops.turnbull_intervals(left[counted], right[counted])
    share = weights[counted] * (-model(left, right)).exp().detach().numpy()[counted]
    change = np.zeros(len(found.upper) + 1)
    np.add.at(change, found.first.numpy(), share)
    np.add.at(change, found.last.numpy() + 1, -share)
    assert change.cumsum().max() == approx(weights.sum(), rel=1e-8)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.filterwarnings("ignore::lifelines.exceptions.StatisticalWarning")
def test_npmle_is_kaplan_meier(seed):
    rng = np.random.default_rng(seed)
    times, events = rng.exponential(5, 300).round(seed % 3), rng.random(300) < 0.6
    options = {"weights": rng.integers(1, 4, 300), "label": "curve"}
    ours = torchic.TurnbullFitter(alpha=0.1).fit(times, events, **options)
    theirs = KaplanMeierFitter(alpha=0.1).fit(times, events, **options)
    for name in (
        "survival_function_",
        "confidence_interval_",
        "confidence_interval_cumulative_density_",
        "event_table",
    ):
        a, b = getattr(ours, name), getattr(theirs, name)
        assert a.index.equals(b.index) and a.columns.equals(b.columns)
        assert np.allclose(a, b, atol=1e-9)
    assert ours.median_survival_time_ == theirs.median_survival_time_


@both_links
@pytest.mark.parametrize("exact", [0.0, 0.3])
def test_covariance_is_the_profile_curvature(link, exact):
    left, right, x = tensors(torchic.simulate.visits(400, exact=exact, link=link, seed=3))
    model = SemiParametric(2, link).fit(left, right, x)

    def gradient(coef):
        coef = coef.clone().requires_grad_()
        return torch.autograd.grad(
            torchic.profile_log_likelihood(x @ coef, left, right, link=link), coef
        )[0]

    best, steps = model.coef.detach(), 1e-4 * torch.eye(2).double()
    hessian = torch.stack(
        [(gradient(best + step) - gradient(best - step)) / 2e-4 for step in steps]
    )
    assert gradient(best).abs().max() < 1e-7
    assert torch.allclose(model.covariance, -hessian.inverse(), rtol=1e-4)


@both_links
def test_strata_have_their_own_baselines(link):
    (left, right, x), strata = tensors(mixed(300)), torch.arange(300) % 3
    left, right = left * (1 + strata), right * (1 + strata)
    model = SemiParametric(2, link, n_strata=3).fit(left, right, x, strata=strata)
    eta, total = ((x - x.mean(0)) @ model.coef).detach(), 0
    for k in range(3):
        own = SemiParametric(0, link).fit(
            left[strata == k], right[strata == k], offset=eta[strata == k]
        )
        total += own.log_likelihood
        assert torch.allclose(
            own.log_survival([1, 3]), model.log_survival([1, 3], strata=[k]), atol=1e-7
        )
        assert torch.equal(own.quantile([0.3, 0.6]), model.quantile([0.3, 0.6], strata=[k]))
    assert model.log_likelihood == approx(total, abs=1e-8)
    model(left, right, x, strata=strata).sum().backward()
    assert all(parameter.grad.abs().max() < 1e-6 for parameter in model.parameters())


@both_links
def test_an_offset_is_a_known_coefficient(link):
    left, right, x = tensors(mixed())
    free = SemiParametric(2, link).fit(left, right, x)
    shifted = SemiParametric(2, link).fit(left, right, x, offset=3 * x[:, 0] + 40)
    assert shifted.coef.tolist() == approx((free.coef - torch.tensor([3, 0])).tolist(), abs=1e-8)
    assert torch.allclose(shifted(left, right, x, offset=3 * x[:, 0] + 40), free(left, right, x))


@both_links
def test_link_conventions(link):
    left, right, x = tensors(mixed())
    model = SemiParametric(2, link).fit(left, right, x)
    base, curves = model.log_survival([1.0, 2.0]).exp(), model.log_survival([1.0, 2.0], x).exp()
    factor = ((x - x.mean(0)) @ model.coef).exp()[:, None]
    assert torch.allclose(
        curves, base**factor if link == "ph" else 1 / (1 + (1 - base) / base / factor)
    )


def test_within_places_the_mass():
    model = NPMLE().fit([0, 2, 6], [1, 4, INF], weights=[1, 2, 1])
    curves = {
        w: model.log_survival([0.5, 1, 3, 5, 7], within=w).exp()[0].tolist()
        for w in ("upper", "lower", "linear")
    }
    assert curves["upper"] == approx([1, 0.75, 0.75, 0.25, 0.25])
    assert curves["lower"] == approx([0.75, 0.75, 0.25, 0.25, 0])
    assert curves["linear"] == approx([0.875, 0.75, 0.5, 0.25, 0.25])
    assert model.quantile([0.25, 0.5, 0.9]).tolist() == [[1, 4, INF]]
    assert model.quantile(0.5, within="linear").item() == approx(3)
    assert model([1.0], [2.0]).item() == -INF


def test_a_stratum_without_rows_has_no_curve():
    left, right, x = tensors(mixed())
    model = SemiParametric(2, n_strata=3).fit(left, right, x, strata=2 * (torch.arange(200) % 2))
    assert model.log_survival([1.0], strata=[0, 2]).isfinite().all()
    with pytest.raises(torchic.DataError, match="strata 1"):
        model.log_survival([1.0], strata=[1])


@both_links
def test_sandwich_is_the_sum_of_squared_influences(link):
    df = mixed(60, seed=4).assign(w=1.0, s=np.arange(60) % 2, pair=np.arange(60) // 2)

    def coef(weights):
        return fit(
            torchic.SemiParametricFitter(link),
            df.assign(w=weights),
            formula="x1 + x2",
            weights_col="w",
            strata="s",
        ).params_

    influence = np.array([(coef(1 + step) - coef(1 - step)) / 2e-5 for step in 1e-5 * np.eye(60)])
    options = {"formula": "x1 + x2", "strata": "s"}
    robust = fit(torchic.SemiParametricFitter(link), df, robust=True, **options)
    assert np.allclose(robust.variance_matrix_, influence.T @ influence, rtol=1e-4)
    pairs = influence.reshape(30, 2, 2).sum(1)
    clustered = fit(torchic.SemiParametricFitter(link), df, cluster_col="pair", **options)
    assert np.allclose(clustered.variance_matrix_, pairs.T @ pairs, rtol=1e-4)


@pytest.mark.parametrize("exact", [0.001, 0.01, 0.1])
def test_a_few_exact_times_cost_few_iterations(exact):
    model = SemiParametric(2).fit(*tensors(torchic.simulate.visits(50_000, exact=exact, seed=0)))
    assert model.convergence.iterations <= 12


@pytest.mark.parametrize(
    ("model", "argument"),
    [
        (NPMLE(), "offset"),
        (NPMLE(), "x"),
        (NPMLE(), "strata"),
        (torchic.models.PairwiseCox(1), "entry"),
        (torchic.models.PairwiseCox(1), "strata"),
    ],
)
def test_an_argument_that_cannot_be_honoured(model, argument):
    with pytest.raises(torchic.DataError, match=argument):
        model.fit([0, 1], [1, 2], **{argument: [0, 0]})


def test_use_before_a_fit():
    fitter = torchic.SemiParametricFitter()
    uses = [
        lambda: NPMLE()([0], [1]),
        lambda: fitter.summary,
        lambda: fitter.predict_median({}),
        fitter.bootstrap,
    ]
    for use in [
        *uses,
        lambda: torchic.TurnbullFitter().survival_function_,
        torchic.TurnbullFitter().impute,
    ]:
        with pytest.raises(torchic.NotFittedError):
            use()
