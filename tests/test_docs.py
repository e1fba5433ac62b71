"""The code in the README, the manual, the docstrings and the examples runs."""

import doctest
import importlib
import pkgutil
import re
import runpy
import sys
from pathlib import Path

import pytest

import torchic

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
MODULES = [module.name for module in pkgutil.walk_packages(torchic.__path__, "torchic.")]


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page):
    text, namespace = page.read_text(), {}
    fences = re.findall(r"^ *```+(.*)", text, re.MULTILINE)
    assert set(fences[::2]) <= {"python", "sh", "text", "toml"}, "code that might not be run"
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(compile(block, str(page), "exec"), namespace)
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_readme_and_the_site_list_every_page():
    readme, site = (ROOT / "README.md").read_text(), (ROOT / "mkdocs.yml").read_text()
    for page in PAGES[1:]:
        assert f"(docs/{page.name})" in readme and f" {page.name}\n" in site


def test_docstrings():
    results = [doctest.testmod(importlib.import_module(name)) for name in MODULES]
    assert sum(r.failed for r in results) == 0 < sum(r.attempted for r in results)


@pytest.mark.parametrize(
    ("name", "printed", "figures"),
    [
        ("diabetes", ["0.4013", "-1962.400", "0.1397", "16.48959", "0.114272"], 3),
        ("stratified_weibull", ["Tests of equal shapes"], 1),
        ("baselines", ["spline, 2 inner knots", "4002.5"], 1),
        ("gompertz", ["log_growth"], 0),
        ("neural", ["network"], 1),
        ("visits", ["vaccine:period[(0, 4]]"], 1),
        ("illness_death", ["Transition death_after_illness", "-0.16", "Lifetime risk"], 1),
        ("incubation", ["95th percentile"], 1),
        ("recurrent", ["first visit only"], 0),
    ],
)
def test_example(name, printed, figures, capsys, monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "argv", [name])
    found = runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    output = capsys.readouterr().out
    assert all(text in output for text in printed)
    assert len(list(tmp_path.glob("*.png"))) == figures
    if name == "visits":
        assert found["tests"].loc["vaccine", "p"] < 0.001 < found["tests"].loc["marker", "p"]
        lower, upper = found["waning"].confidence_intervals_.to_numpy().T
        assert (lower < [0.6, -1.2, 0]).all() and (upper > [0.6, -1.2, 0]).all()
    if name == "incubation":
        upper_tail = found["results"].xs("95th percentile", level=1)
        assert ((upper_tail["lower"] < 11.38) & (upper_tail["upper"] > 11.38)).tolist() == [1, 0, 0]
    if name == "recurrent":
        nothing, first, every, truth = found["results"].values()
        assert truth - 0.01 < every < first - 0.1 < nothing - 0.1
    if name == "neural":
        linear, network, truth = (scores["concordance"] for scores in found["results"].values())
        assert linear + 0.1 < network < truth + 0.01
