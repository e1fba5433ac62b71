"""A message's advice is followed as it is printed, and must then give the clean result."""

import io
import re

import numpy as np
import pandas as pd
import pytest
from support import fit, mixed

from torchic import DataError, ParametricFitter, intervals

ROW = np.arange(60)
CLEAN = (1000 * mixed(60)).round(1).assign(g=np.where(ROW % 3, "b", "a")).drop(columns="x2")
CSV = CLEAN.to_csv(index=False)
HEADER, BODY = CSV.split("\n", 1)
pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore::torchic.StatisticalWarning")


def likelihood(df, **options):
    return fit(ParametricFitter(), df, **options).log_likelihood_


def complaint(df, **options):
    """The error, or the warning, which is an error here."""
    with pytest.raises((DataError, UserWarning)) as caught:
        likelihood(df, **options)
    return str(caught.value)


def follow(message, values, choice=0):
    """The values after one of the chains of methods that the message prints."""
    chains = re.findall(r" ((?:\.[a-z.]+(?:\([^()]*\)|\[[^\]]*\]))+)", message)
    return eval(f"values{chains[choice]}", {"values": values})


def grouped(thousands, decimal):
    """With the bounds written as 1,234.5 or the like."""
    marks = str.maketrans({",": thousands, ".": decimal})
    numbers = CLEAN[["left", "right", "x1"]].map(lambda value: f"{value:,.1f}".translate(marks))
    return numbers.assign(g=CLEAN["g"]).to_csv(index=False)


FILES = {
    "semicolons": CLEAN.to_csv(index=False, sep=";"),
    "tabs": CLEAN.to_csv(index=False, sep="\t"),
    "bars": CLEAN.to_csv(index=False, sep="|"),
    "title": f"Trial,,,\n,,,\n{CSV}",
    "short title": f"Trial\n\n{CSV}",
    "title and tabs": "Trial\n" + CLEAN.to_csv(index=False, sep="\t"),
    "separator line": "sep=;\n" + CLEAN.to_csv(index=False, sep=";"),
    "units": f"{HEADER}\ndays,days,mg,\n{BODY}",
    "row names": CLEAN.to_csv(),
    "separator after each row": f"{HEADER}\n" + BODY.replace("\n", ",\n"),
    "decimal comma": CLEAN.to_csv(index=False, decimal=","),
    "1,234.5": grouped(",", "."),
    "1.234,5": grouped(".", ","),
    "1 234,5": grouped(" ", ","),
}


@pytest.mark.parametrize("name", FILES)
def test_advice_on_reading_a_file(name):
    message = complaint(pd.read_csv(io.StringIO(FILES[name])))
    options = re.findall(r"read_csv(\(.*?\))", message)[-1 if name == "1,234.5" else 0]
    df = pd.read_csv(io.StringIO(FILES[name]), **eval(f"dict{options}"))
    assert likelihood(df) == pytest.approx(likelihood(CLEAN))


@pytest.mark.parametrize("role", [{}, {"strata": "g"}, {"formula": "x1 * C(g)"}])
@pytest.mark.parametrize("dtype", [object, "category", "string[pyarrow]"])
def test_advice_on_a_missing_level(role, dtype):
    df = CLEAN.assign(g=CLEAN["g"].where(CLEAN["g"] == "a").astype(dtype))
    mended = df.assign(g=follow(complaint(df, **role), df["g"]))
    assert likelihood(mended, **role) == pytest.approx(likelihood(CLEAN, **role))


