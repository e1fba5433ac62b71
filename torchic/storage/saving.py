"""The file format: a fit as nested dicts, lists and tuples of tensors and plain values.

docs/saving.md lists the fields. Format 2 is format 1 with optional keys: one for each later
role and column of the rows, and ``codings`` for further predictors. A fit writes only those that it
uses, and without any its file has format 1. So a new role or column needs no change here.
"""

import os
from collections.abc import Callable
from dataclasses import asdict, fields, replace
from typing import Any

from torch import Tensor

from torchic import limits
from torchic._version import __version__
from torchic.frames.coding import Coding
from torchic.frames.design import MAIN, Design
from torchic.frames.record import Fit, Resampled, index_of
from torchic.frames.roles import Roles
from torchic.frames.schema import Schema
from torchic.frames.strata import Strata
from torchic.inference.bootstrap import Plan
from torchic.models import NPMLE, Convergence, Parametric, SurvivalModel
from torchic.models.semiparametric import StepModel
from torchic.paths import Paths
from torchic.rows import ROW_COLUMNS, Rows, Subjects
from torchic.storage import archive, checks, index, notes
from torchic.storage.archive import require
from torchic.storage.typed import conforms, record

FORMAT = 2
_KEYS = {"cluster": "clusters"}  # of the rows' columns whose key in a file is not their name
# The keys of format 1, which every file has.
_FIRST_ROLES = ("censoring", "outcome", "weights", "entry", "offset", "cluster", "strata")
_FIRST_COLUMNS = ("weights", "entry", "cluster")
_FIRST_MODELS = ("NPMLE", "SemiParametric", "Parametric", "PairwiseCox")


class NotInstalledError(Exception):
    """The file may be whole, but needs a newer torchic or a plugin."""


def write(
    path: str | os.PathLike[str], fitter: str, options: dict[str, Any], fit: Fit, include_data: bool
) -> None:
    """``fitter`` and ``options`` are the name and the arguments of the class that will open it."""
    has_data = include_data and fit.kept_rows is not None
    run = fit.bootstrap
    content = {
        "torchic_format": _format_of(fit),
        "version": __version__,
        "fitter": fitter,
        "options": options | {"alpha": float(options["alpha"])},
        "model": _pack_model(fit.model),
        "schema": _pack_schema(fit.schema),
        "data": _pack_rows(fit.rows, fit.model.has_frailty) if has_data else None,
        "robust": fit.robust,
        "covariance": None if isinstance(fit.model, NPMLE) else fit.covariance,
        "plan": None if run is None else asdict(run.plan),
        "draws": None if run is None else run.draws,
        "failures": 0 if run is None else run.failures,
        "notes": notes.pack(fit, has_data),
    }
    archive.write(path, content)


def unpack(
    content: dict[str, Any], build: Callable[[dict[str, Any]], SurvivalModel], alpha: float
) -> Fit:
    """The checked record of a fit, whose model ``build`` makes. Damage raises any exception."""
    model = _unpack_model(content["model"], build)
    schema = _unpack_schema(content["schema"])
    if schema.roles.cause is not None:
        schema = replace(schema, causes=tuple(model.options()["causes"]))
    data = content["data"]
    covariance: Any = model.covariance if isinstance(model, NPMLE) else content["covariance"]
    noted = notes.unpack(content["notes"], isinstance(model, NPMLE), data is not None)
    rows = None if data is None else _unpack_rows(data, schema)
    fit = Fit(
        model=model,
        schema=schema,
        kept_rows=None if rows is None else replace(rows, on_real_line=model.on_real_line),
        covariance=covariance,
        alpha=alpha,
        robust=content["robust"],
        bootstrap=_unpack_bootstrap(content),
        set_aside=noted.set_aside,
        nested=noted.nested,
        label=noted.label,
        memo=noted.memo,
    )
    checks.check_fit(fit)
    return fit


def _format_of(fit: Fit) -> int:
    """The oldest that can hold the fit, so that older releases open what they can read rightly."""
    roles = fit.schema.roles
    has_late_steps = isinstance(fit.model, StepModel) and roles.entry is not None
    is_first = (
        roles.in_use().keys() <= set(_FIRST_ROLES)
        and list(fit.schema.design.codings) == [MAIN]
        and type(fit.model).__name__ in _FIRST_MODELS
        and not has_late_steps
        and not _is_flexible(fit.model)
    )
    return 1 if is_first else 2


def _is_flexible(model: SurvivalModel) -> bool:
    return isinstance(model, Parametric) and not model.form.is_plain


