"""Frames and files as people have them."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from support import INF, every_regression, fit, mixed

import torchic
from torchic import (
    DataError,
    ParametricFitter,
    SemiParametricFitter,
    TurnbullFitter,
    intervals,
    limits,
)

CLEAN = (100 * mixed(120)).apply(np.ceil).assign(g=np.where(np.arange(120) % 3, "b", "a"))
NUMBERS = ["left", "right", "x1", "x2"]
OPEN = CLEAN.replace(INF, np.nan)


def agree(a, b):
    return a.params_.index.equals(b.params_.index) and np.allclose(a.summary, b.summary, rtol=1e-9)


FORMS = {
    **{
        f"upper {blank!r}": CLEAN.assign(right=[blank if r == INF else r for r in CLEAN["right"]])
        for blank in (np.nan, None, pd.NA, "Inf", "NA", "", ".")
    },
    **{
        f"lower {blank!r}": CLEAN.assign(left=[blank if r == 0 else r for r in CLEAN["left"]])
        for blank in (np.nan, -INF, ".")
    },
    **{
        kind: OPEN.astype(dict.fromkeys(NUMBERS, kind))
        for kind in ("float32", "Int64", "Float64", "double[pyarrow]", "str", "string[pyarrow]")
    },
    "integers": CLEAN.astype({"left": "uint16", "x1": "int8"}),
    "arrow text": CLEAN.astype({"g": "string[pyarrow]"}),
    "unused category": CLEAN.assign(g=pd.Categorical(CLEAN["g"], ["z", "a", "y", "b"])),
    "polars": pl.from_pandas(OPEN),
    "polars enum": pl.from_pandas(OPEN).cast({"g": pl.Enum(["a", "b", "c"])}),
    "dict": CLEAN.to_dict("list"),
    "repeated index": CLEAN.set_axis([7] * 120),
}


@every_regression
def test_every_form_gives_the_clean_fit(kind):
    expected = fit(kind(), CLEAN)
    for name, df in FORMS.items():
        before = df.copy(deep=True) if isinstance(df, pd.DataFrame) else None
        found = fit(kind(), df)
        assert agree(found, expected) and agree(fit(kind(), df, formula="x1 + x2 + g"), expected), (
            name
        )
        assert np.allclose(found.predict_median(df), expected.predict_median(CLEAN)), name
        assert before is None or df.equals(before), name


def test_every_form_gives_the_clean_npmle():
    expected, (left, right) = (
        TurnbullFitter().fit_interval_censoring(CLEAN["left"], CLEAN["right"]),
        CLEAN.iloc[:, :2].to_numpy().T,
    )
    pairs = [(df["left"], df["right"]) for df in FORMS.values()]
    pairs += [
        (left, list(right)),
        (torch.tensor(left, requires_grad=True).float(), right[:, None]),
        (CLEAN["left"], CLEAN["right"].set_axis(CLEAN.index[::-1])),
    ]
    for pair in pairs:
        assert (
            TurnbullFitter()
            .fit_interval_censoring(*pair)
            .turnbull_intervals_.equals(expected.turnbull_intervals_)
        )


@every_regression
def test_results_carry_the_index_and_own_their_data(kind):
    df = CLEAN.set_axis([f"id {k // 2}" for k in range(120)]).copy()
    found = fit(kind(), df)
    for index in (
        found.predict_survival_function(df).columns,
        found.predict_linear(df).index,
        found.compute_residuals(df, "deviance").index,
    ):
        assert index.equals(df.index)
    before = found.compute_residuals(None, "martingale")
    df.iloc[:, :3] = 0
    params = found.params_
    params.iloc[0] = 99
    assert found.compute_residuals(None, "martingale").equals(before)


@every_regression
def test_names_are_never_evaluated(kind):
    names = {
        "x1": "âge (années).1",
        "x2": "__import__('sys').exit(3)",
        "g": 5,
        "left": "from day",
        "right": "to.day",
    }
    found = kind().fit_interval_censoring(CLEAN.rename(columns=names), "from day", "to.day")
    assert (
        found.params_.index[:3].tolist() == [names["x1"], names["x2"], "5[T.b]"]
        and found.formula_ is None
    )
    assert np.allclose(found.params_, fit(kind(), CLEAN).params_)
    spaced = fit(kind(), CLEAN.rename(columns={"x1": "a b"}), formula="I(`a b` / 1) + x2 + g")
    assert np.allclose(spaced.params_, found.params_)


@every_regression
@pytest.mark.parametrize(
    "formula",
    [
        "bs(x1, df=4) + g",
        "center(x1) * g + flag",
        "C(k) + scale(x1) - 1",
        "poly(x1, 2) + C(g, contr.sum)",
        "cr(x1, df=3, constraints='center')",
        ".",
    ],
)
def test_one_row_is_coded_as_in_the_fit(kind, formula, tmp_path):
    df = CLEAN.assign(k=np.arange(120) % 4, flag=np.arange(120) % 5 == 0)
    found = fit(kind(), df, formula=formula)
    found.save(tmp_path / "fit")
    expected = found.model_.linear_predictor(found.record_.rows.subjects).detach()
    for each in (found, torchic.load(tmp_path / "fit")):
        assert np.allclose(
            [each.predict_linear(df[k : k + 1]).item() for k in (0, 7)], expected[[0, 7]]
        )
    if "g" in formula or "C(k)" in formula:
        with pytest.raises(DataError, match=r"'new'|9"):
            found.predict_median(df[:1].assign(g="new", k=9))


def spoil(column, value, row=3):
    df = CLEAN.assign(w=1).astype({column: object}).set_axis([f"r{k}" for k in range(120)])
    df.iloc[row, df.columns.get_loc(column)] = value
    return df


@every_regression
@pytest.mark.parametrize(
    ("df", "message"),
    [
        (
            spoil("left", 1e6).assign(right=lambda d: d["right"].clip(upper=900)),
            "'left' is above 'right' in row 'r3'",
        ),
        (
            spoil("left", None).assign(right=lambda d: d["right"].mask(d["left"].isna())),
            "both missing in row 'r3'",
        ),
        (spoil("left", INF).assign(right=INF), "'left' is infinite in row 'r3'"),
        (spoil("x1", None), "'x1' is missing or infinite in row 'r3'"),
        (spoil("x1", "."), "'x1' is missing or infinite in row 'r3'"),
        (spoil("x1", INF), "'x1' is missing or infinite in row 'r3'"),
        (spoil("g", None), "'g' is missing in row 'r3'"),
        (spoil("g", " "), "'g' is missing in row 'r3'"),
        (spoil("w", -1), "'w' is negative.* in row 'r3'"),
        (spoil("right", "1,5"), "'right'.*'r3'.*decimal"),
        (spoil("x1", "1,5"), "'x1'.*'r3'.*decimal"),
        (spoil("x1", "<5"), "'x1'.*'<5'.*'r3'"),
        (spoil("g", "A "), "'g'.*case"),
        (CLEAN.assign(w=1, right=pd.Timestamp("2020-01-01")), "'right' holds dates.*from_dates"),
        (CLEAN.assign(w=1, left=pd.Timedelta(days=1)), "'left' holds dates"),
        (CLEAN.assign(w=1, id=[f"p{k}" for k in range(120)]), "'id' has 120 different"),
        (CLEAN.assign(w=1)[:0], "no rows"),
        (CLEAN.assign(w=0), "'w' is zero"),
        (CLEAN.assign(w=1).rename(columns={"left": "lft"}), "Did you mean 'lft'"),
        (CLEAN.assign(w=1).rename(columns={"x2": "x1"}), "2 columns are named 'x1'"),
    ],
)
def test_bad_frames_are_named(kind, df, message):
    with pytest.raises(DataError, match=message):
        fit(kind(), df, weights_col="w")


def test_bad_times_formulas_and_options():
    with pytest.raises(DataError, match="'right' is not positive in row 0"):
        fit(ParametricFitter(), pd.DataFrame({"left": [0, 1, 2], "right": [0, 2, 3]}))
    with pytest.raises(DataError, match="'lower_bound' is above 'upper_bound' in rows 0, 1"):
        TurnbullFitter().fit_interval_censoring([2, 3], [1, 2])
    for formula, message in {
        "x3": "no column 'x3'",
        "left ~ x1": "~",
        "x1 +* (": "cannot be read",
        "log(x1)": "missing or infinite",
        "I(z)": "z",
    }.items():
        with pytest.raises(DataError, match=message):
            fit(SemiParametricFitter(), CLEAN, formula=formula)
    for build, choice in [
        (lambda: ParametricFitter("weibul"), "weibull"),
        (lambda: SemiParametricFitter("aft"), "po"),
        (lambda: TurnbullFitter("open"), "neither"),
    ]:
        with pytest.raises(ValueError, match=f"'{choice}'"):
            build()


@pytest.mark.parametrize(
    ("written", "read", "message"),
    [
        ({"encoding": "utf-8-sig", "lineterminator": "\r\n"}, {}, None),  # Excel
        ({"sep": ";", "decimal": ","}, {}, "separator"),  # Excel, in much of Europe
        ({"sep": ";", "decimal": ","}, {"sep": ";"}, "decimal comma"),
        ({"sep": ";", "decimal": ","}, {"sep": ";", "decimal": ","}, None),
        ({"na_rep": "NA", "quoting": 2, "index": True}, {}, "row names"),  # R
        ({"na_rep": "NA", "quoting": 2, "index": True}, {"index_col": 0}, None),
        ({"na_rep": "       .", "float_format": "%8.1f"}, {}, None),  # SAS
        ({"na_rep": ".a"}, {}, "'.a'"),  # Stata's extended missing values
        ({"na_rep": "", "float_format": "%.9g"}, {}, None),  # Stata
    ],
)
def test_csv_files(written, read, message):
    file = io.BytesIO()
    OPEN.to_csv(file, **{"index": False} | written)
    df = pd.read_csv(io.BytesIO(file.getvalue()), **read)
    if message is None:
        assert agree(fit(SemiParametricFitter(), df), fit(SemiParametricFitter(), CLEAN))
    else:
        with pytest.raises(DataError, match=message):
            fit(SemiParametricFitter(), df)


def test_limits():
    df = mixed(30_000).assign(id=np.arange(30_000))
    calls = [
        lambda: fit(SemiParametricFitter(), df.astype({"id": "category"})),
        lambda: fit(SemiParametricFitter(), df, formula="C(id)"),
        lambda: fit(
            SemiParametricFitter(), df.assign(a=df["id"] % 90, b=df["id"] % 89), formula="C(a):C(b)"
        ),
        lambda: fit(ParametricFitter(), df, strata="id"),
        lambda: fit(SemiParametricFitter(), df, formula="x1").predict_survival_function(df),
        lambda: fit(ParametricFitter(), df, formula="x1").impute(n_samples=10**5),
        lambda: fit(torchic.PairwiseCoxFitter(), mixed(limits.PAIRWISE_ROWS + 1)),
    ]
    for call in calls:
        with pytest.raises(DataError, match="more than the limit"):
            call()


@pytest.mark.parametrize("kind", [SemiParametricFitter, torchic.StratifiedWeibullFitter])
def test_a_thousand_strata(kind):
    df = mixed(50_000).assign(site=np.arange(50_000) % 1000)
    found = fit(kind(), df, strata="site")
    assert np.allclose(
        found.params_[:2], [0.5, -0.5], atol=0.1
    ) and found.predict_survival_function(df, [2]).shape == (1, 50_000)


def test_from_visits():
    visits = pd.DataFrame(
        {
            "id": list("bbbaacc"),
            "t": [9, 1, 4, 2, 3, 5, 6],
            "found": ["TRUE", "FALSE", "TRUE", 0, 0, 1, 1],
        }
    )
    assert intervals.from_visits(visits, "id", "t", "found").T.to_dict("list") == {
        "b": [1, 4],
        "a": [3, INF],
        "c": [0, 5],
    }
    visits.loc[0, "found"] = 0
    with pytest.raises(DataError, match="'b': a negative visit"):
        intervals.from_visits(visits, "id", "t", "found")
    with pytest.warns(UserWarning, match="'b'"):
        assert intervals.from_visits(visits, "id", "t", "found", reversals="first_positive").loc[
            "b"
        ].tolist() == [1, 4]


def test_from_durations_and_dates():
    assert intervals.from_durations(
        [2, 3], [True, False], censoring="left"
    ).to_numpy().tolist() == [[2, 2], [0, 3]]
    with pytest.raises(DataError, match="not 0 or 1 in row 1"):
        intervals.from_current_status([2, 3], [1, 2])
    dates = (
        pd.Series(["2024-01-15", ""], ["a", "b"]),
        pd.to_datetime(["2024-01-29", "2024-03-08"]),
        ["2024-01-01", "2024-03-01"],
    )
    assert intervals.from_dates(*dates, unit="weeks").T.to_dict("list") == {
        "a": [2, 4],
        "b": [0, 1],
    }
    with pytest.raises(DataError, match="ambiguous"):
        intervals.from_dates(["01/02/2024"], [None], "2024-01-01")
    assert (
        intervals.from_dates(["01/02/2024"], [None], "01/01/2024", date_format="%d/%m/%Y")[
            "left"
        ].item()
        == 31
    )
    with pytest.raises(DataError, match="before 'origin'"):
        intervals.from_dates(["2023-01-01"], [None], "2024-01-01")


@pytest.mark.parametrize("term", ["I(x1 - x1.mean())", "I(x1 / x1.std())", "I(x1 > np.median(x1))"])
def test_a_term_that_depends_on_the_other_rows_is_refused(term):
    with pytest.raises(DataError, match="stands alone"):
        fit(SemiParametricFitter(), CLEAN, formula=f"x2 + {term}")


def test_a_formula_does_not_depend_on_dtypes():
    df = CLEAN.assign(k=(3000 * CLEAN["x1"]).astype(int), flag=CLEAN["x2"] > 0, a=np.nan)
    fits = [
        fit(SemiParametricFitter(), d, formula="I(k**4) + I(~flag) + I(g == 'a')")
        for d in (df, df.astype({"k": float}))
    ]
    assert agree(*fits) and fits[0].predict_linear(df.astype({"flag": int})).equals(
        fits[0].predict_linear(df)
    )
    codes = fit(
        SemiParametricFitter(), df.assign(k=["1.1", "1.10", "10", "2", "none"] * 24), formula="C(k)"
    )
    assert codes.params_.index.tolist() == [f"C(k)[T.{k}]" for k in ("1.10", "2", "10", "none")]


def test_rows_without_weight_and_a_multi_index():
    df = CLEAN.assign(w=np.arange(120) % 7, k=range(120)).set_index(["k", "x2"])
    df.loc[df["w"] == 0, ["g", "x1"]] = "unseen", np.nan
    found = fit(ParametricFitter(), df, weights_col="w")
    assert found.score(df) == pytest.approx(found.log_likelihood_ / df["w"].sum())
    assert df.join(found.impute(method="median"))[0].isna().equals(df["w"] == 0)


@pytest.mark.parametrize("formula", ["bs(x1, df=5)", "scale(x1)", "center(x1) * C(x2)"])
def test_transforms_take_weights_as_copies(formula):
    df = mixed().assign(w=lambda d: 1 + 4 * (d["x1"] > 0))
    weighted = fit(ParametricFitter(), df, formula=formula, weights_col="w")
    copied = fit(ParametricFitter(), df.loc[df.index.repeat(df["w"])], formula=formula)
    assert np.allclose(weighted.summary, copied.summary, rtol=1e-6)


@pytest.mark.parametrize("names", [("CD4 %", "CD4 #"), ("a b", "a_b")])
def test_similar_names_keep_their_own_transforms(names):
    df = mixed().assign(x2=lambda d: 500 + 100 * d["x2"])
    named = df.rename(columns=dict(zip(("x1", "x2"), names, strict=True)))
    found = fit(ParametricFitter(), named, formula="scale(`{}`) * center(`{}`)".format(*names))
    plain = fit(ParametricFitter(), df, formula="scale(x1) * center(x2)")
    assert np.allclose(found.summary, plain.summary)
    assert found.params_.index[0] == f"scale(`{names[0]}`)"
    assert np.allclose(found.predict_median(named[:2]), plain.predict_median(df[:2]))


def test_a_formula_may_compare_ordered_levels():
    grade = pd.Categorical.from_codes(np.arange(200) % 3, ["low", "mid", "high"], ordered=True)
    df = mixed().assign(grade=grade, above=grade > "low")
    found, plain = (fit(ParametricFitter(), df, formula=f) for f in ("I(grade > 'low')", "above"))
    assert np.allclose(found.params_, plain.params_)


def test_dates_keep_their_zone_and_their_century():
    zoned = pl.Series(["2024-02-01"]).str.to_datetime(time_zone="Asia/Tokyo")
    with pytest.raises(DataError, match="time zone"):
        intervals.from_dates(zoned, [None], "2024-01-01")
    assert intervals.from_dates(zoned, [None], "2024-01-01T00:00+09:00")["left"].item() == 31
    late = np.array(["9999-12-31"], "datetime64[D]")
    days = (late - np.datetime64("2024-01-01")).astype(int)
    assert intervals.from_dates([None], late, "2024-01-01")["right"].item() == days.item()
