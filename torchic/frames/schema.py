"""What a fit learns of its frame, so that it reads every later frame in the same way."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property

import pandas as pd

from torchic.frames import headers
from torchic.frames.design import Design
from torchic.frames.roles import Roles
from torchic.frames.strata import Strata
from torchic.models.causes import Label
from torchic.rows import Names


@dataclass(frozen=True)
class Schema:
    """The columns' roles, the coding of the covariates, and the levels of the strata."""

    roles: Roles
    design: Design = field(default_factory=Design)
    strata: Strata = field(default_factory=Strata)
    causes: tuple[Label, ...] = ()  # in the order of their codes

    @cached_property
    def columns(self) -> list[Hashable]:
        """All that the fit reads."""
        return [*self.roles.columns, *self.design.variables]

    @property
    def subject_columns(self) -> list[Hashable]:
        """Those on which a subject's curve depends."""
        offset = [] if self.roles.offset is None else [self.roles.offset]
        return [*self.design.variables, *self.roles.strata, *offset]

    def own_name(self, name: Hashable) -> Hashable:
        """The fit's spelling of a column's name; any other name stays as it is."""
        found = headers.spellings(name, dict.fromkeys(self.columns))
        return found[0] if len(found) == 1 else name

    def names(self, index: pd.Index) -> Names:
        """What messages call the inputs of a frame with this index."""
        roles = self.roles
        first, second = roles.outcome
        return Names(
            left=first,
            right=second if roles.censoring == "interval" else first,
            weights=roles.weights,
            offset=roles.offset,
            entry=roles.start if roles.has_episodes else roles.entry,
            truncation=roles.truncation,
            origins=roles.origins,
            start=roles.start,
            stop=roles.stop,
            exit=roles.exit,
            death=roles.death,
            columns=self.design.names,
            strata=self.strata.labels or None,
            index=index,
        )
