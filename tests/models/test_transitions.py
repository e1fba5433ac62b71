"""The competing-risks and illness-death regressions."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.integrate import quad, solve_ivp
from support import external

import torchic
from torchic import CompetingRisksFitter, DataError, IllnessDeathFitter, simulate, statistics
from torchic.models import CompetingRisks, IllnessDeath

INF = np.inf
ENDS = "left", "right"
EXIT = {"exit_col": "exit", "death_col": "died"}
RISKS = simulate.competing_risks(200, unknown=0.2, seed=0)
STATES = simulate.illness_death(300, seed=0)
SCALES, SHAPES = np.array([3.0, 4.0, 2.0]), np.array([1.5, 0.6, 1.2])


def competing(df=RISKS, *arguments, knots=None, **options):
    fitter = CompetingRisksFitter(*arguments, knots=knots)
    return fitter.fit_interval_censoring(df, *ENDS, cause_col="cause", **options)


def illness_death(df=STATES, *arguments, knots=None, **options):
    fitter = IllnessDeathFitter(*arguments, knots=knots)
    return fitter.fit_interval_censoring(df, *ENDS, **EXIT, **options)


@pytest.fixture(scope="module")
def states():
    return illness_death()


def with_weibulls(model):
    values = np.log(np.c_[SCALES, SHAPES]).ravel()[: model.baseline.numel()]
    model.baseline.detach().copy_(torch.from_numpy(values))
    return model


def weibulls(eta, scales=SCALES, shapes=SHAPES):
    """The cumulative hazards and the hazards, as functions of time."""

    def cumulative(t):
        return np.exp(eta) * (t / scales[: len(eta)]) ** shapes[: len(eta)]

    return cumulative, lambda t: cumulative(t) * shapes[: len(eta)] / t


def integral(function, lower, upper):
    return quad(function, lower, upper, epsabs=0, epsrel=1e-11)[0]


@pytest.mark.parametrize(
    ("entry", "left", "right", "cause"),
    [
        *[(0, 0, 2, 1), (0, 0, 1e9, 0), (0.5, 1, 3, 0), (0.5, 0, 3, -1)],
        *[(0, 2, 2, 1), (1, 2, 2, -1), (1, 2, INF, 0)],
    ],
)
def test_a_row_of_competing_risks(entry, left, right, cause):
    eta = np.array([0.3, -0.4])
    cumulative, hazard = weibulls(eta)

    def density(t):
        is_any = cause < 0 or right == INF
        return (hazard(t).sum() if is_any else hazard(t)[cause]) * np.exp(-cumulative(t).sum())

    mass = density(left) if left == right else integral(density, max(left, entry), min(right, 99))
    model = with_weibulls(CompetingRisks())
    found = model([left], [right], cause=[cause], entry=[entry], offset=eta[None])
    assert found.item() == pytest.approx(np.log(mass) + cumulative(entry).sum(), abs=1e-9)


@pytest.mark.parametrize("died", [0, 1])
@pytest.mark.parametrize(
    ("entry", "left", "right", "end"),
    [(0, 0, 2, 3), (0, 0, INF, 3), (1, 2, INF, 5), (1, 2, INF, 2), (1, 2, 2, 4), (1, 0, 3, 3)],
)
def test_a_row_of_illness_and_death(entry, left, right, end, died):
    eta = np.array([0.3, -0.4, 0.5])
    cumulative, hazard = weibulls(eta)

    def by_onset(s):
        after = np.exp(cumulative(s)[2] - cumulative(end)[2]) * hazard(end)[2] ** died
        return np.exp(-cumulative(s)[:2].sum()) * hazard(s)[0] * after

    mass = (
        by_onset(left) if left == right else integral(by_onset, max(left, entry), min(right, end))
    )
    if right == INF:
        mass += np.exp(-cumulative(end)[:2].sum()) * hazard(end)[1] ** died
    model = with_weibulls(IllnessDeath())
    found = model([left], [right], exit=[end], death=[died], entry=[entry], offset=eta[None])
    assert found.item() == pytest.approx(np.log(mass) + cumulative(entry)[:2].sum(), abs=1e-9)


def test_the_reference_fit_of_competing_risks():
    """From a dense fit with 96 nodes."""
    fit = competing(simulate.competing_risks(1000, seed=1))
    names = ["a: x", "b: x", "b: log_shape"]
    assert fit.log_likelihood_ == pytest.approx(-1932.70658668, abs=1e-6)
    np.testing.assert_allclose(fit.params_[names], [0.541739, -0.295466, -0.279760], atol=1e-6)
    np.testing.assert_allclose(
        fit.standard_errors_[names], [0.053453, 0.050632, 0.060656], atol=1e-6
    )


def test_paquid():
    """As SmoothHazard has it."""
    fit = illness_death(external("paquid"), entry_col="entry", formula="certif")
    assert fit.log_likelihood_ == pytest.approx(-3071.4792635, abs=1e-6)
    np.testing.assert_allclose(fit.params_[:3], [-0.516671, 0.157733, -0.096896], atol=1e-6)
    np.testing.assert_allclose(fit.standard_errors_[:3], [0.201556, 0.124652, 0.226934], atol=1e-6)


@pytest.mark.parametrize(
    ("dist", "knots"),
    [("lognormal", None), ("spline", [0.5, 1.5, 4.0]), ("piecewise_exponential", [1.0, 2.0])],
)
def test_exact_times_give_a_separate_regression_for_each_cause(dist, knots, tmp_path):
    df = simulate.competing_risks(200, seed=5, keep_time=True)
    seen = df["right"] < INF
    df.loc[seen, "left"] = df.loc[seen, "right"] = df["time"]
    df["entry"] = 0.3 * df["left"] * (df.index % 2)
    options = {"formula": "x", "entry_col": "entry"}
    fit = competing(df, dist, knots=knots, **options)
    for cause in "ab":
        own = df.assign(right=df["right"].where(df["cause"] == cause, INF))
        alone = torchic.ParametricFitter(dist, knots=knots)
        alone.fit_interval_censoring(own, *ENDS, **options)
        names = [f"{cause}: {name}" for name in alone.params_.index]
        np.testing.assert_allclose(fit.summary.loc[names], alone.summary, rtol=1e-5, atol=1e-6)

    times, subjects = [0, 0.7, 3, 50, INF], df[:3]
    total = sum(fit.predict_cumulative_incidence(subjects, cause, times) for cause in "ab")
    np.testing.assert_allclose(total + fit.predict_survival_function(subjects, times), 1, atol=1e-9)
    fit.save(tmp_path / "fit")
    assert torchic.load(tmp_path / "fit").score(df) * 200 == pytest.approx(fit.log_likelihood_)


def test_the_states_solve_kolmogorovs_equations(states):
    subject = pd.DataFrame({"x": [0.7]})
    eta = states.predict_linear(subject).to_numpy()[0]
    _, hazard = weibulls(eta, *np.exp(states.params_[3:].to_numpy().reshape(3, 2).T))

    def change(t, values):
        healthy, ill = values[:2]
        onset, death, late_death = hazard(t) * [healthy, healthy, ill]
        return [-onset - death, onset - late_death, death + late_death, onset, healthy, ill]

    times = np.array([0.5, 2, 6])
    start = [1, 0, 0, 0, 0, 0]
    solved = solve_ivp(change, (1, 7), start, "DOP853", 1 + times, rtol=1e-11, atol=1e-13).y
    given = {"conditional_after": 1}
    for expected, state in zip(solved, ("healthy", "ill", "dead"), strict=False):
        found = states.predict_state_probability(subject, state, times[::-1], **given)
        np.testing.assert_allclose(found[0], expected[::-1], atol=1e-9)
    found = [states.predict_lifetime_risk(subject, 6, **given)]
    found += [states.predict_time_in_state(subject, s, 6, **given) for s in ("healthy", "ill")]
    np.testing.assert_allclose(pd.concat(found)["estimate"], solved[3:, -1], atol=1e-8)


def test_limits_are_the_delta_method_on_the_logit(states):
    model = states.model_
    logit = model.state_probability("ill", [3.0], [[0.7] * 3]).logit().sum()
    slopes = torch.autograd.grad(logit, [model.coef, model.baseline])
    gradient = torch.cat([slope.flatten() for slope in slopes])
    reach = 1.959964 * (gradient @ model.covariance @ gradient).sqrt()
    limits = states.predict_state_probability_interval({"x": 0.7}, "ill", 3.0)
    expected = [(logit + side * reach).sigmoid().item() for side in (-1, 1)]
    np.testing.assert_allclose(np.ravel(limits), expected, atol=1e-6)


def test_weights_batches_and_clusters(states):
    weights = np.random.default_rng(0).poisson(1.0, (2, 300))
    given = {"exit": STATES["exit"], "death": STATES["died"], "weights": weights}
    batch = IllnessDeath(1).fit_batch(STATES["left"], STATES["right"], STATES["x"], **given)
    copies = illness_death(STATES.loc[STATES.index.repeat(weights[1])])
    found = torch.cat([batch.coef[1], batch.baseline[1, 0]])
    np.testing.assert_allclose(found, copies.params_, atol=1e-6)

    twice = pd.concat([RISKS, RISKS]).rename_axis("id").reset_index()
    clustered = competing(twice, cluster_col="id")
    robust = competing(robust=True)
    np.testing.assert_allclose(clustered.standard_errors_, robust.standard_errors_, rtol=1e-6)
    simple = competing(RISKS[:60], "exponential", formula="1")
    errors = simple.standard_errors_
    np.testing.assert_allclose(simple.bootstrap(40, seed=0).standard_errors_, errors, rtol=0.4)


def test_formulas_by_transition_and_the_summary(states, capsys):
    fewer = illness_death(formula={"death": "x", "death_after_illness": "x"})
    assert "illness: x" not in fewer.params_
    test = statistics.likelihood_ratio_test(fewer, states)
    wald = states.summary.loc["illness: x", "z"] ** 2
    assert test.test_statistic == pytest.approx(wald, rel=0.05)
    states.print_summary()
    assert capsys.readouterr().out.count(": hazard ratios") == 3
    tops = [area.get_paths()[0].vertices for area in states.plot_state_probabilities().collections]
    assert len(tops) == 3
    assert tops[0][:, 1].max() == pytest.approx(1)


@pytest.mark.parametrize("name", ["competing_risks", "illness_death"])
def test_a_network_learns_the_offsets(name, states):
    df, fit = (RISKS, competing()) if name == "competing_risks" else (STATES, states)
    columns = {"exit": df.get("exit"), "death": df.get("died")}
    if name == "competing_risks":
        columns = {"cause": df["cause"].map({"a": 0, "b": 1})}
    head = torchic.create_model(name)
    network = torch.nn.Linear(1, len(head.transitions), bias=False)
    torch.nn.init.zeros_(network.weight)
    x = torch.tensor(df[["x"]].to_numpy(), dtype=torch.float32)
    parameters = [network.weight, head.baseline]
    optimiser = torch.optim.LBFGS(parameters, max_iter=25, line_search_fn="strong_wolfe")

    def loss():
        optimiser.zero_grad()
        value = -head(df["left"], df["right"], offset=network(x), **columns).mean()
        value.backward()
        return value

    optimiser.step(loss)
    learned = network.weight.detach().flatten()
    np.testing.assert_allclose(learned, fit.params_[: len(learned)], atol=0.02)


def changed(df, **values):
    """In row 5."""
    return df.assign(**{k: df[k].astype(object).mask(df.index == 5, v) for k, v in values.items()})


ENTERED = STATES.assign(entry=0.0)


@pytest.mark.parametrize(
    ("df", "message"),
    [
        (changed(ENTERED, left=1, right=3, exit=2), "'exit' is before .* in row 5"),
        (changed(ENTERED, left=3, right=INF, exit=2), "'exit' is before .* in row 5"),
        (changed(ENTERED, exit=None), "'exit' is missing or infinite in row 5"),
        (changed(ENTERED, left=1, right=2, exit=4, entry=2), "not before 'right' in row 5"),
        (changed(ENTERED, left=2, right=INF, exit=2, entry=2, died=1), "before 'exit' in row 5"),
        (changed(ENTERED, died=2), "'died' is not 0 or 1 in row 5"),
        (ENTERED.assign(right=INF), "transition 'illness'"),
        (ENTERED.assign(died=(STATES["right"] == INF) * STATES["died"]), "'death_after_illness'"),
    ],
)
def test_bad_rows(df, message):
    with pytest.raises(DataError, match=message):
        illness_death(df, entry_col="entry")


def test_what_is_refused_is_named(states):
    with pytest.raises(DataError, match="cause 'c'"):
        competing(formula={"c": "x"})
    with pytest.raises(DataError, match="'concordance_index' is not built"):
        states.score(STATES, "concordance_index")
    with pytest.raises(DataError, match="truncation_col"):
        competing(RISKS.assign(limit=9.0), truncation_col="limit")
    with pytest.raises(ValueError, match="real line"):
        CompetingRisksFitter("normal")
    with pytest.raises(DataError, match="not built for IllnessDeathFitter"):
        torchic.plots.residual_plot(states)
    with pytest.raises(DataError, match="cannot honour cause_col"):
        torchic.ParametricFitter().fit(RISKS.assign(t=1.0), "t", formula="1", cause_col="x")


def test_a_cause_that_the_data_cannot_identify_is_named():
    """All its events precede the first visit, so its shape falls to 0."""
    early = (RISKS["left"] == 0) | (RISKS["cause"] != "b")
    with pytest.warns(torchic.ConvergenceWarning, match="cannot identify the cause 'b'"):
        competing(
            RISKS[early & (RISKS["cause"].notna() | (RISKS["right"] == INF))][:60], formula="1"
        )
