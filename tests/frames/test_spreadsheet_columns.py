"""Empty rows and respelled headers, in predictions, plots and the functions of loose columns."""

from pathlib import Path

import numpy as np
import pytest
import torch
from support import fit
from test_spreadsheets import CLEAN, assert_same, padded

import torchic
from torchic import DataError, ParametricFitter, SemiParametricFitter, TurnbullFitter, plots
from torchic.metrics import brier_score, concordance_index
from torchic.statistics import logrank_test

pytestmark = pytest.mark.filterwarnings("ignore::torchic.StatisticalWarning")
FIT = fit(ParametricFitter(), CLEAN, formula="x1 + g")


def npmle(df):
    return TurnbullFitter().fit_interval_censoring(df["left"], df["right"], weights=df["w"])


USES = {
    "npmle": lambda df: npmle(df).turnbull_intervals_,
    "durations": lambda df: TurnbullFitter().fit(df["left"], df["flag"]).survival_function_,
    "copies": lambda df: npmle(CLEAN).impute(df, method="median", expand=True),
    "median": FIT.predict_median,
    "linear": FIT.predict_linear,
    "logrank": lambda df: logrank_test(df.left, df.right, df.g, strata=df[["w", "flag"]]).p_value,
    "concordance": lambda df: concordance_index(df.left, df.right, torch.tensor(df.x1.to_numpy())),
    "predicted": lambda df: concordance_index(df.left, df.right, FIT.predict_median(df)),
    "brier": lambda df: brier_score(df.left, df.right, FIT.predict_survival_function(df, [1, 2])),
}


@pytest.mark.parametrize("use", USES.values(), ids=USES)
def test_empty_rows_are_left_out(use):
    with pytest.warns(UserWarning, match="3 empty rows"):
        found = use(padded(CLEAN))
    assert np.allclose(found, use(CLEAN))


def test_a_missing_value_is_no_empty_row():
    with pytest.raises(DataError, match="both missing in row 1"):
        logrank_test([1, None, 2], [2, None, 3], ["a", "b", "b"])
    with pytest.raises(DataError, match="'x1' is missing"):
        fit(ParametricFitter(), CLEAN, formula="x1").predict_median({"x1": [1, None]})


def test_respelled_headers():
    upper = CLEAN.rename(columns=str.upper)
    found = fit(SemiParametricFitter(), upper, formula="x1 + x2")
    expected = plots.covariate_curves(found, CLEAN, "x2")
    assert np.allclose(plots.covariate_curves(found, upper, "X2"), expected, equal_nan=True)
    swapped = npmle(CLEAN).impute(upper[["RIGHT", "LEFT"]], method="median")
    assert_same(swapped, npmle(CLEAN).impute(method="median"))


def test_no_source_file_changes_the_warning_filters():
    for file in Path(torchic.__file__).parent.rglob("*.py"):
        assert "catch_warnings" not in file.read_text(encoding="utf-8"), file.name
