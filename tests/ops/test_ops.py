import numpy as np
import pytest
import torch
from pytest import approx
from scipy.optimize import isotonic_regression
from support import CLOSED, INF, covers, tied

import torchic
from torchic.kernels.isotonic import batched_pava
from torchic.ops import emicm, pava, turnbull_intervals


@pytest.mark.parametrize("n", [1, 2, 7, 100, 70_000])
@pytest.mark.parametrize("shape", ["noise", "trend", "falling", "ties"])
def test_pava_equals_scipy(n, shape):
    rng = np.random.default_rng(n)
    y = rng.normal(size=n) + np.arange(n) * {"trend": 0.01, "falling": -1}.get(shape, 0)
    y, weights = y.round() if shape == "ties" else y, rng.exponential(size=n)
    assert np.allclose(pava(y), isotonic_regression(y).x, rtol=1e-11, atol=1e-12)
    expected = isotonic_regression(y, weights=weights).x
    assert np.allclose(pava(y, weights), expected, rtol=1e-11, atol=1e-12)
    twin = batched_pava(torch.tensor(y)[None], torch.tensor(weights)[None])[0]
    assert np.allclose(twin, expected, rtol=1e-11, atol=1e-12)


def test_batched_pava_keeps_segments_apart():
    rng = np.random.default_rng(0)
    y, weights = (
        torch.tensor(rng.normal(size=(30, 37))),
        torch.tensor(10 ** rng.uniform(-6, 6, (30, 37))),
    )
    segments = torch.tensor(np.sort(rng.integers(0, 5, (30, 37))))
    for row, w, labels, fitted in zip(
        y, weights, segments, batched_pava(y, weights, segments), strict=True
    ):
        expected = torch.cat([pava(row[labels == k], w[labels == k]) for k in range(5)])
        assert torch.allclose(fitted, expected, atol=1e-9)


def test_pava_follows_shape_and_dtype():
    y = torch.randn(2, 3, 5, generator=torch.Generator().manual_seed(0))
    fitted = pava(y, torch.arange(1.0, 6))
    assert fitted.dtype == torch.float32
    assert torch.equal(fitted[1, 2], pava(y[1, 2], torch.arange(1.0, 6)))
    assert pava(torch.empty(3, 0)).shape == (3, 0)


def test_pava_gradients():
    rng = np.random.default_rng(0)
    inputs = [
        torch.tensor(a, requires_grad=True)
        for a in (rng.normal(size=(2, 9)), rng.uniform(0.5, 2, 9))
    ]
    assert torch.autograd.gradcheck(pava, inputs)
    assert torch.autograd.gradgradcheck(pava, inputs)


@pytest.mark.parametrize(
    ("y", "weights"), [([1, np.nan], None), ([1, 2], [1, 0]), ([1, 2], [1, 2, 3]), (1.0, None)]
)
def test_pava_refuses(y, weights):
    with pytest.raises(torchic.DataError):
        pava(y, weights)


@pytest.mark.parametrize("closed", CLOSED)
@pytest.mark.parametrize("seed", range(25))
def test_intervals_are_the_maximal_intersections(seed, closed):
    left, right, *_ = tied(seed, n=1 + seed)
    found = turnbull_intervals(left, right, closed)
    sets = list(dict.fromkeys(frozenset(np.flatnonzero(c)) for c in covers(left, right, closed).T))
    maximal = [rows for rows in sets if not any(rows < other for other in sets)]
    ours = [
        frozenset(np.flatnonzero((found.first <= j) & (j <= found.last)))
        for j in range(len(found.upper))
    ]
    assert ours == maximal
    assert found.lower.tolist() == [left[list(rows)].max() for rows in maximal]
    assert found.upper.tolist() == [right[list(rows)].min() for rows in maximal]


@pytest.mark.parametrize("n", [3000, 60_000])
def test_intervals_sort_any_doubles(n):
    rng = np.random.default_rng(0)
    times = np.r_[
        rng.normal(size=n) * 10.0 ** rng.integers(-300, 300, n), rng.integers(-3, 3, n), -0.0
    ]
    times = np.r_[times, 1 + np.arange(n) * 2.0**-52]
    found = turnbull_intervals(times, times)
    distinct, rank = np.unique(times, return_inverse=True)
    assert np.array_equal(found.upper, distinct) and np.array_equal(found.first, rank)


def test_ends_are_compared_exactly():
    near = np.nextafter(1.0, 2.0)
    assert len(turnbull_intervals([0, 1], [1, INF]).upper) == 2
    assert turnbull_intervals([0, 1], [near, INF]).upper.tolist() == [near]


@pytest.mark.parametrize("seed", range(20))
def test_emicm_meets_the_optimality_condition(seed):
    left, right, _, weights = tied(seed)
    *_, first, last = turnbull_intervals(left, right)
    batch = torch.tensor(np.stack([weights, weights * (np.arange(25) % 3 > 0)]))
    for w, masses in zip(batch, emicm(first, last, batch), strict=True):
        index = torch.arange(len(masses))
        inside = ((first[:, None] <= index) & (index <= last[:, None])).double()[w > 0]
        derivative = (w[w > 0] / (inside @ masses)) @ inside / w.sum()
        assert masses.min() >= 0 and masses.sum() == approx(1)
        assert derivative.max() <= 1 + 1e-9


@pytest.mark.parametrize("seed", range(4))
def test_emicm_gradient(seed):
    df = torchic.simulate.visits(30, exact=0.1 * seed, seed=seed)
    *_, first, last = turnbull_intervals(df["left"], df["right"])
    weights = torch.tensor(np.random.default_rng(seed).uniform(0.5, 2, (2, 30)), requires_grad=True)
    assert torch.autograd.gradcheck(lambda w: emicm(first, last, w), weights)


@pytest.mark.parametrize(
    "arguments",
    [
        ([1], [0]),
        ([-1], [0]),
        ([0.5], [1]),
        ([0, 0], [1]),
        ([], []),
        ([0], [0], [-1]),
        ([0], [0], [0]),
        ([0], [10**12]),
    ],
)
def test_emicm_refuses(arguments):
    with pytest.raises(torchic.DataError):
        emicm(*arguments)
