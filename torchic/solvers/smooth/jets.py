"""Numbers that carry their first and second derivatives in a unit's few variables.

A formula that is written in jets gives its own gradient and Hessian. Only the partial derivatives
that are not zero are held, so what is linear costs next to nothing. A jet without any is a plain
tensor, which autograd can differentiate: the same formula then serves a module's ``forward``.

Shapes broadcast to [B, n], for B fits and n units. The nodes of an integral go in front.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import torch
from torch import Tensor

# exp is held here, where its square is still finite and a likelihood is 0 to the last bit.
LARGEST_EXPONENT = 300.0
# Jets stay finite. This stands in for infinity where a formula gives that.
VAST = 1e130

_ranks = itertools.count()


class Variable:
    """A quantity of each unit whose own derivatives in the parameters are known.

    Its gradient is ``embedding.T @ design``. ``design`` is [..., B, w, n], or None for a single
    parameter, and ``embedding`` [w, P] says which parameters those w are.
    """

    design: Tensor | None
    embedding: Tensor

    def __init__(self) -> None:
        self.rank = next(_ranks)  # puts the two variables of a second derivative in order

    def summands(self, weights: Tensor) -> Sequence[tuple["Jet", Tensor]]:
        """The jets that it is the sum of, each with its share of ``weights``; none if linear."""
        return ()


Partial = Tensor | float
Pair = tuple[Variable, Variable]
Key = TypeVar("Key")


@dataclass(frozen=True, eq=False)
class Jet:
    """A value, its slope in each variable, and its second derivative in each pair of them."""

    value: Tensor
    first: Mapping[Variable, Partial] = field(default_factory=dict)
    second: Mapping[Pair, Partial] = field(default_factory=dict)

    @classmethod
    def of(cls, variable: Variable, value: Tensor) -> "Jet":
        return cls(value, {variable: 1.0})

    @property
    def is_constant(self) -> bool:
        return not self.first

    def __add__(self, other: "Jet | Partial") -> "Jet":
        if not isinstance(other, Jet):
            return Jet(self.value + other, self.first, self.second)
        return chain(self.value + other.value, [self, other], [1.0, 1.0])

    def __sub__(self, other: "Jet | Partial") -> "Jet":
        if not isinstance(other, Jet):
            return Jet(self.value - other, self.first, self.second)
        return chain(self.value - other.value, [self, other], [1.0, -1.0])

    def __neg__(self) -> "Jet":
        return chain(-self.value, [self], [-1.0])

    def __mul__(self, other: "Jet | Partial") -> "Jet":
        if not isinstance(other, Jet):
            return chain(self.value * other, [self], [other])
        product = self.value * other.value
        return chain(product, [self, other], [other.value, self.value], {(0, 1): 1.0})

    def through(self, value: Tensor, slope: Partial, bend: Partial) -> "Jet":
        """f of this jet, given f, f' and f'' at its value."""
        return chain(value, [self], [slope], {(0, 0): bend})

    def exp(self) -> "Jet":
        power = self.value.clamp(max=LARGEST_EXPONENT).exp()
        return self.through(power, power, power)

    def log(self) -> "Jet":
        inverse = self.value.reciprocal()
        return self.through(self.value.log(), inverse, -inverse.square())

    def log_sigmoid(self) -> "Jet":
        """log(1 / (1 + exp(-x)))."""
        value = torch.nn.functional.logsigmoid(self.value)
        slope = torch.sigmoid(-self.value)
        return self.through(value, slope, -slope * torch.sigmoid(self.value))

    def log1mexp(self) -> "Jet":
        """log(1 - exp(x)), for x < 0."""
        odds = torch.expm1((-self.value).clamp(max=LARGEST_EXPONENT)).reciprocal()
        return self.through(-torch.log1p(odds), -odds, -odds * (1 + odds))


def chain(
    value: Tensor,
    arguments: Sequence[Jet],
    slopes: Sequence[Partial],
    bends: Mapping[tuple[int, int], Partial] | None = None,
) -> Jet:
    """The chain rule: f of the jets ``arguments``, given f and its derivatives at their values.

    ``slopes[i]`` is f_i, and ``bends[i, j]`` is f_ij for i <= j; those left out are zero. With g_i
    and H_i for the derivatives of argument i, the result has the gradient sum_i f_i g_i and the
    Hessian sum_i f_i H_i + sum_ij f_ij g_i g_j'.
    """
    first: dict[Variable, Partial] = {}
    second: dict[Pair, Partial] = {}
    for argument, slope in zip(arguments, slopes, strict=True):
        _add_multiple(first, slope, argument.first)
        _add_multiple(second, slope, argument.second)

    # The gradient of each f_i, which is sum_j f_ij g_j.
    slope_gradients: list[dict[Variable, Partial]] = [{} for _ in arguments]
    for (i, j), bend in (bends or {}).items():
        if arguments[i].is_constant or arguments[j].is_constant:
            continue
        _add_multiple(slope_gradients[i], bend, arguments[j].first)
        if i != j:
            _add_multiple(slope_gradients[j], bend, arguments[i].first)
    for argument, slope_gradient in zip(arguments, slope_gradients, strict=True):
        for a, left in argument.first.items():
            for b, right in slope_gradient.items():
                if a.rank <= b.rank:
                    second[a, b] = _plus_product(second.get((a, b)), left, right)
    return Jet(value, first, second)


def _add_multiple(sums: dict[Key, Partial], factor: Partial, terms: Mapping[Key, Partial]) -> None:
    for key, term in terms.items():
        sums[key] = _plus_product(sums.get(key), factor, term)


def _plus_product(total: Partial | None, a: Partial, b: Partial) -> Partial:
    """total + a b, in at most one pass over the units."""
    if isinstance(a, Tensor) and not isinstance(b, Tensor):
        a, b = b, a
    if isinstance(total, Tensor) and isinstance(b, Tensor):
        return torch.addcmul(total, a, b) if isinstance(a, Tensor) else total.add(b, alpha=a)
    product = times(a, b)
    return product if total is None else total + product


def times(a: Partial, b: Partial) -> Partial:
    """a b, at no cost if either is the number 1."""
    if not isinstance(a, Tensor) and a == 1:
        return b
    if not isinstance(b, Tensor) and b == 1:
        return a
    return a * b


def where(condition: Tensor, a: Jet, b: Jet) -> Jet:
    """``a`` where the condition holds, and ``b`` elsewhere. Both must be finite everywhere."""
    is_a = condition.to(a.value.dtype)
    return chain(torch.where(condition, a.value, b.value), [a, b], [is_a, 1 - is_a])


def logaddexp(a: Jet, b: Jet) -> Jet:
    """log(exp(a) + exp(b))."""
    share_a = torch.sigmoid(a.value - b.value)
    share_b = torch.sigmoid(b.value - a.value)
    bend = share_a * share_b
    bends = {(0, 0): bend, (0, 1): -bend, (1, 1): bend}
    return chain(torch.logaddexp(a.value, b.value), [a, b], [share_a, share_b], bends)
