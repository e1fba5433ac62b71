"""A smooth model's parameters by name, and the linear predictors that they make."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from torchic.errors import check_count
from torchic.rows import Subjects
from torchic.solvers.smooth.jets import Jet, Variable


@dataclass(frozen=True)
class Layout:
    """The order of a model's P parameters: all coefficients, each stratum's baseline, the rest.

    ``predictors`` gives each linear predictor's number of columns; they stand side by side in x.
    Each stratum has its own ``baseline`` parameters, and all have the ``shared`` ones. The
    ``fixed`` ones are known, and are not among the P. A predictor's covariates must vary within
    strata, unless it is named in ``across_strata``.
    """

    predictors: Mapping[str, int]
    baseline: tuple[str, ...]
    shared: tuple[str, ...] = ()
    fixed: Mapping[str, float] = field(default_factory=dict)
    n_strata: int = 1
    across_strata: tuple[str, ...] = ()
    # Where the parameters of each name stand among the P.
    places: dict[str, range] = field(default_factory=dict, init=False, repr=False)

    def __post_init__(self) -> None:
        check_count("n_strata", self.n_strata, 1)
        start = 0
        for name, width in self.predictors.items():
            check_count("n_features", width, 0)
            self.places[name] = range(start, start + width)
            start += width
        stop = start + self.n_strata * len(self.baseline)
        for j, name in enumerate(self.baseline):
            self.places[name] = range(start + j, stop, len(self.baseline))
        for j, name in enumerate(self.shared):
            self.places[name] = range(stop + j, stop + j + 1)
        if len(self.places) < len(self.predictors) + len(self.baseline) + len(self.shared):
            raise ValueError("Predictors and parameters must all have different names.")

    @property
    def n_features(self) -> int:
        return sum(self.predictors.values())

    @property
    def size(self) -> int:
        return self.n_features + self.n_strata * len(self.baseline) + len(self.shared)

    def name_at(self, place: int) -> str:
        return next(name for name, places in self.places.items() if place in places)

    def part(self, vector: Tensor, name: str) -> Tensor:
        """The entries [..., w] of ``vector`` [..., P] that belong to a name, as a view."""
        places = self.places[name]
        return torch.ops.aten.slice.Tensor(vector, -1, places.start, places.stop, places.step)

    def vector(self, parts: Mapping[str, Tensor | float], like: Tensor, fill: float = 0) -> Tensor:
        """[B, P] as ``like`` is, from numbers or tensors [B, w] by name. The rest hold ``fill``,
        and names that are not among the P are passed over."""
        vector = torch.full_like(like, fill)
        for name, values in parts.items():
            if name in self.places:
                self.part(vector, name).zero_().add_(values)
        return vector


class _Linear(Variable):
    def __init__(self, design: Tensor | None, embedding: Tensor) -> None:
        super().__init__()
        self.design = design
        self.embedding = embedding


@dataclass(frozen=True)
class Parameters:
    """B points [B, P], each with the ``centre`` [B, p] of its covariates, unless that is 0.

    Without ``derivatives`` the jets hold values alone, which autograd can follow.
    """

    layout: Layout
    vector: Tensor
    centre: Tensor | None = None
    derivatives: bool = False

    def __getitem__(self, name: str) -> Tensor:
        """[B, w]: a predictor's coefficients, or a parameter's value in each stratum."""
        if name in self.layout.fixed:
            return self.vector.new_full([len(self.vector), 1], self.layout.fixed[name])
        return self.layout.part(self.vector, name)

    def linear(self, subjects: Subjects, *names: str) -> Jet:
        """The sum of the named predictors and parameters: [B, n], or [B, 1] if all share it.

        It is one variable, so a formula in ``linear(subjects, "log_shape", "ancillary")`` costs
        no more than one in the shape alone. A predictor that the model lacks counts as 0.
        """
        layout = self.layout
        known = sum(layout.fixed.get(name, 0.0) for name in names)
        free = [name for name in names if layout.places.get(name)]
        if not free:
            return Jet(self.vector.new_full([len(self.vector), 1], known))
        coefficients = _joined([self[name] for name in free], 1)
        design = self._design(subjects, free)
        value = coefficients
        if design is not None:  # a product and a sum: autocast would halve a matmul's precision
            value = (coefficients.unsqueeze(2) * design).sum(1)
        if known:
            value = value + known
        if not self.derivatives:
            return Jet(value)
        embedding = _joined([layout.part(self._identity, name).T for name in free], 0)
        return Jet.of(_Linear(design, embedding), value)

    @cached_property
    def _identity(self) -> Tensor:
        return torch.eye(self.layout.size, dtype=self.vector.dtype, device=self.vector.device)

    def _design(self, subjects: Subjects, names: list[str]) -> Tensor | None:
        """[B or 1, w, n], or None for one parameter that all the subjects share."""
        layout = self.layout
        is_single = len(names) == 1 and len(layout.places[names[0]]) == 1
        if is_single and names[0] not in layout.predictors:
            return None
        blocks = [self._columns(subjects, name) for name in names]
        size = max(len(block) for block in blocks)
        return _joined([block.expand(size, -1, -1) for block in blocks], 1).contiguous()

    def _columns(self, subjects: Subjects, name: str) -> Tensor:
        layout = self.layout
        if name in layout.predictors:
            columns = layout.part(subjects.x, name).T.unsqueeze(0)
            if self.centre is None:
                return columns
            return columns - layout.part(self.centre, name).unsqueeze(2)
        if name in layout.shared or subjects.strata is None:
            return self.vector.new_ones(1, 1, len(subjects))
        strata = torch.arange(layout.n_strata, device=self.vector.device).view(1, -1, 1)
        return (subjects.strata == strata).to(self.vector.dtype)


def _joined(parts: list[Tensor], axis: int) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts, axis)
