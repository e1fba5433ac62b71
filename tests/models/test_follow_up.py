"""Step models with entry and episodes: against dense fits, lifelines, and their invariances."""

import numpy as np
import pandas as pd
import pytest
import torch
from follow_up import Dense, both_links, cohort, episode_tensors, first_episodes, fit_episodes
from lifelines import KaplanMeierFitter
from numpy.testing import assert_allclose
from support import CLOSED, INF, external, fit, mixed
from torch.autograd.functional import hessian, jacobian

import torchic
from torchic import StatisticalWarning, intervals
from torchic.models import NPMLE, SemiParametric


def assert_same_fit(one, other):
    assert_allclose(one.log_likelihood_, other.log_likelihood_, rtol=1e-11)
    assert_allclose(one.params_, other.params_, rtol=1e-7)
    assert_allclose(one.variance_matrix_, other.variance_matrix_, rtol=1e-5)


@both_links
@pytest.mark.parametrize("late", [0.0, 0.4])
def test_the_maximum_is_that_of_a_dense_fit(link, late):
    df = cohort(50, seed=1, late=late)
    ours = fit_episodes(df, link)
    value, coef = Dense(df, link).maximum()
    assert_allclose(ours.log_likelihood_, value, atol=1e-6)
    assert_allclose(ours.params_, coef, atol=1e-4)
    assert_allclose(50 * ours.score(df), value, atol=1e-6)


@both_links
def test_errors_are_those_of_a_dense_hessian_and_sandwich(link):
    df = cohort(60, seed=2)
    ours = fit_episodes(df, link)
    dense, point = Dense.at(ours, df)

    def values(point):
        return dense.values(point[:2], point[2:])

    inverse = torch.linalg.inv(-hessian(lambda at: values(at).sum(), point, vectorize=True))
    influence = (jacobian(values, point, vectorize=True) @ inverse)[:, :2]
    assert_allclose(ours.variance_matrix_, inverse[:2, :2], rtol=1e-6)
    robust = fit_episodes(df, link, robust=True)
    assert_allclose(robust.variance_matrix_, influence.T @ influence, rtol=1e-6)


def test_cav_as_episodes():
    """The values are a dense fit's, with a jump at each distinct bound."""
    df = intervals.episodes_from_visits(external("cav"), "id", "years", "ill")
    ours = fit_episodes(df, formula="cumrej + dage")
    assert_allclose(ours.log_likelihood_, -605.306012, atol=1e-5)
    assert_allclose(ours.params_, [0.110205, 0.029057], atol=1e-5)


def test_paquid_with_entry():
    """The values are those of a direct maximisation."""
    ours = fit(
        torchic.SemiParametricFitter(), external("paquid"), formula="certif", entry_col="entry"
    )
    assert_allclose(ours.log_likelihood_, -578.691119, atol=1e-5)
    assert_allclose(ours.params_, [-0.47286], atol=1e-5)


@both_links
def test_splitting_and_shuffling_change_nothing(link):
    df = cohort()
    formula = "scale(x1) + bs(x2, df=3)"
    pieces = intervals.split(df, "left", "right", [0.3, 1.1, 2.5]).sample(frac=1, random_state=0)
    whole, cut = (fit_episodes(frame, link, formula=formula) for frame in (df, pieces))
    assert_same_fit(whole, cut)
    assert_allclose(*(one.predict_survival_function(df) for one in (whole, cut)), atol=1e-9)


@both_links
@pytest.mark.parametrize("closed", CLOSED)
def test_constant_covariates_give_the_plain_fit(link, closed):
    df = mixed(150).assign(group=lambda d: d.index % 2, known=lambda d: 0.1 * (d.index % 5))
    df[["left", "right"]] = np.ceil(df[["left", "right"]] * 4) / 4
    df = df.assign(w=1 + df.index % 3, entry=-1.0)
    options = {"formula": "scale(x1) + x2", "strata": "group", "offset_col": "known"}
    options["weights_col"] = "w"
    plain = fit(torchic.SemiParametricFitter(link, closed), df, **options)
    pieces = intervals.split(df, "left", "right", [0.6, 1.0, 2.2], entry_col="entry")
    ours = fit_episodes(pieces, link, closed, **options)
    assert_same_fit(plain, ours)
    for name, value in plain.model_.state_dict().items():
        assert_allclose(ours.model_.state_dict()[name], value, atol=1e-6, err_msg=name)


