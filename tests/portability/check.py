"""Builds the kernels with other compilers and for other systems, and compares their answers.

    python tests/portability/check.py [the names of some builds]

The answers of driver.cpp under GCC on this x86-64 machine are the reference; the rest of the tests
check those against independent ones. docs/installing.md lists the tools that this needs.
"""

import ast
import importlib.util
import math
import os
import shutil
import subprocess
import sys
import sysconfig
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
SOURCES = ROOT / "torchic" / "csrc"
OUTPUT = ROOT / "build" / "portability"
STRICT = ["-pedantic-errors", "-Wall", "-Wextra", "-Werror"]

# Rounding differs between the builds, and a fit stops within about 1e-12 of its maximum.
TOLERANCE = 1e-10
# A step baseline's derivatives are those before the fit's last step, of at most this length. Where
# that step starts depends on how many columns the conjugate gradients take at once.
DERIVATIVE_TOLERANCE = 1e-6

# Every job on few rows; then, on enough rows to be cut into tasks, one job of each kind.
JOBS = [("501", ""), ("33001", "steps_ph_plain"), ("33001", "weibull_aft"), ("33001", "tools")]

Answers = dict[str, list[float]]


@dataclass(frozen=True)
class Run:
    launcher: str  # the emulator, if any
    mode: str  # whether the driver may use vectors
    instructions: str  # those that it must then report


@dataclass(frozen=True)
class Build:
    compiler: str
    runs: tuple[Run, ...]
    executable: str = "driver"


X86 = (
    Run("", "vector", "avx2"),
    Run("", "scalar", "none"),
    Run("qemu-x86_64 -cpu Nehalem", "vector", "none"),  # a processor without AVX
)
ARM = (Run("qemu-aarch64", "vector", "neon"), Run("qemu-aarch64", "scalar", "none"))
WINDOWS = (Run("wine", "vector", "avx2"), Run("wine", "scalar", "none"))

# MinGW does not align the stack for 32-byte vectors.
MINGW = "x86_64-w64-mingw32-g++ -static -Wa,-muse-unaligned-vector-move"
# MSVC needs no flag for its intrinsics, and by default fuses no operations.
AS_MSVC = "-DTORCHIC_AS_MSVC -mavx2 -mxsave"

BUILDS = {
    "gcc": Build("g++", X86),
    "clang": Build("clang++", X86),
    "arm-gcc": Build("aarch64-linux-gnu-g++ -static", ARM),
    "arm-clang": Build("clang++ --target=aarch64-linux-gnu -static", ARM),
    "mingw": Build(MINGW, WINDOWS, "driver.exe"),
    "mingw-as-msvc": Build(f"{MINGW} {AS_MSVC}", WINDOWS, "driver.exe"),
}


def extension_flags() -> list[str]:
    """GNU_FLAGS of setup.py, which cannot be imported without building."""
    for statement in ast.parse((ROOT / "setup.py").read_text()).body:
        if isinstance(statement, ast.Assign) and ast.unparse(statement.targets[0]) == "GNU_FLAGS":
            return ast.literal_eval(statement.value)
    raise LookupError("setup.py has no GNU_FLAGS")


def write_unit(folder: Path) -> Path:
    """One file that includes a folder's sources, as in setup.py."""
    unit = OUTPUT / f"{folder.name}.cpp"
    unit.write_text("".join(f'#include "{path}"\n' for path in sorted(folder.glob("*.cpp"))))
    return unit


def check_binding() -> None:
    """The binding needs torch, so it is only compiled, and only for this machine."""
    torch_headers = Path(importlib.util.find_spec("torch").origin).parent / "include"
    headers = ["-isystem", torch_headers, "-isystem", sysconfig.get_path("include")]
    unit = write_unit(SOURCES / "binding")
    for compiler in ("g++", "clang++"):
        command = [compiler, *extension_flags(), *STRICT, *headers, "-fsyntax-only", unit]
        subprocess.run(command, check=True)
        print(f"binding: {compiler} accepts it", flush=True)


