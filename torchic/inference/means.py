"""The mean times of many subjects."""

import torch
from torch import Tensor

from torchic.distributions.tabulation import WORTH_A_TABLE, tabulated
from torchic.kernels.segments import distinct_rows
from torchic.models import SmoothModel
from torchic.progress import track
from torchic.rows import Subjects

_AT_ONCE = 2000  # each mean may take a quadrature
_TOLERANCE = 1e-11  # about the quadrature's own


def mean_times(model: SmoothModel, subjects: Subjects) -> Tensor:
    """[n]. Among subjects who differ in eta alone, the mean is a smooth function of it."""
    if (exact := model.curves(subjects).distribution.exact_mean()) is not None:
        return exact[:, 0]
    with_eta = [k for k, names in enumerate(model.variables) if "eta" in names]
    if subjects.paths is not None or len(with_eta) != 1 or len(subjects) < WORTH_A_TABLE:
        return _one_by_one(model, subjects)

    (place,) = with_eta
    variables = model.variables_of(subjects)
    eta = variables[place].expand(len(subjects))
    varying = [values for k, values in enumerate(variables) if k != place and len(values) > 1]
    group, _ = distinct_rows(varying or [torch.zeros_like(eta)])
    is_crowded = group.bincount() >= WORTH_A_TABLE

    means = torch.empty_like(eta)
    for label in is_crowded.nonzero()[:, 0]:
        members = (group == label).nonzero()[:, 0]
        shared = [values.expand(len(subjects))[members[:1]] for values in variables]
        means[members] = _along_eta(model, shared, place, eta[members])
    is_alone = ~is_crowded[group]
    if is_alone.any():
        means[is_alone] = _one_by_one(model, subjects.select(is_alone))
    return means


def _one_by_one(model: SmoothModel, subjects: Subjects) -> Tensor:
    parts = track(subjects.split(_AT_ONCE), "Means")
    return torch.cat([model.curves(part).distribution.mean[:, 0] for part in parts])


def _along_eta(model: SmoothModel, shared: list[Tensor], place: int, eta: Tensor) -> Tensor:
    """The means at ``eta`` [m], which replaces the variable at ``place``. The others are [1]."""

    def means_at(part: Tensor) -> Tensor:
        variables = [*shared[:place], part, *shared[place + 1 :]]
        return model.distribution_at(*(values[:, None] for values in variables)).mean[:, 0]

    def on_own_scale(points: Tensor) -> Tensor:
        means = torch.cat([means_at(part) for part in points.split(_AT_ONCE)])
        return means if model.on_real_line else means.log()

    values = tabulated(on_own_scale, eta, _TOLERANCE)
    return values if model.on_real_line else values.exp()
