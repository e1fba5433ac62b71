import copy
import io
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from pytest import approx
from support import DISTS, INF, LINKS, mixed, tensors
from torch import nn

import torchic
from torchic import ProfileLoss, profile_log_likelihood
from torchic.models import NPMLE, PairwiseCox, Parametric, SemiParametric

both_links = pytest.mark.parametrize("link", ["ph", "po"])
BUILDERS = {
    "npmle": NPMLE,
    "semiparametric": lambda: SemiParametric(2, "po"),
    "parametric": lambda: Parametric(2, "lognormal", "aft"),
    "pairwise": lambda: PairwiseCox(2),
}
every_model = pytest.mark.parametrize("build", BUILDERS.values(), ids=BUILDERS)


def fitted(build):
    model = build()
    data = tensors(mixed(60))[: 3 if model.n_features else 2]
    return model.fit(*data), data


@both_links
def test_profile_gradient(link):
    left, right, x = tensors(mixed(25))
    strata = 7 * (torch.arange(25) % 2)
    inputs = x[:, 0].clone().requires_grad_(), (1.5 + x[:, 1]).requires_grad_()
    assert torch.autograd.gradcheck(
        lambda score, w: profile_log_likelihood(
            score, left, right, link=link, weights=w, strata=strata
        ),
        inputs,
    )
    assert torch.autograd.gradcheck(lambda score: ProfileLoss(link)(score, left, right), inputs[0])


@both_links
def test_a_linear_network_reaches_the_semiparametric_fit(link):
    (left, right, x), net = tensors(mixed()), nn.Linear(2, 1).double()
    optimiser = torch.optim.LBFGS(
        net.parameters(), max_iter=100, tolerance_change=1e-14, line_search_fn="strong_wolfe"
    )

    def closure():
        optimiser.zero_grad()
        (loss := ProfileLoss(link)(net(x), left, right)).backward()
        return loss

    optimiser.step(closure)
    model = SemiParametric(2, link).fit(left, right, x)
    assert torch.allclose(net.weight[0], model.coef, atol=1e-5)
    assert closure().item() == approx(-model.log_likelihood / 200)


@both_links
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_profile_loss_on_hard_batches(link, dtype):
    generator = torch.Generator().manual_seed(0)
    batches = [([1.0], [2.0]), ([1.0, 2, 3], [INF] * 3), ([0.0, 0], [1.0, 2]), ([1.0, 1], [1.0, 1])]
    batches += [tensors(mixed(n, seed))[:2] for n in (2, 5, 20, 256) for seed in range(10)]
    for left, right in batches:
        signs = torch.randint(0, 2, (len(left),), generator=generator) * 2 - 1
        for score in (50 * signs, 100 * torch.rand(len(left), generator=generator) - 50):
            score = score.to(dtype).requires_grad_()
            loss = ProfileLoss(link)(score, left, right)
            loss.backward()
            assert loss.dtype == dtype and 0 <= loss < INF and score.grad.isfinite().all()
            assert abs(score.grad.sum()) < 1e-4  # a shift of all scores changes nothing


@pytest.mark.parametrize("dist", DISTS)
@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_no_nan_gradient_for_any_ends(dist, link, dtype):
    ends = [
        (0, 1),
        (0, INF),
        (2, INF),
        (1, 1),
        (1, 2),
        (np.nan, 3),
        (3, np.nan),
        (-INF, 1e-20),
        (1e-20, 1e-20),
        (1, 1e30),
        (1e3, 1e3),
    ]
    left, right = torch.tensor(ends, dtype=dtype).repeat(3, 1).unbind(1)
    offset = torch.tensor([-10, 0, 10], dtype=dtype).repeat_interleave(len(ends)).requires_grad_()
    model = Parametric(0, dist, link)
    nn.init.constant_(model.baseline, 0.3)
    values = model(left, right, offset=offset, entry=left.nan_to_num(0, 0, 0) / 2)
    values.sum().backward()
    assert values.dtype == dtype and values.isfinite().all()
    assert offset.grad.isfinite().all() and model.baseline.grad.isfinite().all()


