"""The way of a frame to a model, in one trip: read its columns, code them, check the rows.

The last step is the model's own ``checked_rows``, on the ``Inputs`` that this module makes.
"""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchic.devices import CPU
from torchic.errors import DataError
from torchic.follow_up import Arranged, last_finite_bounds
from torchic.frames import columns, headers, padding
from torchic.frames.causes import cause_codes
from torchic.frames.coding import Sample
from torchic.frames.containers import as_frame
from torchic.frames.design import Design
from torchic.frames.episodes import EpisodeFrame, Identifiers
from torchic.frames.roles import ROLES, Kind, Roles
from torchic.frames.schema import Schema
from torchic.frames.strata import Strata
from torchic.inputs import Inputs, check_weights, make_subjects
from torchic.models.causes import Label
from torchic.paths import Episodes
from torchic.rows import Subjects


@dataclass(frozen=True)
class Table:
    """A frame, read by a ``schema``.

    Once a frame of ``episodes`` is grouped, ``df`` holds each subject's first, under its id.
    """

    df: pd.DataFrame
    schema: Schema
    episodes: EpisodeFrame | None = None

    @classmethod
    def with_weight(cls, data: Any, schema: Schema) -> "Table":
        """Empty rows and rows of weight zero are no rows, so their levels are not coded either."""
        table = cls(as_frame(data), schema)
        # This column comes first, so that a misread file is explained before rows are counted.
        if padding.blank_cells(table.column(schema.roles.outcome[0])).any():
            table = cls(padding.without_empty_rows(table.df), schema)
        if (weights := table.weights()) is not None:
            check_weights(weights, schema.names(table.df.index))
            if not weights.all():
                if table.holds_episodes():
                    table.identifiers().shared(weights.numpy(), schema.roles.weights)
                table = cls(table.df[weights.numpy() > 0], schema)
        return table.grouped(with_outcomes=True)

    @classmethod
    def with_outcomes(cls, data: Any, schema: Schema) -> "Table":
        """Without the empty rows."""
        return cls(padding.without_empty_rows(as_frame(data)), schema).grouped(with_outcomes=True)

    @classmethod
    def to_predict(cls, data: Any, schema: Schema, by_subject: bool = True) -> "Table":
        """Without the empty rows. They stay where the fit needs no column, and in a frame of one
        column, where an empty row is just a missing value."""
        df = as_frame(data)
        if schema.subject_columns and df.shape[1] > 1:
            df = padding.without_empty_rows(df)
        table = cls(df, schema)
        return table.grouped(with_outcomes=False) if by_subject else table

    def holds_episodes(self) -> bool:
        """Without a start or a stop, a frame's rows are subjects with constant covariates."""
        return self.has(self.schema.roles.start) or self.has(self.schema.roles.stop)

    def identifiers(self) -> Identifiers:
        return Identifiers.read(self.column(self.schema.roles.id), self.schema.roles.id)

    def grouped(self, with_outcomes: bool) -> "Table":
        """Grouped, if the rows are episodes. With outcomes, only the episodes up to them count."""
        if not self.holds_episodes():
            return self
        roles = self.schema.roles
        ids = self.identifiers()
        shared = list(roles.strata)
        ends = None
        if with_outcomes:
            ends = self._last_finite_bounds(ids)
            shared += filter(self.has, (roles.weights, roles.cluster))
        for name in shared:
            ids.shared(columns.factorize(self.column(name), name)[0], name)
        start = columns.numbers(self.column(roles.start), roles.start)
        stop = columns.numbers(self.column(roles.stop), roles.stop)
        given = Episodes(*map(torch.from_numpy, (ids.codes, start, stop)))
        names = replace(self.schema.names(ids.labels), unit="subject")
        episodes = EpisodeFrame.arranged(self.df, given, ends, names)
        return Table(episodes.first_rows, self.schema, episodes)

    def _last_finite_bounds(self, ids: Identifiers) -> Tensor:
        names = self.schema.names(self.df.index)
        left, right = self.bounds()
        lower = ids.shared(left.masked_fill(left.isnan(), -math.inf).numpy(), names.left)
        upper = ids.shared(right.masked_fill(right.isnan(), math.inf).numpy(), names.right)
        return last_finite_bounds(torch.from_numpy(lower), torch.from_numpy(upper))

    @property
    def by_episode(self) -> "Table":
        """The rows from which covariates and offsets are read."""
        return self if self.episodes is None else Table(self.episodes.df, self.schema)

    def has(self, name: Hashable) -> bool:
        if name is None:
            return False
        return bool(headers.spellings(name, self.df.columns, self.schema.columns))

    def column(self, name: Hashable) -> pd.Series:
        return columns.column(self.df, name, self.schema.columns)

    def weights(self) -> Tensor | None:
        return self.role("weights")

    @cached_property
    def clusters(self) -> pd.Categorical:
        name = self.schema.roles.cluster
        return columns.levels(self.column(name), name)

    def origins(self) -> tuple[Tensor, ...] | None:
        names = self.schema.roles.origins
        return tuple(torch.from_numpy(columns.numbers(self.column(n), n)) for n in names) or None

    def role(self, name: str) -> Tensor | None:
        """The values [n] of the field ``name`` of ``Roles``, or None without that role."""
        role = ROLES[name]
        column = getattr(self.schema.roles, name)
        if role.kind is Kind.STRATA:
            given = [self.column(one) for one in column]
            return torch.from_numpy(self.schema.strata.codes(given)) if given else None
        if column is None or (role.optional and not self.has(column)):
            return None
        if role.kind is Kind.FLAGS:
            return torch.from_numpy(columns.flags(self.column(column), column)).double()
        if role.kind is Kind.CAUSES:
            return cause_codes(self.column(column), self.bounds()[1], column, self.schema.causes)
        if role.kind is Kind.GROUPS:
            return torch.from_numpy(self.clusters.codes.astype(np.int64))
        mend = "Write a number in its place."
        return torch.from_numpy(columns.numbers(self.column(column), column, mend))

    def bounds(self) -> tuple[Tensor, Tensor]:
        """The lower and upper ends [n], with NaN for a missing one."""
        roles = self.schema.roles
        first, second = roles.outcome
        if roles.censoring == "interval":
            left = columns.numbers(self.column(first), first)
            right = columns.numbers(self.column(second), second)
        else:
            events = None if second is None else self.column(second)
            left, right = columns.duration_bounds(
                self.column(first), events, roles.censoring, roles.outcome
            )
        return torch.from_numpy(left), torch.from_numpy(right)

    def design(self) -> Tensor:
        """The coded covariates [n, p], or those of each episode."""
        df = self.by_episode.df
        return torch.from_numpy(self.schema.design.apply(df, self.schema.roles.columns))

    def inputs(self, design: Tensor | None = None, *, with_groups: bool = False) -> Inputs:
        """Outcomes, covariates and roles. ``design`` saves coding the covariates again.

        Only a fit needs the groups, such as clusters, so a frame to score may have gaps in them.
        """
        left, right = self.bounds()
        x = self.design() if design is None else design
        skipped = [Kind.EPISODES, Kind.WINDOW] + ([] if with_groups else [Kind.GROUPS])
        used = [name for name in self.schema.roles.in_use() if name in ROLES]
        roles = {name: self.role(name) for name in used if ROLES[name].kind not in skipped}
        names = self.schema.names(self.df.index)
        if roles.get("cluster") is not None:
            names = replace(names, clusters=self.clusters.categories)
        given = Inputs(left, right, x, names=names, origins=self.origins(), **roles)
        if self.episodes is None:
            return given
        offset = self.by_episode.role("offset")
        return replace(given, offset=offset, episodes=self.episodes.episodes)

    def subjects(self, with_strata: bool = True) -> Subjects:
        """All that their curves depend on."""
        names = self.schema.names(self.df.index)
        episodes = None
        if self.episodes is not None:
            names = replace(names, unit="subject")
            episodes = Arranged(len(self.episodes.df), None, *self.episodes.episodes)
        return make_subjects(
            self.design(),
            self.by_episode.role("offset"),
            self.role("strata") if with_strata else None,
            n=len(self.df),
            n_features=len(self.schema.design.names),
            n_strata=self.schema.strata.count if with_strata else 1,
            like=(torch.float64, CPU),
            names=names,
            episodes=episodes,
        )


def read_to_fit(
    data: Any, roles: Roles, formulas: Mapping[str, str | None], causes: tuple[Label, ...] = ()
) -> tuple[Schema, Inputs]:
    """Learn the frame's schema, with a formula for each linear predictor, and read it so."""
    table = Table.with_weight(data, Schema(roles))
    found = {name: table.column(name) for name in roles.columns}
    df = table.df
    if len(df) == 0:
        raise DataError("There are no rows to fit.")
    # Before the covariates, since a row of units or totals is best explained at the times.
    first = roles.outcome[0]
    padding.warn_of_totals(columns.numbers(found[first], first), first, df.index)

    strata = Strata.learn(roles.strata, [table.column(name) for name in roles.strata])
    subject = None if table.episodes is None else table.episodes.episodes.subject.numpy()
    sample = Sample(table.weights(), subject)
    design, x = Design.learn(table.by_episode.df, formulas, roles.columns, sample)
    schema = Schema(roles, design, strata, causes)
    inputs = replace(table, schema=schema).inputs(torch.from_numpy(x), with_groups=True)
    if inputs.cluster is not None and inputs.cluster.max() == 0:
        raise DataError(f"{roles.cluster!r} names a single cluster; a variance needs several.")
    return schema, inputs
