"""How a model's numbers travel: to another device, or through a ``state_dict``."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchic.devices import destination, has_float64
from torchic.errors import warn


def _describe(options: dict[str, str]) -> str:
    return ", ".join(f"{name}={value!r}" for name, value in options.items())


class PortableModule(nn.Module):
    """Moves to a device without float64, and warns of a ``state_dict`` of another kind of model."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Behind ``to`` and the like. Float64 becomes float32 on a device that lacks it."""

        def convert(tensor: Tensor) -> Tensor:
            if tensor.dtype == torch.float64 and not has_float64(destination(fn, tensor)):
                tensor = tensor.float()
            return fn(tensor)

        return super()._apply(convert, recurse)

    def _meaning(self) -> dict[str, str]:
        """The options that give the numbers in a ``state_dict`` their meaning."""
        return {}

    def _save_to_state_dict(self, state: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(state, prefix, keep_vars)
        # A plain dict has no metadata. torch hands it to _load_from_state_dict.
        if (metadata := getattr(state, "_metadata", None)) is not None:
            metadata[prefix[:-1]]["torchic"] = self._meaning()

    def _load_from_state_dict(
        self, state: Any, prefix: str, metadata: dict[str, Any], *rest: Any
    ) -> None:
        saved = metadata.get("torchic")
        if saved and saved != self._meaning():
            warn(
                f"This state_dict is of a model with {_describe(saved)}, and this one has "
                f"{_describe(self._meaning())}. Its numbers mean something else here: use them as "
                "a warm start only, or build the model with the same arguments.",
                UserWarning,
            )
        super()._load_from_state_dict(state, prefix, metadata, *rest)
