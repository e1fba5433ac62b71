"""Covariates as a design matrix, coded once and the same way in every prediction."""

import math
import re
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.parser.types import Factor, Term
from torch import Tensor

from torchic import limits
from torchic.errors import DataError
from torchic.frames import columns, covariates, formulas
from torchic.frames.terms import is_declared, is_lookup, mentioned, read_terms, renamed
from torchic.rows import Names

_WRITE_A_NUMBER = "Write a number in its place."


@dataclass(frozen=True)
class Sample:
    """What the rows of a frame stand for, when a transform learns from them."""

    weights: Tensor | None = None  # of the subjects
    subject: np.ndarray | None = None  # of each row, if the rows are episodes in order

    @property
    def first_rows(self) -> np.ndarray | slice:
        """One for each subject."""
        return slice(None) if self.subject is None else np.diff(self.subject, prepend=-1) > 0

    def rows_of(self, read: pd.DataFrame) -> np.ndarray | None:
        """Positions that repeat each row by its weight; None where each comes once.

        An episode counts only if it changes a column of ``read``, so splitting one changes nothing.
        """
        if self.subject is None:
            return columns.copies(self.weights)
        changes = (read != read.shift()).any(axis=1).to_numpy()
        kept = np.flatnonzero(changes | self.first_rows)
        weights = None if self.weights is None else self.weights[self.subject[kept]]
        repeated = columns.copies(weights)
        return kept if repeated is None else kept[repeated]


