import pickle
import zipfile
from itertools import chain
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
import torch
from support import ROOT, fit, mixed

import torchic
from torchic import DataError

FORMAT_1 = ROOT / "tests" / "format_1"
NEW = pd.DataFrame({"x1": [0.3, -0.2], "x2": [1, -1], "g": ["b", "a"], "s": [0, 1]})


def example(name):
    """The fits in format_1 were made so. Those files are never to be written again."""
    df = mixed(80).assign(
        g=np.where(np.arange(80) % 3, "b", "a"), s=np.arange(80) % 2, w=1 + np.arange(80) % 2
    )
    df.index = [f"row {k}" for k in range(80)]
    if name == "turnbull":
        found = torchic.TurnbullFitter(label="all").fit_interval_censoring(
            df["left"], df["right"], weights=df["w"]
        )
    else:
        fitter, options = {
            "semiparametric": (
                torchic.SemiParametricFitter("po"),
                {"formula": "bs(x1, df=3) + C(g)", "strata": "s"},
            ),
            "parametric": (
                torchic.ParametricFitter("gamma", "aft"),
                {"formula": "center(x1) * g", "offset_col": "x2", "robust": True},
            ),
            "stratified_weibull": (torchic.StratifiedWeibullFitter(), {"strata": "s"}),
            "pairwise": (torchic.PairwiseCoxFitter(), {"formula": "x1 + g"}),
        }[name]
        found = fit(fitter, df, weights_col="w", **options)
    return found.bootstrap(20, seed=0)


def results(found):
    """What needs no rows, then what does."""
    if isinstance(found, torchic.TurnbullFitter):
        plain = [found.turnbull_intervals_, found.survival_function_, found.confidence_interval_]
        return plain, [found.event_table, found.impute(seed=0)]
    plain = [found.summary, found.bootstrap_params_, found.predict_survival_function(NEW)]
    return plain, [*found.predict_survival_interval(NEW, [1, 2]), found.impute(seed=0)]


NAMES = ["turnbull", "semiparametric", "parametric", "stratified_weibull", "pairwise"]
every_fitter = pytest.mark.parametrize("name", NAMES)
pytestmark = pytest.mark.filterwarnings("ignore:.*imputed times are infinite")


@every_fitter
def test_round_trips_are_exact(name, tmp_path):
    found = example(name)
    found.save(tmp_path / "fit")
    joblib.dump(found, tmp_path / "dump")
    expected = list(chain(*results(found)))
    for copy in (
        torchic.load(tmp_path / "fit"),
        pickle.loads(pickle.dumps(found)),
        joblib.load(tmp_path / "dump"),
    ):
        assert (
            type(copy) is type(found)
            and repr(copy) == repr(found)
            and copy.convergence_ == found.convergence_
        )
        for ours, theirs in zip(chain(*results(copy)), expected, strict=True):
            pd.testing.assert_frame_equal(ours, theirs, check_exact=True)


@every_fitter
def test_without_the_rows(name, tmp_path):
    found = example(name)
    found.save(tmp_path / "fit", include_data=False)
    assert (
        b"row 1" not in (tmp_path / "fit").read_bytes()
        and torch.load(tmp_path / "fit")["data"] is None
    )
    copy = torchic.load(tmp_path / "fit")
    if name == "turnbull":
        assert copy.confidence_interval_.equals(found.confidence_interval_)
    else:
        assert copy._repr_html_() == found._repr_html_()
        assert copy.predict_survival_function(NEW).equals(found.predict_survival_function(NEW))
    with pytest.raises(DataError, match="include_data=False"):
        copy.bootstrap()


@every_fitter
def test_format_1_still_opens(name):
    stored, fresh = torchic.load(FORMAT_1 / f"{name}.torchic"), example(name)
    expected = torch.load(FORMAT_1 / "results.pt")[name]
    for ours, theirs in zip(results(stored)[0], expected, strict=True):
        assert np.allclose(ours, theirs, rtol=1e-9)
    assert stored.impute().index.equals(fresh.impute().index)
    fresh.model_.load_state_dict(torch.load(FORMAT_1 / f"{name}.torchic")["model"]["state_dict"])


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020", periods=30, tz="Europe/Paris", name="day"),
        pd.MultiIndex.from_product([range(10), list("abc")], names=["a", "b"]),
        np.arange(30) / 2,
    ],
)
def test_indexes_and_odd_levels_survive(index, tmp_path):
    df = mixed(30).assign(band=lambda d: pd.cut(d["x1"], 2)).set_axis(index)
    found = fit(torchic.ParametricFitter(), df, formula="band")
    found.save(tmp_path / "fit")
    copy = torchic.load(tmp_path / "fit")
    assert copy.impute().index.equals(df.index) and copy.predict_median(df).equals(
        found.predict_median(df)
    )


def test_loading_runs_no_code(tmp_path):
    class Trap:
        def __reduce__(self):
            return Path.touch, (tmp_path / "sprung",)

    content = torch.load(FORMAT_1 / "parametric.torchic")
    torch.save(content | {"notes": Trap()}, tmp_path / "trap")
    with pytest.raises(DataError, match="not a whole torchic file"):
        torchic.load(tmp_path / "trap")
    content["schema"]["coding"]["formula"] = f"I(open({str(tmp_path / 'sprung')!r}, 'w'))"
    torch.save(content, tmp_path / "formula")
    assert (
        "open(" in torchic.load(tmp_path / "formula").formula_
        and not (tmp_path / "sprung").exists()
    )


def test_bad_files(tmp_path):
    path, good = tmp_path / "fit", (FORMAT_1 / "turnbull.torchic").read_bytes()
    with zipfile.ZipFile(FORMAT_1 / "turnbull.torchic") as archive:
        at = good.index(archive.read(next(n for n in archive.namelist() if n.endswith("/data/0"))))
    for content in (
        b"",
        b"left,right\n",
        good[: len(good) // 2],
        good[:at] + bytes([good[at] ^ 1]) + good[at + 1 :],
    ):
        path.write_bytes(content)
        with pytest.raises(DataError, match="truncated, damaged"):
            torchic.load(path)
    for content, message in [
        ({"weight": torch.ones(2)}, "another kind"),
        ({"torchic_format": 1}, "damaged"),
        ({"torchic_format": 3}, "newer"),
    ]:
        torch.save(content, path)
        with pytest.raises(DataError, match=message):
            torchic.load(path)


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    def full_disk(content, file):
        file.write(b"half")
        raise OSError("no space left")

    (tmp_path / "fit").write_bytes(b"old")
    monkeypatch.setattr(torch, "save", full_disk)
    with pytest.raises(OSError, match="no space"):
        example("turnbull").save(tmp_path / "fit")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]
