"""Data sets, and slow, plain versions of the estimators to compare with."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from lifelines.datasets import load_diabetes, load_mice
from scipy.optimize import minimize

import torchic

ROOT = Path(__file__).parents[1]
INF = np.inf
DISTS = ["exponential", "weibull", "gamma", "lognormal", "loglogistic", "generalized_gamma"]
LINKS = ["ph", "po", "aft"]
CLOSED = ["right", "left", "both", "neither"]
REGRESSIONS = {
    "semiparametric": torchic.SemiParametricFitter,
    "parametric": torchic.ParametricFitter,
    "stratified_weibull": torchic.StratifiedWeibullFitter,
    "pairwise": torchic.PairwiseCoxFitter,
}
every_regression = pytest.mark.parametrize("kind", REGRESSIONS.values(), ids=REGRESSIONS)


def external(name):
    path = Path(os.environ.get("TORCHIC_TEST_DATA", "/nonexistent")) / f"{name}.csv"
    if not path.exists():
        pytest.skip(f"set TORCHIC_TEST_DATA to a folder that holds {name}.csv")
    return pd.read_csv(path)


def dataset(name):
    """With the columns left, right and x."""
    if name == "diabetes":
        df = load_diabetes()
        return df[["left", "right"]].assign(x=1.0 * (df["gender"] == "male"))
    if name == "mice":
        df = load_mice()
        return pd.DataFrame({"left": df["l"], "right": df["u"], "x": 1.0 * (df["grp"] == "ge")})
    df = external(name)
    return df[["left", "right"]].assign(x=1.0 * (df["treatment"] == "RadChem"))


def fit(fitter, df, **options):
    return fitter.fit_interval_censoring(df, "left", "right", **options)


def tensors(df):
    values = torch.tensor(df.to_numpy(float))
    return values[:, 0].contiguous(), values[:, 1].contiguous(), values[:, 2:].contiguous()


def mixed(n=200, seed=0, **options):
    """Every kind of row."""
    return torchic.simulate.visits(n, exact=0.2, seed=seed, **options)


def tied(seed, n=25):
    """Small whole-number intervals with exact times, a covariate and weights."""
    rng = np.random.default_rng(seed)
    left = rng.integers(0, 6, n).astype(float)
    right = left + rng.choice([0, 1, 2, 3, INF], n)
    left, right = (np.where(right == 0, 1, end) for end in (left, right))
    return left, right, rng.normal(size=(n, 1)), rng.choice([0.5, 1, 2, 3], n)


def covers(left, right, closed):
    """[n, points]: whether each row holds each half-integer, which stands for all other times."""
    points = np.arange(0, 11, 0.5)
    left, right = left[:, None], right[:, None]
    after = points >= left if closed in ("left", "both") else points > left
    before = points <= right if closed in ("right", "both") else points < right
    return np.where(left == right, points == left, after & before)


def dense_maximum(left, right, x, weights, link, closed):
    """The semi-parametric log-likelihood and coefficients, with a free jump at every point."""
    inside = covers(left, right, closed)
    first, last = inside.argmax(1), inside.shape[1] - inside[:, ::-1].argmax(1)
    m, p = inside.shape[1], x.shape[1]
    x, weights = torch.tensor(x), torch.tensor(weights)

    def objective(values):
        values = torch.tensor(values, requires_grad=True)
        total = torch.cat([torch.zeros(1), values[p:].cumsum(0)])
        risk = (x @ values[:p]).exp()[:, None]
        survival = (-total * risk).exp() if link == "ph" else 1 / (1 + total / risk)
        # Beyond the last finite lower end, nothing keeps any mass back.
        survival = torch.cat([survival, 0 * risk], 1).where(torch.arange(m + 1) <= first.max(), 0)
        rows = np.arange(len(left))
        loss = -weights @ (survival[rows, first] - survival[rows, last] + 1e-300).log()
        loss.backward()
        return loss.item(), values.grad.numpy()

    start, bounds = (
        np.r_[np.zeros(p), np.full(m - 1, 0.1)],
        [(None, None)] * p + [(1e-12, None)] * (m - 1),
    )
    options = {"ftol": 1e-15, "gtol": 1e-9, "maxiter": 5000, "maxcor": 40}
    found = minimize(objective, start, jac=True, bounds=bounds, method="L-BFGS-B", options=options)
    return -found.fun, found.x[:p]
