"""lifelines' own functions, on our fits."""

import inspect

import lifelines
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from lifelines import KaplanMeierFitter, plotting, utils
from lifelines.calibration import survival_probability_calibration
from lifelines.datasets import load_rossi, load_waltons
from lifelines.statistics import survival_difference_at_fixed_point_in_time_test
from pytest import approx
from support import INF, REGRESSIONS, dataset, every_regression, fit, mixed

import torchic
from torchic import ParametricFitter, SemiParametricFitter, TurnbullFitter


def by_group(name):
    return [
        TurnbullFitter(label=f"x={x}").fit_interval_censoring(g["left"], g["right"])
        for x, g in dataset(name).groupby("x")
    ]


def test_utilities_equal_kaplan_meiers():
    results = []
    for kind in (TurnbullFitter, KaplanMeierFitter):
        a, b = (
            kind().fit(g["T"], g["E"], label=name) for name, g in load_waltons().groupby("group")
        )
        values = [
            utils.median_survival_times(a),
            utils.qth_survival_time(0.3, a),
            utils.restricted_mean_survival_time(a, 50.5),
        ]
        values += [
            *utils.qth_survival_times([0.2, 0.7], a.survival_function_).iloc[:, 0],
            *a.predict([0, 33.3, 99]),
        ]
        values += [
            *utils.median_survival_times(a.confidence_interval_).iloc[0],
            *a.subtract(b)["diff"],
        ]
        results.append(
            [*values, survival_difference_at_fixed_point_in_time_test(15, a, b).test_statistic]
        )
    assert results[0] == approx(results[1], abs=1e-8)


@pytest.mark.parametrize("name", ["diabetes", "mice"])
@pytest.mark.filterwarnings("ignore:divide by zero", "ignore:invalid value")
def test_functions_take_interval_fits(name):
    a, b = by_group(name)
    t, table = a.median_survival_time_, a.turnbull_intervals_
    assert utils.median_survival_times(a) == utils.qth_survival_times(
        0.5 + 1e-9, a.survival_function_
    )
    assert utils.restricted_mean_survival_time(a, t) == approx(
        table["upper"].clip(upper=t) @ table["mass"]
    )
    assert 0 < survival_difference_at_fixed_point_in_time_test(t, a, b).p_value < 1
    for plot in (
        lambda: plotting.rmst_plot(a, b, t=t),
        lambda: plotting.rmst_plot(a, t=t),
        lambda: plotting.loglogs_plot(a),
    ):
        plt.figure()
        assert len(plot().lines) >= 1
    ax = b.plot_survival_function(ax=a.plot(ax=plt.figure().gca(), ci_show=True, show_censors=True))
    plotting.add_at_risk_counts(a, b, ax=ax)
    assert "At risk" in ax.figure.axes[1].get_xticklabels()[0].get_text()
    events = a.event_table
    assert (
        events["removed"].sum()
        == approx((dataset(name)["x"] == 0).sum())
        == events["at_risk"].iloc[0]
    )


def test_expected_counts():
    table = (
        TurnbullFitter().fit_interval_censoring([1, 2, 0], [1, 2, 2], weights=[1, 3, 1]).event_table
    )
    assert table["observed"].tolist() == approx([0, 1.25, 3.75]) and table[
        "at_risk"
    ].tolist() == approx([5, 5, 3.75])


def test_undetermined_boxes_are_drawn():
    found = TurnbullFitter().fit_interval_censoring([0, 2], [1, 4])
    assert found.survival_bounds_.to_dict("list") == {
        "lower": [0.5, 0.5, 0, 0],
        "upper": [1, 0.5, 0.5, 0],
    }
    (boxes,) = found.plot_survival_function().collections[0].get_paths()
    assert boxes.contains_point((3, 0.25)) and not boxes.contains_point((1.5, 0.25))
    assert found.plot_cumulative_density(ax=plt.figure().gca(), loc=slice(0, 2)).lines[
        0
    ].get_ydata().tolist() == [0, 0.5, 0.5]


@pytest.mark.parametrize("name", ["turnbull", *REGRESSIONS])
@pytest.mark.filterwarnings("ignore")
def test_inherited_members_work_or_refuse(name):
    df = mixed(50)
    ours = by_group("mice")[0] if name == "turnbull" else fit(REGRESSIONS[name](), df)
    arguments = {"subtract": [ours], "divide": [ours], "plot_covariate_groups": ["x1", [0, 1]]}
    arguments["fit_right_censoring"] = [[1, 2]] if name == "turnbull" else [df, "left"]
    for member in dir(ours):
        owner = next((base for base in type(ours).__mro__ if member in vars(base)), object)
        if owner.__module__.startswith("lifelines") and member[0] != "_" and member != "label":
            value = getattr(ours, member)
            assert (
                value(*arguments.get(member, [])) if inspect.ismethod(value) else value
            ) is not None
    if name == "turnbull":
        with pytest.raises(NotImplementedError, match="ParametricFitter"):
            ours.plot_hazard()


