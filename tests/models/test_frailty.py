"""Shared frailties against closed forms, dense integrals in NumPy, and published fits."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special, stats
from support import external

import torchic
from torchic import DataError, ParametricFitter, StatisticalWarning, plots, simulate
from torchic.inference import cautions
from torchic.inference.frailty import kendall_tau
from torchic.inputs import Inputs
from torchic.models import Parametric
from torchic.statistics import likelihood_ratio_test, proportional_hazard_test

VARIANCE = "log_frailty_variance"
DF = simulate.clustered(40, 4, variance=1.0, seed=0)


def fit(df=DF, frailty="gamma", dist="weibull", link="ph", **roles):
    roles = {"formula": "x1 + x2", "cluster_col": "cluster" if frailty else None} | roles
    fitter = ParametricFitter(dist, link, frailty=frailty)
    return fitter.fit_interval_censoring(df, "left", "right", **roles)


@pytest.fixture(scope="module")
def gamma_fit():
    return fit(DF.assign(cluster=DF["cluster"].map("c{:02}".format)))


def head(frailty, variance, dist="weibull", link="ph"):
    """With the scale 1 and the shape 1."""
    model = Parametric(0, dist, link, frailty=frailty)
    model.shared.data.fill_(math.log(variance))
    return model


def log_prior(frailty, variance, u):
    if frailty == "normal":
        return stats.norm.logpdf(u, scale=math.sqrt(variance))
    return stats.loggamma.logpdf(u, 1 / variance, loc=math.log(variance))


def dense(frailty, variance, left, right):
    """One cluster of unit exponentials, on an even grid."""
    u, step = np.linspace(-330 if frailty == "gamma" else -30, 30, 40_001, retstep=True)
    ends, counts = np.unique(np.c_[left, right], axis=0, return_counts=True)
    risk = np.exp(u)[:, None]
    rows = -risk * ends[:, 0] + np.log(-np.expm1(-risk * (ends[:, 1] - ends[:, 0])))
    return special.logsumexp(rows @ counts + log_prior(frailty, variance, u)) + math.log(step)


@pytest.mark.parametrize("frailty", ["gamma", "normal"])
@pytest.mark.parametrize("variance", [0.01, 1.0, 10.0])
def test_clusters_of_1_to_1000_rows_match_a_dense_integral(frailty, variance):
    kinds = np.array([[0, 0.01], [0.5, 2], [3, np.inf], [40, 41]])
    picks = [[0], [2], [3], [0, 2], [0] * 50, [2] * 50, [0, 1, 1, 2] * 250]
    left, right = kinds[np.concatenate(picks)].T
    cluster = np.repeat(np.arange(len(picks)), list(map(len, picks)))
    found = head(frailty, variance)(left, right, cluster=cluster).detach()
    expected = [dense(frailty, variance, *kinds[pick].T) for pick in picks]
    assert found.numpy() == pytest.approx(expected, abs=1e-8)


def test_entry_divides_by_the_whole_clusters_survival():
    time = np.array([1.0, 2.0, 0.7])
    entry = np.array([0.5, 0.0, 0.6])
    found = head("gamma", 2.0)(time, [1.0, np.inf, 0.7], entry=entry, cluster=[4, 4, 4])
    two_events = math.log(1 + 2.0) - (0.5 + 2) * math.log1p(2 * time.sum())
    assert found.item() == pytest.approx(two_events + 0.5 * math.log1p(2 * entry.sum()), abs=1e-9)


def test_forward_has_the_fits_maximum_and_information(gamma_fit):
    model = gamma_fit.model_
    x = torch.tensor(DF[["x1", "x2"]].to_numpy(), requires_grad=True)

    def total(vector):
        parts = {"coef": vector[:2], "baseline": vector[None, 2:4], "shared": vector[4:]}
        given = (DF["left"], DF["right"], x)
        return torch.func.functional_call(model, parts, given, {"cluster": DF["cluster"]}).sum()

    vector = model.parameter_vector().requires_grad_()
    value = total(vector)
    gradient, in_x = torch.autograd.grad(value, [vector, x])
    information = -torch.autograd.functional.hessian(total, vector)
    assert value.item() == pytest.approx(gamma_fit.log_likelihood_, abs=1e-9)
    assert gradient.abs().max() < 1e-6 < in_x.abs().max()
    assert information.inverse().numpy() == pytest.approx(model.covariance.numpy(), abs=1e-7)


@pytest.mark.parametrize(
    ("frailty", "log_likelihood", "coef", "errors"),
    [
        (
            "gamma",  # frailtypack 2.7.1 agrees
            -730.057941,
            [0.180012, -0.200864, 1.399701, 4.580841, 0.660794, 0.470023],
            [0.121989, 0.336158, 0.486339, 0.085557, 0.056405, 0.174367],
        ),
        (
            "normal",
            -728.020903,
            [0.174328, 0.036511, 1.877974, 5.033015, 0.700497, 0.923417],
            [0.122970, 0.372883, 0.540366, 0.085890, 0.057171, 0.212253],
        ),
    ],
)
def test_mastitis_matches_a_dense_fit(frailty, log_likelihood, coef, errors):
    found = fit(external("mastitis"), frailty, formula=None, cluster_col="cow")
    assert found.log_likelihood_ == pytest.approx(log_likelihood, abs=1e-5)
    assert found.params_.to_numpy() == pytest.approx(coef, abs=1e-4)
    assert found.standard_errors_.to_numpy() == pytest.approx(errors, rel=5e-3)


def test_matched_pairs_give_the_effect_within_pairs():
    rng = np.random.default_rng(0)
    treated = np.tile([0, 1], 500)
    time = rng.exponential(size=1000) / np.exp(0.7 * treated + rng.normal(0, 0.5, 500).repeat(2))
    pairs = pd.DataFrame(
        {"left": time, "right": time, "x": treated, "cluster": np.arange(1000) // 2}
    )
    assert fit(pairs, "normal", formula="x").params_["x"] == pytest.approx(0.7, abs=0.15)  # 2 se


def test_weights_are_copies_within_the_cluster():
    counted = DF.assign(n=np.arange(len(DF)) % 3)
    copies = fit(counted.loc[counted.index.repeat(counted["n"])])
    weighted = fit(counted, weights_col="n")
    assert weighted.variance_matrix_.to_numpy() == pytest.approx(copies.variance_matrix_, abs=1e-7)
    given = (DF["left"], DF["right"], DF[["x1", "x2"]])
    batch = Parametric(2, frailty="gamma").fit_batch(
        *given, weights=counted["n"].to_numpy()[None], cluster=DF["cluster"]
    )
    assert batch.shared.item() == pytest.approx(copies.params_[VARIANCE], abs=1e-7)


def test_a_resample_repeats_whole_clusters(gamma_fit):
    problem = gamma_fit.model_.problem(gamma_fit.record_.rows)
    twice = DF["cluster"] < 10
    weights = torch.tensor(1.0 + twice.to_numpy())[None]
    found = problem.replicate(weights, problem.solve(None, None, "auto"), "auto")
    longer = fit(pd.concat([DF, DF[twice].assign(cluster=lambda df: df["cluster"] + 100)]))
    assert found.log_likelihood.item() == pytest.approx(longer.log_likelihood_, abs=1e-8)


def test_the_sandwich_sums_the_clusters_scores(gamma_fit):
    model = gamma_fit.model_
    assert not gamma_fit.record_.robust
    robust = fit(robust=True)
    moves = []
    for j in range(5):
        step = 1e-5 * torch.eye(5).double()[j]
        ends = [model.parameter_vector() + sign * step for sign in (1, -1)]
        parts = [{"coef": v[:2], "baseline": v[None, 2:4], "shared": v[4:]} for v in ends]
        given = (DF["left"], DF["right"], DF[["x1", "x2"]]), {"cluster": DF["cluster"]}
        up, down = (torch.func.functional_call(model, part, *given) for part in parts)
        moves.append((up - down).detach() / 2e-5)
    influence = model.covariance @ torch.stack(moves)
    expected = (influence @ influence.T).numpy()
    assert robust.variance_matrix_.to_numpy() == pytest.approx(expected, abs=1e-6)


def test_no_variance_is_the_plain_fit(capsys):
    alike = DF.assign(cluster=DF["left"].rank(method="first") % 40)  # each has every quartile
    found = fit(alike)
    plain = fit(alike, None)
    assert found.convergence_.converged and not found.cautions_
    assert found.log_likelihood_ == pytest.approx(plain.log_likelihood_, abs=1e-9)
    assert found.summary.iloc[:4, :3].to_numpy() == pytest.approx(plain.summary.iloc[:, :3], 1e-6)
    limits = [one.predict_percentile_interval(DF.head(2)).to_numpy() for one in (found, plain)]
    assert limits[0] == pytest.approx(limits[1], rel=1e-6)
    assert (found.frailties_ == 1).all()
    assert likelihood_ratio_test(plain, found).p_value == 1
    found.print_summary()
    assert "this is the fit without a frailty" in capsys.readouterr().out


def test_the_test_of_no_variance_has_the_boundarys_law(gamma_fit):
    alone = likelihood_ratio_test(fit(frailty=None), gamma_fit)
    assert alone.p_value == pytest.approx(stats.norm.sf(math.sqrt(alone.test_statistic)))
    joint = likelihood_ratio_test(fit(frailty=None, formula="x2"), gamma_fit)
    assert joint.p_value == pytest.approx(stats.chi2.sf(joint.test_statistic, [1, 2]).mean())
    with pytest.raises(DataError, match="different clusters"):
        likelihood_ratio_test(fit(DF.assign(cluster=DF["cluster"] // 2), formula="x2"), gamma_fit)


@pytest.mark.parametrize(
    ("frailty", "dist", "link"),
    [
        ("gamma", "weibull", "ph"),
        ("normal", "weibull", "ph"),
        ("normal", "loglogistic", "po"),
        ("normal", "weibull", "aft"),
    ],
)
def test_predictions_are_averaged_over_the_frailty(frailty, dist, link):
    model = head(frailty, 0.8, dist, link).requires_grad_(False)
    times = np.geomspace(1e-6, 200, 5000)  # so many that they are read from a table
    u, step = np.linspace(-45, 12, 2001, retstep=True)
    exposure = times[::500, None] * np.exp(u if link == "ph" else -u)
    given = np.exp(-exposure) if dist == "weibull" else 1 / (1 + exposure)
    masses = np.exp(log_prior(frailty, 0.8, u)) * step
    survival = given @ masses
    rate = exposure / times[::500, None]
    density = (rate * given ** (1 if dist == "weibull" else 2)) @ masses
    for found in (model.log_survival(times)[0, ::500], model.log_survival(times[::500])[0]):
        assert found.exp().numpy() == pytest.approx(survival, rel=1e-8)
    found = model.distribution().log_prob(torch.tensor(times[None, ::500]))
    assert found[0].exp().numpy() == pytest.approx(density, rel=1e-8)
    assert model.quantile(1 - survival[5:])[0].numpy() == pytest.approx(times[2500::500], rel=1e-6)
    if dist == "weibull":
        mean = 1 / (1 - 0.8) if frailty == "gamma" else math.exp(0.4)
        assert model.distribution().mean.item() == pytest.approx(mean, rel=1e-6)


def test_limits_take_in_the_variances_error(gamma_fit):
    def level(coef1, coef2, log_scale, log_shape, log_variance):
        eta = (DF[["x1", "x2"]].iloc[0] - DF[["x1", "x2"]].mean()) @ [coef1, coef2]
        hazard = np.exp(eta + np.exp(log_shape) * (math.log(2.5) - log_scale))
        return np.log(np.log1p(np.exp(log_variance) * hazard)) - log_variance

    best = gamma_fit.params_.to_numpy()
    slopes = np.array([level(*best + h) - level(*best - h) for h in 1e-6 * np.eye(5)]) / 2e-6
    reach = stats.norm.isf(0.025) * math.sqrt(slopes @ gamma_fit.variance_matrix_ @ slopes)
    found = [end.iloc[0, 0] for end in gamma_fit.predict_survival_interval(DF.head(1), [2.5])]
    assert found == pytest.approx(np.exp(-np.exp(level(*best) + np.array([reach, -reach]))), 1e-6)


def test_posterior_means_of_exact_times_are_conjugate():
    df = simulate.clustered(30, 3, variance=1.0, seed=2, keep_time=True)
    found = fit(df.assign(left=df["time"], right=df["time"]), formula="1")
    log_scale, log_shape, log_variance = found.params_
    hazards = ((df["time"] / np.exp(log_scale)) ** np.exp(log_shape)).groupby(df["cluster"]).sum()
    shape = math.exp(-log_variance)
    posterior = stats.gamma(shape + 3, scale=1 / (shape + hazards))
    assert found.frailties_.to_numpy() == pytest.approx(posterior.mean(), rel=1e-8)
    bars = plots.frailty_plot(found).lines[1].get_ydata()
    assert bars[::3] == pytest.approx(np.sort(posterior.ppf(0.025)), rel=2e-3)


def test_kendalls_tau_has_its_closed_forms():
    assert kendall_tau(head("gamma", 2.0)) == pytest.approx(0.5)
    bivariate_normal = 2 / math.pi * math.asin(3 / (3 + 1))
    assert kendall_tau(head("normal", 3.0, "lognormal", "aft")) == pytest.approx(
        bivariate_normal, 1e-5
    )
    expected = stats.norm(0, math.sqrt(2 * 3)).expect(lambda d: np.tanh(d / 2) ** 2)
    assert kendall_tau(head("normal", 3.0)) == pytest.approx(expected, 1e-5)
    assert kendall_tau(Parametric(frailty="gamma", n_cure=0)) is None


def test_summary_score_and_file(gamma_fit, tmp_path, capsys):
    gamma_fit.print_summary()
    assert {"Kendall's", "conditional"} <= set(capsys.readouterr().out.split())
    assert gamma_fit.score(DF) * len(DF) == pytest.approx(gamma_fit.log_likelihood_)
    gamma_fit.save(tmp_path / "fit")
    loaded = torchic.load(tmp_path / "fit")
    pd.testing.assert_series_equal(loaded.frailties_, gamma_fit.frailties_)
    assert loaded.frailties_.index[0] == "c00"
    assert loaded.predict_median(DF).equals(gamma_fit.predict_median(DF))


def test_what_has_no_meaning_is_refused(gamma_fit):
    with pytest.raises(DataError, match="needs cluster_col"):
        fit(cluster_col=None)
    with pytest.raises(DataError, match="row 3"):
        fit(DF.assign(cluster=DF["cluster"].mask(DF.index == 3)))
    with pytest.raises(ValueError, match="needs link='ph'"):
        ParametricFitter(link="aft", frailty="gamma")
    with pytest.raises(ValueError, match="frailty must be one of"):
        ParametricFitter(frailty="stable")
    with pytest.raises(DataError, match="is for a model with a frailty"):
        Parametric()([1.0], [2.0], cluster=[0])
    for check in (ParametricFitter.impute, proportional_hazard_test, plots.baseline_check):
        with pytest.raises(DataError, match="frailty"):
            check(gamma_fit)


@pytest.mark.parametrize(
    ("frailty", "link"), [("gamma", "ph"), ("normal", "po"), ("normal", "aft")]
)
def test_episodes_with_constant_covariates_change_nothing(frailty, link):
    model = Parametric(1, "weibull", link, frailty=frailty, n_cure=0)
    model.coef.data.fill_(0.4)
    given = ([1.0, 2.0, 0.5], [1.5, np.inf, 0.5])
    x = np.array([1.0, -1.0, 0.3])
    episodes = torchic.Episodes([0, 0, 1, 1, 2], [0.2, 1.2, 0, 1, 0], [1.2, 9, 1, 9, 9])
    whole = model(*given, x, entry=[0.2, 0, 0], cluster=[0, 0, 1])
    split = model(*given, x[[0, 0, 1, 1, 2]], episodes=episodes, cluster=[0, 0, 1])
    assert split.detach().numpy() == pytest.approx(whole.detach().numpy(), abs=1e-9)
    along = model.log_survival([0.5, 3.0], x[[0, 0, 1, 1, 2]], episodes=episodes).detach()
    assert along.numpy() == pytest.approx(model.log_survival([0.5, 3.0], x).detach(), abs=1e-9)


def test_few_or_lone_clusters_are_warned_of():
    with pytest.warns(StatisticalWarning, match="too few clusters: there are 5"):
        fit(DF.assign(cluster=DF["cluster"] // 8), "normal", formula="1")
    assert "No cluster has two" in cautions.lone_rows(
        head("gamma", 1).checked_rows(Inputs([1], [2]))
    )


def test_a_variance_without_a_maximum_is_named():
    twins = DF.head(12).loc[np.repeat(range(12), 2)].assign(cluster=np.repeat(range(12), 2))
    with pytest.warns(torchic.ConvergenceWarning, match="variance: it runs off to infinity"):
        fit(twins, "normal", formula="1")


def test_teeth_by_child_with_a_spline():
    teeth = external("teeth").query("id < 900")
    spline = fit(teeth, dist="spline", formula="girl", cluster_col="id")
    assert spline.score(teeth) * len(teeth) == pytest.approx(spline.log_likelihood_)
    assert spline.convergence_.converged and spline.confidence_intervals_.iloc[0, 0] > 0
