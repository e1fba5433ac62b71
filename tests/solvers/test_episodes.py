"""The two solvers for entry and episodes, against each other and against single fits."""

import warnings

import numpy as np
import pytest
import torch
from follow_up import both_links, cohort, episode_tensors
from numpy.testing import assert_allclose

from torchic import Episodes, StatisticalWarning
from torchic.kernels.native import kernels
from torchic.models import SemiParametric


def resamples(size, n):
    return torch.tensor(np.random.default_rng(0).poisson(1.0, (size, n)), dtype=torch.float64)


@pytest.mark.parametrize(("link", "late"), [("ph", 1.0), ("po", 0.3)])
def test_the_kernel_and_its_twin_agree(link, late):
    left, right, x, episodes = episode_tensors(cohort(100, seed=3, late=late, link=link))
    given = {"weights": resamples(3, 100), "strata": torch.arange(100) % 2, "episodes": episodes}
    model = SemiParametric(1, link, n_strata=2)
    native, twin = (
        model.fit_batch(left, right, x[:, 0], offset=0.3 * x[:, 1], backend=backend, **given)
        for backend in ("native", "torch")
    )
    assert native.converged.all() and twin.converged.all()
    assert_allclose(twin.log_likelihood, native.log_likelihood, atol=1e-9)
    assert_allclose(twin.coef, native.coef, atol=1e-6)
    assert_allclose(twin.baseline, native.baseline, atol=1e-6)
    assert torch.equal(twin.infinite, native.infinite)


@both_links
def test_a_batch_is_its_single_fits(link):
    """A subject without weight offers no time at which to jump."""
    left, right, x, episodes = episode_tensors(cohort(80))
    weights = resamples(4, 80)
    batch = SemiParametric(2, link).fit_batch(left, right, x, weights=weights, episodes=episodes)
    for b, own in enumerate(weights):
        single = SemiParametric(2, link).fit(left, right, x, weights=own, episodes=episodes)
        assert_allclose(batch.log_likelihood[b], single.log_likelihood)
        assert_allclose(batch.coef[b], single.coef.detach(), atol=1e-7)
        assert_allclose(batch.x_mean[b], single.x_mean, atol=1e-12)
        is_last = batch.upper != batch.upper.roll(-1)
        survival = single.log_survival(batch.upper[is_last])[0].exp().detach()
        assert_allclose(batch.baseline[b, is_last], survival, atol=1e-7)


def test_small_awkward_samples_reach_a_maximum():
    """By the conditions of Karush, Kuhn and Tucker in the jumps that the fit has."""
    for seed in range(24):
        rng = np.random.default_rng(seed)
        options = {"late": rng.choice([0, 0.5, 1]), "exact": rng.choice([0, 0.3, 1])}
        left, right, x, episodes = episode_tensors(cohort(rng.choice([3, 10, 40]), seed, **options))
        offset = rng.choice([0, 1, 4]) * x[:, 1]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", StatisticalWarning)
            model = SemiParametric().fit(left, right, offset=offset, episodes=episodes)
        total = model(left, right, offset=offset, episodes=episodes).sum()
        assert_allclose(total.item(), model.log_likelihood, atol=1e-8)
        total.backward()
        assert model.baseline.jumps.grad.abs().max() < 1e-6


def test_many_short_episodes_and_narrow_intervals_take_few_iterations():
    left, right, x, episodes = episode_tensors(cohort(500, n_visits=60, gap=0.06, exact=0))
    model = SemiParametric(2).fit(left, right, x, episodes=episodes)
    assert model.convergence.iterations < 20


def test_the_thread_count_changes_no_bit(at_each_thread_count):
    left, right, x, episodes = episode_tensors(cohort(17_000, n_visits=2, exact=0.02))

    def run():
        model = SemiParametric(2).fit(left, right, x, episodes=episodes)
        return torch.cat([model.coef, model.baseline.jumps, model.covariance.flatten()])

    first, *others = at_each_thread_count(run)
    assert all(torch.equal(first, other) for other in others)


def test_a_far_outlier_does_not_set_the_scale():
    df = cohort(200)
    never = df[df["right"] == np.inf]["id"].iloc[0]
    left, right, x, episodes = episode_tensors(df)
    is_far = episodes.subject == never
    far = x.index_put((is_far, torch.tensor(0)), torch.tensor(-1e7, dtype=torch.float64))
    ours = SemiParametric(2).fit(left, right, far, episodes=episodes)
    weights = 1 - 1e-12 - (1 - 2e-12) * (torch.arange(200) == never).double()
    without = SemiParametric(2).fit(left, right, x, weights=weights, episodes=episodes)
    assert_allclose(ours.coef.detach(), without.coef.detach(), atol=1e-6)


@pytest.mark.parametrize(
    ("position", "value"),
    [(0, [2]), (1, [3]), (2, [0]), (3, [1]), (4, [-1]), (6, [0, 2]), (6, [1, 3])],
)
def test_the_kernel_checks_its_indices(position, value):
    indices = [[1], [1], [2], [0], [1]]
    upper = torch.tensor([0, 1, np.inf], dtype=torch.float64)
    nothing = torch.zeros(1, 0, dtype=torch.float64)
    arguments = [*map(torch.tensor, indices), upper, torch.tensor([0, 3]), nothing, nothing]
    options = None, None, 1, None, None
    assert kernels.fit_episodes(*arguments, *options)[1].tolist() == [[0, 1, 0]]
    arguments[position] = torch.tensor(value)
    with pytest.raises(RuntimeError, match="torchic"):
        kernels.fit_episodes(*arguments, *options)


def test_episodes_that_do_not_count_need_no_values():
    episodes = Episodes([0, 0, 0, 1, 2], [0, 1, 5, 0, 0], [1, 3, 4, np.nan, 9])
    offset = torch.tensor([0.0, 1.0, np.nan, 0.5, 0.0], dtype=torch.float64)
    left, right = [1, 0, 2], [2, 1, np.inf]
    ours = SemiParametric().fit(left, right, offset=offset, episodes=episodes)
    kept = Episodes([0, 0, 1, 2], [0, 1, 0, 0], [1, 2, 1, 2])
    other = SemiParametric().fit(left, right, offset=offset[[0, 1, 3, 4]], episodes=kept)
    assert ours.log_likelihood == other.log_likelihood
