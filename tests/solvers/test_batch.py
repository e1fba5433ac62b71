import numpy as np
import pytest
import torch
from pytest import approx
from support import CLOSED, DISTS, mixed, tensors, tied
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.overrides import TorchFunctionMode

import torchic
from torchic.inputs import Inputs
from torchic.kernels.links import HAZARDS, IDENTITY, ODDS
from torchic.models import NPMLE, PairwiseCox, Parametric, SemiParametric
from torchic.solvers import newton as lockstep
from torchic.solvers.episodes.exposure import exposure_link
from torchic.solvers.episodes.objective import EpisodeObjective
from torchic.solvers.episodes.support import Grid, Support
from torchic.solvers.episodes.timeline import Boundaries, Pieces
from torchic.solvers.steps import laplacian
from torchic.solvers.steps.em import starting_levels
from torchic.solvers.steps.layout import StepLayout
from torchic.solvers.steps.objective import StepObjective
from torchic.solvers.steps.rows import StepRows

both_backends = pytest.mark.parametrize("backend", ["native", "torch"])


def check_rows(build, data, weights, backend, **given):
    model = build()
    before = {name: value.clone() for name, value in model.state_dict().items()}
    batch = model.fit_batch(*data, weights=weights, backend=backend, **given)
    assert all(torch.equal(value, before[name]) for name, value in model.state_dict().items())
    assert batch.converged.all()
    for b, row in enumerate(weights):
        single = build().fit(*data, weights=row, **given)
        assert batch.log_likelihood[b].item() == approx(single.log_likelihood, abs=1e-8)
        assert torch.allclose(batch.coef[b], single.coef, atol=1e-6)
        assert torch.allclose(batch.x_mean[b], single.x_mean)
        if isinstance(single, Parametric):
            assert torch.allclose(batch.baseline[b], single.baseline, atol=1e-6)
        else:  # the survival just after each mass, wherever among the finer intervals it lies
            after = single.baseline().levels
            levels = batch.levels[b][
                (batch.levels[b] != batch.levels[b].roll(1)) & (batch.baseline[b] < 1)
            ]
            assert torch.allclose(levels[levels.isfinite()], after[after.isfinite()], atol=1e-6)


def resamples(n, size=4):
    return torch.tensor(np.random.default_rng(0).poisson(1.0, (size, n)), dtype=torch.float64)


@both_backends
@pytest.mark.parametrize("closed", CLOSED)
def test_npmle(closed, backend):
    check_rows(lambda: NPMLE(closed), tied(1, 40)[:2], resamples(40), backend)
    check_rows(
        lambda: NPMLE(closed),
        tensors(torchic.simulate.visits(200, seed=0))[:2],
        resamples(200),
        backend,
    )


@both_backends
@pytest.mark.parametrize("link", ["ph", "po"])
@pytest.mark.parametrize("exact", [0.0, 0.3])
def test_semiparametric(exact, link, backend):
    data = tensors(torchic.simulate.visits(200, exact=exact, seed=2))
    check_rows(lambda: SemiParametric(2, link), data, resamples(200), backend)
    given = {"strata": torch.arange(200) % 3, "offset": data[2][:, 0] ** 2}
    check_rows(lambda: SemiParametric(2, link, n_strata=3), data, resamples(200), backend, **given)


@both_backends
@pytest.mark.parametrize(
    ("dist", "link"), list(zip(DISTS, ["po", "aft", "ph", "ph", "po", "aft"], strict=True))
)
def test_parametric(dist, link, backend):
    data = tensors(mixed(150, seed=1))
    given = {"offset": data[2][:, 0] ** 2, "entry": data[1].clamp(max=0.1) / 2}
    n_strata = 1 if dist == "generalized_gamma" else 2
    given["strata"] = torch.arange(150) % n_strata
    check_rows(
        lambda: Parametric(2, dist, link, n_strata), data, resamples(150, 2), backend, **given
    )


def test_pairwise():
    data = tensors(mixed(80))
    check_rows(lambda: PairwiseCox(2), data, resamples(80), "native")
    with pytest.raises(ValueError, match="native"):
        PairwiseCox(2).fit_batch(*data, weights=resamples(80), backend="torch")


@both_backends
@pytest.mark.parametrize("kind", [SemiParametric, Parametric])
def test_a_fit_that_fails_is_marked(kind, backend):
    left, right, x = tensors(mixed(60))
    weights = torch.stack([torch.ones(60), 1.0 * (x[:, 1] > 0), torch.zeros(60)])
    batch = kind(2).fit_batch(left, right, x, weights=weights, backend=backend)
    assert batch.converged.tolist() == [True, False, False]
    assert batch.coef[0].isfinite().all() and batch.coef[1:].isnan().all()


