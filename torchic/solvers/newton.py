"""The one Newton driver: a batch of fits that advance together, on any device.

A solver is an ``Objective``, which says where Newton's method would go from a point. The driver
owns the line search and the stopping rule.

Each round evaluates one trial point for each fit. A fit whose trial is refused shortens its step
while the others move on, so the search needs no inner loop and no look at the host.
"""

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchic import progress
from torchic.solvers import outcome as rule
from torchic.solvers.linear_algebra import largest
from torchic.solvers.outcome import Outcome

MAX_STEP = 3.0  # in standardised units
MAX_EFFORT = 12
SHORTENING = 0.4  # of a step that was refused
SHORTEST = 1e-12
RUNNING_SHARE = 0.8  # with no more of a batch still running, its finished fits are dropped


class Proposal(NamedTuple):
    """What an objective says at points [B, P]; all but ``target`` have shape [B]."""

    value: Tensor
    target: Tensor  # where Newton's method would go
    gain: Tensor  # what it predicts there
    gap: Tensor  # what is left to gain at all
    step: Tensor  # the largest move of a standardised parameter
    room: Tensor  # the share of the way that is safe to go
    starved: Tensor  # whether an inner solve ran out of iterations


def newton_proposal(
    value: Tensor, point: Tensor, gradient: Tensor, step: Tensor, units: Tensor | float = 1.0
) -> Proposal:
    """For an exact Newton ``step`` [B, P]. It and the ``gradient`` are in ``units``."""
    gain = 0.5 * (gradient * step).sum(-1)
    size = largest(step)
    return Proposal(
        value=value,
        target=point + step * units,
        gain=gain,
        gap=gain.abs(),
        step=size,
        room=(MAX_STEP / size).clamp(max=1),
        starved=torch.zeros_like(size, dtype=torch.bool),
    )


class Objective:
    """A function to maximise, for each of B fits."""

    def propose(self, point: Tensor, effort: int) -> Proposal:
        """``effort`` scales the fixed number of iterations of an inner solve, if there is one."""
        raise NotImplementedError

    def select(self, fits: Tensor) -> "Objective":
        """The objective of some of the batch. A single fit never needs it."""
        raise NotImplementedError

    def mend(self, point: Tensor) -> Tensor:
        """A point that is no worse, for the fits whose step was cut short."""
        return point


class State(NamedTuple):
    """Where B fits stand between two rounds."""

    point: Tensor  # [B, P]: the last that was accepted
    proposal: Proposal  # from there
    length: Tensor  # the share of the way to its target that is tried next
    flat_iterations: Tensor  # how many have had next to nothing to gain
    iterations: Tensor
    status: Tensor

    @classmethod
    def at(cls, start: Tensor) -> "State":
        """As if a step from nowhere had proposed ``start``, so the first round evaluates it."""
        zero = start.new_zeros(len(start))
        count = torch.zeros_like(zero, dtype=torch.int64)
        proposal = Proposal(
            value=zero - math.inf,
            target=start,
            gain=zero,
            gap=zero + math.inf,
            step=zero,
            room=zero,
            starved=zero > 0,
        )
        return cls(start, proposal, zero + 1, count, count - 1, count + rule.RUNNING)

    def select(self, fits: Tensor) -> "State":
        point, proposal, *counters = self
        return State(
            point.index_select(0, fits),
            Proposal(*(part.index_select(0, fits) for part in proposal)),
            *(part.index_select(0, fits) for part in counters),
        )

    @property
    def outcome(self) -> Outcome:
        iterations = self.iterations.clamp(min=0)
        return Outcome(self.proposal.value, self.proposal.gap, iterations, self.status)


def _choose(mask: Tensor, new: Tensor, old: Tensor) -> Tensor:
    """By fit, along the first axis."""
    return torch.where(mask if new.ndim == 1 else mask.unsqueeze(1), new, old)