@both_links
def test_entry_at_zero_and_subjects_never_seen_again_add_nothing(link):
    df = mixed(150)
    plain = fit(torchic.SemiParametricFitter(link), df)
    lost = pd.DataFrame({"left": [0.7, 0.0], "right": INF, "x1": 0.3, "x2": 1.0, "entry": [0.7, 9]})
    for frame in (df.assign(entry=0), pd.concat([df.assign(entry=0), lost], ignore_index=True)):
        assert_same_fit(plain, fit(torchic.SemiParametricFitter(link), frame, entry_col="entry"))


@both_links
def test_weights_are_copies_and_strata_are_apart(link):
    df = cohort().assign(w=lambda d: d["id"] % 3, group=lambda d: d["id"] % 2)
    copies = pd.concat(
        [df[df["w"] > k].assign(id=lambda d, k=k: d["id"] + 1000 * k) for k in (0, 1)]
    )
    options = {"formula": "x1 + scale(x2)", "strata": "group"}
    weighted = fit_episodes(df, link, weights_col="w", **options)
    assert_same_fit(weighted, fit_episodes(copies, link, **options))

    options = {"formula": "1", "offset_col": "x2"}
    apart = [fit_episodes(part, link, **options).log_likelihood_ for _, part in df.groupby("group")]
    assert_allclose(fit_episodes(df, link, strata="group", **options).log_likelihood_, sum(apart))


@pytest.mark.parametrize("closed", CLOSED[1:])
def test_closed_ends_are_open_ones_a_moment_earlier(closed):
    df = cohort(200)
    times = ["left", "right", "start", "stop"]
    df[times] = np.ceil(df[times] * 4) / 4
    moved = df.copy()
    is_wide = df["left"] < df["right"]
    moved["left"] -= 1e-6 * is_wide * (closed != "neither")
    moved["right"] -= 1e-6 * is_wide * (closed != "both")
    df, moved = (frame[df["start"] < df["stop"]] for frame in (df, moved))
    moved = moved.assign(
        stop=moved["stop"].mask(
            moved["stop"] >= moved["left"].where(moved["right"] == INF, moved["right"])
        )
    )
    assert_same_fit(fit_episodes(df, closed=closed), fit_episodes(moved))


@pytest.mark.parametrize("earliest", [0.0, 1.0])
def test_the_npmle_with_entry_is_kaplan_meier(earliest):
    rng = np.random.default_rng(0)
    entry = earliest + rng.integers(0, 4, 300) * (rng.uniform(size=300) < 0.6)
    durations = entry + np.ceil(4 * rng.weibull(1.3, 300))
    observed = rng.uniform(size=300) < 0.7
    ours = torchic.TurnbullFitter().fit(durations, observed, entry=entry)
    theirs = KaplanMeierFitter().fit(durations, observed, entry=entry)
    assert ours.survival_function_.index.equals(theirs.survival_function_.index)
    for name in ("survival_function_", "confidence_interval_", "event_table"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-9, err_msg=name)
    later = theirs.predict([4, 6]) / theirs.predict(3)
    assert_allclose(ours.predict([1, 3], conditional_after=3), later)


def test_an_empty_risk_set_is_named_and_the_curve_goes_on_after_it():
    entry = [0, 2, 2, 2, 2]
    left, right = [0.5, 2, 3, 3, 4], [1, 3, 4, INF, INF]
    with pytest.warns(StatisticalWarning, match="falls to 0 at time 1,.*conditional_after"):
        ours = torchic.TurnbullFitter().fit_interval_censoring(left, right, entry=entry)
    assert ours.predict([0.5, 1, 9]).tolist() == [1, 0, 0]
    assert ours.turnbull_intervals_.to_numpy().tolist() == [[0.5, 1, 1]]
    assert_allclose(ours.predict([0, 1, 2, 50], conditional_after=2), [1, 3 / 4, 3 / 8, 3 / 8])
    assert_allclose(ours.event_table["observed"].loc[[1, 3, 4]], 1)
    assert_allclose(ours.log_likelihood_, np.log(1 / 4 * (3 / 4) ** 3 / 4))

    with pytest.warns(StatisticalWarning, match="time 1,"):
        model = NPMLE().fit(left, right, entry=entry)
    other = NPMLE()
    other.load_state_dict(model.state_dict())
    assert_allclose(other(left, right, entry=entry).sum().item(), ours.log_likelihood_)
    assert other([2.0], [3.0]).item() == -INF
    other.load_state_dict(NPMLE().fit(left, right).state_dict())
    assert "baseline.infinite" not in other.state_dict()


