"""The terms of the profile likelihood, with entry or episodes."""

from dataclasses import replace

import torch
from torch import Tensor

from torchic.devices import CPU, cast_like
from torchic.errors import warn
from torchic.inputs import Inputs, make_rows
from torchic.kernels.links import Link
from torchic.solvers.episodes.data import EpisodeData
from torchic.solvers.episodes.scores import terms
from torchic.solvers.episodes.timeline import cut_time
from torchic.solvers.outcome import CONVERGED

NOT_CONVERGED = "The baseline of the profile likelihood did not converge; are the scores vast?"


def episode_profile_terms(
    given: Inputs, n_strata: int, link: Link, closed: str
) -> tuple[Tensor, Tensor]:
    """Each subject's log-likelihood [n] at the best baseline, and its slopes in the scores [e],
    which ``given`` has as its offset. An episode that does not count has the slope 0."""
    score = given.offset
    # The door sorts and drops episodes, so each takes its position along as a covariate.
    positions = torch.arange(len(score), dtype=torch.float64, device=CPU)[:, None]
    given = replace(given, x=positions, offset=score.detach())
    rows = make_rows(given, n_features=1, n_strata=n_strata, dtype=torch.float64)
    rows = rows.map(Tensor.cpu).after_entry()
    episodes = rows.subjects.by_episode
    assert episodes.offset is not None
    eta = link.sign * (episodes.offset - episodes.offset.median())
    data = EpisodeData(cut_time(rows, n_strata, closed), link, episodes.x[:, :0], eta)
    fit = data.fit(None if rows.weights is None else rows.weights[None])
    if fit.outcome.status.item() != CONVERGED:
        warn(NOT_CONVERGED)
    value, slope = terms(data, fit)
    in_order = slope.new_zeros(len(score)).index_copy(0, episodes.x[:, 0].long(), slope)
    return cast_like(value, score), cast_like(link.sign * in_order, score)
