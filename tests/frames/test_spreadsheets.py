"""Tables as people type and save them give the clean result, or say what differs."""

import io
import unicodedata
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from support import INF, every_regression, fit, mixed

import torchic
from torchic import DataError, ParametricFitter, TurnbullFitter, intervals
from torchic.metrics import concordance_index

ROW = np.arange(60)
CLEAN = mixed(60).round(3).assign(g=np.where(ROW % 3, "placébo", "drug"), k=ROW % 4)
CLEAN = CLEAN.assign(flag=ROW % 5 == 0, w=1 + ROW % 2, id=[f"p{k // 2}" for k in ROW])
PLAIN = CLEAN[["left", "right", "x1", "g"]]
VISITS = pd.DataFrame({"id": [1, 1, 2, 2], "day": [1, 4, 2, 5], "found": [0, 1, 0, 0]})
pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore::torchic.StatisticalWarning", "ignore:.*times are infinite"
)


def summary(df, **options):
    return fit(ParametricFitter(), df, **options).summary


def assert_same(found, expected):
    pd.testing.assert_frame_equal(found, expected, rtol=1e-9)


def padded(df, last=",", **options):
    """As read from a file with bare separators in its second line and its last two."""
    header, *lines = df.to_csv(index=False).splitlines()
    empty = "," * (df.shape[1] - 1)
    table = "\n".join([header, lines[0], empty, *lines[1:], empty, empty.replace(",", last)])
    return pd.read_csv(io.StringIO(table), **options)


@pytest.mark.parametrize("ordered", [False, True])
@pytest.mark.parametrize("levels", [["30", "2", "10"], ["low", "mid", "high"]])
def test_a_categorical_from_parquet(levels, ordered):
    df = PLAIN.assign(g=pd.Categorical.from_codes(ROW % 3, levels, ordered))
    file = io.BytesIO(df.to_parquet(row_group_size=25))
    arrow = pd.read_parquet(file, dtype_backend="pyarrow")
    assert pa.types.is_dictionary(arrow["g"].dtype.pyarrow_dtype)
    compared = f"I(g > '{levels[0]}')" if ordered else "x1:g"
    for options in ({}, {"formula": compared}, {"strata": "g"}):
        assert_same(summary(arrow, **options), summary(df, **options))
    assert_same(summary(pa.Table.from_pandas(df)), summary(df))
    found = fit(ParametricFitter(), df)
    assert found.predict_median(arrow).equals(found.predict_median(df))


@every_regression
def test_empty_rows_are_counted_and_left_out(kind):
    options = {"formula": "x1 + g + C(k) + I(~flag)", "weights_col": "w"}
    expected = fit(kind(), CLEAN, **options)
    df = padded(CLEAN)
    with pytest.warns(UserWarning, match="3 empty rows are left out: 1, 61, 62"):
        found = fit(kind(), df, **options)
    assert_same(found.summary, expected.summary)
    for use in (
        lambda table: found.score(table),
        lambda table: found.impute(table, method="median"),
        lambda table: found.compute_residuals(table, "deviance"),
    ):
        with pytest.warns(UserWarning, match="3 empty rows"):
            assert np.allclose(use(df), use(CLEAN))


@pytest.mark.parametrize("read", [{}, {"keep_default_na": False}, {"dtype_backend": "pyarrow"}])
def test_empty_rows_of_any_dtype_with_strata_and_clusters(read):
    options = {"formula": "x1", "strata": "g", "cluster_col": "id"}
    with pytest.warns(UserWarning, match="3 empty rows"):
        found = summary(padded(CLEAN, last=" ,", **read), **options)
    assert_same(found, summary(CLEAN, **options))


def test_rows_that_are_not_wholly_empty_stay():
    unknown = pd.DataFrame({"left": [0, np.nan], "right": [np.nan, INF]})
    found = fit(ParametricFitter(), pd.concat([CLEAN[["left", "right"]], unknown]))
    assert "62 observations" in repr(found)
    with pytest.raises(DataError, match="both missing"):
        summary(pd.concat([PLAIN, PLAIN[:1].assign(left=np.nan, right=np.nan)]))
    with pytest.raises(DataError, match="missing"):
        summary(PLAIN.map(lambda _: np.nan), formula="1")