def advance(objective: Objective, state: State, weight: Tensor, effort: int) -> State:
    """One round. ``weight`` [B] is each fit's total weight."""
    old = state.proposal
    length = state.length.unsqueeze(1)
    trial = (1 - length) * state.point + length * old.target
    trial = _choose(state.length < 0.5, objective.mend(trial), trial)
    new = objective.propose(trial, effort)

    # Armijo's condition, forgiving what rounding can take from the sum.
    is_running = state.status == rule.RUNNING
    rounding = 1e-12 * (old.value.abs() + weight)
    enough = old.value + 1e-4 * state.length * old.gain - rounding
    is_accepted = is_running & (new.value + new.gap).isfinite() & (new.value >= enough)
    iterations = state.iterations + is_accepted
    next_length = torch.where(is_accepted, new.room, SHORTENING * state.length)

    # At a maximum the gap and the step vanish together. Toward infinity, only the gap does.
    tolerance = rule.GAP_PER_WEIGHT * weight
    flat_iterations = state.flat_iterations + (is_accepted & (new.gap <= rule.NEAR * tolerance))
    is_out_of_patience = flat_iterations >= rule.PATIENCE
    is_level = is_accepted & ((new.gap <= tolerance) | is_out_of_patience)
    has_converged = is_level & (new.step <= rule.SMALL_STEP)
    is_stuck = ~is_accepted & ((next_length < SHORTEST) | (iterations < 0))

    status = state.status.masked_fill(is_stuck | (iterations >= rule.MAX_ITERATIONS), rule.STALLED)
    status = status.masked_fill(is_out_of_patience, rule.NO_MAXIMUM)
    status = status.masked_fill(has_converged, rule.CONVERGED)
    status = status.where(is_running, state.status)

    point = _choose(is_accepted, trial, state.point)
    point = _choose(has_converged & (new.room == 1), new.target, point)  # a last step, for free
    proposal = Proposal(*(_choose(is_accepted, *pair) for pair in zip(new, old, strict=True)))
    return State(point, proposal, next_length, flat_iterations, iterations, status)


def maximise(
    objective: Objective, start: Tensor, weight: Tensor, *, most_rounds: float = math.inf
) -> tuple[Tensor, Outcome]:
    """The maxima [B, P] from ``start``, which waits for the device once between rounds.

    ``weight`` [B] is each fit's total weight, which scales the tolerances. A fit that still runs
    after ``most_rounds`` has stalled.
    """
    with progress.fitting() as task:
        return _maximise(objective, start, weight, most_rounds, task)


def _maximise(
    objective: Objective, start: Tensor, weight: Tensor, most_rounds: float, task: progress.Task
) -> tuple[Tensor, Outcome]:
    state = State.at(start)
    fits = torch.arange(len(start), device=start.device)  # those that ``state`` holds
    effort = 1
    finished_fits: list[Tensor] = []
    finished: list[State] = []
    for n_rounds in itertools.count(1):
        state = advance(objective, state, weight, effort)
        task.advance()
        is_running = state.status == rule.RUNNING
        if n_rounds >= most_rounds:
            state = state._replace(status=state.status.masked_fill(is_running, rule.STALLED))
            break
        is_starved = is_running & state.proposal.starved
        n_running, n_starved = torch.stack([is_running, is_starved]).sum(1).tolist()
        if n_running == 0:
            break
        effort = min(effort + 1, MAX_EFFORT) if n_starved else max(effort - 1, 1)
        if n_running <= RUNNING_SHARE * len(fits):  # set the finished fits aside
            running_first = is_running.argsort(descending=True, stable=True)
            kept, done = running_first.split([n_running, len(fits) - n_running])
            finished_fits.append(fits[done])
            finished.append(state.select(done))
            objective = objective.select(kept)
            state = state.select(kept)
            weight = weight[kept]
            fits = fits[kept]
    if not finished:
        return state.point, state.outcome
    order = torch.cat([*finished_fits, fits]).argsort()
    states = [*finished, state]
    points = torch.cat([part.point for part in states])
    outcome = Outcome.concatenate([part.outcome for part in states])
    return points[order], outcome.select(order)