@pytest.mark.parametrize("build", list(BUILDERS.values())[1:])
def test_forward_gradients(build):
    model, (left, right, x) = fitted(build)
    names, values = zip(*model.named_parameters(), strict=True)

    def forward(x, offset, *values):
        return torch.func.functional_call(
            model,
            dict(zip(names, values, strict=True)),
            (left[:12], right[:12], x),
            {"offset": offset},
        )

    inputs = [part.detach().clone().requires_grad_() for part in (x[:12], x[:12, 0], *values)]
    assert torch.autograd.gradcheck(forward, inputs) and torch.autograd.gradgradcheck(
        forward, inputs, fast_mode=True
    )


@pytest.mark.parametrize("link", LINKS)
def test_a_head_trains_end_to_end(link):
    torch.manual_seed(0)
    left, right, x = (part.float() for part in tensors(mixed(300, link=link)))
    net, head = (
        nn.Linear(2, 1, bias=False),
        Parametric(0, "weibull", link).init_baseline(left, right),
    )
    assert torch.allclose(head.baseline, Parametric(0, "weibull", link).fit(left, right).baseline)
    optimiser = torch.optim.Adam([*net.parameters(), *head.parameters()], lr=0.05)
    for _ in range(200):
        optimiser.zero_grad()
        (total := -head(left, right, offset=net(x - x.mean(0))).sum()).backward()
        optimiser.step()
    assert -total.item() == approx(
        Parametric(2, "weibull", link).fit(left, right, x).log_likelihood, abs=0.01
    )


def test_no_step_breaks_monotonicity():
    model, _ = fitted(BUILDERS["semiparametric"])
    for scale in (1, 30, 1e4):
        nn.init.normal_(model.baseline.jumps, std=scale, generator=torch.Generator().manual_seed(0))
        survival = model.log_survival(np.linspace(0, 6, 200)).exp()
        assert (survival.diff() <= 0).all() and survival.max() <= 1


@every_model
def test_copies_casts_and_state_dicts(build):
    model, data = fitted(build)
    expected, file, fresh = model(*data), io.BytesIO(), build()
    torch.save(model.state_dict(), file)
    fresh.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert torch.equal(fresh(*data), expected) and torch.equal(
        copy.deepcopy(model)(*data), expected
    )
    singles = [part.float() for part in data]
    for result in (model(*singles), fresh.float()(*singles), fresh(*data).float()):
        assert result.dtype == torch.float32 and torch.allclose(result, expected.float(), atol=1e-4)
    assert fresh.to("meta")(*(part.to("meta") for part in data)).shape == expected.shape


def test_bfloat16_autocast():
    torch.manual_seed(0)
    (model, data), net = fitted(BUILDERS["parametric"]), nn.Linear(2, 2)
    left, right, x = (part.float() for part in data)
    losses = [lambda h: model(left, right, h), lambda h: ProfileLoss()(h[:, :1], left, right)]
    losses.append(
        lambda h: torchic.distributions.Gamma(*h.exp().unbind(1)).interval_log_prob(left, right)
    )
    for loss in losses:
        with torch.autocast("cpu", torch.bfloat16):
            hidden = net(x)
            value = loss(hidden)
        assert hidden.dtype == torch.bfloat16 and value.dtype == torch.float32
        assert (
            torch.equal(value, loss(hidden))
            and torch.autograd.grad(value.sum(), net.weight)[0].isfinite().all()
        )


@pytest.mark.parametrize("name", ["profile", "pava", "semiparametric", "parametric", "spline"])
def test_compiles_into_one_graph(name):
    builders = BUILDERS | {"spline": lambda: Parametric(2, "spline", "ph", knots=1)}
    model, (left, right, x) = fitted(builders.get(name, BUILDERS["parametric"]))
    losses = {
        "profile": lambda s: ProfileLoss()(s, left, right),
        "pava": lambda s: torchic.ops.pava(s).square().sum(),
    }
    loss = losses.get(name, lambda s: model(left, right, x, offset=s).sum())
    results, score = [], x[:, 0].clone().requires_grad_()
    for run in (loss, torch.compile(loss, fullgraph=True, backend="aot_eager")):
        value = run(score)
        results.append(torch.cat([value[None], *torch.autograd.grad(value, score)]))
    assert torch.allclose(*results)


def test_profile_opcheck():
    left, right, x = tensors(mixed(20))
    results = torch.library.opcheck(
        torch.ops.torchic.profile_terms.default,
        (x[:, 0].clone(), left, right, None, None, "ph", "right"),
    )
    assert set(results.values()) == {"SUCCESS"}