def test_empty_rows_in_other_layouts():
    df = padded(VISITS)
    dates = ["2024-01-03", None, "2024-01-09"], [None, None, "2024-01-11"], "2024-01-01"
    for convert, expected in [
        (lambda: intervals.from_visits(df, "id", "day", "found"), [[1, 4], [5, INF]]),
        (lambda: intervals.from_durations(df["day"], df["found"])[:2], [[1, INF], [4, 4]]),
        (lambda: intervals.from_current_status(df["day"], df["found"])[:2], [[1, INF], [0, 4]]),
        (lambda: intervals.from_dates(*dates), [[2, INF], [8, 10]]),
        (lambda: intervals.from_text(iter(["<2", "", "3"])), [[0, 2], [3, 3]]),
    ]:
        with pytest.warns(UserWarning, match="empty row"):
            assert convert().to_numpy().tolist() == expected


@pytest.mark.parametrize("formula", [None, ".", ". + I(x1**2)"])
def test_empty_columns_are_counted_and_left_out(formula):
    df = PLAIN.assign(**{"notes": " ", "Unnamed: 5": np.nan})
    with pytest.warns(UserWarning, match="2 empty columns are left out: 'notes', 'Unnamed: 5'"):
        found = fit(ParametricFitter(), df, formula=formula)
    assert_same(found.summary, summary(PLAIN, formula=formula))
    assert found.predict_median(PLAIN).equals(found.predict_median(df))
    assert_same(summary(df, formula=". - notes - `Unnamed: 5`"), summary(PLAIN))
    with pytest.raises(DataError, match="'notes' is missing"):
        summary(df, formula="x1 + notes")


@pytest.mark.parametrize("respell", [str.upper, " {} ".format, "\ufeff{}\xa0".format])
@pytest.mark.parametrize("formula", ["x1 + g", "bs(x1, df=3) + C(g) + I(~flag)", "scale(`x1`)"])
def test_headers_in_another_case_or_with_spaces(respell, formula):
    df = CLEAN.rename(columns=respell)
    options = {"weights_col": "w", "strata": "k", "cluster_col": "id", "offset_col": "x2"}
    found = fit(ParametricFitter(), df, formula=formula, **options)
    expected = fit(ParametricFitter(), CLEAN, formula=formula, **options)
    assert_same(found.summary, expected.summary)
    assert found.score(df) == found.score(CLEAN) == expected.score(df)
    assert found.predict_median(df).equals(expected.predict_median(CLEAN))


def test_a_respelled_role_is_no_covariate():
    assert_same(summary(PLAIN.rename(columns={"left": "LEFT", "right": " right"})), summary(PLAIN))
    found = intervals.from_visits(VISITS.rename(columns=str.title), "id", "day", "found")
    assert_same(found, intervals.from_visits(VISITS, "id", "day", "found"))


def test_names_that_differ_by_case_are_never_confused():
    df = CLEAN[["left", "right", "x1", "x2", "w"]].rename(columns={"x2": "X1"})
    found = fit(ParametricFitter(), df, formula="x1 + X1")
    with pytest.raises(DataError, match="no column 'x1'"):
        found.predict_median(df.drop(columns="x1"))
    df = df.rename(columns={"X1": "W"})
    found = fit(ParametricFitter(), df, weights_col="w")
    assert found.score(df.drop(columns="w")) == found.score(df.assign(w=1))
    with pytest.raises(DataError, match="any of the columns 'LEFT', 'Left'"):
        summary(PLAIN.rename(columns={"left": "LEFT", "x1": "Left"}))
    unrelated = PLAIN.assign(NP=np.nan, V=np.nan, SUM=np.nan)
    formula = "np.abs(x1.map(lambda v: v)) + C(g, Sum)"
    assert_same(summary(unrelated, formula=formula), summary(PLAIN, formula=formula))


@pytest.mark.parametrize(
    "typed", [" placébo ", "placébo\xa0", unicodedata.normalize("NFD", "placébo")]
)
def test_a_level_with_spaces_or_another_encoding(typed):
    df = CLEAN.assign(g=CLEAN["g"].mask(ROW == 1, typed), id=CLEAN["id"].mask(ROW == 1, "p0 "))
    for options in (
        {"formula": "g", "cluster_col": "id"},
        {"formula": "x1 * C(g)"},
        {"formula": "x1", "strata": "g"},
    ):
        expected = fit(ParametricFitter(), CLEAN, **options)
        assert_same(summary(df, **options), expected.summary)
        assert expected.predict_median(df).equals(expected.predict_median(CLEAN))
    tests = [torchic.statistics.logrank_test(d["left"], d["right"], d["g"]) for d in (df, CLEAN)]
    assert tests[0].p_value == tests[1].p_value
    visits = VISITS.assign(id=["placébo", typed, "b", "b"])
    found = intervals.from_visits(visits, "id", "day", "found")
    assert found.T.to_dict("list") == {"placébo": [1, 4], "b": [5, INF]}


