"""A slice of benchmarks/stress.py, which holds every model against SciPy and a linear program."""

import importlib

import numpy as np
import pytest
from support import ROOT


@pytest.fixture
def stress(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    return importlib.import_module("stress")


@pytest.mark.parametrize(
    ("design", "seed"),
    [("doses over decades", 1), ("heavy ties", 0), ("large counts", 0), ("late entry", 0)],
)
def test_no_faults(design, seed, stress):
    endings, faults = stress.trial((design, seed))
    assert faults == [] and endings.total() >= 18


@pytest.mark.parametrize(
    ("design", "seed", "dists", "link"),
    [
        ("missing-value code", 5, ["loglogistic"], "ph"),  # a lower maximum fits the outlier
        ("missing-value code", 23, ["gamma", "exponential"], "ph"),
        ("current status", 9, ["generalized_gamma"], "aft"),  # sigma is to blame, not a covariate
    ],
)
def test_single_fits(design, seed, dists, link, stress):
    sample = stress.DESIGNS[design](np.random.default_rng(seed))
    judge = stress.Judge(sample, [stress.fit(sample, dist, link) for dist in dists])
    assert judge.faults(judge.results[0]) == []
