import numpy as np
import pytest
import torch
from pytest import approx
from scipy.optimize import root
from scipy.special import expit
from support import INF, fit, mixed, tensors

import torchic
from torchic.models import PairwiseCox, SemiParametric


def explicit_pairs(df, start):
    """Heller's equations (7) and (8) over listed pairs. ``start`` is (beta, [log beta2,] gamma)."""
    left, right, x = df["left"].to_numpy(), df["right"].to_numpy(), df.iloc[:, 2:].to_numpy()
    x, p = x - x.mean(0), x.shape[1]
    candidate = (left[:, None] >= left) & (right[:, None] > right)
    i, j = np.nonzero(candidate & ~((right[:, None] == INF) & (left[:, None] <= left)))
    ordered, z = left[i] > right[j], np.c_[np.ones(len(i)), x[j] - x[i]]

    def expectations(theta):
        risk = np.exp(x @ theta[:p])
        seen = 1 - np.exp(-np.exp(theta[p]) * (risk[i] + risk[j])) if len(theta) > p else 1
        return np.stack([risk[j], risk[i]]) / (risk[i] + risk[j]) * seen

    def terms(values):
        theta, pi = values[: -p - 1], expit(z @ values[-p - 1 :])
        slopes = [expectations(theta + step).imag / 1e-30 for step in 1e-30j * np.eye(len(theta))]
        main = (np.array(slopes) * ([[1], [0]] - expectations(theta))).sum(1) * ordered / pi
        return np.r_[main, z.T * (1 - pi) * (ordered - pi)].T

    best = root(lambda values: terms(values).sum(0), start, tol=1e-13).x
    jacobian = np.array(
        [(terms(best + h) - terms(best - h)).sum(0) / 2e-6 for h in 1e-6 * np.eye(len(best))]
    ).T
    by_row = np.zeros((len(df), len(best)))
    for side in (i, j):
        np.add.at(by_row, side, terms(best))
    influence = by_row @ np.linalg.inv(jacobian).T
    return best, (influence.T @ influence)[:p, :p], ordered.sum()


@pytest.mark.parametrize("coef", [(0.5,), (0.5, -0.5), (0.5, -0.5, 0.3)])
@pytest.mark.parametrize(
    "design", [mixed, lambda n, **kw: torchic.simulate.visit_grid(n, seed=1, **kw)]
)
def test_equals_explicit_pairs(design, coef):
    df = design(151, coef=coef)
    found = fit(torchic.PairwiseCoxFitter(), df)
    best, covariance, ordered = explicit_pairs(df, np.zeros(2 * len(coef) + 1))
    assert [*found.params_, *found.gamma_] == approx(best, abs=1e-8)
    assert np.allclose(found.variance_matrix_, covariance, rtol=1e-6)
    assert found.ordered_share_ == approx(ordered / (151 * 75)) and found.beta2_ == INF


def test_finite_follow_up():
    finite = 0
    for seed in range(8):
        df = torchic.simulate.heller(shape=1.386, n_scans=25, seed=seed)
        found, limit = (
            fit(torchic.PairwiseCoxFitter(True), df),
            fit(torchic.PairwiseCoxFitter(), df),
        )
        if found.beta2_ == INF:
            assert found.params_.equals(limit.params_)
            continue
        ours = np.r_[found.params_, np.log(found.beta2_), found.gamma_]
        best, covariance, _ = explicit_pairs(df, ours + 0.002)
        assert ours == approx(best, abs=1e-6)
        assert np.allclose(found.variance_matrix_, covariance, rtol=1e-4)
        finite += 1
    assert 0 < finite < 8


def test_the_baseline_is_the_best_at_those_coefficients():
    left, right, x = tensors(mixed())
    model = PairwiseCox(2).fit(left, right, x)
    eta = ((x - x.mean(0)) @ model.coef).detach()
    assert torch.allclose(
        model(left, right, x),
        SemiParametric().fit(left, right, offset=eta)(left, right, offset=eta),
    )
    assert model(left, right, x).sum().item() == approx(model.log_likelihood)


def test_exact_times_are_all_ordered():
    found = fit(torchic.PairwiseCoxFitter(), torchic.simulate.visits(400, exact=1, seed=0))
    assert found.gamma_.tolist() == [INF, 0, 0] and found.ordered_share_ == 1
    assert ((found.params_ - [0.5, -0.5]).abs() < 3 * found.standard_errors_).all()


def test_no_ordered_pair():
    with pytest.raises(torchic.DataError, match="no ordered pair"):
        PairwiseCox(1).fit([0, 1, 1], [1, 2, INF], [0, 1, 2])


def test_the_loss_is_stationary_at_the_estimate():
    left, right, x = tensors(mixed(60))
    model = PairwiseCox(2).fit(left, right, x)
    torchic.ops.pairwise_loss(x @ model.coef, left, right, x=x, gamma=model.gamma).backward()
    assert model.coef.grad.abs().max() < 1e-9
    score = x[:, 0].clone().requires_grad_()
    plain = torch.sigmoid(score[:, None] - score).square()[left[:, None] > right].mean()
    assert torchic.ops.pairwise_loss(score, left, right).item() == approx(plain.item())
    assert torch.autograd.gradcheck(
        lambda s: torchic.ops.pairwise_loss(s, left, right, weights=1 + x[:, 0]), score
    )
    assert torchic.ops.pairwise_loss(score[:1], left[:1], right[:1]) == 0


def test_progress(capsys):
    fit(torchic.PairwiseCoxFitter(), mixed(), show_progress=True)
    assert "Pair sums" in capsys.readouterr().err
