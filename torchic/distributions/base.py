"""What every distribution of times gets from a log-density and a log-survival function."""

import copy
import math
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints

from torchic.devices import cast, device_for
from torchic.distributions.numerics import (
    area_under_survival,
    integrate_mean,
    invert_level,
    mean_of_quantiles,
)
from torchic.distributions.tabulation import tabulated
from torchic.errors import DataError
from torchic.inputs import check_bounds
from torchic.kernels.links import HAZARDS, Link, log1mexp
from torchic.rows import Names
from torchic.tensors import as_tensor, has_values, working_type

# Stands in for a log time at which a formula overflows, where even an unused gradient would be NaN.
_EARLY = -30.0
_PANEL_LEVELS = [*range(-36, -3, 4), *(k / 2 for k in range(-6, 14))]  # log cumulative hazards
_MANY_ROOTS = 5000  # fewer are found as quickly one by one


class Lifetime:
    """A distribution on (0, inf), or for a family ``on_real_line``, on all of it.

    A new family declares its parameters in ``arg_constraints``, each ``constraints.positive`` or
    ``constraints.real``, and defines ``log_prob`` and ``log_survival`` in torch. Fits call those
    two at positive, finite times only.

    >>> class Rayleigh(Lifetime):
    ...     arg_constraints = {"scale": constraints.positive}
    ...     def log_survival(self, t):
    ...         return -0.5 * (t / self.scale) ** 2
    ...     def log_prob(self, t):
    ...         return (t / self.scale**2).log() + self.log_survival(t)
    >>> round(Rayleigh(scale=1.0).icdf(0.5).item(), 4)
    1.1774
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}
    on_real_line = False
    is_smooth = True  # whether its density has no jumps
    joints: tuple[float, ...] = ()  # the times at which one formula hands over to the next
    given_tensors: tuple[Tensor, ...] = ()  # the parameters given as tensors: they set the dtype

    def __init__(self, *values: Any, validate_args: bool = True, **named: Any) -> None:
        names = list(self.arg_constraints)
        bound = dict(zip(names, values, strict=False)) | named
        if len(values) + len(named) != len(names) or set(bound) != set(names):
            raise TypeError(f"{type(self).__name__} takes the parameters {', '.join(names)}.")
        self.given_tensors = tuple(value for value in bound.values() if isinstance(value, Tensor))
        dtype, device = working_type(*self.given_tensors)
        for name, value in bound.items():
            own_type = dtype if isinstance(value, Tensor) else torch.float64
            own_device = device_for(own_type, device)
            setattr(self, name, cast(as_tensor(value, name), own_type, own_device))
        if validate_args:
            self._validate()

    def _validate(self) -> None:
        _refuse_outer_product(*(getattr(self, name).shape for name in self.arg_constraints))
        for name, constraint in self.arg_constraints.items():
            value = getattr(self, name)
            if has_values(value) and (bad := ~(constraint.check(value) & value.isfinite())).any():
                rule = "positive and finite" if constraint is constraints.positive else "finite"
                got = value[bad].flatten()[0].item()
                raise ValueError(f"{type(self).__name__}'s {name} must be {rule}; got {got}.")

    @classmethod
    def from_unconstrained(cls, values: Tensor) -> Self:
        """From [..., k] real numbers, such as a network's output; positive parameters as logs."""
        values = cast(values, *working_type(values))  # exp overflows early in half precision
        pairs = zip(cls.arg_constraints.values(), values.unbind(-1), strict=True)
        parts = (value.exp() if rule is constraints.positive else value for rule, value in pairs)
        return cls(*parts, validate_args=False)

    @classmethod
    def unconstrained_names(cls) -> list[str]:
        items = cls.arg_constraints.items()
        return [f"log_{name}" if rule is constraints.positive else name for name, rule in items]

    @property
    def batch_shape(self) -> torch.Size:
        return torch.broadcast_shapes(*(getattr(self, name).shape for name in self.arg_constraints))

    def __repr__(self) -> str:
        parts = ", ".join(f"{name}={getattr(self, name)}" for name in self.arg_constraints)
        return f"{type(self).__name__}({parts})"

    def log_prob(self, t: Any) -> Tensor:
        """The log-density."""
        own, (t,) = self._with(t)
        outside = (t <= self.earliest) | (t == math.inf)
        return own.log_density_at(self.log_of(t.where(~outside, 1.0))).where(~outside, -math.inf)

    def log_survival(self, t: Any) -> Tensor:
        """log P(T > t)."""
        return self.log_tails(t)[1]

    def log_cdf(self, t: Any) -> Tensor:
        """log P(T <= t)."""
        return self.log_tails(t)[0]

    def log_tails(self, t: Any) -> tuple[Tensor, Tensor]:
        """``log_cdf`` and ``log_survival`` at once."""
        own, (t,) = self._with(t)
        early = t <= self.earliest
        late = t == math.inf
        log_cdf, log_survival = own.log_tails_at(self.log_of(t.where(~(early | late), 1.0)))
        log_cdf = log_cdf.where(~early, -math.inf).where(~late, 0.0)
        log_survival = log_survival.where(~early, 0.0).where(~late, -math.inf)
        return log_cdf, log_survival

    def log_hazard(self, t: Any) -> Tensor:
        """The log of density over survival; at 0 and infinity, its value at the extreme floats."""
        own, (t,) = self._with(t)
        extremes = torch.finfo(t.dtype)
        if self.on_real_line:
            return own.log_hazard_at(t.clamp(-(extremes.max**0.25), extremes.max**0.25))
        log_hazard = own.log_hazard_at(t.clamp(extremes.tiny, extremes.max).log())
        return log_hazard.where(~(t < 0), -math.inf)

    def interval_log_prob(self, left: Any, right: Any) -> Tensor:
        """log P(left < T <= right), and the log-density where the ends are equal.

        A missing end is censored. Exact in both tails and for narrow intervals, with finite
        gradients.
        """
        own, (left, right) = self._with(left, right)
        left, right = torch.broadcast_tensors(left, right)
        lower, upper = check_bounds(left.flatten(), right.flatten(), Names())
        lower = lower.clamp(min=self.earliest)
        return own.log_probability_between(lower.view_as(left), upper.view_as(left))

    def icdf(self, q: Any) -> Tensor:
        """The time by which the event has probability ``q``."""
        own, (q,) = self._with(q)
        if has_values(q) and not ((q >= 0) & (q <= 1)).all():
            raise ValueError("Probabilities must lie between 0 and 1.")
        inner = q.where((q > 0) & (q < 1), 0.5)
        time = self.time_of(own.log_time_of(inner.log(), torch.log1p(-inner)))
        return time.where(q > 0, self.earliest).where(q < 1, math.inf)

    def sample(
        self, sample_shape: Sequence[int] | int = (), *, generator: torch.Generator | None = None
    ) -> Tensor:
        """Draws of shape ``sample_shape + batch_shape``, by torch's or the given generator."""
        dtype, device = working_type(*self.given_tensors)
        shape = (*np.atleast_1d(sample_shape).astype(int).tolist(), *self.batch_shape)
        uniform = torch.rand(shape, dtype=dtype, device=device, generator=generator)
        with torch.no_grad():
            return self.icdf(uniform.clamp(min=torch.finfo(dtype).tiny))

    @property
    def mean(self) -> Tensor:
        """By quadrature unless it has a closed form; infinite where the tail is too heavy."""
        dtype, device = working_type(*self.given_tensors)
        wide_device = device_for(torch.float64, device)
        own = self.to(torch.float64, wide_device)
        if (exact := own.exact_mean()) is not None:
            return cast(exact, dtype, device)
        if self.on_real_line:
            mean = mean_of_quantiles(own.log_time_of, len(self.batch_shape), wide_device)
            return cast(mean, dtype, device)
        if self.joints:
            return cast(_mean_between_joints(own, wide_device), dtype, device)
        q = torch.tensor([0.25, 0.5, 0.75], dtype=torch.float64, device=wide_device)
        q = q.view(3, *[1] * len(self.batch_shape))
        with torch.no_grad():
            quartiles = own.log_time_of(q.log(), torch.log1p(-q))
        return cast(integrate_mean(own.log_density_at, quartiles), dtype, device)

    # The rest is for models and solvers. It checks nothing, and works on finite log times in one
    # dtype. Families override what they know better. On the real line, ``log_t`` is t itself.

    @property
    def earliest(self) -> float:
        """The time before which no event lies."""
        return -math.inf if self.on_real_line else 0.0

    def log_of(self, t: Tensor) -> Tensor:
        """The ``log_t`` of the methods below."""
        return t if self.on_real_line else t.log()

    def time_of(self, log_t: Tensor) -> Tensor:
        """The inverse of ``log_of``."""
        return log_t if self.on_real_line else log_t.exp()

    def log_jacobian(self, log_t: Tensor) -> Tensor | float:
        """log(dt / d log_t)."""
        return 0.0 if self.on_real_line else log_t

    def exact_mean(self) -> Tensor | None:
        """The mean, where it has a closed form."""
        return None

    def mean_under(self, link: Link, shift: Tensor) -> Tensor | None:
        """The mean after ``shift`` is added to the link's level, where it has a closed form."""
        return None

    def log_density_at(self, log_t: Tensor) -> Tensor:
        """log f(t): the density is that of T, not of log T."""
        return self.log_prob(self._expanded(log_t).exp())

    def log_tails_at(self, log_t: Tensor) -> tuple[Tensor, Tensor]:
        """log F(t) and log S(t)."""
        log_t = self._expanded(log_t)
        with torch.no_grad():
            over = self.log_survival(log_t.exp()) == -math.inf
        log_survival = self.log_survival(log_t.where(~over, _EARLY).exp()).where(~over, -math.inf)
        return log1mexp(log_survival), log_survival

    def _expanded(self, log_t: Tensor) -> Tensor:
        """For a family's own methods, which may call a built-in family's: its guard on users'
        shapes would refuse our [k, 1] beside parameters [k]."""
        return log_t.expand(torch.broadcast_shapes(log_t.shape, self.batch_shape))

    def level_at(self, link: Link, log_t: Tensor) -> Tensor:
        """F(t) on the link's scale: the log cumulative hazard, or the log odds."""
        return link.level(*self.log_tails_at(log_t))

    def log_hazard_at(self, log_t: Tensor) -> Tensor:
        return self.log_density_at(log_t) - self.log_tails_at(log_t)[1]

    def log_time_of(self, log_cdf: Tensor, log_survival: Tensor) -> Tensor:
        """The inverse of ``log_tails_at``."""

        def level_and_slope(log_t: Tensor) -> tuple[Tensor, Tensor]:
            level = self.level_at(HAZARDS, log_t)
            return level, (self.log_hazard_at(log_t) + log_t - level).exp()

        def root(level: Tensor) -> Tensor:
            return invert_level(level_and_slope, level, self._centre())

        target = HAZARDS.level(log_cdf, log_survival)
        if not self._is_worth_a_table(target):
            return root(target)
        shape = torch.broadcast_shapes(target.shape, self.batch_shape)
        return tabulated(lambda level: root(level).flatten(), target.flatten(), 1e-14).view(shape)

    def _is_worth_a_table(self, levels: Tensor) -> bool:
        """Whether one smooth curve is to be inverted at many levels, and without gradients."""
        if torch.is_grad_enabled() or not has_values(levels, *self.given_tensors):
            return False
        is_one_curve = self.batch_shape.numel() == 1 and self.is_smooth
        return is_one_curve and levels.dtype == torch.float64 and levels.numel() >= _MANY_ROOTS

    def _centre(self) -> Tensor | float:
        """A log time in the bulk of the distribution, if one is known."""
        return 0.0

    def log_probability_between(self, left: Tensor, right: Tensor) -> Tensor:
        """log(F(right) - F(left)), or log f(left) where the two are equal.

        They have one shape, and earliest <= left <= right.
        """
        has_left = left > self.earliest
        has_right = (right < math.inf) & (right > self.earliest)
        # A censored end stands at the row's other end, where nothing overflows that matters.
        low = left.where(has_left, right.where(has_right, 1.0))
        high = right.where(has_right, low)
        spare_axes = [1] * (len(self.batch_shape) - left.ndim)
        ends = torch.stack([low, high]).view(2, *spare_axes, *left.shape)
        log_cdf, log_survival = self.log_tails_at(self.log_of(ends))
        cdf_low, cdf_high = log_cdf.unbind()
        survival_low, survival_high = log_survival.unbind()

        # Subtract in whichever tail holds the interval.
        is_early = has_right & (cdf_high < -math.log(2))
        before = cdf_low.where(has_left, -math.inf)
        beyond = survival_high.where(has_right, -math.inf)
        larger = torch.where(is_early, cdf_high, survival_low.where(has_left, 0.0))
        smaller = torch.where(is_early, before, beyond)
        log_ratio = smaller - larger.where(larger > -math.inf, 0.0)

        # Where too little would be left of the difference, integrate the density instead.
        tolerance = 1e-3 if left.dtype == torch.float64 else 5e-2
        if not self.is_smooth:  # the interval could hold a jump
            tolerance = tolerance**3
        is_narrow = has_right & (log_ratio > -tolerance)
        if not self.on_real_line:
            is_narrow = is_narrow & (high - low <= tolerance * low)
        is_narrow = has_left & (is_narrow | (left == right))
        difference = larger + log1mexp(log_ratio.where(~is_narrow, -1.0))
        integral = self._log_integral(low, high, is_narrow, survival_low > -math.inf)
        return torch.where(is_narrow, integral, difference).where(right > self.earliest, -math.inf)

    def _log_integral(self, low: Tensor, high: Tensor, wanted: Tensor, is_alive: Tensor) -> Tensor:
        """Of the density, where it is ``wanted``, by two-point Gauss-Legendre quadrature. That is
        exact on a narrow interval; one without width has the density itself."""
        width = (high - low).where(wanted, 0.0)
        nodes = torch.stack([low + width * (0.5 + side * 12**-0.5) for side in (-1, 1)])
        log_nodes = self.log_of(nodes).where(wanted | is_alive, _EARLY)
        first, second = self.log_density_at(log_nodes).unbind()
        has_density = wanted & (first > -math.inf)
        change = second.where(has_density, 0.0) - first.where(has_density, 0.0)
        log_mean = first.where(wanted, 0.0) + torch.log1p(change.expm1() / 2)
        return log_mean + width.where(width > 0, 1.0).log()

    def _with(self, *values: Any) -> tuple[Self, list[Tensor]]:
        """This distribution and the values, in their common dtype and on their device."""
        dtype, device = working_type(*self.given_tensors, *values)
        tensors = [cast(as_tensor(value, "times"), dtype, device) for value in values]
        _refuse_outer_product(self.batch_shape, *(tensor.shape for tensor in tensors))
        return self.to(dtype, device), tensors

    def to(self, dtype: torch.dtype, device: torch.device) -> Self:
        """The same distribution, with its parameters in this dtype and on this device."""
        parameters = {name: getattr(self, name) for name in self.arg_constraints}
        if all(value.dtype == dtype and value.device == device for value in parameters.values()):
            return self
        other = copy.copy(self)
        for name, value in parameters.items():
            setattr(other, name, cast(value, dtype, device))
        return other


