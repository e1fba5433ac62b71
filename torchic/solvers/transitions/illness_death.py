"""The likelihood of the Markov illness-death model (Joly, Commenges, Helmer and Letenneur 2002).

The hazards are h01 (illness), h02 (death) and h12 (death after illness), and S = exp(-H01 - H02).
A row that leaves at t, with d = 1 for a death, was last seen healthy at l and first seen ill at r:

    ill       h12(t)^d * the integral of S(s) h01(s) exp(H12(s) - H12(t)) from l to min(r, t)
    healthy   h02(t)^d * S(t), which is added to that unless the illness was seen

An exact onset has the integrand itself. Each row is divided by S(entry).
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchic.kernels.segments import take
from torchic.rows import Rows
from torchic.solvers.flexible.curves import LevelCurve
from torchic.solvers.smooth.jets import VAST, Jet, logaddexp
from torchic.solvers.smooth.parameters import Parameters
from torchic.solvers.smooth.sums import Term
from torchic.solvers.transitions.hazards import AnyEvent, Hazards, Reading
from torchic.solvers.transitions.likelihood import (
    Integrals,
    TransitionLikelihood,
    blocks_where,
    censored_unless,
)

TRANSITIONS = ("illness", "death", "death_after_illness")
ILLNESS, DEATH, DEATH_AFTER_ILLNESS = range(3)


def log_onset(curves: list[LevelCurve], s: Tensor) -> Jet:
    """log(S(s) h01(s) exp(H12(s))): the part of the integrand that depends on the onset s."""
    healthy = AnyEvent(curves[:DEATH_AFTER_ILLNESS])
    return healthy.log_density_of(ILLNESS, s) - curves[DEATH_AFTER_ILLNESS].log_survival(s)


@dataclass(frozen=True)
class _Block:
    """The rows at ``index`` [m]. Their onsets are all exact, or else are all integrated over."""

    index: Tensor
    integrals: Integrals | None


class IllnessDeathLikelihood(TransitionLikelihood):
    def __init__(self, hazards: Hazards, rows: Rows) -> None:
        super().__init__(hazards, rows)
        assert rows.exit is not None and rows.death is not None
        self.exit = rows.exit
        self.death = rows.death
        is_followed = rows.exit > self.entry
        is_exact = rows.left == rows.right
        self.blocks = [_Block(index, None) for index in blocks_where(is_followed & is_exact)]
        latest_onset = rows.right.minimum(rows.exit)
        for index in blocks_where(is_followed & ~is_exact):
            integrals = self.new_integrals(log_onset, index, take(latest_onset, index))
            self.blocks.append(_Block(index, integrals))

    def terms(self, parameters: Parameters) -> Iterator[Term]:
        for block in self.blocks:
            yield Term(block.index, self._log_likelihood(parameters, block))

    def _log_likelihood(self, parameters: Parameters, block: _Block) -> Jet:
        def own(column: Tensor) -> Tensor:
            return take(column, block.index).unsqueeze(0)

        rows = self.rows
        curves = self.hazards.curves(parameters, rows.subjects.select(block.index))
        exits = own(self.exit)

        def log_leaving(transition: int) -> Jet:
            """log(h(t)^d exp(-H(t))) at the exit."""
            reading = Reading.of(curves[transition], exits)
            return reading.log_hazard * own(self.death) + reading.log_survival

        if block.integrals is None:
            seen = log_onset(curves, own(rows.left)) + log_leaving(DEATH_AFTER_ILLNESS)
        else:
            healthy = log_leaving(DEATH) + curves[ILLNESS].log_survival(exits)
            impossible = min(VAST, torch.finfo(exits.dtype).max / 4)
            seen = healthy - impossible * (own(rows.right) < math.inf).to(exits.dtype)
            if len(block.integrals.panels):
                ill = block.integrals.log_values(parameters) + log_leaving(DEATH_AFTER_ILLNESS)
                seen = logaddexp(seen, ill)
        if rows.entry is None:
            return seen
        is_late = own(rows.entry) > 0
        entry = own(rows.entry).where(is_late, exits)
        at_entry = AnyEvent(curves[:DEATH_AFTER_ILLNESS]).log_survival(entry)
        return seen - at_entry * is_late.to(entry.dtype)

    @classmethod
    def alone(cls, rows: Rows, k: int) -> Rows:
        """As if all illness were seen, and began in the middle of its interval."""
        assert rows.exit is not None and rows.death is not None
        is_ill = rows.right < math.inf
        onset = torch.where(is_ill, (rows.left + rows.right) / 2, rows.exit)
        if k == ILLNESS:
            return censored_unless(rows, is_ill, rows.left)
        at_exit = replace(rows, left=rows.exit, right=rows.exit)
        if k == DEATH:
            return censored_unless(at_exit, ~is_ill & (rows.death > 0), onset)
        after_onset = replace(at_exit, entry=onset)
        return censored_unless(after_onset, rows.death > 0, rows.exit).select(is_ill)
