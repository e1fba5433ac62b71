"""Whatever saves, loads; and what is damaged is refused."""

import datetime as dt
import os
import sys
from decimal import Decimal
from fractions import Fraction
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
import torch
from dateutil import tz
from support import ROOT, fit, mixed
from torch.utils.serialization import config

import torchic
from torchic import DataError, ParametricFitter, TurnbullFitter
from torchic.storage import archive

# Written by commit 646e694, which could not open them. Each holds the fit of `small`.
UNUSUAL = ROOT / "tests" / "format_1_unusual"
DAYS = pd.date_range("2020-06-01", periods=3, tz="UTC")
TUPLES = pd.Index([(1, "a"), (2, "b"), (3, "c")], name="key", tupleize_cols=False)
posix = pytest.mark.skipif(os.name != "posix", reason="needs modes and links")


def small(index=None, **options):
    return TurnbullFitter(**options).fit_interval_censoring(pd.Series([0, 1, 1], index), [1, 2, 2])


def reloaded(fitter, folder):
    fitter.save(folder / "fit")
    return torchic.load(folder / "fit")


def index_of(fitter):
    return fitter.impute(method="median").index


INDEXES = {
    "tzutc": DAYS.tz_convert(tz.tzutc()),
    "tzoffset": DAYS.tz_convert(tz.tzoffset("BRT", -10800)),
    "tzoffset without a name": DAYS.tz_convert(tz.tzoffset(None, 3600)),
    "named offset": DAYS.tz_convert(dt.timezone(dt.timedelta(hours=2), "CEST")),
    "offset named as another zone": DAYS.tz_convert(dt.timezone(dt.timedelta(hours=10), "EST")),
    "zoneinfo": DAYS.tz_convert(ZoneInfo("Asia/Tokyo")),
    "seconds, one missing": pd.DatetimeIndex(["2020-01-01", None, "2021-01-01"]).as_unit("s"),
    "periods": pd.period_range("2020-01", periods=3, freq="M", name="month"),
    "spans": pd.to_timedelta([1, 2, None], unit="D"),
    "intervals": pd.interval_range(0, 3, closed="left"),
    "categories": pd.CategoricalIndex(["b", None, "a"], ["c", "b", "a"], ordered=True),
    "bands": pd.CategoricalIndex(pd.cut([1, 2, 3], 2)),
    "dates": pd.Index([dt.date(2020, 1, day) for day in (1, 2, 3)]),
    "nullable": pd.Index([1, None, 2**60 + 1], dtype="Int64"),
    "arrow": pd.Index([1, None, 3], dtype="int32[pyarrow]"),
    "strings": pd.Index(["a", None, "c"], dtype="string"),
    "unsigned": pd.Index([1, 2, 2**63 + 1], dtype="uint64"),
    "booleans": pd.Index([True, False, True], name=("a", 1)),
    "mixed": pd.Index([1, "\udc80", None], dtype=object, name=0),
    "tuples": TUPLES,
    "backwards": pd.RangeIndex(9, 0, -3),
    "levels": pd.MultiIndex.from_arrays([DAYS.tz_convert(tz.tzutc()), ["a", None, "b"], TUPLES]),
}


@pytest.mark.parametrize("name", INDEXES)
def test_an_index_comes_back_as_it_was(name, tmp_path):
    found = index_of(reloaded(small(INDEXES[name]), tmp_path))
    assert found.equals(INDEXES[name])
    assert found.names == INDEXES[name].names
    assert list(map(str, found)) == list(map(str, INDEXES[name]))


def test_a_zone_without_a_name_keeps_its_instants(tmp_path):
    index = DAYS.tz_convert(tz.tzstr("EST5EDT"))
    assert (index_of(reloaded(small(index), tmp_path)) == DAYS).all()


@pytest.mark.parametrize("name", ["tzutc", "tzoffset", "named_offset", "tuples", "no_checksums"])
def test_files_that_their_own_release_refused(name):
    found = torchic.load(UNUSUAL / f"{name}.torchic")
    assert np.allclose(found.turnbull_intervals_["mass"], [1 / 3, 2 / 3])
    assert index_of(found).tolist() == (TUPLES if name == "tuples" else DAYS).tolist()
    if name in INDEXES:
        assert index_of(found).equals(INDEXES[name])


@pytest.mark.parametrize(
    "label", [pd.Timestamp("2020-01-01"), ("a", dt.date(2020, 1, 1)), Decimal("1.5"), b"a", 7, 0.5]
)
def test_any_label_may_name_a_column_or_a_level(label, tmp_path):
    df = mixed(40)
    df["g"] = pd.Categorical.from_codes(np.arange(40) % 2, pd.Index(["z", label], dtype=object))
    df["s"] = df["g"].sort_values().to_numpy()
    df.columns = pd.Index(["left", "right", label, "x2", "g", "s"], dtype=object)
    found = fit(ParametricFitter(), df, strata="s")
    assert reloaded(found, tmp_path).predict_median(df).equals(found.predict_median(df))