@pytest.mark.parametrize(
    ("name", "values", "choice", "expected"),
    [
        ("g", ["NA", "b", "b"] * 20, 0, None),
        ("g", ["a", "b", "B "] * 20, 0, None),
        ("g", ["a", 1, "1"] * 20, 0, None),
        ("g", ["a", "b", "B"] * 20, 1, ["a", "b", "c"] * 20),
        ("g", ["a", "b", "b", "a", "b", "b."] * 10, 0, None),
        ("g", ["a", "b", "b."] * 20, 1, ["a", "b", "c"] * 20),
        ("g", ["0.5", "1.5", "<5"] * 20, 0, ["a", "b", "c"] * 20),
        ("g", ["3+"] * 3 + ["0", "1", "1"] * 19, 0, ["c"] * 3 + ["a", "b", "b"] * 19),
        (
            "right",
            [f"{r}".replace(".", ",").replace("inf", "n/a") for r in CLEAN["right"]],
            0,
            None,
        ),
    ],
)
def test_advice_on_a_column(name, values, choice, expected):
    df = CLEAN.assign(**{name: values})
    mended = df.assign(**{name: follow(complaint(df), df[name], choice)})
    clean = CLEAN if expected is None else CLEAN.assign(g=expected)
    assert likelihood(mended) == pytest.approx(likelihood(clean))


def test_advice_on_a_frame():
    totals = CLEAN[:1].assign(left=CLEAN["left"].sum(), right=np.inf)
    for df in (
        pd.concat([CLEAN, totals]),
        CLEAN.assign(**{"Unnamed: 4": ROW}),
        CLEAN.assign(notes=np.nan).set_axis(ROW / 2),
    ):
        assert likelihood(follow(complaint(df), df)) == likelihood(CLEAN)


def test_advice_on_a_formula():
    df = CLEAN.assign(ID=ROW)
    assert "write `ID`" in complaint(df, formula=". - id")
    assert likelihood(df, formula=". - `ID`") == likelihood(CLEAN)
    df = CLEAN.assign(id=[f"p{k}" for k in ROW])
    assert "leave it out with formula=" in complaint(df)
    assert likelihood(df, formula=". - id") == likelihood(CLEAN)


@pytest.mark.parametrize(("cell", "kind"), [("<0.2", "left"), (">9", "right"), ("1-2", "interval")])
def test_advice_on_a_censored_time(cell, kind):
    times = pd.Series([cell, "0.5", "1.5", "3", "4"])
    with pytest.raises(DataError, match=f"{kind}-censored.*from_text") as caught:
        ParametricFitter().fit(times.to_frame("t"), "t")
    assert "category" not in str(caught.value)
    first = {"left": (0, 0.2), "right": (9, np.inf), "interval": (1, 2)}[kind]
    expected = pd.DataFrame([first, (0.5, 0.5), (1.5, 1.5), (3, 3), (4, 4)])
    expected.columns = ["left", "right"]
    assert likelihood(intervals.from_text(times)) == likelihood(expected)


def test_only_a_covariate_in_a_fit_is_told_to_be_a_category():
    df = CLEAN.assign(w=["<1", *[1] * 59])
    for role in ("weights_col", "offset_col", "entry_col"):
        assert complaint(df, **{role: "w"}, formula="x1").endswith("Write a number in its place.")
    with pytest.raises(DataError, match=r"Write a number in its place\.$"):
        fit(ParametricFitter(), CLEAN).predict_median({"x1": ["1", "<1"], "g": ["a", "a"]})


def test_advice_on_open_ends_flags_and_commas_in_text():
    df = CLEAN.assign(right=CLEAN["right"].astype(object).replace(np.inf, "censored"))
    assert "inf for an upper end" in complaint(df)
    for spelled in ("inf", "∞", "Ｉｎｆ"):
        mended = df.assign(right=[spelled if end == "censored" else end for end in df["right"]])
        assert likelihood(mended) == likelihood(CLEAN)
    with pytest.raises(DataError, match="1, True or 'yes'"):
        intervals.from_durations([1, 2], ["dead", "alive"])
    for cell, choice, upper in [("<0,2", 0, 0.2), ("<1,200", 1, 1200)]:
        with pytest.raises(DataError) as caught:
            intervals.from_text([cell])
        mended = follow(str(caught.value), pd.Series([cell]), choice)
        assert intervals.from_text(mended).to_numpy().tolist() == [[0, upper]]
