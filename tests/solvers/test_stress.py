"""A slice of benchmarks/stress.py, which holds every model against SciPy and a linear program."""

import importlib

import pytest
from support import ROOT


@pytest.mark.parametrize(
    ("design", "seed"),
    [("doses over decades", 1), ("heavy ties", 0), ("large counts", 0), ("late entry", 0)],
)
def test_no_faults(design, seed, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    endings, faults = importlib.import_module("stress").trial((design, seed))
    assert faults == [] and endings.total() >= 18
