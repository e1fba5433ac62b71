"""Whether the parts of a file have their types and shapes, and agree with one another.

An archive can be whole while its content is not. It is refused when it is opened, and not at some
later prediction.
"""

from typing import Any

import torch
from torch import Tensor

from torchic import models
from torchic.frames.coding import Coding
from torchic.frames.design import MAIN
from torchic.frames.record import Fit, Resampled
from torchic.frames.roles import ROLES, Kind
from torchic.frames.schema import Schema
from torchic.models.step_baseline import StepBaseline
from torchic.paths import Paths
from torchic.rows import ROW_COLUMNS, Rows
from torchic.storage.archive import require
from torchic.storage.typed import conforms


def is_same(value: Any, other: Any) -> bool:
    """Whether plain data are equal, in their types too. A tensor is no plain data."""
    if isinstance(value, dict) and isinstance(other, dict):
        return value.keys() == other.keys() and all(is_same(value[k], other[k]) for k in value)
    if isinstance(value, list | tuple) and isinstance(other, list | tuple):
        return len(value) == len(other) and all(map(is_same, value, other))
    return type(value) is type(other) and not isinstance(value, Tensor) and value == other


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


def check_fit(fit: Fit) -> None:
    _check_schema(fit.schema)
    require(len(fit.schema.design.names) == fit.model.n_features, "names")
    if isinstance(fit.model, models.Parametric):
        widths = fit.schema.design.widths
        form = fit.model.form
        require(widths.keys() <= {MAIN, "ancillary", "cure"}, "predictors")
        require(widths.get("ancillary", 0) == form.n_ancillary, "predictors")
        require(widths.get("cure", 0) == (form.n_cure or 0), "predictors")
    require(fit.schema.strata.count == fit.model.n_strata, "stratum_levels")
    _check_inference(fit)
    if fit.kept_rows is not None:
        _check_rows(fit, fit.kept_rows)


def _check_schema(schema: Schema) -> None:
    roles = schema.roles
    keys = schema.strata.keys
    require(is_same(str(roles.censoring), roles.censoring), "censoring")
    require(roles.censoring in ("interval", "right", "left"), "censoring")
    require(all(map(_is_label, roles.columns)), "the columns' roles")
    require(bool(roles.strata) == bool(keys), "strata")
    for key in keys:
        require(len(key) == len(roles.strata) and _are_levels(list(key)), "stratum_levels")
    require(len(set(keys)) == len(keys), "stratum_levels")
    for coding in schema.design.codings.values():
        _check_coding(coding)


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


def _check_inference(fit: Fit) -> None:
    model = fit.model
    size = len(model.parameter_vector())
    require(isinstance(model.log_likelihood, float), "log_likelihood")
    require(_is_tensor(model.covariance, (size, size)), "covariance")
    require(_is_tensor(fit.covariance, (size, size)), "covariance")
    require(isinstance(fit.robust, bool), "robust")
    for run in (fit.bootstrap, fit.set_aside):
        if run is not None:
            _check_bootstrap(run, None if isinstance(model, models.NPMLE) else size)


def _check_bootstrap(run: Resampled, n_parameters: int | None) -> None:
    """The NPMLE, for which ``n_parameters`` is None, has no draws."""
    plan = run.plan
    require(isinstance(run.failures, int) and run.failures >= 0, "failures")
    require(run.failures <= plan.n_samples < 2**31 and plan.seed >= 0, "plan")
    if n_parameters is None:
        require(run.draws is None, "draws")
    else:
        require(_is_tensor(run.draws, (plan.n_samples - run.failures, n_parameters)), "draws")


def _check_rows(fit: Fit, rows: Rows) -> None:
    n = len(rows)
    subjects = rows.subjects
    roles = fit.schema.roles
    require(n > 0 and _is_tensor(rows.left, (n,)) and _is_tensor(rows.right, (n,)), "the bounds")
    require((rows.left <= rows.right).all(), "the bounds")
    require(_is_tensor(subjects.x, (n, fit.model.n_features)), "x")
    require(subjects.x.isfinite().all(), "x")
    require((subjects.strata is None) == (fit.schema.strata.count == 1), "strata")
    require(_are_codes(subjects.strata, n, fit.schema.strata.count), "strata")
    columns = {name: getattr(rows, name) for name in ROW_COLUMNS} | {"offset": subjects.offset}
    for role, values in columns.items():
        has_role = role in roles.in_use() or (role == "entry" and roles.has_episodes)
        require((values is not None) == has_role, role)
        if ROLES[role].kind is Kind.GROUPS:
            require(_are_codes(values, n, n), role)
        elif values is not None:
            is_valid = values > -torch.inf if role == "truncation" else values.isfinite()
            shape = (n, 2) if ROLES[role].kind is Kind.WINDOW else (n,)
            require(_is_tensor(values, shape) and is_valid.all(), role)
    require(rows.origins is None or rows.origins.min() >= 0, "origins")
    require(rows.names.clusters is not None or not fit.model.has_frailty, "cluster_labels")
    require(rows.weights is None or rows.weights.min() >= 0, "weights")
    if subjects.paths is not None:
        _check_paths(rows, subjects.paths)


def _check_paths(rows: Rows, paths: Paths) -> None:
    n, p = rows.subjects.x.shape
    e = len(paths.subject)
    require(_are_codes(paths.subject, e, n), "episodes")
    require(torch.equal(paths.subject.unique_consecutive(), torch.arange(n)), "episodes")
    require(_is_tensor(paths.start, (e,)) and paths.start.isfinite().all(), "episodes")
    require((paths.is_first | (paths.start > paths.start.roll(1))).all(), "episodes")
    require((paths.offset is None) == (rows.subjects.offset is None), "episodes")
    columns = [
        (paths.start, rows.entry, (e,)),
        (paths.x, rows.subjects.x, (e, p)),
        (paths.offset, rows.subjects.offset, (e,)),
    ]
    for values, firsts, shape in columns:
        if values is not None and firsts is not None:
            require(_is_tensor(values, shape) and values.isfinite().all(), "episodes")
            require(torch.equal(values[paths.first], firsts), "episodes")


def _are_codes(codes: Tensor | None, n: int, count: int) -> bool:
    if codes is None:
        return True
    return _is_tensor(codes, (n,), torch.int64) and bool(codes.min() >= 0 and codes.max() < count)