def test_hazards_after_an_empty_risk_set_are_those_of_the_later_subjects():
    later = cohort(late=0)
    later[["left", "right", "start", "stop"]] += 2
    early = {"id": -1, "left": 0.5, "right": 1.0, "start": 0.0, "stop": 1.0, "x1": 0.0, "x2": 0.0}
    df = pd.concat([later, pd.DataFrame([early])], ignore_index=True)
    with pytest.warns(StatisticalWarning, match="time 1,"):
        ours = fit_episodes(df)
    alone = fit_episodes(later)
    assert_same_fit(ours, alone)
    after = ours.predict_survival_function(later, [1, 2], conditional_after=2)
    assert_allclose(after, alone.predict_survival_function(later, [3, 4]), atol=1e-8)
    residuals = ours.compute_residuals(later, "martingale")
    assert_allclose(residuals, alone.compute_residuals(None, "martingale"), atol=1e-7)


def test_proportional_odds_may_jump_at_the_first_entry():
    """Only if that gains something. With one binary covariate it cannot, and is not identified."""
    df = cohort(60, seed=4, late=0, link="po", coef=(1.5, -1.5))
    df[["left", "right", "start", "stop"]] += 1
    ours = fit_episodes(df, "po")
    assert_allclose(ours.log_likelihood_, Dense(df, "po").maximum()[0], atol=1e-6)
    first = first_episodes(df).assign(x=lambda d: 1.0 * (d["x1"] > 0))
    late = fit(torchic.SemiParametricFitter("po"), first, formula="x", entry_col="start")
    assert_same_fit(late, fit(torchic.SemiParametricFitter("po"), first, formula="x"))


@both_links
def test_forward_has_the_gradient_of_the_dense_likelihood(link):
    df = cohort(40).sample(frac=1, random_state=0)
    left, right, x, episodes = episode_tensors(df)
    model = SemiParametric(2, link).fit(left, right, x, episodes=episodes)
    dense, point = Dense.at(fit_episodes(df, link), df)
    values = model(left, right, x, episodes=episodes)
    assert_allclose(values.detach(), dense.values(point[:2], point[2:]), atol=1e-9)
    values.sum().backward()
    assert model.coef.grad.abs().max() < 1e-8
    assert model.baseline.jumps.grad.abs().max() < 1e-8

    def total(offset):
        return model(left, right, x, offset=offset, episodes=episodes).sum()

    assert torch.autograd.gradcheck(total, [x[:, 0].clone().requires_grad_()], fast_mode=True)


@both_links
def test_the_profile_likelihood_is_the_fit_with_the_scores_as_offsets(link):
    df = cohort(40).sample(frac=1, random_state=0)
    left, right, x, episodes = episode_tensors(df)
    weights = 1.0 + torch.arange(40, dtype=torch.float64) % 3
    options = {"strata": torch.arange(40) % 2, "episodes": episodes}

    def profile(score, weights):
        return torchic.profile_log_likelihood(
            score, left, right, link=link, weights=weights, **options
        )

    score = x[:, 1].clone()
    model = SemiParametric(0, link, n_strata=2).fit(
        left, right, offset=score, weights=weights, **options
    )
    assert_allclose(profile(score, weights), model.log_likelihood)
    inputs = [score.requires_grad_(), weights.clone().requires_grad_()]
    assert torch.autograd.gradcheck(profile, inputs, fast_mode=True)
    loss = torchic.ProfileLoss(link)(score, left, right, **options)
    assert_allclose(-40 * loss.item(), profile(score, None).item())


def test_the_profile_loss_takes_an_entry_and_traces():
    left, right, x, episodes = episode_tensors(cohort(40, n_visits=1, gap=3))
    score = x[:, 0].clone().requires_grad_()
    loss = torchic.ProfileLoss()
    expected = loss(score, left, right, episodes=episodes)
    (slope,) = torch.autograd.grad(expected, score)
    traced = torch.compile(loss, backend="aot_eager", fullgraph=True)
    for value in (
        loss(score, left, right, entry=episodes.start),
        traced(score, left, right, episodes=episodes),
    ):
        assert_allclose(value.item(), expected.item())
        assert_allclose(torch.autograd.grad(value, score)[0], slope)
