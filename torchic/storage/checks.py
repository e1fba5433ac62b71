"""Whether the parts of a file have their types and shapes, and agree with one another.

An archive can be whole while its content is not. It is refused when it is opened, and not at some
later prediction.
"""

import math
from types import UnionType
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

import numpy as np
import torch
from torch import Tensor

from torchic import models
from torchic.frames.coding import Coding
from torchic.frames.record import FitState
from torchic.frames.schema import Schema
from torchic.models.step_baseline import StepBaseline
from torchic.rows import Rows
from torchic.storage.archive import require

Record = TypeVar("Record")


def record(kind: type[Record], saved: dict[str, Any]) -> Record:
    """A dataclass from all of its fields, each of the type that it declares."""
    for name, hint in get_type_hints(kind).items():
        require(name in saved and conforms(saved[name], hint), name)
    return kind(**saved)


def conforms(value: Any, hint: Any) -> bool:
    """``isinstance`` for a type annotation."""
    kind = get_origin(hint)
    parts = get_args(hint)
    if kind is None:
        return hint is Any or isinstance(value, int | float if hint is float else hint)
    if kind is UnionType:
        return any(conforms(value, part) for part in parts)
    if not isinstance(value, kind):
        return False
    if kind is dict:
        return all(conforms(k, parts[0]) and conforms(v, parts[1]) for k, v in value.items())
    if kind is tuple and ... not in parts:
        return len(value) == len(parts) and all(map(conforms, value, parts))
    return all(conforms(item, parts[0]) for item in value)


def _is_label(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_label, value))
    return value is None or isinstance(value, str | int | float)


def _are_levels(values: list[Any]) -> bool:
    return conforms(values, list[str | int | float])


def _are_distinct_levels(values: list[Any]) -> bool:
    return _are_levels(values) and len(set(values)) == len(values)


def _is_learned(value: Any) -> bool:
    """Whether a transform could have learned this: numbers and words, alone or in collections."""
    if isinstance(value, dict):
        return all(isinstance(key, int) and _is_learned(item) for key, item in value.items())
    if isinstance(value, list | tuple):
        return all(map(_is_learned, value))
    return not isinstance(value, Tensor)


def _is_tensor(value: Any, shape: tuple[int, ...], dtype: torch.dtype = torch.float64) -> bool:
    return isinstance(value, Tensor) and value.shape == shape and value.dtype == dtype


def check_parameters(model: models.SurvivalModel, saved: dict[str, Tensor]) -> None:
    """``load_state_dict`` casts in silence, and takes a vector of one for a scalar."""
    for name, own in model.state_dict().items():
        require(saved[name].shape == own.shape, name)
        require(saved[name].is_floating_point() == own.is_floating_point(), name)
    baseline = model.baseline
    if isinstance(baseline, StepBaseline):
        bounds = baseline.bounds
        require(bounds[0] == 0 and bounds[-1] == len(baseline.jumps) > 0, "baseline.bounds")
        require((bounds.diff() >= 0).all(), "baseline.bounds")
        require((baseline.lower <= baseline.upper).all(), "baseline.lower")


def check_state(state: FitState) -> None:
    model = state.model
    _check_schema(state.schema)
    require(len(state.schema.coding.names) == model.n_features, "names")
    require(state.schema.n_strata == model.n_strata, "stratum_levels")
    _check_inference(state)
    _check_notes(state)
    if state.kept_rows is not None:
        _check_rows(state, state.kept_rows)


def _check_schema(schema: Schema) -> None:
    require(schema.censoring in ("interval", "right", "left"), "censoring")
    require(all(map(_is_label, schema.roles)), "the columns' roles")
    require(bool(schema.strata) == bool(schema.stratum_levels), "strata")
    for key in schema.stratum_levels:
        require(len(key) == len(schema.strata) and _are_levels(list(key)), "stratum_levels")
    require(len(set(schema.stratum_levels)) == len(schema.stratum_levels), "stratum_levels")
    _check_coding(schema.coding)


