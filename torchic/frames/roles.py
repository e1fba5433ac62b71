"""The roles that a frame's columns can play, apart from that of a covariate.

A role is declared here, as a field of ``Roles``. Reading a frame, the summary's heading and the
file format all follow from the declaration. Its values reach the model in the field of ``Inputs``
that has the same name.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from enum import Enum
from functools import cached_property
from typing import Annotated, Any, Literal, get_origin

import pandas as pd

from torchic.errors import DataError

Censoring = Literal["interval", "right", "left"]


class Kind(Enum):
    """How a role's column is read."""

    NUMBERS = "numbers"
    FLAGS = "flags"  # yes or no, as 1 or 0
    CAUSES = "causes"  # the codes of the fit's own causes, and -1 for none
    GROUPS = "groups"  # codes from 0, which mean nothing outside the frame at hand
    STRATA = "strata"  # the codes of the fit's own levels, from one column or several
    WINDOW = "window"  # two columns of numbers: its start and its end
    EPISODES = "episodes"  # one of the three that reach the model together, as ``episodes``


@dataclass(frozen=True)
class Role:
    """``keyword`` names the role in a fitter's ``fit``. A frame to score may lack the column of an
    ``optional`` role."""

    keyword: str
    kind: Kind
    optional: bool = False

    @cached_property
    def has_several(self) -> bool:
        """Whether it is a tuple of columns."""
        return self.kind in (Kind.STRATA, Kind.WINDOW)

    def normalised(self, value: Any) -> Any:
        """A fit's argument, as the field of ``Roles``."""
        if self.kind is Kind.WINDOW and pd.api.types.is_list_like(value):
            return tuple(value)  # an exact origin names one column twice
        return _as_tuple(value) if self.has_several else value


@dataclass(frozen=True)
class Roles:
    """The names of the columns, or None for a role that the fit lacks.

    ``outcome`` is the two bounds, or for right- or left-``censoring`` the duration and event flag.
    """

    censoring: Censoring
    outcome: tuple[Hashable, Hashable]
    weights: Annotated[Hashable, Role("weights_col", Kind.NUMBERS, optional=True)] = None
    entry: Annotated[Hashable, Role("entry_col", Kind.NUMBERS)] = None
    offset: Annotated[Hashable, Role("offset_col", Kind.NUMBERS)] = None
    truncation: Annotated[Hashable, Role("truncation_col", Kind.NUMBERS)] = None
    cluster: Annotated[Hashable, Role("cluster_col", Kind.GROUPS, optional=True)] = None
    strata: Annotated[tuple[Hashable, ...], Role("strata", Kind.STRATA)] = ()
    id: Annotated[Hashable, Role("id_col", Kind.EPISODES)] = None
    start: Annotated[Hashable, Role("start_col", Kind.EPISODES)] = None
    stop: Annotated[Hashable, Role("stop_col", Kind.EPISODES)] = None
    origins: Annotated[tuple[Hashable, ...], Role("origin_cols", Kind.WINDOW)] = ()
    cause: Annotated[Hashable, Role("cause_col", Kind.CAUSES)] = None
    exit: Annotated[Hashable, Role("exit_col", Kind.NUMBERS)] = None
    death: Annotated[Hashable, Role("death_col", Kind.FLAGS)] = None

    def __post_init__(self) -> None:
        if sum(name is not None for name in (self.id, self.start, self.stop)) in (1, 2):
            raise DataError("id_col, start_col and stop_col go together; give all three, or none.")
        if self.has_episodes and self.entry is not None:
            raise DataError("With episodes the first start is the entry, so leave out entry_col.")
        if not isinstance(self.origins, tuple) or len(self.origins) not in (0, 2):
            raise DataError(
                "origin_cols must name two columns, the start and the end of the origin's window; "
                f"got {self.origins!r}."
            )

    @property
    def has_episodes(self) -> bool:
        return self.id is not None

    @classmethod
    def from_keywords(
        cls, censoring: Censoring, outcome: tuple[Any, Any], keywords: dict[str, Any]
    ) -> "Roles":
        """From the arguments of a fitter's ``fit``, such as ``weights_col``."""
        given = {}
        for keyword, value in keywords.items():
            if keyword not in _BY_KEYWORD:
                raise TypeError(f"The fit got an unexpected keyword argument {keyword!r}.")
            name = _BY_KEYWORD[keyword]
            if value is not None:
                given[name] = ROLES[name].normalised(value)
        return cls(censoring, outcome, **given)

    def in_use(self) -> dict[str, tuple[Hashable, ...]]:
        """The columns of each role that the fit has, the outcome first."""
        found = {"outcome": tuple(name for name in self.outcome if name is not None)}
        for name, role in ROLES.items():
            value = getattr(self, name)
            if role.has_several and value:
                found[name] = value
            elif not role.has_several and value is not None:
                found[name] = (value,)
        return found

    def closed_side(self, closed: str) -> str:
        """A duration's censoring has one meaning, whatever ``closed`` says of intervals."""
        return closed if self.censoring == "interval" else "right"

    @cached_property
    def columns(self) -> list[Hashable]:
        """The names of all the columns that are no covariates."""
        return [column for names in self.in_use().values() for column in names]


ROLES: dict[str, Role] = {
    name: hint.__metadata__[0]
    for name, hint in Roles.__annotations__.items()
    if get_origin(hint) is Annotated
}
_BY_KEYWORD = {role.keyword: name for name, role in ROLES.items()}


def _as_tuple(names: Any) -> tuple[Hashable, ...]:
    return tuple(dict.fromkeys(names)) if pd.api.types.is_list_like(names) else (names,)
