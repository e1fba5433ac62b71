"""What a bug report needs to say about an installation."""

import platform
from importlib import metadata

import torch

from torchic._version import __version__
from torchic.kernels.native import HAS_EXTENSION, vector_instructions

LIBRARIES = ("numpy", "scipy", "pandas", "formulaic", "lifelines", "matplotlib")


def build_info() -> dict[str, bool | str | None]:
    """How torchic runs here, as plain data.

    ``native`` says whether the C++ kernels are in use, and ``vector_instructions`` which they use:
    "avx2", "neon" or "none". The rest are the ``platform``, and the versions of ``torchic``,
    ``python``, ``torch`` and the other libraries; None for one that is not installed.

    >>> build_info()["native"] in (True, False)
    True
    """
    return {
        "native": HAS_EXTENSION,
        "vector_instructions": vector_instructions(),
        "platform": platform.platform(),
        "torchic": __version__,
        "python": platform.python_version(),
        "torch": str(torch.__version__),
        **{library: _installed_version(library) for library in LIBRARIES},
    }


def _installed_version(library: str) -> str | None:
    """Without importing it."""
    try:
        return metadata.version(library)
    except metadata.PackageNotFoundError:
        return None
