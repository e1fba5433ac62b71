"""Runs each example, and gives it a page with its figures, its output and its source."""

import ast
import os
import shutil
import subprocess
import sys
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[2]
EXAMPLES = sorted((ROOT / "examples").glob("*.py"))


def on_config(config: MkDocsConfig) -> None:
    section = next(entry["Gallery"] for entry in config.nav if "Gallery" in entry)
    section.append("examples/index.md")
    section.extend({example.name: f"examples/{example.stem}.md"} for example in EXAMPLES)


def on_files(files: Files, config: MkDocsConfig) -> None:
    index = ["# Gallery", "Each script in `examples/` was run when this site was built."]
    for example in EXAMPLES:
        folder = results_of(example)
        images = []
        for figure in sorted(folder.glob("*.png")):
            path = f"{example.stem}/{figure.name}"
            files.append(File.generated(config, f"examples/{path}", abs_src_path=str(figure)))
            images.append(f"![{figure.stem}]({path})")

        source = example.read_text(encoding="utf-8")
        summary = (ast.get_docstring(ast.parse(source)) or "").split("\n\n")[0]
        output = (folder / "output.txt").read_text(encoding="utf-8").rstrip()
        page = [f"# {example.name}", summary, *images]
        page += ["## Output", f"```text\n{output}\n```", "## Source", f"```python\n{source}```"]
        content = "\n\n".join(page)
        files.append(File.generated(config, f"examples/{example.stem}.md", content=content))
        index += [f"## [{example.name}]({example.stem}.md)", summary, *images[:1]]
    files.append(File.generated(config, "examples/index.md", content="\n\n".join(index)))


def results_of(example: Path) -> Path:
    """The folder in which it ran. It runs again only if it or the library has changed since."""
    folder = ROOT / "build" / "gallery" / example.stem
    output = folder / "output.txt"
    inputs = [example, *(ROOT / "torchic").rglob("*.py"), *(ROOT / "torchic").glob("*.so")]
    if output.exists() and output.stat().st_mtime > max(path.stat().st_mtime for path in inputs):
        return folder

    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    finished = subprocess.run(
        [sys.executable, example],
        cwd=folder,
        env=os.environ | {"MPLBACKEND": "Agg", "PYTHONUTF8": "1"},
        capture_output=True,
        encoding="utf-8",
    )
    if finished.returncode != 0:
        raise PluginError(f"{example.name} failed:\n{finished.stderr}")
    output.write_text(finished.stdout, encoding="utf-8")
    return folder
