import multiprocessing
import os
import signal
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch
from pytest import approx
from support import INF, dataset, every_regression, fit, mixed

import torchic
from torchic import ConvergenceWarning, ParametricFitter, SemiParametricFitter, TurnbullFitter
from torchic.inference.resampling import Resampler

pytestmark = pytest.mark.filterwarnings(
    "ignore:The (.* strata|pairwise):torchic.StatisticalWarning"
)
both_methods = pytest.mark.parametrize("method", ["resample", "bayesian"])


@both_methods
def test_diabetes(method, capsys):
    found = fit(SemiParametricFitter("po"), dataset("diabetes")).bootstrap(
        1000, seed=0, method=method
    )
    assert found.standard_errors_["x"] == approx(0.14, abs=0.01)  # three Monte Carlo errors
    assert found.summary["se(coef)"].item() == approx(found.bootstrap_params_["x"].std())
    found.print_summary()
    assert f"bootstrap ({method}), 1000 replicates" in capsys.readouterr().out


@every_regression
def test_agrees_with_the_model_based_errors(kind):
    found = fit(kind(), mixed(300))
    before, estimate = found.standard_errors_, found.params_
    assert found.bootstrap(150, seed=0) is found and found.params_.equals(estimate)
    assert np.allclose(found.standard_errors_, before, rtol=0.25)  # four Monte Carlo errors
    assert found.bootstrap_params_.columns.equals(estimate.index)


def draws(**options):
    return (
        fit(SemiParametricFitter(), mixed(100))
        .bootstrap(520, **{"seed": 1} | options)
        .bootstrap_params_
    )


def test_a_seed_decides_the_draws(at_each_thread_count):
    states = torch.get_rng_state(), np.random.get_state()[1].copy()
    first, *others = at_each_thread_count(draws)
    assert all(first.equals(other) for other in others) and not first.equals(draws(seed=None))
    assert np.allclose(draws(backend="torch"), first, atol=1e-6)
    assert torch.equal(states[0], torch.get_rng_state()) and np.array_equal(
        states[1], np.random.get_state()[1]
    )


def test_executors_give_the_same_draws(at_each_thread_count):
    expected = at_each_thread_count(draws)[0]  # OpenMP has started, which a fork must survive
    with ThreadPoolExecutor(2) as pool:
        assert draws(executor=pool).equals(expected)
    with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool:
        assert draws(executor=pool).equals(expected)


def test_dask_gives_the_same_draws():
    from dask.distributed import Client

    with Client(
        n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None
    ) as client:
        assert draws(executor=client.get_executor()).equals(draws())


@both_methods
def test_weights_are_copies(method):
    rows = pd.DataFrame({"left": [1, 10, 100], "right": [10, 100, 1000]})
    weighted = fit(ParametricFitter(), rows.assign(w=1000), weights_col="w")
    copied = fit(ParametricFitter(), rows.loc[rows.index.repeat(1000)])
    assert np.allclose(weighted.summary, copied.summary)
    errors = [
        found.bootstrap(400, seed=0, method=method).standard_errors_ for found in (weighted, copied)
    ]
    assert np.allclose(*errors, rtol=0.15)  # three Monte Carlo errors of a ratio


@both_methods
def test_whole_clusters_within_strata(method):
    df = mixed(60).assign(s=np.arange(60) // 3 % 2, family=np.arange(60) // 3)
    state = fit(SemiParametricFitter(), df, strata="s", cluster_col="family").record_
    weights = Resampler(state.rows, True).draw(method, 50, np.random.default_rng(0))
    assert (weights.view(50, 20, 3).std(2) < 1e-12).all() and weights.std(0).min() > 0.3
    assert np.allclose(weights[:, df["s"] == 0].sum(1), 30)


def test_copied_clusters_add_no_information():
    df = mixed(200)
    tripled = fit(
        ParametricFitter(), pd.concat([df] * 3).rename_axis("id").reset_index(), cluster_col="id"
    )
    single = fit(ParametricFitter(), df, robust=True)
    assert np.allclose(tripled.standard_errors_, single.standard_errors_)
    assert np.allclose(
        tripled.bootstrap(300, seed=0).standard_errors_, single.standard_errors_, rtol=0.2
    )


@every_regression
def test_a_lost_level_is_counted(kind, capsys):
    df = mixed(60).assign(rare=0)
    df.loc[0, ["left", "right", "rare"]] = 1.5, 1.5, 1
    found = fit(kind(), df)
    with pytest.warns(ConvergenceWarning, match=r"\d+ of 40 bootstrap replicates"):
        found.bootstrap(40, seed=0)
    assert 5 < found.bootstrap_failures_ == 40 - len(found.bootstrap_params_)
    assert np.isfinite(found.bootstrap_params_).all(axis=None)
    found.print_summary()
    assert f"{found.bootstrap_failures_} failed" in capsys.readouterr().out


def test_interrupt_leaves_the_fit_as_it_was(capsys):
    found = fit(SemiParametricFitter(), mixed(2000))
    before, timer = found.summary, threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT))
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            timer.start()
            found.bootstrap(10**6, show_progress=True)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert found.summary.equals(before) and "Bootstrap" in capsys.readouterr().err