class WithoutDeviceGuards(TorchFunctionMode):
    """In a CPU build of torch, ``~`` asks for a real device even of a fake tensor."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        return (torch.bitwise_not if function.__name__ == "__invert__" else function)(
            *args, **kwargs or {}
        )


def fake_round(build, device="cuda"):
    """One round of a solver on fake tensors, which refuse a CPU operand or a read by the host."""
    with FakeTensorMode(), WithoutDeviceGuards():
        objective, start = build(
            lambda *shape, dtype=torch.float64: torch.empty(shape, dtype=dtype, device=device)
        )
        state = lockstep.advance(objective, lockstep.State.at(start), start.sum(1), effort=1)
    assert state.point.device.type == device and state.point.shape == start.shape


@pytest.mark.parametrize("link", [IDENTITY, HAZARDS, ODDS])
@pytest.mark.parametrize("dense_levels", [0, 128])
def test_step_solver_on_fake_cuda(link, dense_levels, monkeypatch):
    monkeypatch.setattr(laplacian, "MOST_DENSE_LEVELS", dense_levels)

    def build(new):
        p, index = 0 if link is IDENTITY else 2, new(20, dtype=torch.int64)
        layout = StepLayout(index, index, new(4, dtype=torch.int64), new(3, 20))
        row_levels = layout.row_levels(index, index)
        rows = StepRows.pack(row_levels, new(3, 20), new(20, p), new(3, p), new(20))
        objective = StepObjective(layout, rows, link)
        baseline = layout.write(starting_levels(layout, rows, link), link.bottom, link.top)
        levels = layout.read(baseline.select(0, 0))
        return objective, torch.cat([levels, new(3, p)], 1)

    fake_round(build)


@pytest.mark.parametrize("link", [HAZARDS, ODDS])
def test_episode_solver_on_fake_cuda(link):
    def build(new):
        by_subject, by_piece, by_cell = (new(size, dtype=torch.int64) for size in (20, 50, 9))
        marks = new(3, 9, dtype=torch.bool)
        objective = EpisodeObjective(
            Boundaries(*[by_subject] * 7),
            Pieces(*[by_piece] * 5),
            Grid(by_cell, by_cell, by_cell),
            Support(new(3, 20), new(3, 20, dtype=torch.bool), marks, marks, marks),
            exposure_link(link),
            new(30, 2),
            new(3, 2),
            new(30),
        )
        return objective, new(3, 11)

    fake_round(build)


@pytest.mark.parametrize(
    ("dist", "link"), list(zip(DISTS, ["po", "ph", "aft", "po", "ph", "aft"], strict=True))
)
@pytest.mark.parametrize("device", ["cuda", "meta"])
def test_parametric_solver_on_fake_devices(dist, link, device, monkeypatch):
    if device == "cuda":  # the autograd engine needs a real CUDA, so only "meta" runs the backward
        monkeypatch.setattr(torch.Tensor, "requires_grad_", lambda tensor: tensor)
        monkeypatch.setattr(
            torch.autograd, "grad", lambda total, copies, **options: (total * copies,)
        )
    model, (left, right, x) = Parametric(2, dist, link, 2), tensors(mixed(20))
    problem = model.problem(
        model.checked_rows(
            Inputs(left, right, x, offset=left, entry=left / 2, strata=torch.arange(20) % 2)
        )
    )

    def build(new):
        rows = problem.z_rows.map(lambda part: new(*part.shape, dtype=part.dtype))
        problem.to_family, problem.plugin_units = new(problem.k, problem.k), new(problem.k)
        return problem.objective(rows, new(3, 20), new(3, 2)), new(3, 2 * problem.k + 2)

    fake_round(build, device)


def test_pava_on_fake_cuda():
    with FakeTensorMode():
        assert torchic.ops.pava(torch.empty(3, 11, device="cuda")).device.type == "cuda"


@pytest.mark.parametrize("kind", [SemiParametric, Parametric])
@pytest.mark.parametrize("rare", [False, True])
def test_an_outlier_without_weight_does_no_harm(kind, rare):
    (left, right, x), weights = tensors(mixed(60)), torch.ones(2, 60).double()
    if rare:  # so rare that the other rows seem to have no spread
        x[:, 0] = torch.arange(60) % 15 == 1
    x[0, 0], weights[0, 0] = 1e5, 0
    expected = kind(2).fit(left, right, x, weights=weights[0]).coef
    assert torch.allclose(kind(2).fit_batch(left, right, x, weights=weights).coef[0], expected)
