"""The log-likelihood of the gamma and the generalized gamma, for a batch of fits on any device.

A tail costs dozens of terms. So each fit evaluates only the ends that its own weighted rows have,
and all of them go through the tails together, in one flat list.
"""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchic.distributions.log_gamma import stirling_error
from torchic.kernels.links import HAZARDS, LINKS, Link, Terms
from torchic.solvers.gamma.tails import SKEW, Tails, composed, mapped, positions
from torchic.solvers.parametric.family import link_sign
from torchic.solvers.parametric.objective import ParametricObjective, RowDerivatives
from torchic.solvers.smooth.jets import Jet, Partial, Variable, chain

# A row's variables: the solver's baseline parameters, and z @ z_coef. The gamma's q is its sigma.
MU = Variable()
LOG_SIGMA = Variable()
Q = Variable()
PREDICTOR = Variable()


class Stretches(NamedTuple):
    """Where each kind of time lies in the list."""

    right_censored: slice
    left_censored: slice
    interval_lower: slice
    interval_upper: slice  # of the same rows, in the same order
    exact: slice
    entry: slice


class Times(NamedTuple):
    """The times at which some fit needs a tail; the tensors are all [times]."""

    cell: Tensor  # fit * n + row
    baseline: Tensor  # fit * strata + stratum
    log_t: Tensor
    log_width: Tensor  # of an interval that counts as exact; else 0
    offset: Tensor | float
    stretches: Stretches


def _within(stretch: slice, values: Tensor) -> Tensor:
    return values.narrow(0, stretch.start, stretch.stop - stretch.start)


def _part(jet: Jet, stretch: slice) -> Jet:
    return mapped(jet, partial(_within, stretch))


