"""Derivatives by subject and by episode at a single fit with entry or episodes."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchic.kernels.native import has_kernels
from torchic.kernels.segments import segment_sum, shifted
from torchic.solvers.episodes.data import EpisodeData, EpisodeFits
from torchic.solvers.episodes.exposure import exposure_link
from torchic.solvers.episodes.objective import EpisodeObjective, profile
from torchic.solvers.episodes.quadratic import Exposures
from torchic.solvers.episodes.support import Grid, Support, find_support


class Terms(NamedTuple):
    value: Tensor  # [n]: each subject's log-likelihood
    slope: Tensor  # [e]: its derivative in each episode's offset


def terms(data: EpisodeData, fit: EpisodeFits) -> Terms:
    """A subject that the fit makes impossible, as one without weight may be, has zeros."""
    ranges = data.timeline.ranges
    link = exposure_link(data.link)
    pieces = ranges.pieces(link.remembers)
    eta = data.x @ fit.coef[0] + (0 if data.offset is None else data.offset)
    exposures = Exposures(pieces, eta.exp()[pieces.episode], len(ranges.entry), fit.levels.shape[1])
    by_piece = exposures.by_piece(link.cumulative(fit.levels[0].nan_to_num(0)))
    totals = exposures.collect(by_piece)

    passed = shifted(fit.infinite[0].cumsum(0), 1)
    has_event = (ranges.right > ranges.left) & (passed[ranges.right] == passed[ranges.left])
    value = link.log_likelihood(totals, has_event)
    is_possible = value.isfinite() & (passed[ranges.left] == passed[ranges.entry])
    slopes = link.derivatives(totals, has_event).slope
    by_piece = (by_piece * exposures.spread(slopes)).where(is_possible[pieces.subject], 0.0)
    return Terms(value.where(is_possible, 0.0), segment_sum(by_piece, pieces.episode, len(eta)))


class Scores(NamedTuple):
    """For the p coefficients, and then for p more with each of q functions of time."""

    by_subject: Tensor  # [n, (1 + q) p]: less their projection on the baseline's; not weighted
    information: Tensor  # [(1 + q) p, (1 + q) p]: observed, with the baseline profiled out


def efficient_scores(
    data: EpisodeData, weights: Tensor, fit: EpisodeFits, trends: Tensor | None = None
) -> Scores:
    """In the model with the coefficients coef + gamma_1 g_1(t) + ..., at gamma = 0.

    ``trends`` [q, m] holds each g at the cells' upper ends; it is read only where ``fit`` jumps.
    The derivative of an exposure in gamma is its own integral, against g dLambda. So all that is
    needed are running sums of g dLambda and of g g' dLambda.
    """
    objective, kept = _on_support(data, weights, fit)
    grid, x = objective.grid, objective.x
    levels = fit.levels[:, kept].nan_to_num(0)
    _, model, piece_slope = objective.expand(torch.cat([levels, fit.coef], 1))
    matrix, exposures = model.matrix, model.matrix.exposures
    rises = grid.jumps(objective.link.cumulative(levels))
    basis = torch.ones_like(rises)
    if trends is not None:
        basis = torch.cat([basis, trends[:, kept].where(rises > 0, 0.0)])

    def moments(g: Tensor) -> Tensor:
        """[1, p, P]: x times each piece's exposure to g dLambda."""
        return x * exposures.by_piece(grid.levels(g * rises).unsqueeze(1))

    gradients = torch.cat([moments(g) for g in basis], 1)
    pulls = exposures.spread(matrix.in_exposures(exposures.collect(gradients)))
    pulled = x * piece_slope
    in_jumps = grid.above(exposures.by_level(pulled))
    direct = torch.cat([shifted(g * in_jumps, 1) - g * in_jumps for g in basis], 1)
    blocks = [torch.cat([moments(g * h) @ pulled.mT for h in basis], 2) for g in basis]
    cross = matrix.stretch * (exposures.by_level(pulls) - direct)
    curvature = gradients @ pulls.mT - torch.cat(blocks, 1)

    # How the levels would answer a change in each coefficient.
    if has_kernels(cross.device):
        sides = cross.new_zeros(cross.shape[1], fit.levels.shape[1]).index_copy(1, kept, cross[0])
        response = data.solve_natively(weights, fit, sides)[None, :, kept]
    else:
        coef_slope = (gradients * piece_slope).sum(-1)
        extended = replace(model, cross=cross, coef_slope=coef_slope, coef_curvature=curvature)
        response = profile(extended, grid).response

    projected = gradients - exposures.by_piece(matrix.stretch * response)
    weighted = segment_sum(projected * piece_slope, objective.pieces.subject, len(weights))[0]
    by_subject = (weighted / weights).where(weights > 0, 0.0).T
    return Scores(by_subject, (curvature - cross @ response.mT)[0])


def _on_support(
    data: EpisodeData, weights: Tensor, fit: EpisodeFits
) -> tuple[EpisodeObjective, Tensor]:
    """The objective on the cells that have a finite jump or end a stratum, and their places."""
    timeline = data.timeline
    link = exposure_link(data.link)
    grid = Grid.of(timeline.bounds, len(timeline.upper))
    support = find_support(timeline, grid, weights[None], link.remembers)
    has_jump = grid.jumps(fit.levels[0]) > 0
    is_kept = has_jump | (grid.index == grid.top)
    boundary = pad(is_kept.cumsum(0), (1, 0))
    kept = is_kept.nonzero()[:, 0]
    eligible = has_jump[kept][None]
    nowhere = torch.zeros_like(eligible)
    ranges = timeline.ranges.renumbered(boundary)
    objective = EpisodeObjective(
        ranges,
        ranges.pieces(link.remembers),
        Grid.of(boundary[timeline.bounds], len(kept)),
        Support(support.weights, support.has_event, eligible, nowhere, nowhere),
        link,
        data.x,
        torch.zeros_like(fit.coef),
        data.offset,
    )
    return objective, kept
