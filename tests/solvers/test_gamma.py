"""The gamma families' derivatives by the chain rule, against autograd's."""

from dataclasses import fields

import pytest
import torch
from support import LINKS, mixed, tensors

from torchic.inputs import Inputs
from torchic.models import Parametric
from torchic.solvers.gamma.objective import GammaObjective
from torchic.solvers.parametric.objective import ParametricObjective

# (mu, log sigma, q): on either side of q = 0, with tails by the series and by the integral.
BASELINES = [
    [0.5, 0.0, 1.0],
    [0.2, -0.7, 0.0],
    [0.4, -1.2, 1e-3],
    [1.0, 0.3, -0.4],
    [0.0, 0.9, -2.5],
    [0.7, 0.5, 4.0],
    [9.0, -0.5, 0.3],
]


def both_expansions(dist, link, baselines, offset=0.0):
    left, right, x = tensors(mixed(24, seed=1))
    right[3] = left[3] = 1.3
    left[4], right[4] = 0.9, 0.9 + 1e-8
    entry = left / 2 * (torch.arange(24) % 3 == 0)
    strata = torch.arange(24) % 2
    model = Parametric(2, dist, link, n_strata=2)
    given = Inputs(left, right, x, offset=x[:, 0] ** 2 + offset, entry=entry, strata=strata)
    problem = model.problem(model.checked_rows(given))

    first = x.new_tensor(baselines)[:, : problem.k]
    second = first * x.new_tensor([0.9, 1.0, 1.0])[: problem.k]
    point = torch.cat([first, second, x.new_tensor([0.3, -0.2]).expand(len(first), 2)], 1)
    weights = (torch.arange(24) + torch.arange(len(point))[:, None]).double() % 4
    jets = problem.objective(problem.z_rows, weights, centre=0.1 * point[:, -2:])
    assert isinstance(jets, GammaObjective)
    plain = ParametricObjective(*(getattr(jets, f.name) for f in fields(ParametricObjective)))
    return jets.expand(point), plain.expand(point)


def by_order(expansion):
    information = torch.cat([block.flatten(1) for block in expansion.information], 1)
    return expansion.value[:, None], expansion.gradient, information


def assert_equal(found, expected):
    """Relative to each fit's largest derivative of that order, as some vanish by cancellation."""
    for ours, theirs in zip(by_order(found), by_order(expected), strict=True):
        assert ((ours - theirs).abs().amax(1) < 1e-11 * theirs.abs().amax(1)).all()


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("dist", ["gamma", "generalized_gamma"])
def test_the_expansion_is_that_of_autograd(dist, link):
    assert_equal(*both_expansions(dist, link, BASELINES))


def test_a_baseline_hazard_that_overflows():
    """Its log is about 900, which the offset takes back."""
    assert_equal(*both_expansions("generalized_gamma", "ph", [[-900, 0.0, 1.0]], -900))