@dataclass(frozen=True)
class GammaObjective(ParametricObjective):
    narrow: float  # an interval with log(right / left) under this counts as density times width

    @cached_property
    def times(self) -> Times:
        rows = self.rows
        n = len(rows)
        has_left = rows.left > 0
        has_right = rows.right < math.inf
        width = rows.right - rows.left
        is_exact = has_left & (width <= self.narrow * rows.left)
        entry = torch.zeros_like(width) if rows.entry is None else rows.entry
        has_weight = self.weights > 0

        def cells(is_member: Tensor) -> Tensor:
            return positions((has_weight & is_member).flatten())

        interval_cells = cells(has_left & has_right & ~is_exact)
        kinds = (  # in the order of `Stretches`
            (cells(has_left & ~has_right), rows.left),
            (cells(has_right & ~has_left), rows.right),
            (interval_cells, rows.left),
            (interval_cells, rows.right),
            (cells(is_exact), rows.left + width / 2),
            (cells(entry > 0), entry),
        )
        stretches = []
        end = 0
        for members, _ in kinds:
            stretches.append(slice(end, end + len(members)))
            end += len(members)

        cell = torch.cat([members for members, _ in kinds])
        row = cell % n
        stratum = rows.subjects.stratum_codes.index_select(0, row)
        offset = rows.subjects.offset
        return Times(
            cell=cell,
            baseline=cell // n * self.n_strata + stratum,
            log_t=torch.cat([time.index_select(0, members % n) for members, time in kinds]).log(),
            log_width=width.where(is_exact & (width > 0), 1.0).log().index_select(0, row),
            offset=0.0 if offset is None else offset.index_select(0, row),
            stretches=Stretches(*stretches),
        )

    def row_derivatives(self, variables: Tensor) -> RowDerivatives:
        """A row without weight gets zeros."""
        n_fits, n, width = variables.shape
        names = (MU, LOG_SIGMA, Q, PREDICTOR) if width == 4 else (MU, LOG_SIGMA, PREDICTOR)
        by_time = variables.reshape(-1, width).mT.index_select(1, self.times.cell)
        columns = zip(names, by_time.unbind(), strict=True)
        jets = {name: Jet.of(name, column) for name, column in columns}

        table = variables.new_zeros(1 + width + width * width, n_fits * n)
        for stretch, term in self._terms(jets):
            slopes = [term.first[name] for name in names]
            pairs = [(a, b) if a.rank <= b.rank else (b, a) for a in names for b in names]
            bends = [term.second[pair] for pair in pairs]
            numbers = torch.stack([torch.as_tensor(p) for p in (term.value, *slopes, *bends)])
            cell = _within(stretch, self.times.cell)
            table.scatter_add_(1, cell.expand_as(numbers), numbers)

        values, gradients, hessians = table.view(-1, n_fits, n).split([1, width, width * width])
        derivatives = torch.cat([gradients, -hessians]).view(1 + width, width, n_fits, n)
        return RowDerivatives(values.squeeze(0), derivatives.permute(2, 0, 1, 3))

    def _terms(self, variables: dict[Variable, Jet]) -> list[tuple[slice, Jet]]:
        """The terms of the rows' log-likelihoods, each with the stretch of the list that it is of.

        P(T <= t) = G(level(w) + shift). Under AFT the predictor moves w, and any G will do.
        """
        times = self.times
        log_sigma = variables[LOG_SIGMA]
        q = variables[Q] if Q in variables else log_sigma.exp()
        eta = variables[PREDICTOR] * link_sign(self.link) + times.offset
        if self.link == "aft":
            link: Link = HAZARDS
            location = variables[MU] + eta
            shift = Jet(torch.zeros_like(eta.value))
        else:
            link = LINKS[self.link]
            location = variables[MU]
            shift = eta * link.sign
        w = (-location + times.log_t) * (-log_sigma).exp()
        tails = Tails.at(w.value, q.value, self._stirling_error(q.value))
        baseline_level = composed(tails.level(link), w, q)
        level = baseline_level + shift

        def right_censored(stretch: slice) -> Jet:
            lower = _part(level, stretch)
            return _through(link.right_censored(lower.value), lower)

        def left_censored(stretch: slice) -> Jet:
            upper = _part(level, stretch)
            return _through(link.left_censored(upper.value), upper)

        def interval_censored(stretch: slice) -> Jet:
            uppers = times.stretches.interval_upper
            lower = _part(level, stretch)
            upper = _part(level, uppers)
            gap = _part(baseline_level, uppers) - _part(baseline_level, stretch)
            terms = link.interval_censored(lower.value, upper.value, gap.value)
            return _through(terms, lower, upper, gap)

        def exact(stretch: slice) -> Jet:
            """The hazard of W, the link's ratio of hazards, the survival, and dw / dt."""
            own_tails = tails.select(partial(_within, stretch))
            log_hazard = composed(own_tails.log_hazard(), _part(w, stretch), _part(q, stretch))
            log_ratio = _log_hazard_ratio(
                link, _part(baseline_level, stretch), _part(shift, stretch)
            )
            jacobian = -_part(log_sigma, stretch) + _within(stretch, times.log_width - times.log_t)
            return log_hazard + log_ratio + right_censored(stretch) + jacobian

        formulas = (
            (times.stretches.right_censored, right_censored),
            (times.stretches.left_censored, left_censored),
            (times.stretches.interval_lower, interval_censored),
            (times.stretches.exact, exact),
            (times.stretches.entry, lambda stretch: -right_censored(stretch)),
        )
        return [(part, formula(part)) for part, formula in formulas if part.stop > part.start]

    def _stirling_error(self, q: Tensor) -> Jet:
        """As a jet in ``q`` [times]. It is computed once for each fit and stratum."""
        baseline = self.times.baseline
        distinct = q.new_zeros(len(self.weights) * self.n_strata).scatter_(0, baseline, q)
        with torch.enable_grad():
            value = stirling_error(distinct.requires_grad_())
            (slope,) = torch.autograd.grad(value.sum(), distinct, create_graph=True)
            (bend,) = torch.autograd.grad(slope.sum(), distinct)
        by_time = [part.detach().index_select(0, baseline) for part in (value, slope, bend)]
        return Jet.of(SKEW, q).through(*by_time)


def _through(terms: Terms, *arguments: Jet) -> Jet:
    """A link's terms as a jet, from those of the rows' ends, and then of the gap between two."""
    ends = [end for end in (terms.lower, terms.upper) if end is not None]
    slopes: list[Partial] = [end.slope for end in ends]
    bends: dict[tuple[int, int], Partial] = {(i, i): -end.curvature for i, end in enumerate(ends)}
    if terms.coupling is not None:
        slopes.append(0.0)
        bends[2, 2] = -terms.coupling
    return chain(terms.value, arguments, slopes, bends)


def _log_hazard_ratio(link: Link, level: Jet, shift: Jet) -> Jet:
    """As ``Link.log_hazard_ratio``."""
    if link.code == HAZARDS.code:
        return shift
    return (level + shift).log_sigmoid() - level.log_sigmoid()