@pytest.mark.parametrize(
    "options", [{"n_samples": 1}, {"method": "wild"}, {"backend": "jax"}, {"seed": 0.5}]
)
def test_wrong_options(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        fit(SemiParametricFitter(), mixed()).bootstrap(**options)


def test_bands_on_a_grid_are_binomial():
    df = torchic.simulate.visit_grid(2000, coef=(), attendance=1, seed=0)
    found = TurnbullFitter().fit_interval_censoring(
        df["left"], df["right"], timeline=[0, 1, 1.25, 1.5, 9]
    )
    assert found.record_.memo.band is None
    limits, s = found.bootstrap(2000, seed=0).confidence_interval_.to_numpy(), found.predict(1)
    assert limits[1] == approx(s + np.array([-1.96, 1.96]) * np.sqrt(s * (1 - s) / 2000), abs=0.002)
    assert limits[2].tolist() == approx(
        [limits[3, 0], limits[1, 1]]
    )  # between visits, the curve is not known
    assert limits[0].tolist() == [1, 1] and limits[4, 0] == 0 < limits[4, 1]


@pytest.mark.parametrize("kind", [SemiParametricFitter, torchic.PairwiseCoxFitter])
def test_step_limits_hold_the_estimate_and_the_truth(kind):
    df, times = torchic.simulate.visits(150, seed=0), np.array([0.01, 1, 2, 3, INF])
    found = fit(kind(), df).bootstrap(60, seed=0)
    (lower, upper), estimate = (
        found.predict_survival_interval(df[:5], times),
        found.predict_survival_function(df[:5], times),
    )
    truth = np.exp(-np.outer((times / 2) ** 2, np.exp(0.5 * (df["x1"] - df["x2"]))[:5]))
    assert (
        (lower >= 0) & (lower <= estimate + 1e-15) & (estimate <= upper + 1e-15) & (upper <= 1)
    ).all(axis=None)
    assert ((lower <= truth) & (truth <= upper)).mean(axis=None) > 0.8 and (upper - lower).loc[
        2
    ].max() < 0.5


def test_baseline_draws_belong_to_one_subject():
    found = fit(
        ParametricFitter("weibull", "aft"),
        torchic.simulate.visits(200, coef=(4, 2), link="aft", exact=1, seed=0),
    )
    before = found.standard_errors_
    assert np.allclose(found.bootstrap(300, seed=0).standard_errors_, before, rtol=0.2)


def test_strata_that_are_clusters_are_drawn_whole():
    df = mixed(600).assign(site=np.arange(600) % 30)
    found = fit(SemiParametricFitter(), df, strata="site", cluster_col="site")
    before = found.standard_errors_
    assert np.allclose(found.bootstrap(300, seed=0).standard_errors_, before, rtol=0.2)
    assert np.isfinite(found.predict_survival_interval(df[:3], [1, 2])).all()
    with pytest.warns(RuntimeWarning, match="under five rows"):
        fit(SemiParametricFitter(), df.assign(site=np.arange(600) // 4), strata="site").bootstrap(
            5, seed=0
        )


def test_bayesian_replicates_of_small_fractions_converge():
    found = fit(SemiParametricFitter(), mixed(500).assign(w=0.05), weights_col="w")
    assert found.bootstrap(50, seed=0, method="bayesian").bootstrap_failures_ == 0
