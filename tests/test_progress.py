from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from support import fit, mixed

import torchic
from torchic import plots, progress, simulate, statistics
from torchic.progress import Task, track


@pytest.fixture
def bars(monkeypatch, capsys):
    """With no delay. It gives the labels that were drawn since it was last called."""
    monkeypatch.setattr(progress, "DELAY", 0)
    monkeypatch.delenv("TQDM_DISABLE", raising=False)

    def drawn():
        lines = capsys.readouterr().err.split("\r")
        assert lines[-1] == ""  # nothing is left on the screen
        return {line.split(":")[0] for line in lines if line.strip()}

    return drawn


def test_quick_work_makes_no_bar(monkeypatch, capsys):
    monkeypatch.setattr("tqdm.auto.tqdm", None)
    assert list(track("abc", "Letters")) == ["a", "b", "c"]
    assert capsys.readouterr().err == ""


def test_only_the_outermost_task_shows(bars):
    with Task("Outer") as outer:
        list(track(range(3), "Inner"))
        assert outer.done == 0
        list(track(range(2), "Outer"))
        assert outer.done == 2
    assert bars() == {"Outer"}


def test_bars_can_be_turned_off(bars, monkeypatch):
    with Task("Outer", show=False):
        list(track(range(3), "Inner"))
    monkeypatch.setenv("TQDM_DISABLE", "1")
    list(track(range(3), "Unasked"))
    with Task("Asked", show=True) as task:
        task.advance()
    assert bars() == {"Asked"}


def test_an_error_ends_its_task(bars):
    with pytest.raises(ZeroDivisionError):
        for divisor in track([1, 0], "Failing"):
            divmod(1, divisor)
    list(track(range(2), "Next"))
    assert bars() == {"Failing", "Next"}


def test_a_task_can_be_compiled():
    def doubled(x):
        for _ in track(range(2), "Doubling"):
            x = 2 * x
        return x

    assert torch.compile(doubled, backend="eager", fullgraph=True)(torch.ones(1)) == 4


def test_the_tools_show_progress(bars):
    df = mixed(60)
    found = fit(torchic.SemiParametricFitter(), df)
    bars()
    found.profile_intervals()
    assert bars() == {"Profiles"}
    found.bias_corrected_summary(seed=0)
    assert bars() == {"Jackknife"}
    plots.baseline_ranking(found, dists=["weibull", "spline"])
    assert bars() == {"Families"}
    statistics.logrank_test(df["left"], df["right"], df["x1"] > 0, n_permutations=9)
    assert "Permutations" in bars()


def test_several_events_show_progress(bars):
    df = simulate.competing_risks(80, seed=0)
    found = fit(torchic.CompetingRisksFitter(), df, cause_col="cause")
    assert bars() == {"Starting values", "Fitting"}
    found.predict_cumulative_incidence_interval(df[:2], "a", [1.0])
    assert bars() == {"Predicting"}


def test_a_bootstrap_that_is_told_to_be_silent_is_so_in_its_workers(bars):
    found = fit(torchic.ParametricFitter("spline"), mixed(60))
    bars()
    with ThreadPoolExecutor(1) as pool:
        found.bootstrap(4, seed=0, executor=pool, show_progress=False)
    assert bars() == set()
    found.bootstrap(4, seed=0)
    assert "Bootstrap" in bars()
