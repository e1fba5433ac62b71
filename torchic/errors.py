"""What torchic raises and warns of."""

import warnings
from collections.abc import Collection
from sys import _getframe
from types import FrameType

__all__ = ["ConvergenceWarning", "DataError", "NotFittedError", "StatisticalWarning"]


class DataError(ValueError):
    """The data cannot be used; the message says where, and how to mend it."""


class NotFittedError(ValueError, AttributeError):
    """A result was asked of a model before its fit."""


class ConvergenceWarning(RuntimeWarning):
    """The maximum was not reached, or does not exist."""


class StatisticalWarning(UserWarning):
    """The maximum was found, but its estimates or their errors should not be trusted."""


def warn(message: str, category: type[Warning] = ConvergenceWarning) -> None:
    """Warn at the first caller outside this package, and outside torch's wrappers around it."""
    frame = _getframe()
    level = 1
    while frame.f_back is not None and _package_of(frame) in ("torchic", "torch"):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def _package_of(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__")).partition(".")[0]


def check_choice(option: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(
            f"{option} must be one of {listing(choices, len(choices))}; got {value!r}."
        )


def check_count(option: str, value: object, least: int) -> None:
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < least:
        raise ValueError(f"{option} must be an integer of at least {least}; got {value!r}.")


def listing(values: Collection[object], most: int = 5) -> str:
    """The first few values, quoted, with a count of the rest."""
    shown = ", ".join(repr(value) for value, _ in zip(values, range(most), strict=False))
    return shown if len(values) <= most else f"{shown} and {len(values) - most:,} more"
