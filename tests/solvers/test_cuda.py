"""A GPU against the CPU. These run wherever there is one."""

import copy

import numpy as np
import pytest
import torch
from support import DISTS, fit, mixed, tensors

import torchic
from torchic.models import NPMLE, Parametric, SemiParametric

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
MODELS = [
    NPMLE(),
    SemiParametric(2),
    SemiParametric(2, "po"),
    *(Parametric(2, dist) for dist in DISTS),
]


@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_fits(model):
    data = tensors(mixed(300))[: 3 if model.n_features else 2]
    moved, weights = [part.cuda() for part in data], np.random.default_rng(0).poisson(1.0, (8, 300))
    on_gpu = copy.deepcopy(model).cuda().fit(*moved)
    assert torch.allclose(on_gpu(*moved).cpu(), model.fit(*data)(*data), atol=1e-6)
    batches = [model.fit_batch(*parts, weights=weights) for parts in (data, moved)]
    assert batches[1].coef.is_cuda
    assert torch.allclose(
        batches[0].log_likelihood, batches[1].log_likelihood.cpu(), atol=1e-6, rtol=0
    )


def test_operators_and_their_gradients():
    left, right, x = tensors(mixed(100))
    results = []
    for device in ("cpu", "cuda"):
        score = x[:, 0].to(device).requires_grad_()
        *_, first, last = torchic.ops.turnbull_intervals(left.to(device), right.to(device))
        parts = [torchic.ops.pava(score), torchic.ops.emicm(first, last, score.exp())]
        parts.append(torchic.ProfileLoss()(score, left.to(device), right.to(device))[None])
        values = torch.cat(parts)
        results.append(
            torch.cat([values, torch.autograd.grad(values.square().sum(), score)[0]]).cpu()
        )
    assert torch.allclose(*results, atol=1e-7)


def test_bootstrap_draws():
    found = fit(torchic.SemiParametricFitter(), mixed())
    draws = [
        found.bootstrap(50, seed=0, device=device).bootstrap_params_ for device in ("cpu", "cuda")
    ]
    assert np.allclose(*draws, atol=1e-6)
