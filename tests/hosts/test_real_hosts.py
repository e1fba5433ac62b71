"""Lightning, process pools, scikit-learn, lifelines, torch.export and torch.func, unmocked."""

import multiprocessing
import runpy

import joblib
import numpy as np
import pytest
import torch
from lifelines import CoxPHFitter
from lifelines.datasets import load_rossi
from lifelines.utils import k_fold_cross_validation
from pytest import approx
from sklearn.base import clone
from support import REGRESSIONS, ROOT, every_regression, fit, mixed, tensors
from torch import nn
from torch.utils.checkpoint import checkpoint

import torchic
from torchic import ProfileLoss, ops
from torchic.models import Parametric, SemiParametric

LEFT, RIGHT, X = tensors(mixed(30))
*_, FIRST, LAST = ops.turnbull_intervals(LEFT, RIGHT)


@pytest.mark.filterwarnings("ignore:::pytorch_lightning")
def test_lightning_resumes_where_an_unbroken_run_would_be(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = runpy.run_path(str(ROOT / "examples" / "lightning_module.py"))
    torch.manual_seed(0)
    unbroken = example["SurvivalNetwork"](n_features=2)
    example["trainer"](epochs=4).fit(unbroken, example["training"], example["validation"])
    torch.testing.assert_close(example["network"].state_dict(), unbroken.state_dict())

    x, left, right = example["validation"].dataset.tensors
    truth = torchic.metrics.concordance_index(left, right, x[:, 1] - x[:, 0])
    assert example["results"]["concordance"] == approx(truth, abs=0.01)
    assert 0 < example["results"]["gain_of_steps"] < 0.1


def fit_sample(kind, seed):
    return fit(kind(), mixed(60, seed), formula="x1 + C(x2)")


def in_multiprocessing(jobs):
    with multiprocessing.get_context("fork").Pool(2) as pool:
        return pool.starmap_async(fit_sample, jobs).get(timeout=60)


def in_joblib(jobs, backend="loky"):
    return joblib.Parallel(2, backend)(joblib.delayed(fit_sample)(*job) for job in jobs)


@pytest.mark.parametrize(
    "pool", [in_multiprocessing, in_joblib, lambda jobs: in_joblib(jobs, "threading")]
)
def test_pools_return_fitters(pool):
    jobs, df = [(kind, seed) for kind in REGRESSIONS.values() for seed in (0, 1)], mixed(5)
    for job, returned in zip(jobs, pool(jobs), strict=True):
        local = fit_sample(*job)
        assert returned.summary.equals(local.summary)
        assert returned.predict_median(df).equals(local.predict_median(df))


@every_regression
def test_a_clone_is_unfitted_and_fits_alike(kind):
    original = fit(kind(alpha=0.2), mixed(60))
    twin = clone(original)
    assert not hasattr(twin, "params_")
    assert fit(twin, mixed(60)).confidence_intervals_.equals(original.confidence_intervals_)


def test_lifelines_cross_validates_ours_beside_its_own():
    fitters = [torchic.SemiParametricFitter(), CoxPHFitter()]
    df = load_rossi()[["week", "arrest", "age", "prio"]]
    state = np.random.get_state()  # lifelines seeds the global generator
    ours, theirs = k_fold_cross_validation(
        fitters, df, "week", "arrest", k=3, scoring_method="concordance_index", seed=0
    )
    np.random.set_state(state)
    assert ours == approx(theirs, abs=0.005)  # ties are handled differently


HEADS = {
    "weibull": lambda: Parametric(0, "weibull", "aft"),
    "gamma": lambda: Parametric(0, "gamma", "po"),
    "steps": lambda: SemiParametric().fit(LEFT, RIGHT),
}


class Network(nn.Module):
    def __init__(self, head):
        super().__init__()
        self.layer, self.head = nn.Linear(2, 3, dtype=torch.float64), head
        self.register_buffer("times", torch.tensor([0.5, 1.0, 2.0]))

    def forward(self, x, left, right):
        output = self.layer(x)
        score = output[:, :1]
        own = torchic.distributions.Weibull.from_unconstrained(output[:, 1:])
        return (
            self.head.log_survival(self.times, offset=score),
            self.head(left, right, offset=score),
            own.icdf(0.5),
            ProfileLoss()(score, left, right),
        )


@pytest.mark.parametrize("head", ["weibull", "steps"])
def test_export_with_a_dynamic_batch(head):
    network, rows = Network(HEADS[head]()), {0: torch.export.Dim("rows")}
    example = tuple(part[:7].clone() for part in (X, LEFT, RIGHT))
    exported = torch.export.export(network, example, dynamic_shapes=[rows] * 3).module()
    for n in (1, 3, 30):
        batch = X[:n], LEFT[:n], RIGHT[:n]
        torch.testing.assert_close(exported(*batch), network(*batch))
    slopes = [by_autograd(lambda x, f=f: f(x, LEFT, RIGHT)[-1], X) for f in (exported, network)]
    torch.testing.assert_close(*slopes)


def test_export_of_a_gamma_curve():
    class Curve(nn.Module):
        def forward(self, scale):
            return torchic.distributions.Gamma(2.0, scale).log_survival(1.0)

    rows = [{0: torch.export.Dim("rows")}]
    exported = torch.export.export(Curve(), (X[:7, 0].exp(),), dynamic_shapes=rows).module()
    rate = X[:, 0].exp()
    torch.testing.assert_close(exported(1 / rate), torch.log1p(rate) - rate)


LOSSES = {
    "profile": lambda s: ProfileLoss()(s, LEFT, RIGHT, weights=s.exp(), strata=X[:, 1]),
    "pairwise": lambda s: ops.pairwise_loss(s, LEFT, RIGHT, x=X, gamma=[1.0, 0.1, 0.2]),
    "pava": lambda s: ops.pava(s, s.exp()).square().sum(),
    "emicm": lambda s: ops.emicm(FIRST, LAST, s.exp()).square().sum(),
    "head": lambda s: Parametric(0, "lognormal")(LEFT, RIGHT, offset=s).sum(),
    "quantile": lambda s: torchic.distributions.LogNormal(s, 0.5).icdf(0.3).sum(),
    "mean": lambda s: torchic.distributions.Weibull(s.exp(), 2.0).mean.sum(),
}


def by_autograd(loss, score):
    score = score.clone().requires_grad_()
    return torch.autograd.grad(loss(score), score)[0]


@pytest.mark.parametrize("loss", LOSSES.values(), ids=LOSSES)
def test_function_transforms_and_checkpoints_agree_with_autograd(loss):
    scores = torch.stack([X[:, 0], X[:, 0].flip(0)])
    expected = torch.stack([by_autograd(loss, score) for score in scores])
    torch.testing.assert_close(torch.func.grad(loss)(scores[0]), expected[0])
    torch.testing.assert_close(torch.func.jacrev(loss)(scores[0]), expected[0])
    torch.testing.assert_close(torch.vmap(torch.func.grad(loss))(scores), expected)
    torch.testing.assert_close(by_autograd(lambda s: torch.vmap(loss)(s).sum(), scores), expected)
    recomputed = by_autograd(lambda s: checkpoint(loss, s, use_reentrant=False), scores[0])
    torch.testing.assert_close(recomputed, expected[0])


@pytest.mark.parametrize("head", HEADS.values(), ids=HEADS)
def test_vmap_of_a_head(head):
    head = head()
    by_row = torch.vmap(lambda *row: head(*row[:2], offset=row[2]))
    torch.testing.assert_close(
        by_row(LEFT, RIGHT, X[:, 0])[:, 0], head(LEFT, RIGHT, offset=X[:, 0])
    )
    for method in (head.log_survival, head.quantile):
        mapped = torch.vmap(lambda score, method=method: method([0.3, 0.6], offset=score))(X.T)
        torch.testing.assert_close(mapped[1], method([0.3, 0.6], offset=X[:, 1]))

    def with_parameters(parameters):
        return torch.func.functional_call(head, parameters, (LEFT, RIGHT))

    ensemble = {name: torch.stack([p, p + 0.1]) for name, p in head.named_parameters()}
    second = {name: p[1] for name, p in ensemble.items()}
    torch.testing.assert_close(torch.vmap(with_parameters)(ensemble)[1], with_parameters(second))


def test_transforms_keep_the_errors():
    with pytest.raises(torchic.DataError, match="'left' is above 'right' in rows"):
        torch.func.grad(lambda s: Parametric()(LEFT + 9, RIGHT, offset=s).sum())(X[:, 0])
    with pytest.raises(NotImplementedError, match="second derivative"):
        torch.func.jacrev(torch.func.grad(LOSSES["profile"]))(X[:, 0])
