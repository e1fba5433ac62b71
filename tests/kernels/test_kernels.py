"""The raw operators: no argument may crash them, and no setting may change their answers."""

import itertools

import numpy as np
import pytest
import torch
from support import DISTS, LINKS, mixed, tensors

import torchic
from torchic.models import NPMLE, PairwiseCox, Parametric, SemiParametric

kernels = torch.ops.torchic


def valid_calls(n=12):
    left, right, x = tensors(mixed(n))
    strata, ones, centre = (
        torch.arange(n) % 2,
        torch.ones(2, n).double(),
        torch.zeros(2, 2).double(),
    )
    lower, _, first, last, bounds = kernels.turnbull(left, right, strata, 2, False, True)
    m, offset, rank = len(lower), x[:, 0].contiguous(), torch.arange(n)
    table = torch.stack([left, right, *ones, ones[0]])[:, right.argsort()].contiguous()
    start = torch.linspace(-1, 1, m).double(), torch.zeros(2).double()
    return {
        "turnbull": [left, right, strata, 2, False, True],
        "pava": [x.T.contiguous(), ones],
        "step_terms": [first, last, bounds, start[0], offset, 1],
        "matmul": [ones, x],
        "fit_steps": [first, last, bounds, m, x, centre, offset, ones, 1, *start, True],
        "fit_parametric": [
            left,
            right,
            left / 2,
            strata,
            2,
            x,
            centre,
            offset,
            ones,
            5,
            1,
            1e-5,
            torch.zeros(2, 8).double(),
            True,
        ],
        "gamma_terms": [offset, x[:, 1].contiguous()],
        "pair_sums": [table, ones, 2, True, False, 0, n],
        "dominance_sums": [rank, ones[0], rank, rank],
    }


def spoiled(value):
    if isinstance(value, bool):
        return [not value]
    if not isinstance(value, torch.Tensor):
        return [type(value)(v) for v in (-1, 0, 1, 2, 3, 7, 2**40)]
    fills = (
        [np.nan, np.inf, -np.inf, 1e308, -1.0, 0.0]
        if value.is_floating_point()
        else [-1, 0, 5, 2**40]
    )
    versions = [
        value[:0],
        value[:-1],
        value[None],
        value.flatten()[0],
        value.float(),
        value.flip(-1),
    ]
    for fill, step in itertools.product(fills, (1, 3)):
        versions.append(value.clone())
        versions[-1].view(-1)[::step] = fill
    return versions


@pytest.mark.parametrize("name", valid_calls())
def test_spoiled_arguments_give_a_result_or_an_error(name):
    arguments, refused = valid_calls()[name], 0
    getattr(kernels, name)(*arguments)
    for k, value in enumerate(arguments):
        for version in spoiled(value):
            try:
                getattr(kernels, name)(*arguments[:k], version, *arguments[k + 1 :])
            except RuntimeError as error:
                assert "torchic: " in str(error)
                refused += 1
    assert refused >= len(arguments)


def test_no_rows():
    empty, index, x = torch.zeros(0).double(), torch.zeros(0).long(), torch.zeros(0, 1).double()
    centre, bounds = torch.zeros(1, 1).double(), torch.zeros(2).long()
    assert len(kernels.turnbull(empty, empty, None, 1, False, True)[0]) == 0
    assert (
        kernels.fit_steps(index, index, bounds, 0, x, centre, None, None, 1, None, None, True)[4][
            0, 0
        ]
        == 0
    )
    start = torch.zeros(1, 3).double()
    assert (
        kernels.fit_parametric(
            empty, empty, None, None, 1, x, centre, None, None, 1, 1, 0.0, start, True
        )[5][0, 0]
        == 0
    )
    assert len(kernels.pair_sums(torch.zeros(5, 0).double(), x.T, 0, True, False, 0, 0)) == 0
    assert len(kernels.dominance_sums(index, empty, index, index)) == 0


@pytest.mark.parametrize("name", valid_calls())
def test_opcheck(name):
    arguments = valid_calls(40)[name]
    if name == "fit_parametric":
        arguments[-1] = False
    results = torch.library.opcheck(getattr(kernels, name).default, tuple(arguments))
    assert set(results.values()) == {"SUCCESS"}


def answers(model, df):
    left, right, x = tensors(df)
    model.fit(left, right, x if model.n_features else None, weights=1 + left.sin().abs())
    parts = [*(p.detach().flatten() for p in model.parameters()), model.covariance.flatten()]
    return torch.cat([*parts, torch.tensor([model.log_likelihood], dtype=torch.float64)])


MODELS = [NPMLE(), SemiParametric(2), SemiParametric(2, "po"), PairwiseCox(2), PairwiseCox(2, True)]
MODELS += [Parametric(2, dist, link) for dist in DISTS for link in LINKS]


@pytest.mark.parametrize("model", MODELS, ids=lambda model: str(model.options().values()))
def test_vector_and_scalar_paths_agree(model):
    if not kernels.allow_vectors(True):
        pytest.skip("this processor has no AVX2")
    df = mixed(301)
    vector = answers(model, df)
    try:
        assert not kernels.allow_vectors(False)
        assert torch.allclose(answers(model, df), vector, rtol=1e-9, atol=1e-10)
    finally:
        kernels.allow_vectors(True)


@pytest.mark.parametrize(
    ("model", "n"),
    [
        (NPMLE(), 70_000),
        (SemiParametric(2), 70_000),
        (Parametric(2, "lognormal"), 70_000),
        (PairwiseCox(2), 2500),
    ],
)
def test_thread_count_changes_no_bit(model, n, at_each_thread_count):
    df = torchic.simulate.visits(n, exact=0.2, seed=0)
    first, *others = at_each_thread_count(lambda: answers(model, df))
    assert all(torch.equal(first, other) for other in others)
