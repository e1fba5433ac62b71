"""Model checks and tests, on data where the right answer is known."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from lifelines import CoxPHFitter
from lifelines.datasets import load_rossi
from pytest import approx
from scipy import integrate, stats
from scipy.optimize import minimize_scalar
from support import INF, LINKS, every_regression, fit, mixed

from torchic import DataError, ParametricFitter, SemiParametricFitter, plots, simulate
from torchic.distributions import LogLogistic, LogNormal, Weibull
from torchic.statistics import likelihood_ratio_test, logrank_test


@pytest.mark.parametrize(
    ("name", "baseline"),
    [
        ("weibull", Weibull(2, 2)),
        ("loglogistic", LogLogistic(2, 3)),
        ("lognormal", LogNormal(0.5, 0.6)),
    ],
)
def test_the_right_baseline_wins(name, baseline):
    found, dists = (
        fit(SemiParametricFitter(), mixed(8000, baseline=baseline)),
        ["exponential", "weibull", "loglogistic", "lognormal"],
    )
    assert plots.baseline_ranking(found, dists=dists).index[0] == name
    curves = plots.baseline_curves(found, dists=dists)
    distance = curves[dists].sub(curves["upper"], axis=0).abs().max()
    assert distance[name] < 0.03 < distance["exponential"]


@pytest.mark.parametrize("truth", LINKS)
def test_the_right_link_is_flattest(truth):
    df, drift = (
        simulate.visit_grid(
            40_000,
            coef=(0.5, 0.6),
            link=truth,
            baseline=LogNormal(0.6, 0.6),
            grid=np.arange(1, 40) / 4,
            seed=0,
        ),
        {},
    )
    for link in LINKS:
        curves = plots.covariate_curves(
            fit(ParametricFitter("lognormal", link), df), df, "x2"
        ).iloc[:, 0]
        curves = curves.loc[0.2:0.8] if link == "aft" else curves.loc[0.75:5]
        drift[link] = curves.std() / abs(curves.mean())
    assert min(drift, key=drift.get) == truth


def test_covariate_views():
    df = mixed(600).assign(s=np.arange(600) % 2)
    found = fit(SemiParametricFitter("po"), df, strata="s")
    raw, plain, centred = (
        plots.covariate_curves(found, df, "x1", view=v, n_groups=3, stratum=1)
        for v in ("raw", "uncentred", "centred")
    )
    kept = centred.dropna().index
    assert raw.shape[1] == 3 and np.allclose(np.log(raw / (1 - raw)).loc[kept], plain.loc[kept])
    assert np.allclose(centred.loc[kept].sum(axis=1), 0)


def test_probability_points_expose_a_wrong_family():
    df = simulate.visit_grid(5000, seed=0)
    gaps = [
        plots.probability_points(fit(ParametricFitter(d), df), df, "x2")
        .eval("abs(npmle - fitted)")
        .max()
        for d in ("weibull", "exponential")
    ]
    assert gaps[0] < 0.03 and gaps[1] > 0.1


@every_regression
def test_checks_take_and_return_ax(kind):
    df = mixed().assign(g=np.where(np.arange(200) % 2, "$a^$", "b"))
    found = fit(kind(), df)
    calls = [
        (plots.baseline_check,),
        (plots.covariate_check, df, "g"),
        (plots.probability_plot, df, ["g", "x2"]),
        (plots.probability_plot,),
    ]
    calls += [
        (plots.residual_plot,),
        (plots.residual_plot, df, "cox_snell"),
        (lambda f, ax: plots.residual_plot(f, df, "martingale", against="g", ax=ax),),
    ]
    for plot, *arguments in calls:
        ax = plt.figure().gca()
        assert (
            plot(found, *arguments, ax=ax) is ax
            and ax.lines
            and ax.get_xlabel()
            and ax.get_ylabel()
        )
        ax.figure.canvas.draw()


@every_regression
def test_residuals_are_finite_and_balanced(kind):
    df = mixed()
    df.loc[0, ["left", "right"]] = 0, INF
    found = fit(kind(), df)
    values = {
        name: found.compute_residuals(df, name)[name]
        for name in ("cox_snell", "martingale", "deviance")
    }
    assert np.isfinite(list(values.values())).all() and values["martingale"].sum() == approx(
        0, abs=1e-6
    )
    assert (np.sign(values["deviance"]) == np.sign(values["martingale"])).all()


def test_residuals_by_their_definitions():
    df = mixed(30)
    found = fit(ParametricFitter("lognormal", "po"), df)
    ends, mean, deviance = (
        found.compute_residuals(df, k).to_numpy()
        for k in ("cox_snell_interval", "cox_snell", "deviance")
    )
    for (a, b), ours, root in zip(ends, mean[:, 0], deviance[:, 0], strict=True):

        def loss(log_c, a=a, b=b):
            c = np.exp(log_c)
            return c * a - (log_c if a == b else np.log(-np.expm1(-c * (b - a))))

        assert ours == approx(
            a if a == b else integrate.quad(lambda h: h * np.exp(-h), a, b)[0] / np.exp(-loss(0))
        )
        assert root**2 == approx(
            2 * (loss(0) - minimize_scalar(loss, bounds=(-25, 25)).fun), abs=1e-6
        )


def test_martingale_residuals_are_near_coxs():
    df = load_rossi()
    theirs = (
        CoxPHFitter()
        .fit(df, "week", "arrest")
        .compute_residuals(df, "martingale")["martingale"]
        .sort_index()
    )
    ours = (
        SemiParametricFitter()
        .fit(df, "week", "arrest")
        .compute_residuals(df, "martingale")["martingale"]
    )
    assert np.abs(ours - theirs).max() < 0.06  # tied weeks are handled differently


@pytest.mark.parametrize("scores", ["sun", "finkelstein", "wilcoxon"])
def test_rank_test_size_and_power(scores):
    df, rng = mixed(150), np.random.default_rng(0)
    null = [
        logrank_test(df["left"], df["right"], rng.integers(0, 3, 150), scores=scores).p_value
        for _ in range(200)
    ]
    assert stats.kstest(null, "uniform").pvalue > 0.01
    assert logrank_test(df["left"], df["right"], df["x2"], scores=scores).p_value < 0.05
    groups = rng.choice(["a", "b", "c"], 150)
    limit, *shuffled = (
        logrank_test(df["left"], df["right"], groups, scores=scores, n_permutations=n, seed=0)
        for n in (None, 3000, 3000)
    )
    assert shuffled[0].p_value == shuffled[1].p_value == approx(limit.p_value, abs=0.03)


def test_wilcoxon_scores_on_exact_times_are_kruskal_wallis():
    times, groups = np.random.default_rng(0).integers(1, 15, 60), np.arange(60) % 3
    expected = stats.kruskal(*(times[groups == k] for k in range(3))).statistic
    assert logrank_test(times, times, groups, scores="wilcoxon").test_statistic == approx(expected)


def test_likelihood_ratio_test():
    df = mixed().assign(noise=np.sin(np.arange(200)))
    small, large = (fit(SemiParametricFitter(), df, formula=f) for f in ("1", "x1 + x2"))
    result = likelihood_ratio_test(small, large)
    assert result.p_value == approx(
        stats.chi2.sf(2 * (large.log_likelihood_ - small.log_likelihood_), 2)
    )
    assert (
        likelihood_ratio_test(
            fit(ParametricFitter("exponential"), df), fit(ParametricFitter(), df)
        ).degrees_of_freedom
        == 1
    )
    wrong = [
        (large, small),
        (fit(SemiParametricFitter(), df[1:], formula="x1"), large),
        (fit(SemiParametricFitter("po"), df, formula="x1"), large),
    ]
    wrong += [
        (fit(SemiParametricFitter(), df, formula="noise"), large),
        (small, fit(ParametricFitter(), df)),
    ]
    for pair in wrong:
        with pytest.raises(DataError, match="not nested"):
            likelihood_ratio_test(*pair)


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize(
    "design",
    [simulate.visits, simulate.visit_grid, simulate.current_status, simulate.double_censoring],
)
def test_simulated_data_have_the_stated_truth(design, link):
    df = design(3000, link=link, seed=0, keep_time=True)
    assert (
        df.equals(design(3000, link=link, seed=0, keep_time=True))
        and df["time"].between(df["left"], df["right"]).all()
    )
    found = fit(ParametricFitter("weibull", link), df, formula="x1 + x2")
    assert (
        (found.params_ - [0.5, -0.5, np.log(2), np.log(2)]).abs() < 4 * found.standard_errors_
    ).all()


def test_checks_with_tied_covariates_strata_and_an_offset():
    df = mixed(400).assign(
        dose=lambda d: (d["x1"] - 0.8).clip(lower=0), s=np.arange(400) % 2, o=8.0
    )
    found = fit(ParametricFitter(), df, formula="dose", strata=["s", "x2"], offset_col="o")
    assert [plots.covariate_curves(found, df, name).shape[1] for name in ("dose", "x2")] == [2, 2]
    assert all(line.get_ydata()[-1] < 0.3 for line in found.plot_survival_function().lines)


def test_nesting_is_checked_in_any_order_and_with_offsets():
    df = mixed().assign(noise=np.sin(np.arange(200)), o=lambda d: d["x1"] + 1)
    full = fit(ParametricFitter("lognormal"), df[::-1], formula="x1 + x2")
    assert (
        likelihood_ratio_test(fit(ParametricFitter("lognormal"), df, formula="x1"), full).p_value
        < 0.05
    )
    for options in ({"formula": "noise"}, {"formula": "1", "offset_col": "o"}):
        with pytest.raises(DataError, match="not nested"):
            likelihood_ratio_test(fit(ParametricFitter("lognormal"), df, **options), full)


def test_nesting_with_strata():
    df = mixed(400).assign(s=np.arange(400) % 2)

    def test(small, large, other=df, **options):
        reduced = fit(ParametricFitter(*small), other, **{"formula": "x1 + x2"} | options)
        full = fit(ParametricFitter(*large), df, formula="x1", strata=["x2", "s"])
        return likelihood_ratio_test(reduced, full).degrees_of_freedom

    assert test(("weibull", "ph"), ("weibull", "ph")) == 5
    assert test(("exponential", "ph"), ("weibull", "aft"), strata="s") == 5
    with pytest.raises(DataError, match="do not span"):  # a Weibull cannot absorb an odds ratio
        test(("weibull", "po"), ("weibull", "po"))
    with pytest.raises(DataError, match="divide the rows differently"):
        test(("weibull", "ph"), ("weibull", "ph"), df.assign(s=df.index < 200), strata="s")


def test_covariate_curves_take_weights_as_copies():
    df = mixed(300).assign(w=lambda d: 1 + 4 * (d["x1"] > 0), o=lambda d: d["x1"] / 2)
    copies, options = df.loc[df.index.repeat(df["w"])], {"formula": "x2", "offset_col": "o"}
    weighted, copied = (
        plots.covariate_curves(
            fit(ParametricFitter(), rows, **options, **more), rows, "x1", view="raw"
        )
        for rows, more in ((df, {"weights_col": "w"}), (copies, {}))
    )
    assert weighted.columns.equals(copied.columns) and np.allclose(weighted, copied, atol=1e-7)
