"""Rows whose clock starts at an unknown moment in a window, from a calendar to their own time."""

from dataclasses import replace

import torch
from torch import Tensor

from torchic.errors import DataError
from torchic.rows import Rows
from torchic.tensors import has_values

__all__: list[str] = []


def since_origins(rows: Rows, opens: Tensor, closes: Tensor) -> Rows:
    """The bounds become the shortest and the longest time that can have passed.

    ``origins`` keeps the window's width, and the lower bound as counted from its start.
    """
    if rows.entry is not None:
        raise DataError(
            "An uncertain origin (origin_cols) cannot be combined with an entry or with episodes; "
            "leave those out."
        )
    if has_values(opens, closes, rows.right, rows.weights):
        _check_windows(rows, opens, closes)
    shifted = replace(
        rows,
        left=(rows.left - opens).clamp(min=0),
        right=rows.right - opens,
        truncation=None if rows.truncation is None else rows.truncation - opens,
    ).before_truncation()
    width = closes - opens
    shortest = (shifted.left - width).clamp(min=0)
    return replace(shifted, left=shortest, origins=torch.stack([width, shifted.left], 1))


def _check_windows(rows: Rows, opens: Tensor, closes: Tensor) -> None:
    names = rows.names
    first, second = names.origins
    mend = "An origin's window needs both its ends; give the widest that is plausible."
    names.refuse(~opens.isfinite(), f"{first!r} is missing or infinite", mend)
    names.refuse(~closes.isfinite(), f"{second!r} is missing or infinite", mend)
    names.refuse(opens > closes, f"{first!r} is after {second!r}", "Check the columns' order.")
    problem = f"The event is wholly before its origin ({names.right!r} is not after {first!r})"
    mend = "The bounds are on the same calendar as the origin's window."
    names.refuse((rows.frequencies > 0) & (rows.right <= opens), problem, mend)


def refuse_uncertain_origins(rows: Rows, user: str) -> None:
    """For what takes a row's bounds to be all that is known of its time."""
    if rows.origins is not None and rows.origins[:, 0].any():
        raise DataError(
            f"{user} cannot honour an uncertain origin (origin_cols). Compare fits by AIC_ or "
            "score instead."
        )
