"""Where late entry leaves no one at risk, so that a step curve falls to 0 too soon."""

import math

import torch

from torchic.distributions.steps import Steps, owners
from torchic.errors import listing
from torchic.kernels.links import LINKS
from torchic.rows import Rows

# Under proportional odds such a jump only grows until nothing is left to gain. One that leaves less
# than this share of the curve counts as infinite.
NEXT_TO_NOTHING = 1e-8


@torch.no_grad()
def emptied_risk_sets(steps: Steps, link: str, rows: Rows) -> list[str]:
    """A message, if the curve of a stratum falls to 0 though some of its subjects live on."""
    assert rows.entry is not None
    n_strata = len(steps.bounds) - 1
    index = torch.arange(len(steps.levels), device=steps.levels.device)
    stratum = owners(steps.bounds, len(index))
    before = LINKS[link].log_survival(steps.level_below(index, stratum))
    falls = LINKS[link].log_survival(steps.levels) - before < math.log(NEXT_TO_NOTHING)

    rows = rows.map(lambda part: part.to(index.device))
    assert rows.entry is not None
    entry = rows.entry.where(rows.left > rows.entry, -math.inf)
    latest = entry.new_full([n_strata], -math.inf)
    latest = latest.scatter_reduce(0, rows.subjects.stratum_codes, entry, "amax")
    too_soon = (falls & (steps.upper <= latest[stratum].to(steps.upper))).nonzero()[:, 0]
    if len(too_soon) == 0:
        return []
    where = f"at time {float(steps.upper[too_soon[0]]):g}"
    if n_strata > 1:
        labels = [rows.names.stratum(code) for code in stratum[too_soon].unique().tolist()]
        where += f" in stratum {labels[0]!r}"
        if len(labels) > 1:
            where += f" (and does so in {listing(labels[1:])})"
    return [
        f"The curve falls to 0 {where}, since no one at risk then is known to survive, though "
        "subjects who enter later live on. Pass conditional_after, with that time or a later one, "
        "for the rest of the curve."
    ]
