"""The C++ twin of ``RowsLikelihood``, for the forms that are fitted most."""

from functools import cached_property

import torch
from torch import Tensor

from torchic.distributions import LogLogistic, Weibull
from torchic.kernels.flexible import NativeForm, expand_flexible
from torchic.kernels.native import matmul
from torchic.solvers.flexible.censoring import Censoring, Intervals
from torchic.solvers.flexible.families import Rigid, Splines
from torchic.solvers.flexible.likelihood import RowsLikelihood
from torchic.solvers.smooth.parameters import Parameters
from torchic.solvers.smooth.sums import Derivatives, gather


class FusedLikelihood(RowsLikelihood):
    """The kernel takes a spline, or a Weibull or log-logistic baseline under a link that preserves
    it, with any ancillary predictor, cure, entry and truncation. It takes no strata, episodes or
    fixed values."""

    @property
    def has_kernel(self) -> bool:
        return self._native_form is not None

    @cached_property
    def _native_form(self) -> NativeForm | None:
        form = self.form
        if form.n_strata > 1 or form.fixed or not self.is_by_row:
            return None
        native = NativeForm(form.link, "ph", form.n_ancillary, form.n_cure)
        if isinstance(form.family, Splines):
            spline = form.family.spline(self.subjects.x)
            own_link = "po" if form.link == "po" else "ph"
            return native._replace(own_link=own_link, knots=spline.knots, cubics=spline.cubics)
        if form.family == Rigid(Weibull) and form.link != "po":
            return native
        if form.family == Rigid(LogLogistic) and form.link != "ph":
            return native._replace(own_link="po")
        return None

    def add_by_kernel(self, parameters: Parameters, weights: Tensor, sums: Derivatives) -> Tensor:
        form = self._native_form
        assert form is not None
        centre = parameters.centre
        if centre is None:
            centre = weights.new_zeros(len(weights), self.form.layout.n_features)
        total = weights.new_zeros(len(weights))
        for group, (log_times, constant) in zip(self.groups, self._times, strict=True):
            intervals, subjects, sign = group
            own_weights = gather(weights, intervals.index)
            value, gradient, hessian = expand_flexible(
                form,
                intervals.kind.value,
                log_times,
                subjects,
                centre,
                own_weights,
                parameters.vector,
            )
            if constant is not None:
                value = value + matmul(own_weights, constant)
            total.add_(value, alpha=sign)
            sums.add_known(gradient, hessian, sign)
        return total

    @cached_property
    def _times(self) -> list[tuple[Tensor, Tensor | None]]:
        return [_kernel_times(group.intervals) for group in self.groups]


def _kernel_times(intervals: Intervals) -> tuple[Tensor, Tensor | None]:
    """The logs [2, m] of the first finite ends and of the upper ones, and any part [m] of the
    log-likelihoods that no parameter changes."""
    if intervals.kind is Censoring.EXACT:
        log_time = intervals.middle.log()
        return torch.cat([log_time, log_time]), (intervals.log_width - log_time).squeeze(0)
    first = intervals.right if intervals.kind is Censoring.LEFT else intervals.left
    return torch.cat([first, intervals.right]).log(), None
