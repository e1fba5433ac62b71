"""Each tensor twin against its C++ kernel, which other tests hold to brute force."""

import numpy as np
import pytest
import torch
from support import mixed, tensors, tied

from torchic.distributions.log_gamma_family import at_points, by_tensors
from torchic.inputs import Inputs
from torchic.kernels import native, pairs
from torchic.kernels.dominance import dominance_sums, tensor_dominance_sums
from torchic.kernels.isotonic import isotonic_fit, sweeping_pava
from torchic.kernels.links import HAZARDS, ODDS
from torchic.kernels.steps import step_terms, tensor_step_terms
from torchic.kernels.turnbull import CLOSED, Ranges, find_intervals, tensor_intervals
from torchic.models import SemiParametric
from torchic.solvers.steps.laplacian import Laplacian

pytestmark = pytest.mark.skipif(not native.HAS_EXTENSION, reason="compares with the extension")


def draws(seed):
    return torch.Generator().manual_seed(seed)


def tied_ends(seed, n):
    return [torch.as_tensor(end, dtype=torch.float64) for end in tied(seed, n)[:2]]


@pytest.mark.parametrize("closed", CLOSED)
@pytest.mark.parametrize("n", [1, 2, 40])
def test_turnbull_intervals(n, closed):
    for seed in range(10):
        left, right = tied_ends(seed, n)
        strata = 2 * torch.randint(3, (n,), generator=draws(seed))  # 1, 3 and 5 stay empty
        for grouping in ((None, 1), (strata, 6)):
            expected, expected_bounds = find_intervals(left, right, *grouping, CLOSED[closed])
            found, bounds = tensor_intervals(left, right, *grouping, CLOSED[closed])
            assert all(map(torch.equal, (*found, bounds), (*expected, expected_bounds)))


@pytest.mark.parametrize("link", [HAZARDS, ODDS])
@pytest.mark.parametrize("spread", [1, 30])
def test_step_terms(link, spread):
    left, right, x = tensors(mixed(200))
    ranges = Ranges.of(*find_intervals(left, right, torch.arange(200) % 2, 2, CLOSED["right"]))
    levels = torch.randn(ranges.m, generator=draws(0)).double().sort().values.round(decimals=1)
    levels[ranges.bounds[1:] - 1] = torch.inf
    levels[0] = -torch.inf  # with the ties, this makes some rows impossible
    arguments = ranges, link, levels, spread * x[:, 0]
    expected = step_terms(*arguments)
    assert (expected.value == 0).any()
    torch.testing.assert_close(tensor_step_terms(*arguments), expected, rtol=1e-11, atol=1e-14)


@pytest.mark.parametrize("loss", pairs.PairLoss)
@pytest.mark.parametrize("role", pairs.Role)
@pytest.mark.parametrize("odds_weighted", [False, True])
def test_pair_sums(loss, role, odds_weighted, monkeypatch):
    left, right = tied_ends(3, 61)
    x = torch.randn(61, 2, generator=draws(0)).double()
    rows = pairs.Pairs(left, right, x, weights=x[:, 0].exp())
    scores = rows.scores(2 * x[:, 1], gamma=x.new_tensor([0.3, -1.0, 0.5]))
    expected = rows.sums(loss, scores, role, odds_weighted=odds_weighted)
    monkeypatch.setattr(native, "HAS_EXTENSION", False)
    monkeypatch.setattr(pairs, "PAIRS_PER_CALL", 61 * 25)
    monkeypatch.setattr(pairs, "PAIRS_PER_BLOCK", 64 * 7)
    found = rows.sums(loss, scores, role, odds_weighted=odds_weighted)
    if role is pairs.Role.EARLIER:
        found = found._replace(value=expected.value)
    assert expected.own.abs().max() > 0.1
    torch.testing.assert_close(found, expected, rtol=1e-11, atol=1e-12)


@pytest.mark.parametrize("n", [1, 2, 64, 301])
def test_dominance_sums(n):
    generator = draws(n)
    rank, query = torch.randint(n, (2, n), generator=generator)
    prefix = torch.randint(n + 1, (n,), generator=generator).sort().values
    arguments = rank, torch.rand(n, generator=generator).double(), prefix, query
    found = tensor_dominance_sums(*arguments)
    torch.testing.assert_close(found, dominance_sums(*arguments), rtol=0, atol=1e-12)


@pytest.mark.parametrize("last", [0.0, -1e4], ids=["few sweeps", "a sweep for each value"])
def test_sweeping_pava(last):
    y = torch.linspace(0, 60, 120).double() + torch.randn(5, 120, generator=draws(0))
    y[:, -1] += last
    weights = torch.rand(5, 120, generator=draws(1)).double() + 0.1
    found = sweeping_pava(y, weights, (torch.arange(120) >= 30).long().expand(5, -1))
    parts = zip(y.split([30, 90], 1), weights.split([30, 90], 1), strict=True)
    expected = torch.cat([isotonic_fit(*part) for part in parts], 1)
    torch.testing.assert_close(found.fitted, expected, rtol=1e-12, atol=1e-12)
    assert max(len(row.unique()) for row in expected) <= found.most_pools


@pytest.mark.parametrize("coupling", [1.0, 1e14])
def test_a_stiff_laplacian_is_still_solved_exactly(coupling):
    """Cholesky's method would keep two digits of the second."""
    ground = torch.tensor([[0.3, 0.7]], dtype=torch.float64)
    edge = torch.tensor([[0]]), torch.tensor([[1]]), ground.new_tensor([[coupling]])
    solved = Laplacian(ground, *edge).solve(ground.new_tensor([[[1.0, 0.0]]]), iterations=1)
    expected = np.array([0.7 + coupling, coupling]) / (0.21 + coupling)
    assert np.allclose(solved.solution[0, 0], expected, rtol=1e-13, atol=0)


@pytest.mark.parametrize("link", ["ph", "po"])
def test_the_adjustment_of_the_efficient_scores(link):
    model = SemiParametric(2, link, n_strata=2)
    given = Inputs(*tensors(mixed(200)), strata=torch.arange(200) % 2)
    data = model.problem(model.checked_rows(given)).data
    expected = data.fit(None, with_adjustment=True)
    found = data.fit(None, with_adjustment=True, backend="torch")
    # The kernel takes both a last, tiny step before the maximum.
    assert torch.allclose(found.adjustment, expected.adjustment, atol=1e-6)
    assert torch.allclose(found.information, expected.information, rtol=1e-6)


@pytest.mark.parametrize("order", [1, 2])
def test_gamma_terms(order):
    w = torch.tensor([-300, -20, -3, -0.4, 0, 0.1, 2, 9, 90, 150, 900]).double()[:, None]
    q = torch.tensor([-2.5, -0.7, -1e-9, 0, 0.05, 0.3, 1, 4]).double()
    results = []
    for evaluate in (at_points, by_tensors):
        points = [part.clone().requires_grad_() for part in torch.broadcast_tensors(w, q)]
        density, ratio, is_upper = evaluate(points[0] + 0.1 * points[1], points[1])
        found = [density, ratio, is_upper.double()]
        for value in (density, ratio):
            for _ in range(order):
                slopes = torch.autograd.grad(value.sum(), points, None, True, order > 1)
                value = slopes[0] + slopes[1]
            found += slopes
        results.append(torch.stack(found))
    # The derivatives of a quadrature lose a few digits to its value.
    torch.testing.assert_close(*results, rtol=1e-9, atol=1e-10)
