"""Evaluates a formula's terms with formulaic, changing no global state.

formulaic only warns of a level that it has not seen, and codes it as zeros. A filter that made the
warning an error would be shared by all threads, so levels are checked before it codes them.
"""

from collections.abc import Collection
from copy import deepcopy
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.materializers import PandasMaterializer
from formulaic.parser.types import Factor, Term
from formulaic.transforms import C

from torchic.errors import DataError, listing


def _refuse_unseen(values: Any, known: Collection[Any]) -> None:
    present = pd.Series(getattr(values, "__wrapped__", values)).unique().tolist()
    allowed = set(known)
    if unseen := [level for level in present if level not in allowed]:
        raise DataError(
            f"it met {listing(unseen)}, which the fit has not seen; it knows {listing(known, 20)}."
        )


def _checked_c(data: Any, *contrasts: Any, levels: Any = None, **options: Any) -> Any:
    """formulaic's ``C``, where ``levels`` must hold every value."""
    if levels is not None:
        _refuse_unseen(data, levels)
    return C(data, *contrasts, levels=levels, **options)


class _Materializer(PandasMaterializer):
    """Its parameter ``categories`` holds the levels of each factor that is already coded."""

    @PandasMaterializer.override
    def _evaluate_factor(self, factor: Factor, spec: ModelSpec, drop_rows: set[int]) -> Any:
        evaluated = super()._evaluate_factor(factor, spec, drop_rows)
        if (known := self.params["categories"].get(factor.expr)) is not None:
            _refuse_unseen(evaluated.values, known)
        return evaluated


def evaluate(
    formula: str | None,
    terms: list[Term],
    data: pd.DataFrame,
    transforms: dict[str, Any],
    categories: dict[str, list[Any]],
) -> tuple[np.ndarray, ModelSpec]:
    """The design [n, p] without its intercept, and formulaic's record of what it learned.

    What ``transforms`` and ``categories`` lack is learned from ``data``.
    """
    intercept = Term([Factor("1", eval_method="literal")])
    spec = ModelSpec(
        formula=SimpleFormula([intercept, *terms]),
        na_action="ignore",
        output="numpy",
        transform_state=deepcopy(transforms),
        encoder_state={
            expr: (Factor.Kind.CATEGORICAL, {"categories": known})
            for expr, known in categories.items()
        },
    )
    materializer = _Materializer(data, context={"C": _checked_c}, categories=categories)
    try:
        with np.errstate(all="ignore"):
            matrix = materializer.get_model_matrix(spec)
    except (FormulaicError, LookupError, TypeError, ValueError) as error:
        raise DataError(f"The formula {formula!r} cannot be worked out: {error}") from None
    return np.array(np.asarray(matrix)[:, 1:], dtype=np.float64), matrix.model_spec
