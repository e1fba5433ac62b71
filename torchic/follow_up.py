"""Episodes as they are given: put in order, checked against their subjects' bounds, and cut."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchic import limits
from torchic.devices import cast
from torchic.errors import DataError, listing
from torchic.paths import Episodes
from torchic.rows import Names
from torchic.tensors import as_vector, exact_type, has_values

__all__: list[str] = []


class Arranged(NamedTuple):
    """The episodes that count, by subject and then by time."""

    given: int  # how many there were
    order: Tensor | None  # their positions as given; None if that is all of them, in order
    subject: Tensor
    start: Tensor
    stop: Tensor

    def pick(self, values: Tensor) -> Tensor:
        """From ``values`` with a row for each given episode."""
        return values if self.order is None else values[self.order]

    def select(self, index: Tensor) -> "Arranged":
        order = index if self.order is None else self.order[index]
        return Arranged(self.given, order, self.subject[index], self.start[index], self.stop[index])


def last_finite_bounds(left: Tensor, right: Tensor) -> Tensor:
    """[n]: up to where a subject's covariates must be known."""
    return right.where(right < math.inf, left)


def episode_vectors(episodes: object) -> Episodes:
    """As three tensors of one length."""
    if not isinstance(episodes, tuple) or len(episodes) != len(Episodes._fields):
        raise DataError("'episodes' must be torchic.Episodes(subject, start, stop).")
    subject = as_vector(episodes[0], "episodes.subject")
    start = as_vector(episodes[1], "episodes.start", subject.shape[0])
    stop = as_vector(episodes[2], "episodes.stop", subject.shape[0])
    return Episodes(subject, start, stop)


def read_episodes(episodes: object, like: tuple[torch.dtype, torch.device]) -> Episodes:
    """In the times' type and on their device, with infinity for a missing stop."""
    given, start, stop = episode_vectors(episodes)
    if has_values(given):
        limits.check_episodes(len(given))
    subject = given.long()
    if has_values(given) and given.is_floating_point() and (subject != given).any():
        raise DataError("'episodes.subject' must hold whole numbers: the subjects' positions.")
    start = cast(start, *like)
    stop = cast(stop, *like)
    return Episodes(subject.to(like[1]), start.detach(), stop.where(~stop.isnan(), math.inf))


def arrange(episodes: Episodes, n: int, ends: Tensor | None, names: Names) -> Arranged:
    """Episodes of n subjects, which must run without a gap or an overlap up to ``ends`` [n].

    Those that start later are left out, except a subject's first. Without ``ends``, all count.
    """
    subject, start, stop = episodes
    arranged = Arranged(subject.shape[0], None, subject, start, stop)
    if not has_values(subject, start, stop, ends):
        return _sorted(arranged)
    _check_subjects(subject, n, names)

    def refuse(bad: Tensor, problem: str, mend: str) -> None:
        if bad.any():
            names.refuse(arranged.subject[bad].bincount(minlength=n) > 0, problem, mend)

    refuse(~start.isfinite(), f"{names.start!r} is missing or infinite", "Fill it in.")
    is_later = (subject[1:] > subject[:-1]) | (
        (subject[1:] == subject[:-1]) & (start[1:] > start[:-1])
    )
    if not is_later.all():
        arranged = _sorted(arranged)
    end = start.new_full([1], math.inf) if ends is None else ends[arranged.subject]
    counts = arranged.start < end
    if not counts.all():
        is_first = ~_goes_on(arranged.subject).roll(1)
        kept = (counts | is_first).nonzero()[:, 0]
        arranged = arranged.select(kept)
        end = end[kept]
        counts = counts[kept]

    goes_on = _goes_on(arranged.subject)
    following = arranged.start.roll(-1)
    is_empty = arranged.stop <= arranged.start
    problem = f"An episode's {names.stop!r} is not after its {names.start!r}"
    refuse(is_empty & counts, problem, "Drop such episodes.")
    mend = "Each episode must start exactly where the one before it stops."
    refuse(goes_on & (arranged.stop < following), "The episodes leave a gap", mend)
    refuse(goes_on & (arranged.stop > following), "The episodes overlap", mend)
    if ends is not None:
        problem = "The episodes leave a gap before the last finite bound"
        mend = f"Carry the last covariates forward, with a later or a missing {names.stop!r}."
        refuse(~goes_on & (arranged.stop < end), problem, mend)
    return arranged


def arrange_alone(episodes: object, device: torch.device) -> tuple[Arranged, int]:
    """Episodes without bounds, as for a prediction, and the number of their subjects."""
    times = episodes[1:] if isinstance(episodes, tuple) else ()
    read = read_episodes(episodes, (exact_type(*times), device))
    n = int(read.subject.max()) + 1 if len(read.subject) else 0
    mend = (
        "Number them from 0 in 'episodes.subject', as torch.unique(ids, return_inverse=True) does."
    )
    limits.check("subjects", n, limits.EPISODES, mend)
    return arrange(read, n, None, Names(unit="subject")), n


class Cut(NamedTuple):
    """The pieces of some episodes, in their order."""

    source: Tensor  # the episode of each
    start: Tensor
    stop: Tensor
    period: Tensor  # how many of the cuts lie before it


def cut_episodes(start: Tensor, stop: Tensor, at: Tensor, *, width: int) -> Cut:
    """Cut the episodes (start, stop] at the distinct times ``at``, which are in order.

    ``width`` is how many columns the caller will give each piece.
    """
    first_period = torch.searchsorted(at, start.contiguous(), right=True)
    last_period = torch.searchsorted(at, stop.contiguous()).maximum(first_period)
    counts = last_period - first_period + 1
    n_pieces = int(counts.sum())
    limits.check_episodes(n_pieces)
    mend = "Cut at fewer times, or drop the columns that are not needed."
    limits.check("cells (episodes times columns)", n_pieces * width, limits.DESIGN_CELLS, mend)
    source = torch.repeat_interleave(counts)
    position = torch.arange(len(source), device=source.device)
    period = position + (last_period + 1 - counts.cumsum(0))[source]
    edges = torch.cat([at.new_tensor([-math.inf]), at, at.new_tensor([math.inf])])
    starts = start[source].maximum(edges[period])
    stops = stop[source].minimum(edges[period + 1])
    return Cut(source, starts, stops, period)


def _goes_on(subject: Tensor) -> Tensor:
    """[e]: whether the next episode is of the same subject."""
    goes_on = subject == subject.roll(-1)
    goes_on[-1:] = False
    return goes_on


def _sorted(episodes: Arranged) -> Arranged:
    by_time = episodes.start.argsort(stable=True)
    return episodes.select(by_time[episodes.subject[by_time].argsort(stable=True)])


def _check_subjects(subject: Tensor, n: int, names: Names) -> None:
    if len(subject) and not (subject.min() >= 0 and subject.max() < n):
        outside = subject[(subject < 0) | (subject >= n)].unique().tolist()
        raise DataError(
            f"'episodes.subject' holds {listing(outside)}. It must hold positions among the "
            f"subjects, from 0 to {n - 1}; torch.unique(ids, return_inverse=True) gives them."
        )
    mend = "Every subject needs one, which starts at its entry."
    counts = subject.bincount(minlength=n)
    names.refuse(counts == 0, "There is no episode", mend)
    limits.check_subject_episodes(int(counts.max()) if n else 0)
