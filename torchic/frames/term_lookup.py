"""Which of a fit's parameters a term stands for. Nothing here evaluates a formula."""

import re
from contextlib import suppress
from typing import Any

from formulaic.parser.types import Term

from torchic.errors import DataError, listing
from torchic.frames.coding import Coding
from torchic.frames.design import Design, prefixed
from torchic.frames.terms import mentioned, read_terms


def _reads(term: Term, coding: Coding) -> list[Any]:
    labels = list(coding.variables)
    return [name for factor in term.factors for name in mentioned(factor, labels)]


def _could_name(term: Term, name: str) -> bool:
    """A design column is named by its factors, each with its level or basis in brackets."""
    parts = [re.escape(factor.expr) + r"(\[.*\])?" for factor in term.factors]
    return re.fullmatch(":".join(parts), name, re.DOTALL) is not None


def _columns_by_term(coding: Coding) -> dict[Term, list[int]]:
    """A design column belongs to the term that reads the same columns of the frame. Its name tells
    apart those that read alike, such as x and I(x**2)."""
    if coding.formula is None:
        return {}
    terms = read_terms(coding.formula, coding.available)
    reads = {term: _reads(term, coding) for term in terms}
    found: dict[Term, list[int]] = {term: [] for term in terms}
    for j, (name, sources) in enumerate(zip(coding.names, coding.sources, strict=True)):
        alike = [term for term in terms if reads[term] == list(sources)]
        named = [term for term in alike if _could_name(term, name)] or alike
        found[max(named, key=lambda term: term.degree)].append(j)
    return found


def _columns_of_variable(coding: Coding, label: str) -> list[int]:
    """Those made from this column of the frame alone; without any, all that read it."""
    read = [set(map(str, sources)) for sources in coding.sources]
    alone = [j for j, names in enumerate(read) if names == {label}]
    return alone or [j for j, names in enumerate(read) if label in names]


def _columns_of(coding: Coding, label: str) -> list[int]:
    if label in coding.names:
        return [coding.names.index(label)]
    fitted = _columns_by_term(coding)
    by_text = {str(term): columns for term, columns in fitted.items()}
    if found := by_text.get(label) or _columns_of_variable(coding, label):
        return found
    with suppress(DataError):  # such as a parameter's name, which need not read as a formula
        terms = read_terms(label, coding.available)
        parts = [fitted.get(term) or _columns_of_variable(coding, str(term)) for term in terms]
        if all(parts):
            return [j for part in parts for j in part]
    return []


def _design_columns(design: Design, label: str) -> list[int]:
    """A further predictor's terms have its prefix, as in "cure: age"."""
    for predictor, place in design.places.items():
        prefix = prefixed(predictor, "")
        if label.startswith(prefix):
            found = _columns_of(design.codings[predictor], label.removeprefix(prefix))
            if found:
                return [place.start + j for j in found]
    return []


def parameters_of(terms: list[Any], design: Design, names: list[str]) -> list[int]:
    """Positions in ``names``, for terms of a formula, columns of the frame, or parameters."""
    positions: set[int] = set()
    for label in map(str, terms):
        found = _design_columns(design, label) or [j for j, n in enumerate(names) if n == label]
        if not found:
            known = [
                prefixed(predictor, str(term))
                for predictor, coding in design.codings.items()
                for term in _columns_by_term(coding) or coding.variables
            ]
            raise DataError(
                f"The fit has no term, column or parameter {label!r}. Its terms are "
                f"{listing(known, 20) or 'none'}, and params_ names its parameters."
            )
        positions.update(found)
    return sorted(positions)
