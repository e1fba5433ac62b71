"""Makes the README the home page, and gives every link that leaves docs/ a page to arrive at.

The pages link to files by their paths in the repository, so that they also work on GitHub.
"""

import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[2]
LINKED_PATH = re.compile(r"(?<=\]\()[\w./-]+(?=[#)])")


def on_files(files: Files, config: MkDocsConfig) -> None:
    files.append(File.generated(config, "index.md", abs_src_path=str(ROOT / "README.md")))
    for page in list(files.documentation_pages()):
        if not is_written(page):
            continue
        for link in LINKED_PATH.findall(page.content_string):
            path = in_repository(link, page)
            if in_site(path) not in files.src_uris and (ROOT / path).is_file():
                files.append(listing(path, config))


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    if not is_written(page.file):
        return markdown
    return LINKED_PATH.sub(lambda link: in_site(in_repository(link[0], page.file)), markdown)


def is_written(page: File) -> bool:
    """The pages that the other hooks generate are all in folders, and link within the site."""
    return "/" not in page.src_uri


def in_repository(link: str, page: File) -> str:
    folder = "" if page.src_uri == "index.md" else "docs"
    return posixpath.normpath(posixpath.join(folder, link))


def in_site(path: str) -> str:
    if path.startswith("docs/"):
        return path.removeprefix("docs/")
    if path.startswith("examples/"):
        return path.removesuffix(".py") + ".md"
    return {"README.md": "index.md", "examples": "examples/index.md"}.get(path, f"source/{path}.md")


def listing(path: str, config: MkDocsConfig) -> File:
    source = ROOT / path
    language = source.suffix.removeprefix(".") or "text"
    content = f"# {path}\n\n````{language}\n{source.read_text(encoding='utf-8')}````"
    return File.generated(
        config, in_site(path), content=content, inclusion=InclusionLevel.NOT_IN_NAV
    )
