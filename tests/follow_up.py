"""Episodes for tests, and a slow, plain version of their likelihood to compare with."""

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

import torchic

EPISODES = {"id_col": "id", "start_col": "start", "stop_col": "stop"}
both_links = pytest.mark.parametrize("link", ["ph", "po"])


def cohort(n=120, seed=0, **options):
    """Late entry, exact times, and a covariate that changes."""
    options = {"late": 0.4, "exact": 0.2, "n_visits": 4, "gap": 0.9} | options
    return torchic.simulate.cohort(n, seed=seed, **options)


def fit_episodes(df, link="ph", closed="right", **options):
    fitter = torchic.SemiParametricFitter(link, closed)
    return fitter.fit_interval_censoring(df, "left", "right", **EPISODES, **options)


def first_episodes(df):
    return df.sort_values(["id", "start"]).groupby("id").head(1).set_index("id")


def episode_tensors(df, columns=("x1", "x2")):
    """left and right by subject, x by episode, and the episodes."""
    first = first_episodes(df)
    left, right = (torch.tensor(first[name].to_numpy()) for name in ("left", "right"))
    subject = torch.tensor(first.index.get_indexer(df["id"]))
    start, stop = (torch.tensor(df[name].to_numpy()) for name in ("start", "stop"))
    x = torch.tensor(df[list(columns)].to_numpy(float))
    return left, right, x, torchic.Episodes(subject, start, stop)


class Dense:
    """Every subject's covariates at every positive bound and entry, each of which has a jump."""

    def __init__(self, df, link, columns=("x1", "x2"), times=None):
        first = first_episodes(df)
        entry, left, right = (
            first[name].to_numpy()[:, None] for name in ("start", "left", "right")
        )
        if times is None:
            times = np.unique(np.r_[entry, left, right])
            times = times[(times > 0) & (times < np.inf)]
        self.times, self.link, self.p = times, link, len(columns)
        values = df[list(columns)].to_numpy(float)
        self.mean = first[list(columns)].to_numpy(float).mean(0)
        x = np.repeat(first[list(columns)].to_numpy(float)[:, None], len(times), 1)
        order = np.argsort(df["start"].to_numpy())
        for k, i in zip(order, first.index.get_indexer(df["id"])[order], strict=True):
            x[i, times > df["start"].iloc[k]] = values[k]
        self.x = torch.tensor(x - self.mean)
        survived = np.where(left == right, times < left, times <= left)
        self.until = [torch.tensor(mask) for mask in (times <= entry, survived, times <= right)]
        # Past the last time that anyone is known to survive, the jump is infinite.
        certain = right[:, 0] > times[(survived & (times > entry)).any(0)].max()
        self.has_event = torch.tensor(~certain)

    def values(self, coef, jumps, slope=None):
        """Each subject's log-likelihood. The coefficients are ``coef`` + ``slope`` [times, p]."""
        eta = (self.x * (coef if slope is None else coef + slope)).sum(2)
        exposure = (eta if self.link == "ph" else -eta).exp() * jumps
        entry, left, right = (
            (-u).exp() if self.link == "ph" else 1 / (1 + u)
            for u in ((exposure * mask).sum(1) for mask in self.until)
        )
        return ((left - right * self.has_event + 1e-300) / entry).log()

    def maximum(self):
        """The log-likelihood and the coefficients."""

        def loss(point):
            point = torch.tensor(point, requires_grad=True)
            total = -self.values(point[: self.p], point[self.p :] / 10).sum()
            total.backward()
            return total.item(), point.grad.numpy()

        m = len(self.times)
        start = np.r_[np.zeros(self.p), np.full(m, 10 / m)]
        bounds = [(None, None)] * self.p + [(1e-12, None)] * m
        options = {"ftol": 1e-15, "gtol": 1e-8, "maxiter": 3000, "maxcor": 30}
        found = minimize(loss, start, jac=True, bounds=bounds, method="L-BFGS-B", options=options)
        return -found.fun, found.x[: self.p]

    @classmethod
    def at(cls, fitter, df):
        """On the fit's own finite jumps; and the point [coefficients, jumps] of the fit."""
        link = fitter.link
        survival = fitter.predict_survival_function(
            first_episodes(df)[["x1", "x2"]].mean().to_frame().T
        )
        survival = survival.iloc[:, 0][lambda s: s > 0]
        cumulative = -np.log(survival) if link == "ph" else 1 / survival - 1
        jumps = cumulative.diff()[lambda s: s > 0]
        everywhere = cls(df, link)
        dense = cls(df, link, times=jumps.index.to_numpy())
        dense.has_event = everywhere.has_event
        return dense, torch.tensor(np.r_[fitter.params_, jumps])
