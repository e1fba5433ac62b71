"""Strata: the combinations of some columns' levels that each get a baseline."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchic import limits
from torchic.errors import DataError, listing
from torchic.frames import columns
from torchic.frames.columns import Level


@dataclass(frozen=True)
class Strata:
    """``keys`` holds each stratum's level in each of the columns ``names``. Both may be empty."""

    names: tuple[Hashable, ...] = ()
    keys: tuple[tuple[Level, ...], ...] = ()

    @classmethod
    def learn(cls, names: tuple[Hashable, ...], given: Sequence[pd.Series]) -> "Strata":
        """The combinations that have rows, in order."""
        if not names:
            return cls()
        found = [columns.levels(values, name) for name, values in zip(names, given, strict=True)]
        present = pd.MultiIndex.from_arrays([levels.codes for levels in found]).unique()
        limits.check("strata", len(present), limits.STRATA, "Pool them.")
        labels = [levels.categories.tolist() for levels in found]
        keys = [
            tuple(own[code] for own, code in zip(labels, codes, strict=True))
            for codes in sorted(present)
        ]
        return cls(names, tuple(keys))

    @property
    def count(self) -> int:
        """How many baselines there are."""
        return max(1, len(self.keys))

    @property
    def labels(self) -> list[Level | tuple[Level, ...]]:
        """Each stratum's level, or its tuple of levels."""
        return [key[0] if len(key) == 1 else key for key in self.keys]

    @property
    def descriptions(self) -> list[str]:
        """Such as "sex=female, site=2"."""
        return [
            ", ".join(f"{name}={level}" for name, level in zip(self.names, key, strict=True))
            for key in self.keys
        ]

    def codes(self, given: Sequence[pd.Series]) -> np.ndarray:
        """Each row's stratum [n], from the columns ``names``."""
        of_rows = []
        of_strata = []
        for k, name in enumerate(self.names):
            own = [key[k] for key in self.keys]
            place = {level: code for code, level in enumerate(dict.fromkeys(own))}
            of_rows.append(columns.codes_among(given[k], name, list(place)))
            of_strata.append([place[level] for level in own])
        codes = pd.MultiIndex.from_arrays(of_strata).get_indexer(pd.MultiIndex.from_arrays(of_rows))
        if (codes < 0).any():
            keys = zip(*(values[codes < 0].tolist() for values in given), strict=True)
            unseen = listing(dict.fromkeys(keys))
            raise DataError(f"The fit has not seen the strata {unseen} of {list(self.names)}.")
        return codes.astype(np.int64)
