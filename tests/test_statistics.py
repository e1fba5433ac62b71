from itertools import product

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.stats import chi2, friedmanchisquare
from support import INF, ROOT, every_regression, fit, mixed, tied

import torchic
from torchic import DataError, ParametricFitter, SemiParametricFitter, StatisticalWarning
from torchic.statistics import logrank_test, wald_test

every_score = pytest.mark.parametrize("scores", ["sun", "finkelstein", "wilcoxon"])


def trial():
    rng = np.random.default_rng(0)
    sites = rng.choice(["a", "b:c", "d]"], 200)
    return mixed().assign(
        site=sites, dose=rng.uniform(size=200), **{"CD4 %": rng.uniform(size=200)}
    )


def check(found, terms, names):
    estimate, result = found.params_[names], wald_test(found, terms)
    expected = estimate @ np.linalg.solve(found.variance_matrix_.loc[names, names], estimate)
    assert result.parameters == list(names) and result.degrees_of_freedom == len(names)
    assert result.test_statistic == approx(expected)
    assert result.p_value == approx(chi2.sf(expected, len(names)))


@every_regression
def test_wald_without_a_formula(kind):
    found, sites = fit(kind(), trial(), robust=True), ["site[T.b:c]", "site[T.d]]"]
    check(found, "site", sites)
    check(found, ["CD4 %", "site", sites[0]], [*sites, "CD4 %"])
    check(found, "`CD4 %`", ["CD4 %"])
    assert wald_test(found, "x1").p_value == approx(found.summary.loc["x1", "p"])


def test_wald_finds_a_formulas_terms():
    formula = "bs(dose, df=4) + x1 + I(x1**2) + C(site) * x2 + poly(`CD4 %`, 2) + np.log(`CD4 %`)"
    found = fit(ParametricFitter(), trial(), formula=formula)
    names = found.params_.index
    for terms, pattern in [
        ("bs(dose, df=4)", "bs"),
        ("bs(dose,df = 4)", "bs"),
        ("dose", "bs"),
        ("x1", "x1$"),
        ("I(x1**2)", r"I\("),
        ("site", r"C\(site\).*\]$"),
        ("x2:C(site)", ".*:x2$"),
        ("C(site) * x2", r"C\(site|x2"),
        ("poly(`CD4 %`, 2)", "poly"),
        ("CD4 %", ".*CD4"),
        (["log_shape", "x2"], "x2|log_shape"),
    ]:
        check(found, terms, names[names.str.match(pattern)])
    for wrong in ("sit", "x1:x2", "1", "(", "left"):
        with pytest.raises(DataError, match="no term, column or parameter"):
            wald_test(found, wrong)


def test_wald_on_stored_fits():
    folder = ROOT / "tests" / "format_1"
    spline, crossed = (
        torchic.load(folder / f"{n}.torchic") for n in ("semiparametric", "parametric")
    )
    with pytest.warns(StatisticalWarning):  # they hold 20 replicates
        check(spline, "bs(x1, df=3)", spline.params_.index[:3])
        check(crossed, "center(x1):g", ["center(x1):g[T.b]"])


def test_wald_with_few_clusters():
    df = mixed(300, coef=[0.2] * 7)
    terms = list(df.columns[2:])
    with pytest.warns(StatisticalWarning):
        found = fit(SemiParametricFitter(), df.assign(c=np.arange(300) % 7), cluster_col="c")
    with pytest.raises(DataError, match="singular"):
        wald_test(found, terms)
    found = fit(SemiParametricFitter(), df.assign(c=np.arange(300) % 30), cluster_col="c")
    with pytest.warns(StatisticalWarning, match="too rough to test 7"):
        wald_test(found, terms)


@every_score
@pytest.mark.parametrize("n_permutations", [None, 50])
def test_logrank_weights_are_copies(scores, n_permutations):
    left, right, *_ = tied(0, 40)
    groups, strata, counts = np.random.default_rng(0).integers(0, [[3], [2], [4]], (3, 40))
    groups[counts == 0] = 9  # a level without weight is no level
    options = {"scores": scores, "n_permutations": n_permutations, "seed": 0}
    weighted = logrank_test(left, right, groups, weights=counts, strata=strata, **options)
    *copies, copied_strata = (part.repeat(counts) for part in (left, right, groups, strata))
    copied = logrank_test(*copies, strata=copied_strata, **options)
    assert weighted.degrees_of_freedom == 2
    assert [weighted.test_statistic, weighted.p_value] == approx(
        [copied.test_statistic, copied.p_value]
    )


def test_stratified_wilcoxon_scores_give_friedmans_test():
    times = np.random.default_rng(0).exponential([1, 1.5, 2], (12, 3))
    blocks = pd.DataFrame(list(product("abc", range(4), range(3))))
    found = logrank_test(
        times.ravel(), times.ravel(), blocks[2], strata=blocks[[0, 1]], scores="wilcoxon"
    )
    assert (found.test_statistic, found.p_value) == approx(tuple(friedmanchisquare(*times.T)))


def test_permutations_of_pairs_give_the_sign_test():
    times = np.array([[1, 2]] * 7 + [[2, 1]]) * np.arange(1, 9)[:, None]
    options = {"strata": np.arange(8).repeat(2), "n_permutations": 4000, "seed": 0}
    found = logrank_test(times.ravel(), times.ravel(), [0, 1] * 8, **options)
    assert found.p_value == approx(18 / 256, abs=0.012)  # three Monte Carlo errors


@every_score
def test_strata_that_compare_other_groups_add_up(scores):
    df = mixed(90).assign(s=np.arange(90) // 40)
    df["g"] = df["x2"] * (df["s"] < 2) + 10 * df["s"]  # the last stratum has one group
    parts = [
        logrank_test(part["left"], part["right"], part["g"], scores=scores).test_statistic
        for _, part in df[:80].groupby("s")
    ]
    found = logrank_test(df["left"], df["right"], df["g"], strata=df["s"], scores=scores)
    assert found.test_statistic == approx(sum(parts)) and found.degrees_of_freedom == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"strata": [0, 1, 0, 1]}, "no stratum holds two groups"),
        ({"strata": [0, 1]}, "'strata' has 2 rows"),
        ({"weights": [1.5, 1, 1, 1], "n_permutations": 9}, "whole numbers"),
        ({"weights": [0.25] * 4}, "frequencies"),
        ({"weights": [1, 0, 1, 0]}, "one level"),
    ],
)
def test_logrank_refusals(options, message):
    with pytest.raises(DataError, match=message):
        logrank_test([0, 1, 2, 3], [1, 2, 3, INF], [0, 1, 0, 1], **options)
