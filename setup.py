"""Builds the C++ extension; everything else is in pyproject.toml."""

import os
from pathlib import Path

from setuptools import setup
from torch.utils.cpp_extension import BuildExtension, CppExtension

SOURCES = Path("torchic/csrc")
# No -march=native and no -ffast-math: vectors are chosen at run time, and infinities are data.
FLAGS = [
    "-O3",
    "-g0",
    "-fvisibility=hidden",
    "-fno-math-errno",
    "-fno-trapping-math",
    "-ffp-contract=fast",
    "-Wno-psabi",
    "-DTORCH_TARGET_VERSION=0x020a000000000000",
]
SANITIZERS = []
if os.environ.get("TORCHIC_SANITIZE"):
    SANITIZERS = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    FLAGS += ["-O1", "-g1", "-fno-wrapv"]

setup(
    ext_modules=[
        CppExtension(
            "torchic._C",
            sorted(map(str, SOURCES.rglob("*.cpp"))),
            depends=sorted(map(str, SOURCES.rglob("*.h"))),
            extra_compile_args=FLAGS + SANITIZERS,
            extra_link_args=SANITIZERS,
            py_limited_api=True,
        )
    ],
    cmdclass={"build_ext": BuildExtension},
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
