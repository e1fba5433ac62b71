"""The file format: a fit as nested dicts, lists and tuples of tensors and plain values.

docs/saving.md lists the fields. A change that an older reader would misread needs a new FORMAT,
and a migration in ``unpack``. So does a new field of a record, which older files lack.
"""

import os
from dataclasses import asdict
from typing import Any

from torch import Tensor

import torchic
from torchic import limits, models
from torchic.distributions.registry import family_names
from torchic.frames.coding import Coding
from torchic.frames.record import FitState
from torchic.frames.schema import Schema
from torchic.inference.bootstrap import Plan
from torchic.rows import Rows, Subjects
from torchic.storage import archive
from torchic.storage import checks as saved_checks
from torchic.storage import index as saved_index
from torchic.storage.archive import require
from torchic.storage.checks import conforms, record

FORMAT = 1


class NotInstalledError(Exception):
    """The file may be whole, but needs a newer torchic or a plugin."""


def write(
    path: str | os.PathLike[str],
    fitter: type,
    options: dict[str, Any],
    state: FitState,
    include_data: bool,
) -> None:
    # A subclass is saved as the fitter of ours that it derives from.
    name = next(base.__name__ for base in fitter.__mro__ if base.__module__.startswith("torchic."))
    has_data = include_data and state.kept_rows is not None
    content = {
        "torchic_format": FORMAT,
        "version": torchic.__version__,
        "fitter": name,
        "options": options | {"alpha": float(options["alpha"])},
        "model": _pack_model(state.model),
        "schema": asdict(state.schema),
        "data": _pack_rows(state) if has_data else None,
        "plan": None if state.plan is None else asdict(state.plan),
        "robust": state.robust,
        "covariance": state.covariance,
        "draws": state.draws,
        "failures": state.failures,
        "notes": state.notes,
    }
    archive.write(path, content)


def _pack_model(model: Any) -> dict[str, Any]:
    return {
        "class": type(model).__name__,
        "options": model.options(),
        "state_dict": dict(model.state_dict()),
        "convergence": asdict(model.convergence),
        "log_likelihood": model.log_likelihood,
        "covariance": model.covariance,
    }


def _pack_rows(state: FitState) -> dict[str, Any]:
    rows = state.rows
    return {
        "left": rows.left,
        "right": rows.right,
        "weights": rows.weights,
        "entry": rows.entry,
        "x": rows.subjects.x,
        "offset": rows.subjects.offset,
        "strata": rows.subjects.strata,
        "clusters": state.clusters,
        "index": saved_index.pack(state.index),
    }


def unpack(content: dict[str, Any], model_class: type) -> FitState:
    """The checked state of a fit. Damage raises any exception."""
    coding = record(Coding, content["schema"]["coding"])
    schema = record(Schema, content["schema"] | {"coding": coding})
    data = content["data"]
    state = FitState(
        model=_unpack_model(content["model"], model_class),
        schema=schema,
        kept_rows=None if data is None else _unpack_rows(data, schema),
        clusters=None if data is None else data["clusters"],
        robust=content["robust"],
        covariance=content["covariance"],
        plan=None if content["plan"] is None else record(Plan, content["plan"]),
        draws=content["draws"],
        failures=content["failures"],
        notes=content["notes"],
    )
    saved_checks.check_state(state)
    if data is not None and model_class is models.Parametric:
        # Any length would pass for the default timeline, and the rows give it again.
        state.notes.pop("timeline", None)
    return state


def _unpack_model(saved: dict[str, Any], model_class: type) -> Any:
    options = saved["options"]
    parameters = saved["state_dict"]
    require(saved["class"] == model_class.__name__, "the model's class")
    require(conforms(options, dict[str, str | int]), "the model's options")
    require(conforms(parameters, dict[str, Tensor]), "state_dict")
    require(options.get("n_features", 0) <= limits.DESIGN_COLUMNS, "n_features")
    if isinstance(family := options.get("dist"), str) and family not in family_names():
        raise NotInstalledError(
            f"holds a fit of the family {family!r}, which is not registered. Import its plugin, or "
            "call torchic.register_distribution, before loading it."
        )
    model = model_class(**options)
    require(model.options() == options, "the model's options")
    model.load_state_dict(parameters)
    saved_checks.check_parameters(model, parameters)
    model.convergence = record(models.Convergence, saved["convergence"])
    model.log_likelihood = saved["log_likelihood"]
    model.covariance = saved["covariance"]
    return model


def _unpack_rows(data: dict[str, Any], schema: Schema) -> Rows:
    subjects = Subjects(data["x"], data["offset"], data["strata"])
    names = schema.names(saved_index.unpack(data["index"], len(data["left"])))
    return Rows(data["left"], data["right"], subjects, data["weights"], data["entry"], names)
