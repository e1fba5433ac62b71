"""What the plots draw, read back from their axes."""

import pickle
import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch
from lifelines import plotting
from pytest import approx
from scipy import stats
from support import INF, external, fit, mixed

import torchic
from torchic import ParametricFitter, SemiParametricFitter, TurnbullFitter, plots, simulate
from torchic.inference.residuals import martingale_variances
from torchic.inputs import Inputs, make_rows
from torchic.plots.time_axis import span_of_rows

pytestmark = pytest.mark.filterwarnings("error", "ignore::torchic.StatisticalWarning")


def new_axes():
    return plt.figure().gca()


def npmle(df, **options):
    return TurnbullFitter().fit_interval_censoring(df["left"], df["right"], **options)


def legend_texts(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def covers(area, point):
    return any(path.contains_point(point) for path in area.get_paths())


def far_bound():
    """Times from 1 to 20, and one upper bound of 1e9."""
    left = np.random.default_rng(0).integers(1, 20, 80).astype(float)
    df = pd.DataFrame({"left": left, "right": left + 1, "x": np.arange(80) % 2})
    df.loc[0, ["left", "right"]] = 20, 1e9
    return df


def decades():
    times = np.exp(np.random.default_rng(0).normal(0, 3, 100))
    return pd.DataFrame({"left": times / 2, "right": times * 2})


def steep():
    times = np.random.default_rng(0).normal(1000, 2, 100)
    return pd.DataFrame({"left": times - 1, "right": times + 1})


@pytest.mark.parametrize("data", [far_bound, decades, steep])
def test_smooth_curves_are_right_on_a_linear_and_a_log_axis(data):
    df = data()
    found = fit(ParametricFitter("lognormal", "aft"), df, formula="1")
    truth = stats.lognorm(np.exp(found.params_["log_sigma"]), scale=np.exp(found.params_["mu"]))
    as_ph = fit(ParametricFitter("lognormal", "ph"), df, formula="1")
    drawn = [
        (found.plot_survival_function(ax=new_axes()), truth.sf),
        (plots.probability_plot(found, ax=new_axes()), truth.cdf),
        (plots.baseline_check(as_ph, dists="lognormal", ci_show=False, ax=new_axes()), truth.sf),
    ]
    times = np.quantile(df["left"], np.linspace(0, 1, 50))
    for ax, expected in drawn:
        x, y = ax.lines[0].get_xydata()[1:].T
        for scale in (np.asarray, np.log):  # to within a pixel
            assert np.interp(scale(times), scale(x), y) == approx(expected(times), abs=1e-3)


TIME_PLOTS = {
    "npmle": lambda df: npmle(df).plot(show_censors=True, at_risk_counts=True),
    "parametric": lambda df: fit(ParametricFitter(), df).plot_survival_function(df[:2]),
    "steps": lambda df: fit(SemiParametricFitter(), df).plot_survival_function(ci_show=True),
    "effects": lambda df: fit(ParametricFitter(), df).plot_covariate_groups(
        "x", [0, 1], y="cumulative_hazard"
    ),
    "probability": lambda df: plots.probability_plot(fit(ParametricFitter(), df), df, "x"),
    "baseline": lambda df: plots.baseline_check(fit(ParametricFitter(), df), dists="weibull"),
    "covariate": lambda df: plots.covariate_check(fit(ParametricFitter(), df), df, "x", view="raw"),
}


@pytest.mark.parametrize("name", TIME_PLOTS)
def test_far_bounds_do_not_set_the_axes(name):
    df = far_bound()
    df.loc[1, ["left", "right"]] = 1e-9, 2
    ax = TIME_PLOTS[name](df)
    assert 20 <= ax.get_xlim()[1] < 25 and ax.get_ylim()[1] < 10
    ax.set_xscale("log")
    ax.figure.canvas.draw()
    assert 0.5 < ax.get_xlim()[0] < 3 and 20 <= ax.get_xlim()[1] < 30


def test_far_bounds_in_other_views(tmp_path):
    df = far_bound()
    assert npmle(df).plot_loglogs(ax=new_axes()).get_xlim()[1] < np.log(30)
    quantiles = plots.covariate_curves(fit(ParametricFitter(link="aft"), df[:24]), df[:24], "x")
    assert quantiles.abs().max(axis=None) < 2
    for found in (npmle(df), fit(ParametricFitter(), df)):
        found.save(tmp_path / "fit", include_data=False)
        ax = torchic.load(tmp_path / "fit").plot_survival_function(ax=new_axes())
        assert ax.get_xlim()[1] < 25
    assert npmle(df * 5).plot(ax=ax).get_xlim()[1] > 100  # the axes still scale themselves


@pytest.mark.parametrize(
    ("left", "right", "weights", "expected"),
    [
        ([0, 1, 20, 400], [1, 20, 400, 8000], [9, 9, 9, 1], (1, 8000)),  # dilutions
        ([0, 1, 2, 3, 90], [1, 2, 3, 90, INF], [5, 5, 5, 5, 20], (1, 90)),  # a late visit
        ([0, 1, 2, 3], [1, 2, 3, 9999], [5, 5, 5, 50], (1, 3)),  # a code for "never"
        ([0, 1, 2, 1e6], [1, 2, 3, 1e6], [2, 2, 2, 1], (1, 3)),
        ([-1e9, -2, 1, 2], [-2, 1, 2, 3], [1, 1, 1, 1], (1, 3)),
    ],
)
def test_which_ends_are_far(left, right, weights, expected):
    left, right, weights = torch.tensor([left, right, weights], dtype=torch.float64)
    span = span_of_rows(make_rows(Inputs(left, right, weights=weights)))
    assert (span.least, span.greatest) == expected


def test_curves_are_labelled_by_what_differs():
    df = mixed(80).assign(s=["a", "b"] * 40)
    found = fit(ParametricFitter(), df, strata="s")
    rows = pd.DataFrame({"x1": 0.5, "x2": [1.0, 0.0], "s": "a", "unused": [5, 6]})
    cases = [
        (rows, ["x2=1", "x2=0"]),
        (rows.assign(s=["a", "b"]), ["x2=1, s=a", "x2=0, s=b"]),
        (rows.assign(x2=[1.00001, 1.00002]), ["x2=1.00001", "x2=1.00002"]),
        (rows[:1], ["x1=0.5, x2=1, s=a"]),
        (rows.set_axis(["Ann", "Bo"]), ["Ann", "Bo"]),
        (rows.set_index("unused"), ["5", "6"]),
    ]
    for frame, labels in cases:
        assert legend_texts(found.plot_survival_function(frame, ax=new_axes())) == labels


def test_loglogs_are_finite_and_named():
    found = TurnbullFitter(label="$a^$").fit([0, 1, 2, 3, 4], [0, 1, 0, 1, 1])
    ax = found.plot_loglogs(show_censors=True, figsize=(4, 3), linestyle="--")
    ax.figure.canvas.draw()
    x, y = ax.lines[0].get_xydata().T
    assert x == approx(np.log([1, 2, 3, 4]))
    assert y[:3] == approx(np.log(-np.log([3 / 4, 3 / 4, 3 / 8])))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("log time", "log cumulative hazard")


def test_the_npmle_draws_one_figure_whatever_came_before():
    found = TurnbullFitter().fit_interval_censoring([0, 2, 4], [1, 4, INF], weights=[20, 20, 20])
    first = found.plot(ax=new_axes())
    limits = found.confidence_interval_
    second = found.plot(ax=new_axes())
    for ax in (first, second):
        ax.figure.canvas.draw()
    assert np.array_equal(first.figure.canvas.buffer_rgba(), second.figure.canvas.buffer_rgba())
    boxes, band = first.collections
    assert boxes.get_hatch() and not band.get_hatch()
    assert legend_texts(first)[1:] == ["undetermined by the data", "95% limits"]
    # The curve may have fallen to its next value at any time in a box.
    assert covers(band, (3, limits.loc[4].iloc[0] + 0.01))
    assert not covers(band, (3, limits.loc[4].iloc[0] - 0.01))
    assert len(pickle.loads(pickle.dumps(first.figure)).axes) == 1


def test_a_kaplan_meier_band_does_not_fall_early():
    found = TurnbullFitter().fit([1, 2, 3], [1, 1, 0], weights=[20, 20, 20])
    (band,) = found.plot().collections
    lower = found.confidence_interval_.loc[1].iloc[0]
    assert covers(band, (1.5, lower + 0.01)) and not covers(band, (1.5, lower - 0.01))


def test_a_step_band_follows_its_limits_where_the_curve_is_level():
    rows = {"left": [0, 1, 5, 9], "right": [1, INF, INF, INF], "n": [20, 5, 30, 2]}
    df = pd.DataFrame(rows)
    found = fit(SemiParametricFitter(), df, weights_col="n")
    lower = found.predict_survival_interval(df[:1], [3.0])[0].iloc[0, 0]
    band = found.plot_survival_function(ci_show=True).collections[-1]
    assert covers(band, (3, lower + 0.01)) and not covers(band, (3, lower - 0.01))


def counts_under(ax):
    """By time: at risk, censored, events."""
    table = ax.figure.axes[-1]
    texts = [label.get_text() for label in table.get_xticklabels()]
    counts = [[int(number) for number in re.findall(r"\d+", text)[-3:]] for text in texts]
    return dict(zip(table.get_xticks(), counts, strict=True))


def test_counts_at_risk_are_rounded_and_add_up():
    found = TurnbullFitter().fit_interval_censoring([1, 2, 0], [1, 2, 2], weights=[3, 1, 1])
    ax = plots.add_at_risk_counts(found, ax=found.plot(), xticks=[0, 1, 2])
    assert counts_under(ax) == {0: [5, 0, 0], 1: [1, 0, 4], 2: [0, 0, 5]}  # 3.75 events by 1
    assert plt.gca() is ax
    ax.set_xscale("log")
    table = ax.figure.axes[-1]
    assert table.transData.transform((1.5, 0)) == approx(ax.transData.transform((1.5, 0)))


def test_whole_totals_survive_lifelines_truncation():
    for seed in range(20):
        df = mixed(60, seed)
        table = npmle(df).event_table
        assert int(table["observed"].sum()) == (df["right"] < INF).sum()
        assert int(table["at_risk"].iloc[0]) == 60


def test_hiv_has_74_events():
    found = npmle(external("hiv").query("treat == 'low dose'"))
    ours = found.plot(ax=new_axes(), at_risk_counts=True, ci_show=False)
    theirs = plotting.add_at_risk_counts(found, ax=found.plot(ax=new_axes(), ci_show=False))
    assert counts_under(ours)[50][2] == counts_under(theirs)[50][2] == 74


def share_in_band(ax):
    (band,) = [area for area in ax.collections if "limits" in area.get_label()]
    return np.mean([covers(band, point) for point in ax.lines[0].get_xydata()])


@pytest.mark.parametrize("kind", ["deviance", "martingale"])
def test_the_mean_residual_is_flat_under_the_model_only(kind):
    rng = np.random.default_rng(0)
    x = rng.normal(size=20_000)
    times = rng.exponential(np.exp(-x))[:, None]
    visits = rng.uniform(0.25, 1, (len(x), 5)).cumsum(1)
    left = np.where(visits < times, visits, 0).max(1)
    right = np.where(visits >= times, visits, INF).min(1)
    df = pd.DataFrame({"left": left, "right": right, "x": x})
    ax = plots.residual_plot(fit(ParametricFitter(), df), kind=kind, ax=new_axes())
    assert np.abs(ax.lines[0].get_ydata()).max() < 0.06  # three errors of a bin of 2,000
    assert share_in_band(ax) >= 0.9
    wrong = fit(ParametricFitter(), df, formula="1")
    assert share_in_band(plots.residual_plot(wrong, df, kind, against="x", ax=new_axes())) <= 0.2


@pytest.mark.parametrize("cuts", [[0.01], [3.0], [0.2, 0.5, 2.0]])
def test_martingale_variances_are_unbiased(cuts):
    ends = np.array([0, *cuts, INF])
    intervals = np.c_[ends[:-1], ends[1:]]
    chances = -np.diff(np.exp(-ends))
    means = np.array([stats.expon.expect(lb=a, ub=b, conditional=True) for a, b in intervals])
    estimates = martingale_variances(torch.tensor(intervals)).numpy()
    assert chances @ estimates == approx(chances @ (1 - means) ** 2)


def test_residual_bands_take_weights_as_copies_and_clusters_as_one():
    df = mixed(100).assign(w=lambda d: 1 + 3 * (d["x1"] > 0), id=range(100))
    copies = df.loc[df.index.repeat(df["w"])]

    def outline(rows, **options):
        found = fit(ParametricFitter(), rows, formula="x1", **options)
        return plots.residual_plot(found, ax=new_axes()).collections[1].get_paths()[0].vertices

    assert outline(df, weights_col="w") == approx(outline(copies), abs=1e-6)
    assert outline(copies, cluster_col="id")[:, 1].max() > 1.2 * outline(copies)[:, 1].max()


def test_a_family_keeps_its_colour_and_the_legend_covers_no_curve():
    found = fit(ParametricFitter(), decades())
    colours = []
    for dists in (["gamma"], ["exponential", "weibull", "gamma", "lognormal", "loglogistic"]):
        ax = plots.baseline_check(found, dists=dists, ax=new_axes())
        colours.append({line.get_label().split()[0]: line.get_color() for line in ax.lines})
    assert colours[0]["gamma"] == colours[1]["gamma"] and len(set(colours[1].values())) == 6
    assert "95% limits" in legend_texts(ax)
    for scale in ("linear", "log"):
        ax.set_xscale(scale)
        ax.figure.canvas.draw()
        box = ax.get_legend().get_window_extent()
        assert box.x1 <= ax.figure.bbox.x1
        for line in ax.lines:
            points = ax.transData.transform(line.get_xydata())
            assert box.count_contains(points) == 0


@pytest.mark.parametrize("link", ["ph", "aft"])
def test_covariate_bands_hold_a_level_line_under_the_right_link_only(link):
    def share_held(df):
        found = fit(ParametricFitter(link=link), df, formula="x")
        ax = plots.covariate_check(found, df, "x", ax=new_axes())
        band, dotted = ax.collections[:2]
        (start, level), (end, _) = dotted.get_segments()[0]
        return np.mean([covers(band, (at, level)) for at in np.linspace(start, end, 42)[1:-1]])

    x = np.arange(1000) % 2
    unit = np.random.default_rng(0).exponential(size=1000)
    shares = []
    for times in (unit / (1 + x), unit ** (1 / (1 + 2 * x))):
        left = np.floor(times * 8).clip(max=16) / 8
        right = np.where(left < 2, left + 1 / 8, INF)
        shares.append(share_held(pd.DataFrame({"left": left, "right": right, "x": x})))
    assert shares[0] >= 0.9 and shares[1] <= 0.6


def test_an_endless_limit_does_not_look_exact():
    df = simulate.current_status(60, seed=0).assign(sure=lambda d: 1.0 * (d["right"] < INF))
    with pytest.warns(torchic.ConvergenceWarning):
        found = fit(ParametricFitter(), df, formula="sure")
    ax = found.plot(hazard_ratios=True)
    ax.figure.canvas.draw()
    assert [line.get_linestyle() for line in ax.lines].count(":") == 1
