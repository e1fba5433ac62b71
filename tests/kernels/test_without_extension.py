"""The package where its C++ extension is switched off, or was never built."""

import json
import os
import subprocess
import sys

import pytest
import torch
from support import ROOT

import torchic

# Between them, these reach every twin through the public interface.
SLICE = [
    "models/test_pairwise.py::test_the_loss_is_stationary_at_the_estimate",
    "models/test_step_models.py::test_sandwich_is_the_sum_of_squared_influences[ph]",
    "models/test_reference.py::test_loglogistic_predictions",
    "ops/test_ops.py::test_pava_follows_shape_and_dtype",
    "test_metrics.py::test_concordance_equals_lifelines",
]

NEVER_BUILT = """
import json, sys, warnings
sys.modules["torchic._C"] = None
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    import torchic
    torchic.ops.pava([2.0, 1.0])
    before_any_fit = [w for w in caught if "torchic" in str(w.message)]
    for _ in range(2):
        model = torchic.models.NPMLE().fit([1, 2, 0], [1, 2, 2], weights=[1, 3, 1])
    batch = model.fit_batch([1, 2], [1, 2], weights=[[1, 4]], backend="native")
print(json.dumps({
    "info": torchic.build_info(),
    "early": len(before_any_fit),
    "warnings": [[str(w.message), w.filename] for w in caught if "torchic" in str(w.message)],
    "masses": model.masses.tolist(),
    "survival": batch.baseline[0].tolist(),
}))
"""


def run(*arguments, **environment):
    environment = {**os.environ, "OMP_NUM_THREADS": "1", **environment}
    done = subprocess.run(
        [sys.executable, *arguments], cwd=ROOT, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_build_info():
    info = torchic.build_info()
    is_switched_off = os.environ.get("TORCHIC_NO_EXTENSION") == "1"
    assert info["native"] is not is_switched_off  # so the suite fails on a build without kernels
    assert ("torchic._C" in sys.modules) is info["native"]
    assert info["vector_instructions"] in (
        ["none"] if is_switched_off else ["avx2", "neon", "none"]
    )
    assert info["torchic"] == torchic.__version__
    assert info["torch"] == torch.__version__
    assert json.loads(json.dumps(info)) == info


def test_a_missing_extension_warns_once_at_the_first_fit():
    found = json.loads(run("-c", NEVER_BUILT, TORCHIC_NO_EXTENSION="0"))
    assert found["info"]["native"] is False
    assert found["early"] == 0
    ((message, filename),) = found["warnings"]
    assert "not built" in message and "compiler" in message
    assert filename == "<string>"
    assert found["masses"] == pytest.approx([0.25, 0.75])
    assert found["survival"] == pytest.approx([0.8, 0.0])


def test_a_slice_of_the_suite():
    tests = [f"tests/{name}" for name in SLICE]
    report = run("-m", "pytest", "-q", "-p", "no:cacheprovider", *tests, TORCHIC_NO_EXTENSION="1")
    assert "TORCHIC_NO_EXTENSION is set" in report
