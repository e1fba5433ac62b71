import shutil
import subprocess
import sys

import pytest
from support import ROOT

import torchic
from torchic.models import Parametric, SemiParametric


def run(code, folder):
    return subprocess.run([sys.executable, "-c", code], cwd=folder, capture_output=True, text=True)


def test_training_needs_torch_alone(tmp_path):
    code = """
import sys, torch, torchic
score, left = torch.zeros(3, requires_grad=True), torch.arange(3.0)
torchic.ProfileLoss()(score, left, left + 1).backward()
torchic.create_model("gamma_ph").fit(left, left + 1)(left, left + 1, offset=score).sum().backward()
print(sorted({"pandas", "lifelines", "matplotlib", "scipy", "formulaic"} & set(sys.modules)))
"""
    assert run(code, tmp_path).stdout == "[]\n"


def test_plugins_by_entry_point(tmp_path):
    shutil.copy(ROOT / "examples" / "gompertz.py", tmp_path)
    (info := tmp_path / "extra-1.0.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: extra\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text(
        "[torchic.plugins]\nbroken = nowhere\ngompertz = gompertz\n"
    )
    result = run("import torchic; print(torchic.create_model('gompertz_po').dist)", tmp_path)
    assert result.stdout == "gompertz\n" and "'broken' failed to load" in result.stderr


def test_the_zoo():
    assert {"npmle", "semiparametric_po", "pairwise_cox", "generalized_gamma_aft"} < set(
        torchic.list_models()
    )
    assert torchic.create_model("semiparametric_po", n_features=2).link == "po"
    torchic.register_model("two_strata")(lambda **options: SemiParametric(n_strata=2, **options))
    assert torchic.create_model("two_strata", link="po").n_strata == 2
    with pytest.raises(ValueError, match="'weibull_ph'"):
        torchic.create_model("weibull")
    with pytest.raises(ValueError, match="sets link='ph'"):
        torchic.create_model("weibull_ph", link="po")
    with pytest.raises(ValueError, match="npmle"):
        torchic.register_model("npmle", Parametric)

    class Incomplete(torchic.distributions.Lifetime):
        arg_constraints = torchic.distributions.Weibull.arg_constraints

    with pytest.raises(TypeError, match="must define log_prob"):
        torchic.register_distribution("incomplete", Incomplete)


def test_every_public_name_exists():
    assert all(getattr(torchic, name) is not None for name in torchic.__all__)
