"""Covariates as a design matrix, coded once and the same way in every prediction."""

import math
import re
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Factor, Term
from torch import Tensor

from torchic import limits
from torchic.errors import DataError
from torchic.fitters import columns
from torchic.fitters.terms import is_declared, is_lookup, mentioned, read_terms, renamed
from torchic.rows import Names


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
        cls, df: pd.DataFrame, formula: str | None, available: list[Any], weights: Tensor | None
    ) -> tuple["Coding", np.ndarray]:
        """``available`` lists the columns without another role."""
        terms = [] if formula is None else read_terms(formula, available)
        factors = [factor for term in terms for factor in term.factors]
        labels = list(df.columns)
        used = available if formula is None else [v for f in factors for v in mentioned(f, labels)]
        for name in used if formula is None else ():
            if re.fullmatch(r"Unnamed: \d+", str(name)):
                raise DataError(
                    f"{name!r} looks like a file's row names, and formula=None would take it as a "
                    "covariate. Use read_csv(index_col=0), or name the covariates with formula=."
                )
        limits.check_design(len(df), len(set(used)))
        variables = {}
        for name in used:
            values = columns.column(df, name)
            numeric = not is_declared(name, factors) and columns.is_numeric(values, name)
            variables[name] = None if numeric else columns.levels(values, name).categories.tolist()
        for name, known in variables.items():
            if known is not None and len(known) < 2:
                raise DataError(
                    f"The covariate {name!r} is constant, always {known[0]!r}; leave it out."
                )
        if len(factors) == len(terms) and all(map(is_lookup, factors)):
            coding = cls(
                None, variables, typical={n: k[0] if k else 0.0 for n, k in variables.items()}
            )
            for name, known in variables.items():
                new = (
                    [str(name)] if known is None else [f"{name}[T.{level}]" for level in known[1:]]
                )
                coding.names += new
                coding.sources += [[name]] * len(new)
            return coding, coding.apply(df)
        coding = cls(formula, variables, available if "." in str(formula) else [])
        return coding, coding._learn_formula(df, terms, weights)

    def _learn_formula(
        self, df: pd.DataFrame, terms: list[Term], weights: Tensor | None
    ) -> np.ndarray:
        self.booleans = [name for name in self.variables if df[name].dtype.kind == "b"]
        self.ordered = [n for n in self.variables if getattr(df[n].dtype, "ordered", False)]
        data, labels = self._clean(df), list(self.variables)

        def width(factor: Factor) -> int:
            """At most, before any memory is spent on it."""
            read = mentioned(factor, labels)
            coded = re.match(r"C\(\s*[^(]*[,)]", factor.expr)
            counts = [data[str(name)].nunique() for name in read if coded or self.variables[name]]
            return max(1, math.prod(counts) - 1) if coded or is_lookup(factor) else 1

        limits.check_design(len(df), sum(math.prod(map(width, term.factors)) for term in terms))
        matrix, spec = self._materialise(data, terms)
        if spec.transform_state and (repeated := columns.copies(weights)) is not None:
            self.transforms = self._learn_transforms(data, repeated, terms)
            matrix, spec = self._materialise(data, terms)
        self.names = self._column_names(spec)
        for term, (*_, own) in zip(terms, spec.structure[1:], strict=True):
            self.sources += [[v for f in term.factors for v in mentioned(f, labels)]] * len(own)
        for name, known in self.variables.items():
            values = data[str(name)]
            middle = values.mode()[0] if known else np.partition(values, len(df) // 2)[len(df) // 2]
            self.typical[name] = columns.plain(middle)
        self.transforms = dict(spec.transform_state)
        self.categories = {
            expr: [columns.plain(level) for level in state["categories"]]
            for expr, (kind, state) in spec.encoder_state.items()
            if kind == Factor.Kind.CATEGORICAL and "categories" in state
        }
        for term, place in zip(terms, list(spec.term_slices.values())[1:], strict=True):
            if place.stop > place.start and not all(map(is_lookup, term.factors)):
                self._check_row_by_row(df, matrix, term, matrix[:, place.start - 1])
        return matrix

    def _learn_transforms(
        self, data: pd.DataFrame, rows: np.ndarray, terms: list[Term]
    ) -> dict[str, Any]:
        """One factor at a time, since the whole design on so many rows might not fit in memory."""
        learned: dict[str, Any] = {}
        for factor in {f for term in terms for f in term.factors if not is_lookup(f)}:
            read = data[[str(name) for name in mentioned(factor, list(self.variables))]]
            if self._materialise(read, [Term([factor])])[1].transform_state:
                read = read.iloc[rows].reset_index(drop=True)
                learned |= self._materialise(read, [Term([factor])])[1].transform_state
        return learned

    def _check_row_by_row(
        self, df: pd.DataFrame, matrix: np.ndarray, term: Term, values: np.ndarray
    ) -> None:
        """A term such as I(x - x.mean()) would mean something else in every prediction."""
        for row in (
            {int(values.argmin()), int(values.argmax())} if np.isfinite(matrix).all() else ()
        ):
            if not np.allclose(
                self.apply(df.iloc[[row]]), matrix[row], atol=1e-9 * np.abs(values).max()
            ):
                raise DataError(
                    f"The formula {self.formula!r} codes a row differently when it stands alone, "
                    f"so predictions would be wrong; see {str(term)!r}. Use center() or scale(), "
                    "or add the column to the frame."
                )

    def apply(self, df: pd.DataFrame) -> np.ndarray:
        """The design matrix [n, p]."""
        limits.check_design(len(df), len(self.names))
        if self.formula is not None:
            matrix, spec = self._materialise(
                self._clean(df), read_terms(self.formula, self.available)
            )
            if (names := self._column_names(spec)) != self.names:
                raise DataError(f"The formula gives the columns {names}, not the fit's.")
            return matrix
        matrix, at = np.empty((len(self.names), len(df))), 0
        for name, known in self.variables.items():
            values = columns.column(df, name)
            if known is None:
                matrix[at] = columns.numbers(values, name)
            else:
                codes = columns.codes_among(values, name, known)
                matrix[at : at + len(known) - 1] = codes == np.arange(1, len(known))[:, None]
            at += 1 if known is None else len(known) - 1
        return matrix.T

    def _clean(self, df: pd.DataFrame) -> pd.DataFrame:
        data = {}
        for name, known in self.variables.items():
            values = columns.column(df, name)
            if known is not None:
                data[str(name)] = pd.Categorical.from_codes(
                    columns.codes_among(values, name, known), known, name in self.ordered
                )
                continue
            numbers = columns.numbers(values, name)
            problem = f"{name!r} is missing or infinite"
            Names(index=df.index).refuse(
                ~np.isfinite(numbers), problem, "Fill in or drop those rows."
            )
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
        spec = ModelSpec(
            formula=SimpleFormula([Term([Factor("1", eval_method="literal")]), *terms]),
            na_action="ignore",
            output="numpy",
            transform_state=dict(self.transforms),
            encoder_state={
                expr: (Factor.Kind.CATEGORICAL, {"categories": known})
                for expr, known in self.categories.items()
            },
        )
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("error", DataMismatchWarning)
                matrix = spec.get_model_matrix(data, context={})
        except DataMismatchWarning as unseen:
            raise DataError(
                f"The formula {self.formula!r} met a level that the fit has not seen: "
                f"{str(unseen).split('. ')[0]}."
            ) from None
        except (FormulaicError, ValueError) as error:
            raise DataError(f"The formula {self.formula!r} cannot be worked out: {error}") from None
        return np.array(np.asarray(matrix)[:, 1:], dtype=np.float64), matrix.model_spec
