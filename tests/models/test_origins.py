"""Uncertain origins against SciPy's integrals over the origin, and a published fit."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from support import external

import torchic
from torchic import DataError, ParametricFitter, intervals, plots, simulate
from torchic.models import Parametric

ORIGIN = {"origin_cols": ("origin_from", "origin_to")}
DF = simulate.outbreak(150, growth=0.1, days=36, seed=0)
# The window, the event's bounds, and the limit.
ROWS = [
    (10, 11, 12, 13, np.inf),
    (10, 13, 11, 12, 14),  # the event's bounds lie within the window
    (10, 12, 11, 14, 14),
    (10, 12, 9, 11, 11.5),
    (10, 12, -np.inf, 15, 30),
    (10, 12, 11, np.inf, np.inf),
    (10, 11, 13, np.inf, 16),
    (10, 12, 11, 11, 13),
    (10, 12, 14, 14, np.inf),
    (10, 10, 11, 12, 13),
    (10, 10, 12, 12, np.inf),
    (10, 10 + 1e-9, 11, 12, 13),
    (-3, 4, 4, 4.5, 5),
]


def fit(df=DF, dist="lognormal", **roles):
    roles = {"formula": "1", "truncation_col": "limit"} | ORIGIN | roles
    return ParametricFitter(dist, "aft").fit_interval_censoring(df, "left", "right", **roles)


def mean_over_origins(law, opens, closes, left, right):
    def given(o):
        return law.pdf(left - o) if left == right else law.cdf(right - o) - law.cdf(left - o)

    if closes - opens < 1e-6:
        return given((opens + closes) / 2)
    if left == right:
        return (law.cdf(left - opens) - law.cdf(left - closes)) / (closes - opens)
    edges = np.unique(np.clip([opens, left, right, closes], opens, closes))
    parts = integrate.tanhsinh(given, edges[:-1], edges[1:], rtol=1e-13)
    return parts.integral.sum() / (closes - opens)


@pytest.mark.parametrize("shape", [0.3, 1.0, 4.0])
def test_each_kind_of_row_is_its_mean_over_the_origins(shape):
    model = Parametric(0, "weibull", "aft")
    model.baseline.data[0, 0] = math.log(2)
    model.baseline.data[0, 1] = math.log(shape)
    opens, closes, left, right, limit = np.array(ROWS).T
    found = model(left, right, origin=(opens, closes), truncation=limit).detach().numpy()
    law = stats.weibull_min(shape, scale=2)
    seen = [mean_over_origins(law, *row[:3], min(row[3:])) for row in ROWS]
    possible = [mean_over_origins(law, *row[:2], -np.inf, row[4]) for row in ROWS]
    assert found == pytest.approx(np.log(seen) - np.log(possible), abs=1e-8)


def test_pieces_are_cut_at_their_knots():
    model = Parametric(0, "piecewise_exponential", knots=[1.5])
    model.baseline.data[0, 1] = math.log(3)

    def cdf(t):
        return -math.expm1(-t - 2 * max(t - 1.5, 0))

    expected, _ = integrate.quad(lambda o: cdf(3 - o) - cdf(2 - o), 0, 2, points=[0.5, 1.5])
    found = model([2.0], [3.0], origin=([0.0], [2.0]))
    assert found.exp().item() == pytest.approx(expected / 2, rel=1e-9)


def test_influenza_matches_a_dense_fit():
    found = fit(external("influenza"), truncation_col=None)
    assert found.log_likelihood_ == pytest.approx(-239.729862, abs=1e-5)
    assert found.params_.to_numpy() == pytest.approx([0.373521, -0.858737], abs=1e-4)


def test_exact_origins_give_the_plain_fit():
    df = simulate.visits(200, exact=0.2, seed=0)
    start = np.linspace(-50, 50, 200)
    dated = df.assign(left=df["left"] + start, right=df["right"] + start, start=start)
    found = fit(dated, formula="x1", origin_cols=("start", "start"), truncation_col=None)
    plain = fit(df, formula="x1", origin_cols=None, truncation_col=None)
    assert found.log_likelihood_ == pytest.approx(plain.log_likelihood_, abs=1e-8)
    assert found.summary.iloc[:, :3].to_numpy() == pytest.approx(plain.summary.iloc[:, :3], 1e-6)


def test_weights_are_copies_and_the_errors_are_the_likelihoods_curvature():
    df = DF.assign(n=np.arange(150) % 3, x=np.arange(150) % 2)
    weighted = fit(df, formula="x", weights_col="n")
    copies = df.loc[df.index.repeat(df["n"])].drop(columns="n")
    model = weighted.model_
    assert weighted.score(copies) * len(copies) == pytest.approx(weighted.log_likelihood_)
    batch = model.fit_batch(
        df["left"],
        df["right"],
        df["x"],
        weights=np.stack([df["n"], 2 * df["n"]]),
        origin=(df["origin_from"], df["origin_to"]),
        truncation=df["limit"],
    )
    assert batch.coef[:, 0].numpy() == pytest.approx(weighted.params_["x"], abs=1e-7)
    model.coef.data += 1e-3
    fall = weighted.log_likelihood_ - weighted.score(copies) * len(copies)
    assert 2e6 * fall == pytest.approx(np.linalg.inv(weighted.variance_matrix_)[0, 0], rel=1e-2)


def test_a_saved_fit_can_be_bootstrapped(tmp_path):
    found = fit()
    found.save(tmp_path / "fit")
    loaded = torchic.load(tmp_path / "fit")
    draws = [one.bootstrap(8, seed=0).bootstrap_params_ for one in (found, loaded)]
    pd.testing.assert_frame_equal(*draws)
    assert loaded.score(DF) == found.score(DF)


def test_midpoints_take_the_origin_at_its_middle():
    apart = DF[DF["left"] >= DF["origin_to"]].drop(columns="limit")
    table = torchic.compare_midpoint(
        ParametricFitter("lognormal"), apart, "left", "right", **ORIGIN
    )
    log_times = np.log(apart["left"] + 0.5 - (apart["origin_from"] + apart["origin_to"]) / 2)
    assert table.loc["mu", "midpoint"] == pytest.approx(log_times.mean())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"left": -9.0, "right": -8.0}, "wholly before its origin.* row 5"),
        ({"origin_to": np.nan}, "'origin_to' is missing or infinite in row 5"),
        ({"origin_from": -np.inf}, "'origin_from' is missing or infinite in row 5"),
        ({"origin_to": -1.0}, "'origin_from' is after 'origin_to' in row 5"),
        ({"limit": 0.0}, "beyond 'limit' in row 5"),
    ],
)
def test_bad_rows_are_named(change, message):
    df = DF.astype(float)
    df.loc[5, list(change)] = list(change.values())
    with pytest.raises(DataError, match=message):
        fit(df)


def test_what_is_not_built_is_refused():
    with pytest.raises(DataError, match="must name two columns"):
        fit(origin_cols="origin_from")
    with pytest.raises(DataError, match="entry"):
        fit(entry_col="origin_to")
    with pytest.raises(DataError, match="positive times"):
        fit(dist="normal")
    with pytest.raises(DataError, match="frailty cannot be combined"):
        Parametric(frailty="gamma")([2.0], [3.0], origin=([0.0], [1.0]), cluster=[0])
    found = fit(truncation_col=None)
    for check in (ParametricFitter.impute, plots.residual_plot, plots.probability_plot):
        with pytest.raises(DataError, match="origin_cols"):
            check(found)


def test_a_date_stands_for_its_whole_day():
    found = intervals.from_calendar(
        ["2024-02-28", "2024-03-01", "2024-03-01 06:00"],
        ["2024-03-01", "2024-03-01", "2024-03-01 18:00"],
        ["2024-03-04", None, "2024-03-03"],
        ["2024-03-04", "2024-03-01", None],
        truncation="2024-03-09",
    )
    expected = [[0, 3, 5, 6, 11], [2, 3, 2, 3, 11], [2.25, 2.75, 4, np.inf, 11]]
    assert found.to_numpy().tolist() == expected
    assert list(found) == ["origin_from", "origin_to", "left", "right", "truncation"]


@pytest.mark.parametrize(
    ("days", "message"),
    [
        (("02", None, "05", "05"), "'origin_to' is missing in row 0"),
        (("03", "02", "05", "05"), "'origin_from' is after 'origin_to' in row 0"),
        (("02", "03", "06", "05"), "'event_from' is after 'event_to' in row 0"),
        (("02", "03", "01", "01"), "wholly before its origin in row 0"),
        (("02", "03", None, None), "Both dates of the event are missing in row 0"),
    ],
)
def test_bad_dates_are_named(days, message):
    with pytest.raises(DataError, match=message):
        intervals.from_calendar(*([day and f"2024-03-{day}"] for day in days))


def test_few_cases_are_warned_of():
    with pytest.warns(torchic.StatisticalWarning, match="only 12 events for 2 parameters"):
        fit(DF.head(12), truncation_col=None)
