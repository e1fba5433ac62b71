"""The ``notes`` of a file: what is known of the rows, and the results that only some fits have."""

import math
from collections.abc import Hashable
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np

from torchic.frames import estimates, fitting, npmle
from torchic.frames.record import Band, Counts, Fit, Memo, NestedLikelihoods, Resampled
from torchic.inference.bootstrap import Plan
from torchic.models import NPMLE
from torchic.storage.archive import require
from torchic.storage.typed import conforms, record


class Noted(NamedTuple):
    memo: Memo
    label: Hashable
    nested: NestedLikelihoods | None
    set_aside: Resampled | None


def pack(fit: Fit, has_data: bool) -> dict[str, Any]:
    """Whatever a summary or a prediction would take from the rows is worked out first."""
    fitting.cautions_of(fit)
    notes = {
        "counts": fit.counts.by_name(),
        "origin": fit.origin,
        "mean_offset": fit.mean_offset,
        "n_clusters": fit.n_clusters,
        "cautions": fit.memo.cautions,
        "likely_bias": estimates.likely_bias(fit),
    }
    is_npmle = isinstance(fit.model, NPMLE)
    if is_npmle:
        notes["label"] = fit.label
    if not has_data or fit.memo.timeline is not None:
        notes["timeline"] = fit.timeline
    if is_npmle and not has_data and fit.kept_rows is not None:
        npmle.band(fit)
    if (band := fit.memo.band) is not None:
        notes["band"] = np.stack([band.lower, band.upper, band.variance])
        notes["band_alpha"] = band.alpha
    if fit.nested is not None:
        notes["log_likelihoods"] = asdict(fit.nested)
    if (run := fit.set_aside) is not None:
        notes["set_aside"] = {
            "plan": asdict(run.plan),
            "failures": run.failures,
            "draws": run.draws,
        }
    return notes


def unpack(notes: dict[str, Any], is_npmle: bool, has_data: bool) -> Noted:
    require(conforms(notes, dict[str, Any]), "notes")
    counts = notes["counts"]
    require(conforms(counts, dict[str, float]), "counts")
    require(isinstance(notes["origin"], float) and notes["origin"] in (0.0, -math.inf), "origin")
    # Any length would pass for a regression's timeline, and the rows give it again.
    timeline = None if has_data and not is_npmle else notes.get("timeline")
    if timeline is not None:
        require(_is_floats(timeline) and timeline.ndim == 1, "timeline")
        require((timeline[1:] >= timeline[:-1]).all(), "timeline")
    memo = {
        "counts": Counts(**{kind.replace("-", "_"): count for kind, count in counts.items()}),
        "origin": notes["origin"],
        "mean_offset": 0.0 if is_npmle else notes["mean_offset"],
        "n_clusters": notes.get("n_clusters"),
        "timeline": timeline,
        "band": _band(notes),
        "cautions": notes.get("cautions"),
        "likely_bias": notes.get("likely_bias"),
    }
    nested = set_aside = None
    if "log_likelihoods" in notes:
        nested = record(NestedLikelihoods, notes["log_likelihoods"])
    if "set_aside" in notes:
        run = notes["set_aside"]
        set_aside = record(Resampled, run | {"plan": record(Plan, run["plan"])})
    return Noted(record(Memo, memo), notes["label"] if is_npmle else None, nested, set_aside)


def _is_floats(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind == "f"


def _band(notes: dict[str, Any]) -> Band | None:
    if "band_alpha" not in notes:
        return None
    band = notes["band"]
    require(_is_floats(band) and band.shape == (3, len(notes["timeline"])), "band")
    require(isinstance(notes["band_alpha"], float), "band_alpha")
    return Band(notes["band_alpha"], *band)