def test_options_and_content_of_any_plain_type(tmp_path):
    assert reloaded(small(alpha=Fraction(1, 10), label=float("nan")), tmp_path).alpha == 0.1
    arrays = [np.array([["a", "bc"]]), np.array([1, "a", None], object), np.arange(3, dtype=">i4")]
    archive.write(tmp_path / "data", {"words": ["a", ("b", 1)], "arrays": arrays, "none": {}})
    with open(tmp_path / "data", "rb") as file:
        copy = archive.read(file)
    assert copy["words"] == ["a", ("b", 1)]
    for ours, theirs in zip(copy["arrays"], arrays, strict=True):
        assert ours.dtype.kind == theirs.dtype.kind
        assert ours.tolist() == theirs.tolist()


@pytest.mark.filterwarnings("ignore::torchic.ConvergenceWarning")
@pytest.mark.parametrize("kind", [ParametricFitter, torchic.SemiParametricFitter])
def test_a_fit_without_a_maximum_loads(kind, tmp_path):
    df = mixed(40).assign(never=lambda d: d["right"] == np.inf)
    found = fit(kind(), df)
    assert not found.convergence_.converged
    assert reloaded(found, tmp_path).summary.equals(found.summary)


@pytest.mark.parametrize(
    "setting",
    [
        {"load.mmap": True},
        {"save.compute_crc32": False},
        {"load.calculate_storage_offsets": True, "save.storage_alignment": 4096},
    ],
)
def test_torchs_settings_change_nothing(setting, tmp_path):
    with config.patch(setting):
        copy = reloaded(small(), tmp_path)
        assert all(getattr(config, name) == value for name, value in setting.items())
    assert np.allclose(copy.turnbull_intervals_["mass"], [1 / 3, 2 / 3])
    good = (tmp_path / "fit").read_bytes()
    (tmp_path / "fit").write_bytes(good.replace(b"lower_bound", b"lower_round"))
    with pytest.raises(DataError, match="checksum"):
        torchic.load(tmp_path / "fit")


@posix
@pytest.mark.parametrize("mode", [0o600, 0o664, 0o400])
def test_mode_and_link_are_kept(mode, tmp_path, monkeypatch):
    target, link = tmp_path / ("long" * 60), tmp_path / "link"
    link.symlink_to(target.name)
    small(label="old").save(link)
    target.chmod(mode)
    while_written, save = [], torch.save

    def watched(content, file):
        while_written.append(os.fstat(file.fileno()).st_mode & 0o777)
        save(content, file)

    monkeypatch.setattr(torch, "save", watched)
    small(label="new").save(link)
    assert link.is_symlink()
    assert while_written == [target.stat().st_mode & 0o777] == [mode]
    assert torchic.load(target).label == "new"
    assert set(tmp_path.iterdir()) == {target, link}


@posix
def test_a_new_file_follows_the_umask(tmp_path):
    (tmp_path / "other").touch()
    small().save(tmp_path / "fit")
    assert (tmp_path / "fit").stat().st_mode == (tmp_path / "other").stat().st_mode


@pytest.mark.parametrize("change", [{"seed": -1}, {"n_samples": 21}])
def test_a_bootstrap_must_agree_with_its_plan(change, tmp_path):
    content = torch.load(UNUSUAL.with_name("format_1") / "parametric.torchic")
    torch.save(content | {"plan": content["plan"] | change}, tmp_path / "fit")
    with pytest.raises(DataError, match="damaged"):
        torchic.load(tmp_path / "fit")


def test_a_missing_plugin_is_named(tmp_path):
    content = torch.load(UNUSUAL.with_name("format_1") / "parametric.torchic")
    content["model"]["options"]["dist"] = content["options"]["dist"] = "unheard_of"
    torch.save(content, tmp_path / "fit")
    with pytest.raises(DataError, match="'unheard_of', which is not registered"):
        torchic.load(tmp_path / "fit")


@pytest.mark.skipif(sys.platform != "linux", reason="caps the memory through /proc")
def test_damage_gives_the_same_fit_or_an_error(tmp_path):
    import damage

    for kind in damage.BYTES + damage.CONTENT:
        outcomes = [outcome for *_, outcome in damage.tries(kind, range(5), tmp_path)]
        assert "different" not in outcomes, kind.__name__
        assert "refused" in outcomes, kind.__name__