def compile_driver(name: str) -> Path:
    """Builds the driver, unless it is newer than all that goes into it."""
    build = BUILDS[name]
    executable = OUTPUT / f"{name}-{build.executable}"
    inputs = [*SOURCES.glob("*/*"), *Path(__file__).parent.glob("*.*"), ROOT / "setup.py"]
    newest = max(path.stat().st_mtime for path in inputs)
    if executable.exists() and executable.stat().st_mtime > newest:
        return executable
    folders = [folder for folder in sorted(SOURCES.iterdir()) if folder.name != "binding"]
    sources = [*map(write_unit, folders), Path(__file__).with_name("driver.cpp")]
    command = [*build.compiler.split(), *extension_flags(), *STRICT, f"-I{SOURCES}"]
    subprocess.run([*command, *sources, "-o", executable], check=True)
    return executable


def collect_answers(executable: Path, run: Run) -> Answers:
    # Wine keeps its files here, says nothing, and installs no add-ons.
    wine = {
        "WINEPREFIX": str(OUTPUT / "wine"),
        "WINEDEBUG": "-all",
        "WINEDLLOVERRIDES": "mscoree,mshtml=",
    }
    answers = {}
    for rows, prefix in JOBS:
        command = [*run.launcher.split(), executable, run.mode, rows, prefix]
        printed = subprocess.check_output(command, env=os.environ | wine, text=True)
        instructions, *lines = printed.splitlines()
        if instructions != run.instructions:
            sys.exit(f"{executable.name} used '{instructions}', not '{run.instructions}'.")
        for line in lines:
            name, *numbers = line.split()
            answers[f"{name} on {rows} rows"] = [float(number) for number in numbers]
    return answers


def difference(expected: list[float], found: list[float]) -> float:
    """The largest difference, relative to the largest finite number expected, or to 1."""
    if len(expected) != len(found):
        return math.inf
    scale = max([1.0, *(abs(x) for x in expected if math.isfinite(x))])
    gaps = [abs(x - y) / scale for x, y in zip(expected, found, strict=True) if x != y]
    return math.inf if any(map(math.isnan, gaps)) else max(gaps, default=0.0)


def compare(reference: Answers, answers: Answers) -> tuple[bool, str]:
    """Whether all answers agree, and the largest differences in words."""
    results = {}
    derivatives = {}
    for job, expected in reference.items():
        group = derivatives if ".adjustment" in job or ".information" in job else results
        group[job] = difference(expected, answers.get(job, []))
    worst = max(results, key=results.get)
    worst_derivative = max(derivatives.values())
    agrees = results[worst] <= TOLERANCE and worst_derivative <= DERIVATIVE_TOLERANCE
    return agrees, f"{results[worst]:.0e} in {worst}; {worst_derivative:.0e} in steps' derivatives"


def require_tools(names: list[str]) -> None:
    commands = ["g++", "clang++"]
    for name in names:
        commands += [BUILDS[name].compiler, *(run.launcher for run in BUILDS[name].runs)]
    tools = {command.split()[0] for command in commands if command}
    missing = sorted(tool for tool in tools if not shutil.which(tool))
    if missing:
        sys.exit(f"Not installed: {', '.join(missing)}. See docs/installing.md.")


def main(names: list[str]) -> None:
    if unknown := set(names) - set(BUILDS):
        sys.exit(f"Unknown: {', '.join(sorted(unknown))}. The builds are {', '.join(BUILDS)}.")
    require_tools(names)
    OUTPUT.mkdir(parents=True, exist_ok=True)
    # Wine never mends a folder whose first set-up failed.
    shutil.rmtree(OUTPUT / "wine", ignore_errors=True)
    check_binding()
    reference = collect_answers(compile_driver("gcc"), X86[0])
    if any(values != [0] for job, values in reference.items() if ".status" in job):
        sys.exit("A fit of the reference did not converge.")

    failures = 0
    for name in names:
        executable = compile_driver(name)
        for run in BUILDS[name].runs:
            agrees, differences = compare(reference, collect_answers(executable, run))
            failures += not agrees
            verdict = "ok" if agrees else "FAILED"
            label = f"{name:13} {run.launcher:24} vectors: {run.instructions:4}"
            print(f"{verdict:6} {label} {differences}", flush=True)
    sys.exit(1 if failures else 0)


if __name__ == "__main__":
    main(sys.argv[1:] or list(BUILDS))