def test_distributed_data_parallel(tmp_path):
    command = [
        sys.executable,
        str(Path(__file__).with_name("ddp_worker.py")),
        str(tmp_path / "store"),
    ]
    workers = [subprocess.Popen([*command, str(rank)]) for rank in range(2)]
    try:
        assert [worker.wait(120) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()


def test_a_column_of_scores_does_not_broadcast():
    left, right, x = tensors(mixed(10))
    assert torch.equal(
        Parametric()(left, right, offset=x[:, :1]), Parametric()(left, right, offset=x[:, 0])
    )
    assert ProfileLoss()(x[:, :1], left, right) == ProfileLoss()(x[:, 0], left, right)
    for wrong in (x, x[:1, 0], x.T[:1]):
        with pytest.raises(torchic.DataError, match="shape"):
            ProfileLoss()(wrong, left, right)
        with pytest.raises(torchic.DataError, match="shape"):
            Parametric()(left, right, offset=wrong)


@every_model
def test_survival_frame(build):
    model, data = fitted(build)
    x = [part[:2] for part in data[2:]]
    frame = torchic.survival_frame(model, [1, 2, 3], *x, index=["a", "b"] if x else None)
    assert frame.index.tolist() == [1, 2, 3] and frame.columns.tolist() == (
        ["a", "b"] if x else [0]
    )
    assert np.allclose(frame.T, model.log_survival([1, 2, 3], *x).exp().detach())


def test_a_missing_second_derivative_is_an_error():
    left, right, x = tensors(mixed(20))
    *_, first, last = torchic.ops.turnbull_intervals(left, right)
    losses = [
        lambda s: ProfileLoss()(s, left, right),
        lambda s: torchic.ops.pairwise_loss(s, left, right),
    ]
    for loss in [*losses, lambda s: torchic.ops.emicm(first, last, s + 2)[0]]:
        with pytest.raises(NotImplementedError, match="second derivative"):
            torch.autograd.functional.hessian(loss, x[:, 0])


def test_a_float32_input_rounds_no_other():
    t, zero = torch.arange(1, 101), torch.zeros(100)
    model = SemiParametric().fit(t, t, offset=zero)
    assert torch.equal(model.quantile(t / 100, offset=zero[:1])[0], t.float())
    assert model.quantile(0.2, offset=zero[:1]).item() == 20
    t = t + 1_700_000_000
    assert model.fit(t - 1, t)(t - 1, t, offset=zero).tolist() == approx([-np.log(100)] * 100)
    left, right, x = tensors(mixed())
    assert (
        model.fit(left, right, offset=x[:, 0])(left.float(), right.float(), offset=x[:, 0])
        .isfinite()
        .all()
    )
    far = Parametric(2).fit(left, right, x.numpy() + 1e9)
    medians = far.quantile(torch.tensor(0.5), x.numpy() + 1e9)
    assert medians.dtype == torch.float32 and np.allclose(
        medians.detach(), far.quantile(0.5, x + 1e9).detach()
    )


def test_a_step_baseline_can_change_size_in_a_training_loop():
    (model, data), losses = fitted(BUILDERS["semiparametric"]), []
    jumps, state = model.baseline.jumps, copy.deepcopy(model.state_dict())
    for change in (
        lambda: None,
        lambda: model.fit(*(part[:30] for part in data)),
        lambda: model.load_state_dict(state),
    ):
        with torch.inference_mode(len(losses) == 1):
            change()
        losses.append(model(*(part[:30] for part in data)).sum())
        losses[-1].backward()
        assert model.baseline.jumps is jumps and jumps.grad.shape == jumps.shape


def test_a_float32_fit_steps_at_its_own_times():
    left, right = [0.0, 0.1, 0.2], [0.1, 0.2, 0.3]
    model, loaded = NPMLE().fit(torch.tensor(left), torch.tensor(right)), NPMLE()
    loaded.load_state_dict(model.state_dict())
    for one in (model, loaded):
        curves = torchic.survival_frame(one, right)
        assert curves[0].tolist() == approx([2 / 3, 1 / 3, 0])
        assert one(left, right).tolist() == approx([-np.log(3)] * 3)
    assert model.fit(left, right).log_survival([0.1 - 1e-12]).item() == 0
    scores = (
        torchic.metrics.brier_score(kind(right), kind(right), np.full((3, 3), 0.9), right)
        for kind in (list, torch.tensor)
    )
    assert np.allclose(*scores)