def _pack_model(model: SurvivalModel) -> dict[str, Any]:
    assert model.convergence is not None
    return {
        "class": type(model).__name__,
        "options": model.options(),
        "state_dict": dict(model.state_dict()),
        "convergence": asdict(model.convergence),
        "log_likelihood": model.log_likelihood,
        "covariance": model.covariance,
    }


def _unpack_model(
    saved: dict[str, Any], build: Callable[[dict[str, Any]], SurvivalModel]
) -> SurvivalModel:
    options = saved["options"]
    parameters = saved["state_dict"]
    require(conforms(options, dict[str, Any]), "the model's options")
    require(conforms(parameters, dict[str, Tensor]), "state_dict")
    require(options.get("n_features", 0) <= limits.DESIGN_COLUMNS, "n_features")
    model = build(options)
    require(saved["class"] == type(model).__name__, "the model's class")
    require(checks.is_same(model.options(), options), "the model's options")
    model.load_state_dict(parameters)
    checks.check_parameters(model, parameters)
    model.convergence = record(Convergence, saved["convergence"])
    model.log_likelihood = saved["log_likelihood"]
    model.covariance = saved["covariance"]
    return model


def _pack_schema(schema: Schema) -> dict[str, Any]:
    kept = [*_FIRST_ROLES, *schema.roles.in_use()]
    roles = {name: column for name, column in asdict(schema.roles).items() if name in kept}
    codings = {name: asdict(coding) for name, coding in schema.design.codings.items()}
    design = {"coding": codings[MAIN]} if list(codings) == [MAIN] else {"codings": codings}
    return (
        roles
        | design
        | {
            "strata": list(schema.roles.strata),
            "stratum_levels": list(schema.strata.keys),
        }
    )


def _unpack_schema(saved: dict[str, Any]) -> Schema:
    require(conforms(saved["strata"], list[Any]), "strata")
    require(conforms(saved["stratum_levels"], list[tuple[Any, ...]]), "stratum_levels")
    require(conforms(saved["outcome"], tuple[Any, Any]), "outcome")
    names = [f.name for f in fields(Roles) if f.name in saved or f.name in _FIRST_ROLES]
    given = {name: saved[name] for name in names}
    given["strata"] = tuple(saved["strata"])
    roles = Roles(**given)
    codings = saved["codings"] if "codings" in saved else {MAIN: saved["coding"]}
    require(conforms(codings, dict[str, Any]), "codings")
    design = Design({name: record(Coding, coding) for name, coding in codings.items()})
    return Schema(roles, design, Strata(roles.strata, tuple(saved["stratum_levels"])))


def _pack_rows(rows: Rows, with_cluster_labels: bool) -> dict[str, Any]:
    names = [n for n in ROW_COLUMNS if n in _FIRST_COLUMNS or getattr(rows, n) is not None]
    packed = {_KEYS.get(name, name): getattr(rows, name) for name in names}
    if with_cluster_labels:
        packed["cluster_labels"] = index.pack(rows.names.clusters)
    if (paths := rows.subjects.paths) is not None:
        packed["episodes"] = {
            "subject": paths.subject,
            "start": paths.start,
            "x": paths.x,
            "offset": paths.offset,
        }
    return packed | {
        "left": rows.left,
        "right": rows.right,
        "x": rows.subjects.x,
        "offset": rows.subjects.offset,
        "strata": rows.subjects.strata,
        "index": index.pack(index_of(rows)),
    }


def _unpack_rows(data: dict[str, Any], schema: Schema) -> Rows:
    subjects = Subjects(data["x"], data["offset"], data["strata"])
    names = schema.names(index.unpack(data["index"], len(data["left"])))
    if schema.roles.has_episodes:
        subjects = replace(subjects, paths=Paths.of(len(subjects), **data["episodes"]))
        names = replace(names, unit="subject")
    if "cluster_labels" in data:
        labels = index.unpack(data["cluster_labels"], len(data["clusters"].unique()))
        names = replace(names, clusters=labels)
    kept = [name for name in ROW_COLUMNS if name in _FIRST_COLUMNS or name in data]
    columns = {name: data[_KEYS.get(name, name)] for name in kept}
    return Rows(data["left"], data["right"], subjects, names=names, **columns)


def _unpack_bootstrap(content: dict[str, Any]) -> Resampled | None:
    if content["plan"] is None:
        require(content["draws"] is None and checks.is_same(content["failures"], 0), "plan")
        return None
    return Resampled(record(Plan, content["plan"]), content["failures"], content["draws"])