@dataclass
class Coding:
    """All fields are plain data, so that a file can hold them.

    Where every term is just a column, ``formula`` is None and nothing is ever evaluated.
    """

    formula: str | None
    variables: dict[Any, list[Any] | None]  # each column's levels, or None for numbers
    available: list[Any] = field(default_factory=list)  # what "." in the formula stood for
    names: list[str] = field(default_factory=list)
    sources: list[list[Any]] = field(default_factory=list)  # the columns behind each design column
    transforms: dict[str, Any] = field(default_factory=dict)  # such as a spline's knots
    categories: dict[str, list[Any]] = field(default_factory=dict)  # of each categorical factor
    booleans: list[Any] = field(default_factory=list)  # the columns that a formula sees as such
    ordered: list[Any] = field(default_factory=list)  # those whose levels it may compare
    typical: dict[Any, Any] = field(default_factory=dict)  # a valid value of each column

    @classmethod
    def learn(
        cls, df: pd.DataFrame, formula: str | None, roles: Collection[Any], sample: Sample
    ) -> tuple["Coding", np.ndarray]:
        """The coding, and the design matrix [n, p]. ``roles`` names the columns with another."""
        available = covariates.available_columns(df, formula, roles)
        used = covariates.columns_read(df, formula, available)
        limits.check_design(len(df), len(used))
        terms = [] if formula is None else read_terms(formula, available)
        factors = [factor for term in terms for factor in term.factors]
        asked = [*roles, *used]
        found = {name: columns.column(df, name, asked) for name in used}
        variables = {
            name: covariates.levels_of(values, name, is_declared(name, factors))
            for name, values in found.items()
        }
        if len(factors) == len(terms) and all(map(is_lookup, factors)):
            coding = cls._of_plain_columns(variables)
            return coding, coding.apply(df)
        coding = cls(formula, variables, available if "." in str(formula) else [])
        for name, values in found.items():
            if values.dtype.kind == "b":
                coding.booleans.append(name)
            if getattr(values.dtype, "ordered", False):
                coding.ordered.append(name)
        return coding, coding._learn_formula(df, terms, sample)

    @classmethod
    def _of_plain_columns(cls, variables: dict[Any, list[Any] | None]) -> "Coding":
        """Numbers as they are, and levels as dummies against the first."""
        coding = cls(None, variables)
        for name, known in variables.items():
            names = [str(name)] if known is None else [f"{name}[T.{level}]" for level in known[1:]]
            coding.names += names
            coding.sources += [[name]] * len(names)
            coding.typical[name] = 0.0 if known is None else known[0]
        return coding

    def _learn_formula(self, df: pd.DataFrame, terms: list[Term], sample: Sample) -> np.ndarray:
        data = self._clean(df)
        widths = [math.prod(self._width(f, data) for f in term.factors) for term in terms]
        limits.check_design(len(df), sum(widths))
        matrix, spec = self._materialise(data, terms)
        if spec.transform_state and sample.rows_of(data) is not None:
            self.transforms = self._learn_transforms(data, sample, terms)
            matrix, spec = self._materialise(data, terms)
        self._remember(spec, terms)
        for name, known in self.variables.items():
            values = data[str(name)].iloc[sample.first_rows]
            half = len(values) // 2
            middle = values.mode()[0] if known else np.partition(values, half)[half]
            self.typical[name] = columns.plain(middle)
        for term, place in zip(terms, list(spec.term_slices.values())[1:], strict=True):
            if place.stop > place.start and not all(map(is_lookup, term.factors)):
                self._check_row_by_row(df, matrix, term, matrix[:, place.start - 1])
        return matrix

    def _width(self, factor: Factor, data: pd.DataFrame) -> int:
        """A factor's design columns, as far as they are known before any memory is spent."""
        is_coded = re.match(r"C\(\s*[^(]*[,)]", factor.expr) is not None
        if not is_coded and not is_lookup(factor):
            return 1
        read = mentioned(factor, list(self.variables))
        counts = [data[str(name)].nunique() for name in read if is_coded or self.variables[name]]
        return max(1, math.prod(counts) - 1)

    def _remember(self, spec: ModelSpec, terms: list[Term]) -> None:
        """Keep what formulaic learned, as plain data."""
        self.names = self._column_names(spec)
        labels = list(self.variables)
        for term, structure in zip(terms, spec.structure[1:], strict=True):
            read = [name for factor in term.factors for name in mentioned(factor, labels)]
            self.sources += [read] * len(structure.columns)
        self.transforms = dict(spec.transform_state)
        for expr, (kind, state) in spec.encoder_state.items():
            if kind == Factor.Kind.CATEGORICAL and "categories" in state:
                self.categories[expr] = [columns.plain(level) for level in state["categories"]]

    def _learn_transforms(
        self, data: pd.DataFrame, sample: Sample, terms: list[Term]
    ) -> dict[str, Any]:
        """One factor at a time, since the whole design on so many rows might not fit in memory."""
        learned: dict[str, Any] = {}
        for factor in {f for term in terms for f in term.factors if not is_lookup(f)}:
            read = data[[str(name) for name in mentioned(factor, list(self.variables))]]
            if self._materialise(read, [Term([factor])])[1].transform_state:
                read = read.iloc[sample.rows_of(read)].reset_index(drop=True)
                learned |= self._materialise(read, [Term([factor])])[1].transform_state
        return learned

    def _check_row_by_row(
        self, df: pd.DataFrame, matrix: np.ndarray, term: Term, values: np.ndarray
    ) -> None:
        """A term such as I(x - x.mean()) would mean something else in every prediction."""
        if not np.isfinite(matrix).all():
            return
        tolerance = 1e-9 * np.abs(values).max()
        for row in {int(values.argmin()), int(values.argmax())}:
            alone = self.apply(df.iloc[[row]])
            if not np.allclose(alone, matrix[row], atol=tolerance):
                raise DataError(
                    f"The formula {self.formula!r} codes a row differently when it stands alone, "
                    f"so predictions would be wrong; see {str(term)!r}. Use center() or scale(), "
                    "or add the column to the frame."
                )

    def apply(self, df: pd.DataFrame, roles: Collection[Any] = ()) -> np.ndarray:
        """The design matrix [n, p]. ``roles`` names the columns that are no covariates."""
        limits.check_design(len(df), len(self.names))
        if self.formula is not None:
            return self._apply_formula(self.formula, self._clean(df, roles))
        matrix = np.empty((len(self.names), len(df)))
        at = 0
        for name, values in self._columns(df, roles).items():
            known = self.variables[name]
            if known is None:
                matrix[at] = columns.numbers(values, name, _WRITE_A_NUMBER)
                at += 1
            else:
                codes = columns.codes_among(values, name, known)
                matrix[at : at + len(known) - 1] = codes == np.arange(1, len(known))[:, None]
                at += len(known) - 1
        return matrix.T

    def _apply_formula(self, formula: str, data: pd.DataFrame) -> np.ndarray:
        matrix, spec = self._materialise(data, read_terms(formula, self.available))
        if (names := self._column_names(spec)) != self.names:
            raise DataError(f"The formula gives the columns {names}, not the fit's.")
        for expr, state in spec.transform_state.items():
            if not state.keys() <= self.transforms.get(expr, {}).keys():
                raise DataError(f"The fit has lost what it learned for {expr!r}; fit it again.")
        return matrix

    def _columns(self, df: pd.DataFrame, roles: Collection[Any]) -> dict[Any, pd.Series]:
        asked = [*roles, *self.variables]
        return {name: columns.column(df, name, asked) for name in self.variables}

    def _clean(self, df: pd.DataFrame, roles: Collection[Any] = ()) -> pd.DataFrame:
        """The variables as a formula sees them: categoricals, booleans and finite floats."""
        data = {}
        for name, values in self._columns(df, roles).items():
            known = self.variables[name]
            if known is not None:
                codes = columns.codes_among(values, name, known)
                data[str(name)] = pd.Categorical.from_codes(codes, known, name in self.ordered)
                continue
            numbers = columns.numbers(values, name, _WRITE_A_NUMBER)
            problem = f"{name!r} is missing or infinite"
            mend = "Fill in or drop those rows."
            Names(index=df.index).refuse(~np.isfinite(numbers), problem, mend)
            data[str(name)] = columns.flags(values, name) if name in self.booleans else numbers
        return pd.DataFrame(data, index=pd.RangeIndex(len(df)))

    @property
    def _aliases(self) -> dict[str, str]:
        """Identifiers for the names that need backticks. formulaic's own would make `CD4 %` and
        `CD4 #` one name, and so scale the second by the mean of the first."""
        names = enumerate(map(str, self.variables))
        return {name: f"_column_{k}_" for k, name in names if not name.isidentifier()}

    def _column_names(self, spec: ModelSpec) -> list[str]:
        original = {alias: f"`{name}`" for name, alias in self._aliases.items()}
        return [
            re.sub(r"_column_\d+_", lambda found: original.get(found[0], found[0]), str(name))
            for name in spec.column_names[1:]
        ]

    def _materialise(self, data: pd.DataFrame, terms: list[Term]) -> tuple[np.ndarray, ModelSpec]:
        if aliases := {name: alias for name, alias in self._aliases.items() if name in data}:
            data = data.assign(**{alias: data[name] for name, alias in aliases.items()})
            terms = [Term([renamed(f, aliases) for f in term.factors]) for term in terms]
        return formulas.evaluate(self.formula, terms, data, self.transforms, self.categories)