@pytest.mark.parametrize(
    "typed", ["placébo.", "ｐｌａｃéｂｏ", "placebo", "placébo\u200b", "<b>placébo</b>", "pla-cébo"]
)
def test_levels_that_look_alike_are_named_and_kept(typed):
    df = PLAIN.assign(g=PLAIN["g"].mask(ROW % 6 == 1, typed))
    for options in ({}, {"strata": "g"}):
        with pytest.warns(UserWarning, match="look alike") as caught:
            found = summary(df, **options)
        assert f"'placébo' and {typed!r}" in str(caught[0].message)
        assert_same(found, summary(df.astype({"g": "category"}), **options))
    assert_same(summary(df.replace(typed, "placébo")), summary(PLAIN))


@pytest.mark.parametrize(
    "levels", [["A", "A+", "A-"], ["<5", ">5", "5-9"], ["1.5 g", "15 g", "1 5 g"]]
)
def test_levels_that_differ_by_a_sign_pass_in_silence(levels):
    assert len(summary(PLAIN.assign(g=levels * 20))) == len(summary(PLAIN)) + 1


@pytest.mark.parametrize(
    "dtype", [object, "string[pyarrow]", pd.ArrowDtype(pa.string()), "category"]
)
@pytest.mark.parametrize("words", [("yes", "no"), (" Y", "n "), ("TRUE", "False")])
def test_words_as_event_flags(words, dtype):
    events = pd.Series([words[0], words[1], words[0]], dtype=dtype)
    expected = [[1, 1], [2, INF], [3, 3]]
    assert intervals.from_durations([1, 2, 3], events).to_numpy().tolist() == expected
    assert TurnbullFitter().fit([1, 2, 3], events).predict(2) == pytest.approx(2 / 3)


@pytest.mark.parametrize("table", [pl.from_pandas, pa.Table.from_pandas])
def test_a_table_of_one_column_is_a_column(table):
    left, right, both = (table(CLEAN[names]) for names in (["left"], ["right"], ["left", "right"]))
    expected = TurnbullFitter().fit_interval_censoring(CLEAN["left"], CLEAN["right"])
    found = TurnbullFitter().fit_interval_censoring(left, right)
    assert_same(found.turnbull_intervals_, expected.turnbull_intervals_)
    assert concordance_index(left, right, ROW) == concordance_index(CLEAN.left, CLEAN.right, ROW)
    with pytest.raises(DataError, match="one column"):
        TurnbullFitter().fit_interval_censoring(both, right)


def test_from_text():
    expected = {
        "<0.2": [0, 0.2],
        " ≤ .5": [0, 0.5],
        "＜２": [0, 2],
        ">=1e3": [1000, INF],
        "65+": [65, INF],
        "1e-3-2e-3": [0.001, 0.002],
        "2 – 4": [2, 4],
        "2 to 4": [2, 4],
        "2..4": [2, 4],
        "(1, ∞)": [1, INF],
        pd.Interval(1, 2): [1, 2],
        "7": [7, 7],
        8.5: [8.5, 8.5],
    }
    found = intervals.from_text(pd.Series(list(expected), index=ROW[:13] + 5))
    assert found.to_numpy().tolist() == list(expected.values())
    assert found.index.tolist() == list(range(5, 18))
    assert intervals.from_text(["<-1", "-3--2"]).to_numpy().tolist() == [[-INF, -1], [-3, -2]]
    for bad in ("4-2", "<", "1-2-3", "10²", "<2 mg", "inf", ">inf", "1,5", "2024-01-05"):
        with pytest.raises(DataError, match="in row 1"):
            intervals.from_text(["1", bad])


@pytest.mark.parametrize("formula", ["C(x1 // 9)", "I((x1 // 9).astype(str))"])
def test_a_level_that_a_formula_makes_must_have_been_seen(formula):
    found = fit(ParametricFitter(), PLAIN.assign(x1=ROW % 12), formula=formula)
    with pytest.raises(DataError, match=r"11.0'?, which the fit has not seen"):
        found.predict_median({"x1": 99})


def test_named_levels_must_hold_every_value():
    with pytest.raises(DataError, match=r"3\.0, which the fit has not seen"):
        summary(CLEAN, formula="C(k + 0, levels=[0, 1, 2])")


def test_formulas_in_threads_add_no_error_filter(monkeypatch):
    added, add = [], warnings.simplefilter
    monkeypatch.setattr(
        warnings, "simplefilter", lambda *a, **k: (added.append(a[0]), add(*a, **k))
    )
    expected = summary(CLEAN, formula="scale(x1) * C(g)")
    with ThreadPoolExecutor(4) as pool:
        for found in pool.map(lambda _: summary(CLEAN, formula="scale(x1) * C(g)"), range(4)):
            assert_same(found, expected)
    assert "error" not in added
