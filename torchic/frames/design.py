"""The design of a fit: the coded covariates of each of its linear predictors, side by side."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from torchic import limits
from torchic.frames.coding import Coding, Sample

MAIN = ""  # the name of eta, whose columns have no prefix


def prefixed(predictor: str, name: str) -> str:
    """A parameter's name in ``params_``, such as "cure: age"."""
    return name if predictor == MAIN else f"{predictor}: {name}"


@dataclass(frozen=True)
class Design:
    """A coding for each linear predictor, by name, in the order of the design's columns."""

    codings: Mapping[str, Coding] = field(default_factory=lambda: {MAIN: Coding(None, {})})

    @classmethod
    def learn(
        cls,
        df: pd.DataFrame,
        formulas: Mapping[str, str | None],
        roles: Collection[Hashable],
        sample: Sample,
    ) -> tuple["Design", np.ndarray]:
        """The design, and its matrix [n, p]. ``roles`` names the columns with another role."""
        codings = {}
        blocks = []
        for predictor, formula in formulas.items():
            codings[predictor], block = Coding.learn(df, formula, roles, sample)
            blocks.append(block)
            limits.check_design(len(df), sum(block.shape[1] for block in blocks))
        return cls(codings), _side_by_side(blocks)

    def apply(self, df: pd.DataFrame, roles: Collection[Hashable] = ()) -> np.ndarray:
        """The matrix [n, p] of new rows."""
        return _side_by_side([coding.apply(df, roles) for coding in self.codings.values()])

    @property
    def names(self) -> list[str]:
        """Of the design's columns."""
        pairs = self.codings.items()
        return [prefixed(predictor, name) for predictor, coding in pairs for name in coding.names]

    @property
    def places(self) -> dict[str, slice]:
        """Where each predictor's columns lie."""
        places = {}
        start = 0
        for predictor, coding in self.codings.items():
            places[predictor] = slice(start, start + len(coding.names))
            start += len(coding.names)
        return places

    @property
    def widths(self) -> dict[str, int]:
        """How many columns each predictor has."""
        return {predictor: len(coding.names) for predictor, coding in self.codings.items()}

    @property
    def sources(self) -> list[list[Hashable]]:
        """The frame's columns behind each column of the design."""
        return [read for coding in self.codings.values() for read in coding.sources]

    @property
    def typical(self) -> dict[Hashable, Any]:
        """A valid value of each column of the frame that the design reads."""
        return {k: v for coding in self.codings.values() for k, v in coding.typical.items()}

    @property
    def variables(self) -> list[Hashable]:
        """The columns of the frame that the design reads."""
        return list(dict.fromkeys(v for coding in self.codings.values() for v in coding.variables))

    @property
    def formula(self) -> str | None:
        """All the text that predictions evaluate; None where they only look up columns."""
        texts = [prefixed(name, c.formula) for name, c in self.codings.items() if c.formula]
        return "; ".join(texts) or None


def _side_by_side(blocks: list[np.ndarray]) -> np.ndarray:
    return blocks[0] if len(blocks) == 1 else np.hstack(blocks)
