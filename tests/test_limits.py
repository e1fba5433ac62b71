"""Past a limit, the refusal comes before anything large is allocated."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from support import fit, mixed

import torchic
from torchic import DataError, Episodes, intervals, limits, models, simulate
from torchic.distributions import PiecewiseExponential, Spline, knots
from torchic.solvers.flexible import likelihood


@pytest.fixture
def little_memory():
    """Two gigabytes more than the process has now, where the system can say so."""
    if sys.platform != "linux":
        yield
        return
    import resource

    before = resource.getrlimit(resource.RLIMIT_AS)
    in_use = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (in_use + 2**31, before[1]))
    yield
    resource.setrlimit(resource.RLIMIT_AS, before)


def zeros(*shape):
    """That take no memory."""
    return torch.zeros(()).expand(*shape)


def survivors(n, n_columns=0):
    columns = {f"x{j}": 0.0 for j in range(n_columns)}
    return pd.DataFrame({"left": np.ones(n), "right": np.inf, **columns})


def split(df, n_cuts):
    return intervals.split(df, "left", "right", np.arange(1, n_cuts + 1) / (n_cuts + 1))


def one_path(n):
    return Episodes(torch.zeros(n, dtype=torch.int64), torch.arange(n), torch.arange(n) + 1)


def with_frailty(size, **options):
    df = mixed(size + 10).assign(ward=(np.arange(size + 10) - size + 1).clip(min=0))
    return fit(torchic.ParametricFitter(frailty="gamma", **options), df, cluster_col="ward")


def with_causes(cause):
    df = pd.DataFrame({"left": 1.0, "right": 2.0, "cause": cause})
    return fit(torchic.CompetingRisksFitter(), df, cause_col="cause")


def incidence(cause):
    ends = np.ones(len(cause))
    return torchic.CumulativeIncidenceFitter().fit_interval_censoring(ends, ends + 1, cause)


def visits(n):
    table = {"id": np.zeros(n), "day": np.arange(n), "found": np.zeros(n)}
    return intervals.episodes_from_visits(table, "id", "day", "found")


MANY = limits.SUBJECT_EPISODES + 1
REFUSALS = [
    ("episodes are", lambda: split(survivors(20_000), 10_000)),
    ("episodes times columns", lambda: split(survivors(1000, 60), 10_000)),
    ("times to cut at", lambda: split(survivors(2), MANY)),
    ("episodes of one subject", lambda: visits(MANY + 1)),
    ("episodes of one subject", lambda: models.Parametric().fit([1], [2], episodes=one_path(MANY))),
    (
        "episodes are",
        lambda: models.Parametric().fit([1], [2], episodes=Episodes(*zeros(3, 10**9))),
    ),
    (
        "subjects are",
        lambda: models.Parametric().log_survival([1], episodes=Episodes([10**11], [0], [1])),
    ),
    (
        "episodes times the times",
        lambda: models.Parametric(1).log_survival(
            torch.ones(10**5), zeros(10_000, 1), episodes=one_path(10_000)
        ),
    ),
    ("knots", lambda: torchic.ParametricFitter("spline", knots=10**12)),
    ("knots", lambda: models.Parametric(dist="spline", knots=range(1, 10**12))),
    ("knots", lambda: torchic.IllnessDeathFitter("spline", knots={"illness": 10**12})),
    ("knots", lambda: Spline(range(1, 10**5), zeros(10**5 - 1))),
    ("knots", lambda: PiecewiseExponential(range(1, 10**12), [1.0])),
    ("rows of one cluster", lambda: with_frailty(limits.CLUSTER_ROWS + 1)),
    (
        "cells of one cluster",
        lambda: with_frailty(5000, dist="piecewise_exponential", knots=range(1, 51)),
    ),
    ("causes are", lambda: with_causes(np.linspace(0, 1, 10**5))),
    ("causes are", lambda: with_causes(np.arange(limits.CAUSES + 1))),
    ("causes are", lambda: incidence(np.linspace(0, 1, 10**5))),
    ("causes are", lambda: models.CumulativeIncidence(10**30)),
    (
        "rows times causes",
        lambda: models.CumulativeIncidence(50).fit(*zeros(2, 10**6) + 1, cause=zeros(10**6)),
    ),
    (
        "design columns",
        lambda: models.CompetingRisks(400, 20).fit(
            *zeros(2, 10**5) + 1, zeros(10**5, 400), cause=zeros(10**5)
        ),
    ),
    ("causes of a regression", lambda: models.CompetingRisks(causes=21)),
    ("baseline parameters", lambda: models.CompetingRisks(causes=20, dist="spline", knots=20)),
    ("causes times the times", lambda: incidence([0, 1]).predict_interval(np.arange(10**5))),
    (
        "hazards along one curve",
        lambda: models.CompetingRisks(causes=20).cumulative_incidence(0, torch.arange(300_000)),
    ),
]


@pytest.mark.parametrize(("what", "call"), REFUSALS, ids=[what for what, _ in REFUSALS])
def test_a_refusal_takes_little_memory(what, call, little_memory):
    with pytest.raises(DataError, match=f"{what}.* more than the limit"):
        call()


def test_the_most_knots_can_be_given_back_as_times():
    placed = models.Parametric(dist="spline", knots=limits.INNER_SPLINE_KNOTS).form.family.knots
    assert models.Parametric(dist="spline", knots=placed).form.family.knots == placed


@pytest.mark.parametrize("shape", [(), (5, 1), (5, 7)])
@pytest.mark.parametrize("family", [Spline, PiecewiseExponential])
def test_points_in_parts_give_the_same_values(family, shape, monkeypatch):
    values = torch.linspace(-1, 1, 3 * torch.Size(shape).numel()).double().view(*shape, 3)
    found = family.from_unconstrained(values, [1.0, 2.0, 3.0] if family is Spline else [1.0, 2.0])
    shares = torch.linspace(0.1, 0.9, 7).double()

    def evaluated():
        return [found.log_survival(4 * shares), found.log_prob(4 * shares), found.icdf(shares)]

    whole = evaluated()
    monkeypatch.setattr(knots, "CELLS_AT_ONCE", 12)
    torch.testing.assert_close(evaluated(), whole, rtol=1e-12, atol=0)


def test_episodes_in_parts_give_the_same_fit(monkeypatch):
    df = simulate.cohort(30, late=0.5, exact=0.3, seed=0)
    columns = {"id_col": "id", "start_col": "start", "stop_col": "stop"}
    whole = fit(torchic.ParametricFitter(), df, **columns)
    monkeypatch.setattr(likelihood, "EPISODES_AT_ONCE", 40)
    in_parts = fit(torchic.ParametricFitter(), df, **columns)
    assert np.allclose(in_parts.params_, whole.params_, rtol=1e-10, atol=0)
