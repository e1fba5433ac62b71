"""Lays out the API reference from each package's ``__all__``; mkdocstrings fills it in."""

import importlib
import inspect
import json
from collections.abc import Iterator
from typing import Any, NoReturn

from docstrings import as_markdown
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

import torchic
from torchic.distributions import Lifetime
from torchic.fitters.base import Fitter
from torchic.models import SurvivalModel

# Models and distributions also have members that serve the solvers. These are the users'.
MODEL_MEMBERS = """
    forward fit fit_batch log_survival quantile masses init_baseline distribution
    cumulative_incidence state_probability
"""
DISTRIBUTION_MEMBERS = """
    from_unconstrained log_prob log_survival log_cdf log_tails log_hazard interval_log_prob icdf
    sample mean rates share
"""
SUBCLASSING_MEMBERS = "distribution_at start options likelihood"
HIDDEN_MEMBERS = """
    model_class options restore extra_repr map put concatenate part vector name_at places size
    duration_col event_col lower_bound_col upper_bound_col
    hazard_at_times cumulative_hazard_at_times plot_hazard plot_cumulative_hazard plot_density
"""


def on_config(config: MkDocsConfig) -> None:
    section = next(entry["Reference"] for entry in config.nav if "Reference" in entry)
    section.extend({title: f"reference/{title}.md"} for title in pages())


def on_files(files: Files, config: MkDocsConfig) -> None:
    for title, paths in pages().items():
        if title.startswith("torchic"):
            introduction = inspect.getdoc(importlib.import_module(title))
            blocks = [f"# {title}", introduction, *(directive(path, level=2) for path in paths)]
        else:
            blocks = [directive(paths[0], level=1)]
        files.append(File.generated(config, f"reference/{title}.md", content="\n\n".join(blocks)))


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """End the overview with a link to every name."""
    if page.file.src_uri != "api.md":
        return markdown
    lines = [markdown, "## Every name", "", "| Name | Summary |", "|---|---|"]
    for paths in pages().values():
        for path in paths:
            summary = as_markdown(inspect.getdoc(named(path))).split("\n\n")[0].replace("\n", " ")
            lines.append(f"| [`{path.removeprefix('torchic.')}`][{path}] | {summary} |")
    return "\n".join(lines)


def pages() -> dict[str, list[str]]:
    """The dotted paths on each page. A fitter has a page to itself, and so has each package."""
    found = {name: getattr(torchic, name) for name in torchic.__all__}
    fitters = [name for name, value in found.items() if is_a(value, Fitter)]
    packages = [name for name, value in found.items() if inspect.ismodule(value)]
    result = {name: [f"torchic.{name}"] for name in fitters}
    result["torchic"] = [f"torchic.{name}" for name in found if name not in fitters + packages]
    for package in packages:
        names = found[package].__all__
        result[f"torchic.{package}"] = [f"torchic.{package}.{name}" for name in names]
    return result


def named(path: str) -> Any:
    module, _, name = path.rpartition(".")
    return getattr(importlib.import_module(module), name)


def is_a(value: object, base: type) -> bool:
    return inspect.isclass(value) and issubclass(value, base)


def directive(path: str, level: int) -> str:
    options: dict[str, Any] = {"heading_level": level}
    if inspect.isclass(named(path)):
        options["members"] = members(named(path))
    return f"::: {path}\n    options: {json.dumps(options)}"


def members(kind: type) -> list[str]:
    ours = set(defined_by_us(kind))
    if issubclass(kind, Lifetime):
        return [name for name in DISTRIBUTION_MEMBERS.split() if name in ours]
    if issubclass(kind, SurvivalModel):
        extra = SUBCLASSING_MEMBERS.split() if kind is torchic.models.SmoothModel else []
        return [name for name in MODEL_MEMBERS.split() + extra if name in ours]

    def fits_first(name: str) -> tuple[bool, bool, str]:
        return name != "fit_interval_censoring", not name.startswith("fit"), name.lower()

    return sorted(ours - set(HIDDEN_MEMBERS.split()), key=fits_first)


def defined_by_us(kind: type) -> Iterator[str]:
    """Its public members, inherited ones too, but for those of torch and lifelines, and for
    methods that only refuse."""
    for base in kind.__mro__:
        if base.__module__.startswith("torchic."):
            for name in [*vars(base), *inspect.get_annotations(base)]:
                returns = getattr(getattr(kind, name, None), "__annotations__", {}).get("return")
                if not name.startswith("_") and returns is not NoReturn:
                    yield name
