"""Royston and Parmar's spline distribution."""

import copy
import math
from typing import Any, Self

import torch
from torch import Tensor

from torchic import limits
from torchic.devices import cast
from torchic.distributions.base import Lifetime
from torchic.distributions.knots import check_last_axis, checked_knots
from torchic.distributions.natural_spline import NaturalSpline
from torchic.distributions.numerics import invert_level
from torchic.errors import check_choice
from torchic.kernels.links import HAZARDS, ODDS, Link
from torchic.tensors import as_tensor, has_values, working_type

SCALES = {"hazard": HAZARDS, "odds": ODDS}


class Spline(Lifetime):
    """``Spline(knots, levels, scale="hazard")``: a natural cubic spline in log time.

    It is log(-log S) on the ``scale`` "hazard", and log((1 - S) / S) on the scale "odds". It has
    the ``levels`` [..., K] at the K ``knots``, which are times and the same for the whole batch.
    It is straight beyond the outer knots, and must not decrease anywhere.

    >>> Spline([1.0, 2.0, 4.0], [-1.0, 0.0, 0.5]).log_survival(2.0).round(decimals=9).item()
    -1.0
    """

    def __init__(
        self, knots: Any, levels: Any, scale: str = "hazard", *, validate_args: bool = True
    ) -> None:
        check_choice("scale", scale, SCALES)
        self.given_tensors = (levels,) if isinstance(levels, Tensor) else ()
        self.knots = checked_knots(knots, 2, most=limits.SPLINE_KNOTS)
        self.joints = tuple(self.knots)
        self.levels = cast(as_tensor(levels, "levels"), *working_type(levels))
        self.scale = scale
        check_last_axis("levels", self.levels, len(self.knots), self.knots)
        self.spline = NaturalSpline([math.log(knot) for knot in self.knots], self.levels)
        if validate_args and has_values(self.levels):
            self._validate()

    def _validate(self) -> None:
        if not self.levels.isfinite().all():
            raise ValueError("Spline's levels must be finite.")
        least = self.spline.least_slope(self.levels.detach())
        if (least < -(torch.finfo(least.dtype).eps ** 0.5)).any():
            raise ValueError(
                "Spline's levels must give a curve that never decreases; its slope falls to "
                f"{least.min().item():.3g}. Spline.from_unconstrained makes any numbers valid."
            )

    @classmethod
    def from_unconstrained(cls, values: Tensor, knots: Any = None, scale: str = "hazard") -> Self:
        """From any real numbers [..., K]; every increasing spline comes from just one such vector.

        The numbers are taken as levels, and a line in log time is added that takes their least
        slope m to (m + sqrt(m^2 + 4)) / 2. So zeros give the slope 1.
        """
        raw = cls(knots, values, scale, validate_args=False)
        least = raw.spline.least_slope(raw.levels)
        return raw.tilted(torch.exp(-torch.asinh(least / 2)))

    def tilted(self, slope: Tensor) -> Self:
        """With ``slope`` [...] added to the slope in log time, about the middle of the knots."""
        knots = self.spline.knots
        other = copy.copy(self)
        other.levels = self.levels + slope.unsqueeze(-1) * (knots - knots.mean())
        return other

    @property
    def batch_shape(self) -> torch.Size:
        return self.levels.shape[:-1]

    def __repr__(self) -> str:
        return f"Spline(knots={list(self.knots)}, levels={self.levels}, scale={self.scale!r})"

    @property
    def _link(self) -> Link:
        return SCALES[self.scale]

    def _own_level(self, log_t: Tensor) -> Tensor:
        return self.spline.value(self.levels, log_t)

    def _slope(self, log_t: Tensor) -> Tensor:
        """Where the curve is flat, rounding must not take it below 0."""
        return self.spline.value(self.levels, log_t, 1).clamp(min=torch.finfo(log_t.dtype).eps ** 2)

    def log_tails_at(self, log_t: Tensor) -> tuple[Tensor, Tensor]:
        return self._link.tails(self._own_level(log_t))

    def level_at(self, link: Link, log_t: Tensor) -> Tensor:
        if link.code == self._link.code:
            return self._own_level(log_t)
        return super().level_at(link, log_t)

    def log_hazard_at(self, log_t: Tensor) -> Tensor:
        return self._link.log_hazard(self._own_level(log_t)) + self._slope(log_t).log() - log_t

    def log_density_at(self, log_t: Tensor) -> Tensor:
        return self.log_hazard_at(log_t) + self._link.log_survival(self._own_level(log_t))

    def log_time_of(self, log_cdf: Tensor, log_survival: Tensor) -> Tensor:
        def level_and_slope(log_t: Tensor) -> tuple[Tensor, Tensor]:
            return self._own_level(log_t), self._slope(log_t)

        level = self._link.level(log_cdf, log_survival)
        return invert_level(level_and_slope, level, self.spline.knots.mean())

    def to(self, dtype: torch.dtype, device: torch.device) -> Self:
        if self.levels.dtype == dtype and self.levels.device == device:
            return self
        levels = cast(self.levels, dtype, device)
        return type(self)(self.knots, levels, self.scale, validate_args=False)