@pytest.mark.parametrize("dist", ["Weibull", "LogNormal", "LogLogistic"])
def test_rossi_survival_frames(dist):
    df = load_rossi()
    ours, theirs = (
        f.fit(df, "week", "arrest")
        for f in (ParametricFitter(dist.lower(), "aft"), getattr(lifelines, f"{dist}AFTFitter")())
    )
    # lifelines' optimiser stops about 1e-4 from the maximum.
    pd.testing.assert_frame_equal(
        ours.predict_survival_function(df),
        theirs.predict_survival_function(df),
        atol=1e-3,
        check_column_type=False,
    )
    assert 0 <= ours.log_likelihood_ - theirs.log_likelihood_ < 1e-4
    assert ours.summary.columns.equals(theirs.summary.columns)
    assert ours.confidence_intervals_.columns.equals(theirs.confidence_intervals_.columns)
    assert ours.score(df) == approx(theirs.score(df), abs=1e-6)
    assert ours.score(df, "concordance_index") == approx(theirs.concordance_index_, abs=1e-3)


def test_left_censoring():
    df = torchic.simulate.visits(200, seed=0, keep_time=True)
    df = df.assign(seen=df["time"] > 1, time=df["time"].clip(lower=1))[["time", "seen", "x1"]]
    ours, theirs = (
        f.fit_left_censoring(df, "time", "seen")
        for f in (ParametricFitter(), lifelines.WeibullAFTFitter())
    )
    assert ours.log_likelihood_ == approx(theirs.log_likelihood_, abs=1e-4)
    assert TurnbullFitter().fit_left_censoring(df["time"], df["seen"]).predict(1) == approx(
        df["seen"].mean()
    )


@every_regression
def test_cross_validation_and_calibration(kind):
    df = load_rossi()[["week", "arrest", "age", "prio"]]
    scores = utils.k_fold_cross_validation(
        kind(), df, "week", "arrest", k=3, scoring_method="concordance_index", seed=0
    )
    assert 0.55 < np.mean(scores) < 0.7
    _, calibration_error, _ = survival_probability_calibration(
        kind().fit(df, "week", "arrest"), df, t0=25
    )
    assert calibration_error < 0.05


def test_held_out_log_likelihood():
    df = load_rossi()
    assert np.mean(
        utils.k_fold_cross_validation(ParametricFitter(), df, "week", "arrest", k=3, seed=0)
    ) == approx(-1.6, abs=0.05)
    found = SemiParametricFitter().fit(df, "week", "arrest")
    assert found.score(df) == approx(found.log_likelihood_ / len(df))
    with pytest.warns(RuntimeWarning, match="no probability"):
        assert found.score(df.assign(week=df["week"] - 0.5)) == -INF


@every_regression
def test_users_text_stays_text(kind, capsys):
    name, level = "<script>$\\bad{", "_$x^$<b>"
    df = mixed(100).assign(**{name: np.where(np.arange(100) % 2, level, "A")})
    found = fit(kind(), df)
    found.print_summary()
    assert f"{name}[T.{level}]" in capsys.readouterr().out
    assert "<script>" not in found._repr_html_() and "&lt;script&gt;" in found._repr_html_()
    plots = [
        found.plot,
        lambda ax: found.plot_partial_effects_on_outcome(name, ["A", level], ax=ax),
    ]
    plots.append(lambda ax: found.plot_survival_function(df[:2].set_axis([level, name]), ax=ax))
    for plot in plots:
        ax = plt.figure().gca()
        assert plot(ax=ax) is ax
        ax.figure.canvas.draw()  # bad math text would raise here
    assert len(ax.get_legend().get_texts()) == 2


def test_partial_effects_are_predictions():
    df = mixed().assign(g=np.arange(200) % 2)
    found = fit(ParametricFitter(), df, formula="bs(x1, df=4) + x2", strata="g")
    line = found.plot_partial_effects_on_outcome("x1", [-0.5, 0.5]).lines[3]
    expected = found.predict_survival_function(
        {"x1": 0.5, "x2": df["x2"].mean(), "g": 1}, line.get_xdata()
    )
    assert np.allclose(line.get_ydata(), expected[0])


def test_a_timeline_does_not_change_the_fixed_time_test():
    groups = np.random.default_rng(0).exponential([[10], [14]], (2, 100))
    own, coarse = (
        survival_difference_at_fixed_point_in_time_test(
            6, *(TurnbullFitter().fit(times, timeline=timeline) for times in groups)
        ).p_value
        for timeline in (None, [0, 12, 24])
    )
    assert own == coarse


@pytest.mark.parametrize("lines", [False, True])
def test_the_options_of_the_kaplan_meier_plot(lines):
    found = TurnbullFitter(label="arm").fit([1, 2, 3, 4, 5], [1, 1, 0, 1, 0])
    ax = found.plot(ci_only_lines=lines, ci_legend=True, xlim=(0, 9), grid=True, figsize=(3, 3))
    assert ax.get_legend_handles_labels()[1] == ["arm", "arm, 95% limits"]
    assert len(ax.lines) == 1 + 2 * lines and ax.get_xlim() == (0, 9)
