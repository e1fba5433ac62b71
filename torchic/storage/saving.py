"""The file format: a fit as nested dicts, lists and tuples of tensors and plain values.

docs/saving.md lists the fields. A change that an older reader would misread needs a new FORMAT,
and a migration in ``unpack``. So does a new field of a record, which older files lack.
"""

import os
from collections.abc import Callable
from dataclasses import asdict, fields
from typing import Any

from torch import Tensor

from torchic import limits
from torchic._version import __version__
from torchic.distributions.registry import family_names
from torchic.frames.coding import Coding
from torchic.frames.design import MAIN, Design
from torchic.frames.record import Fit, Resampled, index_of
from torchic.frames.roles import Roles
from torchic.frames.schema import Schema
from torchic.frames.strata import Strata
from torchic.inference.bootstrap import Plan
from torchic.models import NPMLE, Convergence, SurvivalModel
from torchic.rows import ROW_COLUMNS, Rows, Subjects
from torchic.storage import archive, checks, index, notes
from torchic.storage.archive import require
from torchic.storage.typed import conforms, record

FORMAT = 1
_KEYS = {"cluster": "clusters"}  # of the rows' columns whose key in a file is not their name


class NotInstalledError(Exception):
    """The file may be whole, but needs a newer torchic or a plugin."""


def write(
    path: str | os.PathLike[str], fitter: str, options: dict[str, Any], fit: Fit, include_data: bool
) -> None:
    """``fitter`` and ``options`` are the name and the arguments of the class that will open it."""
    has_data = include_data and fit.kept_rows is not None
    run = fit.bootstrap
    content = {
        "torchic_format": FORMAT,
        "version": __version__,
        "fitter": fitter,
        "options": options | {"alpha": float(options["alpha"])},
        "model": _pack_model(fit.model),
        "schema": _pack_schema(fit.schema),
        "data": _pack_rows(fit.rows) if has_data else None,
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
    data = content["data"]
    covariance: Any = model.covariance if isinstance(model, NPMLE) else content["covariance"]
    noted = notes.unpack(content["notes"], isinstance(model, NPMLE), data is not None)
    fit = Fit(
        model=model,
        schema=schema,
        kept_rows=None if data is None else _unpack_rows(data, schema),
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
    if isinstance(family := options.get("dist"), str) and family not in family_names():
        raise NotInstalledError(
            f"holds a fit of the family {family!r}, which is not registered. Import its plugin, or "
            "call torchic.register_distribution, before loading it."
        )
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
    return asdict(schema.roles) | {
        "strata": list(schema.roles.strata),
        "stratum_levels": list(schema.strata.keys),
        "coding": asdict(schema.design.codings[MAIN]),
    }


def _unpack_schema(saved: dict[str, Any]) -> Schema:
    require(conforms(saved["strata"], list[Any]), "strata")
    require(conforms(saved["stratum_levels"], list[tuple[Any, ...]]), "stratum_levels")
    require(conforms(saved["outcome"], tuple[Any, Any]), "outcome")
    given = {field.name: saved[field.name] for field in fields(Roles)}
    given["strata"] = tuple(saved["strata"])
    roles = Roles(**given)
    design = Design({MAIN: record(Coding, saved["coding"])})
    return Schema(roles, design, Strata(roles.strata, tuple(saved["stratum_levels"])))


def _pack_rows(rows: Rows) -> dict[str, Any]:
    packed = {_KEYS.get(name, name): getattr(rows, name) for name in ROW_COLUMNS}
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
    columns = {name: data[_KEYS.get(name, name)] for name in ROW_COLUMNS}
    return Rows(data["left"], data["right"], subjects, names=names, **columns)


def _unpack_bootstrap(content: dict[str, Any]) -> Resampled | None:
    if content["plan"] is None:
        require(content["draws"] is None and checks.is_same(content["failures"], 0), "plan")
        return None
    return Resampled(record(Plan, content["plan"]), content["failures"], content["draws"])
