"""Builds the C++ extension; everything else is in pyproject.toml.

If it cannot be built, the package is installed without it, unless TORCHIC_REQUIRE_EXTENSION=1.
"""

import copy
import os
import sys
from pathlib import Path

from setuptools import Extension, setup
from torch.utils.cpp_extension import BuildExtension, CppExtension

SOURCES = Path("torchic/csrc")

# No -march=native and no -ffast-math: vectors are chosen at run time, and infinities are data.
GNU_FLAGS = [
    "-std=c++17",
    "-O3",
    "-g0",
    "-fno-wrapv",
    "-fvisibility=hidden",
    "-fno-math-errno",
    "-fno-trapping-math",
    "-ffp-contract=fast",
    "-Wno-psabi",
]
MSVC_FLAGS = [
    "/std:c++17",
    "/O2",
    "/fp:precise",
    "/permissive-",
    "/Zc:__cplusplus",
    "/utf-8",
    "/DNOMINMAX",
]
SANITIZERS = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]

compile_flags = MSVC_FLAGS if sys.platform == "win32" else GNU_FLAGS
link_flags = []
if os.environ.get("TORCHIC_SANITIZE"):
    compile_flags = [*compile_flags, *SANITIZERS, "-O1", "-g1"]
    link_flags = SANITIZERS


def write_units(sources: list[str], destination: Path) -> list[str]:
    """One file for each folder of sources, which includes them all.

    A folder's headers are then compiled once, not once for each of its files.
    """
    folders: dict[str, str] = {}
    for source in map(Path, sources):
        name = source.parent.name
        folders[name] = folders.get(name, "") + f'#include "{name}/{source.name}"\n'

    destination.mkdir(parents=True, exist_ok=True)
    units = []
    for name, text in folders.items():
        unit = destination / f"{name}.cpp"
        # Writing the same text again would make the unit look out of date.
        if not unit.exists() or unit.read_text() != text:
            unit.write_text(text)
        units.append(str(unit))
    return units


class BuildKernels(BuildExtension):
    """torch's build command, compiling each folder of the kernels as one unit."""

    def run(self) -> None:
        required = self.is_required()
        targets = [Path(self.get_ext_fullpath(extension.name)) for extension in self.extensions]
        try:
            super().run()
        except Exception as error:  # a missing compiler is reported with many types
            if required:
                raise
            self.warn(f"torchic is installed without its C++ kernels, and will be slower: {error}")
            self.extensions = []
            # An earlier build's kernels may not match this version of the Python code.
            for target in targets:
                target.unlink(missing_ok=True)

    def is_required(self) -> bool:
        asked_for_by_name = self.inplace and not self.editable_mode  # build_ext --inplace
        return asked_for_by_name or os.environ.get("TORCHIC_REQUIRE_EXTENSION", "") not in ("", "0")

    def build_extension(self, extension: Extension) -> None:
        by_folder = copy.copy(extension)
        by_folder.sources = write_units(extension.sources, Path(self.build_temp))
        by_folder.depends = [*extension.depends, *extension.sources]
        super().build_extension(by_folder)


kernels = CppExtension(
    "torchic._C",
    sorted(path.as_posix() for path in SOURCES.glob("*/*.cpp")),
    depends=sorted(path.as_posix() for path in SOURCES.glob("*/*.h")),
    include_dirs=[str(SOURCES.resolve())],
    define_macros=[("TORCH_TARGET_VERSION", "0x020a000000000000")],
    extra_compile_args=compile_flags,
    extra_link_args=link_flags,
    py_limited_api=True,
)

setup(
    ext_modules=[kernels],
    cmdclass={"build_ext": BuildKernels},
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
