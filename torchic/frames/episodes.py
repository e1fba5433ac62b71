"""A frame with a row for each episode, grouped by subject."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchic.devices import CPU
from torchic.follow_up import arrange, read_episodes
from torchic.frames import columns
from torchic.paths import Episodes
from torchic.rows import Names


class Identifiers(NamedTuple):
    """Each row's subject, as a position among the sorted ``labels``."""

    codes: np.ndarray
    labels: pd.Index

    @classmethod
    def read(cls, values: pd.Series, name: Hashable) -> "Identifiers":
        if values.dtype.kind in "iuf" and not values.isna().any():
            codes, labels = pd.factorize(values, sort=True)
        else:
            found = columns.levels(values, name)
            codes, labels = found.codes, found.categories.infer_objects()
        return cls(codes.astype(np.int64, copy=False), pd.Index(labels, name=name))

    def shared(self, values: np.ndarray, name: Hashable) -> np.ndarray:
        """Each subject's value [n], which all of its rows must have."""
        own = np.empty(len(self.labels), values.dtype)
        own[self.codes] = values
        spread = own[self.codes]
        differs = spread != values
        if differs.any():
            differs &= ~(np.isnan(spread) & np.isnan(values))
            bad = np.bincount(self.codes[differs], minlength=len(own)) > 0
            mend = "It belongs to the subject, so repeat it in each of its episodes."
            names = Names(index=self.labels, unit="subject")
            names.refuse(bad, f"{name!r} differs between the episodes", mend)
        return own


@dataclass(frozen=True)
class EpisodeFrame:
    """The episodes that count, by subject and then by time."""

    df: pd.DataFrame
    episodes: Episodes
    labels: pd.Index  # of the subjects

    @classmethod
    def arranged(
        cls, df: pd.DataFrame, given: Episodes, ends: Tensor | None, names: Names
    ) -> "EpisodeFrame":
        """``names.index`` labels the subjects, and ``ends`` are their last finite bounds."""
        episodes = read_episodes(given, (torch.float64, CPU))
        found = arrange(episodes, len(names.index), ends, names)
        kept = df if found.order is None else df.iloc[found.order.numpy()]
        return cls(kept, Episodes(found.subject, found.start, found.stop), names.index)

    @property
    def first_rows(self) -> pd.DataFrame:
        """Each subject's first episode, under the subject's label."""
        is_first = np.diff(self.episodes.subject.numpy(), prepend=-1) > 0
        return self.df.iloc[np.flatnonzero(is_first)].set_axis(self.labels)