def _mean_between_joints(own: Lifetime, device: torch.device) -> Tensor:
    """No panel of the quadrature holds a joint, or much of the curve's fall."""
    spare_axes = [1] * len(own.batch_shape)
    levels = torch.tensor(_PANEL_LEVELS, dtype=torch.float64, device=device)
    joints = torch.tensor(own.joints, dtype=torch.float64, device=device)
    with torch.no_grad():
        quantiles = own.log_time_of(*HAZARDS.tails(levels.view(-1, *spare_axes)))
    log_joints = joints.log().view(-1, *spare_axes).expand(-1, *own.batch_shape)
    cuts = torch.cat([quantiles, log_joints])
    return area_under_survival(lambda log_t: own.log_tails_at(log_t)[1], own.log_hazard_at, cuts)


def _refuse_outer_product(*shapes: torch.Size) -> None:
    if torch.compiler.is_exporting():  # comparing two sizes would fix a dynamic one
        return
    for column in shapes:
        is_column = len(column) == 2 and column[1] == 1 and column[0] > 1
        if is_column and any(tuple(shape) == (column[0],) for shape in shapes):
            n = column[0]
            raise DataError(
                f"Shapes [{n}, 1] and [{n}] would broadcast to [{n}, {n}]. Squeeze the first; "
                f"or, if every pairing is meant, give the second the shape [1, {n}]."
            )
