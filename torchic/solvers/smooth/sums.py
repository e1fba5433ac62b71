"""Sums of jets: over the nodes of an integral, over a unit's rows, and over all units.

The rows of a unit have different covariates, so their sum is no function of one row's predictors.
It becomes a new variable, which remembers its summands. Formulas go on from there as before.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchic.kernels.native import matmul
from torchic.solvers.smooth.jets import Jet, Partial, Variable, times


class Term(NamedTuple):
    """Summands [..., B, m], and the unit [m] that each belongs to. A unit may have many or none."""

    units: Tensor
    jet: Jet


def sum_by_unit(terms: Sequence[Term], n_units: int) -> Jet:
    """[..., B, n_units]: the sum of each unit's summands, such as episodes or a cluster's rows."""
    value = _scatter([(term.units, term.jet.value) for term in terms], n_units)
    moving = [term for term in terms if not term.jet.is_constant]
    return Jet.of(_UnitSum(moving, n_units), value) if moving else Jet(value)


def sum_over_nodes(jet: Jet) -> Jet:
    """The sum along the first axis of [Q, ..., B, n]."""
    value = jet.value.sum(0)
    return Jet(value) if jet.is_constant else Jet.of(_NodeSum(jet), value)


def log_sum_over_nodes(jet: Jet) -> Jet:
    """log sum_q exp(jet_q): an integral, from the logs of its weighted integrand [Q, ..., B, n]."""
    peak = jet.value.detach().amax(0)
    return sum_over_nodes((jet - peak).exp()).log() + peak


def scores(jet: Jet) -> Tensor:
    """[..., B, P, n]: the gradient of each element of a jet in the parameters."""
    parts = [_gradient_through(v, _expanded(slope, jet.value)) for v, slope in jet.first.items()]
    return sum(parts[1:], parts[0])


class Derivatives:
    """The gradient [B, P] and Hessian [B, P, P] of a weighted sum of jets, added one by one.

    With the designs X and Z of two variables, and a jet's second derivative h in them, their block
    of the Hessian is X diag(weights h) Z'.
    """

    def __init__(self, like: Tensor) -> None:
        """``like`` is a batch of points [B, P]."""
        self.gradient = torch.zeros_like(like)
        self._half = like.new_zeros(*like.shape, like.shape[1])

    @property
    def hessian(self) -> Tensor:
        return self._half + self._half.mT

    def add(self, jet: Jet, weights: Tensor) -> None:
        """``weights`` [..., B, n] has the jet's whole shape."""
        for variable, slope in jet.first.items():
            self._add_slope(variable, _weighted(weights, slope))
        by_first: dict[Variable, dict[Variable, Tensor]] = {}
        for (a, b), bend in jet.second.items():
            by_first.setdefault(a, {})[b] = _weighted(weights, bend)
        for a, bends in by_first.items():
            self._add_bends(a, bends)

    def add_known(self, gradient: Tensor, hessian: Tensor, factor: float) -> None:
        """Derivatives that are already in the parameters."""
        self.gradient.add_(gradient, alpha=factor)
        self._half.add_(hessian, alpha=factor / 2)

    def _add_slope(self, variable: Variable, slope: Tensor) -> None:
        summands = variable.summands(slope)
        for jet, weights in summands:
            self.add(jet, weights)
        if not summands:
            sums = _products(variable.design, _without_nodes(slope, 2).unsqueeze(-2))
            self.gradient.addmm_(sums.squeeze(-1), variable.embedding)

    def _add_bends(self, a: Variable, bends: dict[Variable, Tensor]) -> None:
        if all(v.design is None or v.design.ndim == 3 for v in (a, *bends)):
            bends = {b: _without_nodes(bend, 2) for b, bend in bends.items()}
        columns = torch.cat([_times_design(b, bend) for b, bend in bends.items()], -2)
        embedding = torch.cat([b.embedding / 2 if b is a else b.embedding for b in bends])
        block = _without_nodes(_products(a.design, columns), 3)
        self._half += a.embedding.T @ (block @ embedding)


class _Sum(Variable):
    def __init__(self, summand: Jet) -> None:
        super().__init__()
        like = next(iter(summand.first)).embedding
        self.embedding = torch.eye(like.shape[1], dtype=like.dtype, device=like.device)


class _UnitSum(_Sum):
    def __init__(self, terms: Sequence[Term], n_units: int) -> None:
        super().__init__(terms[0].jet)
        self.terms = terms
        self.n_units = n_units

    @cached_property
    def design(self) -> Tensor:  # type: ignore[override]
        return _scatter([(term.units, scores(term.jet)) for term in self.terms], self.n_units)

    def summands(self, weights: Tensor) -> list[tuple[Jet, Tensor]]:
        return [(term.jet, gather(weights, term.units)) for term in self.terms]


class _NodeSum(_Sum):
    def __init__(self, jet: Jet) -> None:
        super().__init__(jet)
        self.jet = jet

    @cached_property
    def design(self) -> Tensor:  # type: ignore[override]
        parts = []
        for variable, partial in self.jet.first.items():
            slope = _expanded(partial, self.jet.value)
            if variable.design is not None and variable.design.ndim > slope.ndim:
                parts.append(_gradient_through(variable, slope).sum(0))
            else:  # the same design at every node
                parts.append(_gradient_through(variable, slope.sum(0)))
        return sum(parts[1:], parts[0])

    def summands(self, weights: Tensor) -> list[tuple[Jet, Tensor]]:
        weights = _without_nodes(weights, self.jet.value.ndim - 1)
        return [(self.jet, weights.expand(len(self.jet.value), *weights.shape))]


def gather(values: Tensor, units: Tensor) -> Tensor:
    """result[..., i] = values[..., units[i]]."""
    return values.gather(-1, units.expand(*values.shape[:-1], -1))


def _scatter(parts: Sequence[tuple[Tensor, Tensor]], n_units: int) -> Tensor:
    leading = torch.broadcast_shapes(*(values.shape[:-1] for _, values in parts))
    total = parts[0][1].new_zeros(*leading, n_units)
    for units, values in parts:
        index = units.expand(*leading, -1)
        total = total.scatter_add(-1, index, values.expand_as(index))
    return total


def _expanded(partial: Partial, like: Tensor) -> Tensor:
    return (
        partial.expand_as(like) if isinstance(partial, Tensor) else torch.full_like(like, partial)
    )


def _weighted(weights: Tensor, partial: Partial) -> Tensor:
    product = times(partial, weights)
    assert isinstance(product, Tensor)
    return product


def _without_nodes(values: Tensor, ndim: int) -> Tensor:
    """Summed over all but the last ``ndim`` axes."""
    return values.sum(tuple(range(values.ndim - ndim))) if values.ndim > ndim else values


def _times_design(variable: Variable, values: Tensor) -> Tensor:
    """[..., B, w, n]."""
    values = values.unsqueeze(-2)
    return values if variable.design is None else values * variable.design


def _gradient_through(variable: Variable, slope: Tensor) -> Tensor:
    """[..., B, P, n]."""
    own = _times_design(variable, slope)
    return own if isinstance(variable, _Sum) else variable.embedding.T @ own


def _products(design: Tensor | None, columns: Tensor) -> Tensor:
    """[..., B, w, v]: the sums over units of ``design`` [..., B, w, n] times [..., B, v, n]."""
    if design is None:
        return columns.sum(-1).unsqueeze(-2)
    if columns.shape[:-2] == design.shape[:-2] == (1,):  # a single fit, whose bits must not vary
        return matmul(design.squeeze(0), columns.squeeze(0).T).unsqueeze(0)
    return design @ columns.mT
