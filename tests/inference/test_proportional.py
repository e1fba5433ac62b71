"""The test of proportional hazards, and the effects by period."""

import numpy as np
import pandas as pd
import pytest
import torch
from follow_up import Dense, cohort, first_episodes, fit_episodes
from numpy.testing import assert_allclose
from support import fit, mixed
from torch.autograd.functional import hessian, jacobian

import torchic
from torchic import DataError, StatisticalWarning, intervals, plots
from torchic.statistics import proportional_hazard_test


@pytest.mark.parametrize("transform", ["rank", "log", "identity"])
def test_the_statistic_is_that_of_dense_derivatives(transform):
    df = cohort(60, seed=2)
    fitted = fit_episodes(df)
    dense, point = Dense.at(fitted, df)
    first = first_episodes(df)
    right = first["right"].to_numpy()[:, None]
    rank = (right < dense.times).sum(0) + (right == dense.times).sum(0) / 2
    g = {"rank": rank, "log": np.log(dense.times), "identity": dense.times}[transform]

    def values(at):
        return dense.values(at[2:4], at[4:], torch.tensor(g)[:, None] * at[:2])

    point = torch.cat([torch.zeros(2), point])
    inverse = torch.linalg.inv(-hessian(lambda at: values(at).sum(), point, vectorize=True))
    observed = torch.linalg.inv(inverse[:2, :2])
    scores = jacobian(values, point, vectorize=True) @ inverse[:, :2] @ observed
    total = scores.sum(0)
    by_variance = [
        np.r_[total**2 / variance.diagonal(), total @ torch.linalg.solve(variance, total)]
        for variance in (scores.T @ scores, observed)
    ]
    free = (~np.isin(dense.times, first["right"][first["left"] == first["right"]])).sum()
    allowance = (60 - free) / (60 + free)

    tests = proportional_hazard_test(fitted, transform)
    assert tests["df"].to_dict() == {"x1": 1, "x2": 1, "global": 2}
    assert_allclose(tests["test_statistic"], allowance * np.minimum(*by_variance), rtol=1e-5)
    robust = proportional_hazard_test(fit_episodes(df, robust=True), transform)
    assert_allclose(robust["test_statistic"], allowance * by_variance[0], rtol=1e-5)


def test_it_finds_the_effect_that_changes_and_no_other():
    df = torchic.simulate.visit_grid(1500, coef=(0, 2), link="po", seed=0)
    tests = proportional_hazard_test(fit(torchic.SemiParametricFitter(), df))
    assert tests.loc["x1", "p"] > 0.05
    assert tests.loc[["x2", "global"], "p"].max() < 1e-3


def test_units_weights_and_the_kind_of_baseline_do_not_matter():
    df = mixed().assign(w=lambda d: 1 + d.index % 2, group=lambda d: d.index % 3 == 0)
    expected = proportional_hazard_test(
        fit(torchic.SemiParametricFitter(), df, weights_col="w", strata="group"), "log"
    )
    copies = df.loc[df.index.repeat(df["w"])].drop(columns="w")
    copies = copies.assign(
        left=7 * copies["left"], right=7 * copies["right"], x1=1e4 * copies["x1"]
    )
    found = proportional_hazard_test(fit(torchic.ParametricFitter(), copies, strata="group"), "log")
    assert_allclose(found, expected, rtol=1e-6)


def test_what_cannot_be_tested_is_said():
    with pytest.raises(DataError, match="link='po'"):
        proportional_hazard_test(fit(torchic.SemiParametricFitter("po"), mixed()))
    with pytest.raises(DataError, match="no covariate"):
        proportional_hazard_test(fit(torchic.SemiParametricFitter(), mixed(), formula="1"))
    df = torchic.simulate.visit_grid(300, grid=(1, 2, 3), attendance=1, seed=0)
    with pytest.raises(ValueError, match="time_transform"):
        proportional_hazard_test(fit(torchic.SemiParametricFitter(), df), "km")
    pieces = intervals.split(df, "left", "right", [1])
    pieces["x1"] *= pieces["start"] == 0
    with pytest.warns(StatisticalWarning, match="no test for 'x1', 'global'"):
        tests = proportional_hazard_test(fit_episodes(pieces, formula="x1 + x2"))
    assert tests["p"].isna().tolist() == [True, False, True]


def test_the_plot_shows_the_fit_with_an_effect_for_each_period():
    df = cohort(300)
    fitted = fit_episodes(df)
    table = plots.period_effects(fitted, "x2", n_periods=3)
    pieces = intervals.split(df, "left", "right", table["start"][1:])
    expected = fit_episodes(pieces, formula="x1 + x2:period")
    assert_allclose(table["coef"], expected.params_[1:], rtol=1e-6)
    assert_allclose(table[["lower", "upper"]], expected.confidence_intervals_[1:], rtol=1e-5)

    steps, constant, _ = plots.proportional_hazard_plot(fitted, "x2", n_periods=3).lines
    assert_allclose(steps.get_ydata()[:-1], table["coef"])
    assert_allclose(constant.get_ydata(), fitted.params_["x2"])
    assert pd.unique(plots.period_effects(fitted)["covariate"]).tolist() == ["x1", "x2"]
