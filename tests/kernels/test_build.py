"""What setup.py does when the kernels cannot be compiled, and what a built extension reports."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch

ROOT = Path(__file__).parents[2]


def build_without_a_compiler(folder, **variables):
    for name in ("setup.py", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, folder)
    leave_out = shutil.ignore_patterns("*.so", "*.pyd", "__pycache__")
    shutil.copytree(ROOT / "torchic", folder / "torchic", ignore=leave_out)
    missing = str(folder / "no-compiler")
    environment = os.environ | {"CC": missing, "CXX": missing} | variables
    command = [sys.executable, "setup.py", "build", "--build-lib", "lib"]
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)


@pytest.mark.skipif(sys.platform == "win32", reason="CXX does not choose the compiler there")
@pytest.mark.parametrize("required", [False, True])
def test_a_missing_compiler_is_an_error_only_on_request(required, tmp_path):
    stale = tmp_path / "lib" / "torchic" / "_C.abi3.so"
    stale.parent.mkdir(parents=True)
    stale.touch()
    os.utime(stale, (0, 0))
    result = build_without_a_compiler(tmp_path, TORCHIC_REQUIRE_EXTENSION=str(int(required)))
    assert (result.returncode != 0) == required
    assert ("installed without its C++ kernels" in result.stderr) != required
    if not required:
        assert (stale.parent / "__init__.py").exists()
        assert not stale.exists()


def test_the_vector_instructions_are_those_that_torch_finds():
    pytest.importorskip("torchic._C")
    kernels = torch.ops.torchic
    capability = torch.backends.cpu.get_cpu_capability()
    if capability in ("AVX2", "AVX512"):
        assert kernels.vector_instructions() == "avx2"
    try:
        kernels.allow_vectors(False)
        assert kernels.vector_instructions() == "none"
    finally:
        kernels.allow_vectors(True)
