"""The one loop of the tensor solvers: a batch of Newton fits that advance together.

Each round evaluates one trial point per fit. A fit whose trial is refused shortens its step while
the others move on, so a line search needs no inner loop and a round never looks at the host.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchic.solvers import outcome as rule
from torchic.solvers.outcome import Outcome


class Proposal(NamedTuple):
    """What an objective says at points [B, P]; all but ``target`` have shape [B]."""

    value: Tensor
    target: Tensor  # where Newton's method would go
    gain: Tensor  # what it predicts there
    gap: Tensor  # what is left to gain at all
    step: Tensor  # the largest move of a standardised parameter
    room: Tensor  # the share of the way that is safe to go
    starved: Tensor  # whether an inner solve ran out of iterations


class Objective:
    def propose(self, point: Tensor, effort: int) -> Proposal:
        """``effort`` scales the fixed number of inner iterations."""
        raise NotImplementedError

    def select(self, fits: Tensor) -> "Objective":
        """The objective of some of the batch. A single fit never needs it."""
        raise NotImplementedError

    def mend(self, point: Tensor) -> Tensor:
        """A point that is no worse, for the fits whose step was cut short."""
        return point


class State(NamedTuple):
    point: Tensor
    proposal: Proposal
    length: Tensor
    flat: Tensor  # how many iterations have had next to nothing to gain
    iterations: Tensor
    status: Tensor

    @classmethod
    def at(cls, start: Tensor) -> "State":
        zero, count = start.new_zeros(len(start)), start.new_zeros(len(start), dtype=torch.int64)
        proposal = Proposal(zero - math.inf, start, zero, zero + math.inf, zero, zero, zero > 0)
        return cls(start, proposal, zero + 1, count, count - 1, count + rule.RUNNING)


def _select(state: State, fits: Tensor) -> State:
    point, proposal, *rest = state
    proposal = Proposal(*(part.index_select(0, fits) for part in proposal))
    return State(
        point.index_select(0, fits), proposal, *(part.index_select(0, fits) for part in rest)
    )


def _choose(mask: Tensor, new: Tensor, old: Tensor) -> Tensor:
    return torch.where(mask.view(-1, *[1] * (new.ndim - 1)), new, old)


def advance(objective: Objective, state: State, weight: Tensor, effort: int) -> State:
    """One round. ``weight`` [B] is each fit's total weight."""
    old, length = state.proposal, state.length.unsqueeze(1)
    trial = (1 - length) * state.point + length * old.target
    trial = _choose(state.length < 0.5, objective.mend(trial), trial)
    new = objective.propose(trial, effort)

    running = state.status == rule.RUNNING
    floor = old.value + 1e-4 * state.length * old.gain - 1e-12 * (old.value.abs() + weight)
    moved = running & (new.value + new.gap).isfinite() & (new.value >= floor)
    tolerance, iterations = rule.GAP_PER_WEIGHT * weight, state.iterations + moved
    flat = state.flat + (moved & (new.gap <= rule.NEAR * tolerance))
    level = moved & ((new.gap <= tolerance) | (flat >= rule.PATIENCE))
    shorter = torch.where(moved, new.room, 0.4 * state.length)

    stuck = ~moved & ((shorter < 1e-12) | (iterations < 0))
    converged = level & (new.step <= rule.SMALL_STEP)
    status = state.status.masked_fill(stuck | (iterations >= rule.MAX_ITERATIONS), rule.STALLED)
    status = status.masked_fill(flat >= rule.PATIENCE, rule.NO_MAXIMUM)
    status = status.masked_fill(converged, rule.CONVERGED).where(running, state.status)
    point = _choose(converged & (new.room == 1), new.target, _choose(moved, trial, state.point))
    proposal = Proposal(*(_choose(moved, *pair) for pair in zip(new, old, strict=True)))
    return State(point, proposal, shorter, flat, iterations, status)


def maximise(objective: Objective, start: Tensor, weight: Tensor) -> tuple[Tensor, Outcome]:
    """The maxima [B, P] from ``start``, with one host synchronisation between rounds."""
    state, effort, fits = State.at(start), 1, torch.arange(len(start), device=start.device)
    finished = []
    while len(fits):
        state = advance(objective, state, weight, effort)
        active = state.status == rule.RUNNING
        running, starved = torch.stack([active, active & state.proposal.starved]).sum(1).tolist()
        effort = min(effort + 1, 12) if starved else max(effort - 1, 1)
        if running <= len(fits) // 2:  # set the finished fits aside
            kept, done = active.argsort(descending=True, stable=True).split(
                [running, len(fits) - running]
            )
            point, last, *_, iterations, status = _select(state, done)
            finished.append(
                (fits[done], point, last.value, last.gap, iterations.clamp(min=0), status)
            )
            if running:
                objective, state, weight = (
                    objective.select(kept),
                    _select(state, kept),
                    weight[kept],
                )
            fits = fits[kept]
    fits, *results = map(torch.cat, zip(*finished, strict=True))
    point, *outcome = (part[fits.argsort()] for part in results)
    return point, Outcome(*outcome)