def _check_coding(coding: Coding) -> None:
    require(len(coding.sources) == len(coding.names), "sources")
    require(len(coding.typical) == len(coding.variables), "typical")
    require(_are_levels(list(coding.typical.values())), "typical")
    labels = [coding.available, coding.booleans, coding.ordered, *coding.sources]
    require(all(_is_label(tuple(names)) for names in labels), "the covariates' names")
    for state in coding.transforms.values():
        require(isinstance(state, dict) and _is_learned(list(state.values())), "transforms")
    width = 0
    for known in coding.variables.values():
        require(known is None or (_are_distinct_levels(known) and len(known) > 1), "variables")
        width += 1 if known is None else len(known) - 1
    require(all(map(_are_distinct_levels, coding.categories.values())), "categories")
    require(coding.formula is not None or width == len(coding.names), "variables")


def _check_inference(state: FitState) -> None:
    model = state.model
    size = model.n_features
    if isinstance(model, models.Parametric):
        size += model.baseline.numel()
    require(isinstance(model.log_likelihood, float), "log_likelihood")
    require(_is_tensor(model.covariance, (size, size)), "covariance")
    if not isinstance(model, models.NPMLE):
        require(_is_tensor(state.covariance, (size, size)), "covariance")
        require((state.draws is None) == (state.plan is None), "draws")
    require(isinstance(state.robust, bool), "robust")
    require(isinstance(state.failures, int) and state.failures >= 0, "failures")
    if (plan := state.plan) is not None:
        require(state.failures <= plan.n_samples < 2**31 and plan.seed >= 0, "plan")
        n_draws = plan.n_samples - state.failures
        require(state.draws is None or _is_tensor(state.draws, (n_draws, size)), "draws")


def _check_notes(state: FitState) -> None:
    """The notes that every file has, and those that a prediction reads. Others are free."""
    notes = state.notes
    require(conforms(notes, dict[str, Any]), "notes")
    require(conforms(notes["counts"], dict[str, float]) and len(notes["counts"]) >= 4, "counts")
    require(notes["origin"] in (0.0, -math.inf) and isinstance(notes["origin"], float), "origin")
    if isinstance(state.model, models.NPMLE):
        require("label" in notes, "label")
    else:
        require(isinstance(notes["mean_offset"], float), "mean_offset")
    require(conforms(notes.get("log_likelihoods", {}), dict[str, float]), "log_likelihoods")
    if "timeline" in notes:
        timeline = notes["timeline"]
        require(isinstance(timeline, np.ndarray) and timeline.dtype.kind == "f", "timeline")
        require(timeline.ndim == 1 and (timeline[1:] >= timeline[:-1]).all(), "timeline")
    if "band_alpha" in notes:
        band = notes["band"]
        require(isinstance(band, np.ndarray) and band.dtype.kind == "f", "band")
        require(band.shape == (3, len(notes["timeline"])), "band")


def _check_rows(state: FitState, rows: Rows) -> None:
    n = len(rows)
    schema = state.schema
    subjects = rows.subjects
    require(n > 0 and _is_tensor(rows.left, (n,)) and _is_tensor(rows.right, (n,)), "the bounds")
    require((rows.left <= rows.right).all(), "the bounds")
    require(_is_tensor(subjects.x, (n, state.model.n_features)), "x")
    require(subjects.x.isfinite().all(), "x")
    optional = {"weights": rows.weights, "entry": rows.entry, "offset": subjects.offset}
    for role, values in optional.items():
        require((values is None) == (getattr(schema, role) is None), role)
        require(values is None or (_is_tensor(values, (n,)) and values.isfinite().all()), role)
    require(rows.weights is None or rows.weights.min() >= 0, "weights")
    require((subjects.strata is None) == (schema.n_strata == 1), "strata")
    require(_are_codes(subjects.strata, n, schema.n_strata), "strata")
    require((state.clusters is None) == (schema.cluster is None), "clusters")
    require(_are_codes(state.clusters, n, n), "clusters")


def _are_codes(codes: Tensor | None, n: int, count: int) -> bool:
    if codes is None:
        return True
    return _is_tensor(codes, (n,), torch.int64) and bool(codes.min() >= 0 and codes.max() < count)
