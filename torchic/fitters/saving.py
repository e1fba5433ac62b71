"""The file format: nested dicts, lists and tuples of tensors and plain values, for torch.save.

docs/saving.md lists the fields. A change that an older reader would misread needs a new FORMAT,
and a migration in ``read``.
"""

import os
import uuid
import zipfile
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

import torchic
from torchic import models
from torchic.errors import DataError
from torchic.fitters.coding import Coding
from torchic.fitters.columns import plain
from torchic.fitters.schema import Schema
from torchic.fitters.state import FitState
from torchic.inference.bootstrap import Plan
from torchic.rows import Rows, Subjects

FORMAT = 1
_MODELS = {
    name: getattr(models, name) for name in ("NPMLE", "SemiParametric", "Parametric", "PairwiseCox")
}


def _encode(value: Any) -> Any:
    """What ``weights_only=True`` can read; an array becomes {"__array__": tensor}."""
    if isinstance(value, dict):
        return {_encode(key): _encode(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(_encode, value))
    if isinstance(value, np.ndarray | pd.Series):
        return {"__array__": torch.from_numpy(np.array(value, order="C"))}
    if isinstance(value, torch.Tensor):
        return value.detach().cpu().clone(memory_format=torch.contiguous_format)
    return None if value is None else plain(value)


def _decode(value: Any) -> Any:
    if isinstance(value, dict):
        if isinstance(value.get("__array__"), torch.Tensor):
            return value["__array__"].numpy()
        return {key: _decode(item) for key, item in value.items()}
    return type(value)(map(_decode, value)) if isinstance(value, list | tuple) else value


def _pack_index(index: pd.Index) -> dict[str, Any]:
    if isinstance(index, pd.MultiIndex):
        return {"levels": [_pack_index(index.get_level_values(k)) for k in range(index.nlevels)]}
    if isinstance(index, pd.RangeIndex):
        return {"name": index.name, "range": (index.start, index.stop, index.step)}
    if isinstance(index, pd.DatetimeIndex):
        return {"name": index.name, "ticks": index.asi8, "unit": index.unit, "zone": index.tz}
    numeric = isinstance(index.dtype, np.dtype) and index.dtype.kind in "biuf"
    return {"name": index.name, "labels": index.to_numpy() if numeric else index.tolist()}


def _unpack_index(packed: dict[str, Any]) -> pd.Index:
    if "levels" in packed:
        return pd.MultiIndex.from_arrays([_unpack_index(level) for level in packed["levels"]])
    if "range" in packed:
        return pd.RangeIndex(*packed["range"], name=packed["name"])
    if "ticks" in packed:
        index = pd.DatetimeIndex(packed["ticks"].view(f"M8[{packed['unit']}]"), name=packed["name"])
        return (
            index if packed["zone"] is None else index.tz_localize("UTC").tz_convert(packed["zone"])
        )
    return pd.Index(packed["labels"], name=packed["name"])


def _pack(state: FitState, include_data: bool) -> dict[str, Any]:
    model, rows, data = state.model, state.kept_rows, None
    if include_data and rows is not None:
        data = {name: getattr(rows, name) for name in ("left", "right", "weights", "entry")}
        data |= vars(rows.subjects) | {
            "clusters": state.clusters,
            "index": _pack_index(state.index),
        }
    return {
        "model": {
            "class": type(model).__name__,
            "options": model._options(),
            "state_dict": dict(model.state_dict()),
            "convergence": asdict(model.convergence),
            "log_likelihood": model.log_likelihood,
            "covariance": model.covariance,
        },
        "schema": asdict(state.schema),
        "data": data,
        "plan": state.plan and asdict(state.plan),
        **{
            name: getattr(state, name)
            for name in ("robust", "covariance", "draws", "failures", "notes")
        },
    }


def _unpack(packed: dict[str, Any]) -> FitState:
    saved, data = packed["model"], packed["data"]
    model = _MODELS[saved["class"]](**saved["options"])
    model.load_state_dict(saved["state_dict"])
    model.convergence = models.Convergence(**saved["convergence"])
    model.log_likelihood, model.covariance = saved["log_likelihood"], saved["covariance"]
    schema = Schema(**packed["schema"] | {"coding": Coding(**packed["schema"]["coding"])})
    rest = {name: packed[name] for name in ("robust", "covariance", "draws", "failures", "notes")}
    state = FitState(model, schema, None, plan=packed["plan"] and Plan(**packed["plan"]), **rest)
    if data is None:
        return state
    subjects, names = (
        Subjects(data["x"], data["offset"], data["strata"]),
        schema.names(_unpack_index(data["index"])),
    )
    rows = Rows(data["left"], data["right"], subjects, data["weights"], data["entry"], names)
    return replace(state, kept_rows=rows, clusters=data["clusters"])


def write(
    path: str | os.PathLike[str],
    fitter: type,
    options: dict[str, Any],
    state: FitState,
    include_data: bool,
) -> None:
    # A subclass is saved as the fitter of ours that it derives from.
    name = next(base.__name__ for base in fitter.__mro__ if base.__module__.startswith("torchic."))
    header = {
        "torchic_format": FORMAT,
        "version": torchic.__version__,
        "fitter": name,
        "options": options,
    }
    content, target = _encode(header | _pack(state, include_data)), Path(path)
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            torch.save(content, file)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def read(path: str | os.PathLike[str]) -> tuple[str, dict[str, Any], FitState]:
    """The fitter's class name, its options and its state."""
    label = repr(os.fspath(path))
    foreign = DataError(
        f"{label} is not a whole torchic file: it is truncated, damaged, or of another kind."
    )
    with Path(path).open("rb") as file:
        try:
            if zipfile.ZipFile(file).testzip() is not None:  # torch.load skips the checksums
                raise foreign
            file.seek(0)
            content = torch.load(file, map_location="cpu", weights_only=True)
        except Exception:
            raise foreign from None
    if not isinstance(content, dict) or not isinstance(content.get("torchic_format"), int):
        raise foreign
    if content["torchic_format"] > FORMAT:
        raise DataError(
            f"{label} has format version {content['torchic_format']}, which is newer than this "
            f"torchic reads (up to {FORMAT}). Upgrade torchic."
        )
    try:
        content = _decode(content)
        return content["fitter"], content["options"], _unpack(content)
    except (AttributeError, KeyError, RuntimeError, TypeError) as error:
        raise foreign from error
