"""The limits of step curves take many refits, so a record keeps the latest that were asked for."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from torch import Tensor

from torchic.models import SurvivalModel
from torchic.rows import Subjects

MOST_REQUESTS = 32  # each for any number of subjects and times
MOST_CELLS = 5_000_000  # of all that is kept beside the latest

Limits = tuple[Tensor, Tensor]


class Request(NamedTuple):
    """What limits are of. The model's parameters are a part of it, as a user may train them on."""

    digest: bytes
    since: float | None
    p: float | None  # for the limits of a percentile, which has no times

    @classmethod
    def of(
        cls,
        model: SurvivalModel,
        subjects: Subjects,
        times: Tensor | None = None,
        *,
        since: float | None = None,
        p: float | None = None,
    ) -> "Request":
        each = subjects.by_episode
        paths = () if subjects.paths is None else (subjects.paths.subject, subjects.paths.start)
        digest = hashlib.sha256()
        state = model.state_dict().values()
        for part in (times, each.x, each.offset, each.strata, *paths, *state):
            digest.update(repr(None if part is None else part.shape).encode())
            digest.update(b"" if part is None else part.numpy(force=True).tobytes())
        return cls(digest.digest(), since, p)


@dataclass
class KeptLimits:
    by_request: dict[Request, Limits] = field(default_factory=dict)  # the latest comes last

    def get(self, request: Request, compute: Callable[[], Limits]) -> Limits:
        """A copy of the limits, which ``compute`` makes if they are not kept."""
        lower, upper = self.by_request.get(request) or compute()
        others = [(key, kept) for key, kept in self.by_request.items() if key != request]
        while len(others) >= MOST_REQUESTS or sum(k[0].numel() for _, k in others) > MOST_CELLS:
            del others[0]
        # A new dict, so that another thread can go on reading the old one.
        self.by_request = dict([*others, (request, (lower, upper))])
        return lower.clone(), upper.clone()
