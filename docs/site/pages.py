"""MkDocs hooks: the README as the front page, the notebooks, and a reference made from the docstrings.

The navigation has a section for each row of the README's table of pages. So a new page, notebook or public
name needs no change here.
"""

from __future__ import annotations

import inspect
import re
from pathlib import Path
from types import ModuleType
from typing import Any

import nbformat
from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files
from nbconvert import MarkdownExporter

import geochoice
from geochoice.models import change

ROOT = Path(__file__).resolve().parents[2]


def _entry(title: str, path: str) -> str:
    return f"::: {path}\n    options:\n      heading: {title}\n      toc_label: {title}\n"


def _reference(module: ModuleType) -> dict[str, str]:
    """The page of a public module and those of the modules in it, by the module's name."""
    name = module.__name__
    pages = {name: f"# {name}\n\n{inspect.getdoc(module)}\n\n"}
    members = {member: getattr(module, member) for member in sorted(module.__all__)}
    for member, value in sorted(members.items(), key=lambda item: not inspect.isfunction(item[1])):
        if inspect.ismodule(value):
            pages |= _reference(value)
        else:
            owner = value if hasattr(value, "__qualname__") else type(value)
            pages[name] += _entry(member, f"{owner.__module__}.{owner.__qualname__}")
    if module is geochoice:
        pages[name] += _entry("layer.geochoice", "geochoice.accessor.Accessor")
    if module is geochoice.results:  # with those that live beside their model
        for result in (change.TransitionResult, change.Projection, change.Validation):
            pages[name] += _entry(result.__name__, f"{result.__module__}.{result.__qualname__}")
    return pages


def _notebooks() -> dict[str, str | bytes]:
    """Each notebook with its stored outputs, its pictures, and a list of them all."""
    made: dict[str, str | bytes] = {}
    listing = "# Notebooks\n\n"
    for path in sorted((ROOT / "notebooks").glob("*.ipynb")):
        notebook = nbformat.read(path, 4)
        for cell in notebook.cells:
            if cell.cell_type == "markdown":  # browsers draw MathML with no script
                cell.source = re.sub(r"(\$\$?)(\S[^$]*)\1", lambda tex: convert(tex[2]), cell.source)
        text, resources = MarkdownExporter().from_notebook_node(notebook, {"unique_key": path.stem})
        made |= {f"{path.stem}.md": text, **resources["outputs"]}
        listing += f"- [{text.strip().splitlines()[0].lstrip('# ')}]({path.stem}.md)\n"
    return {f"notebooks/{name}": content for name, content in {"index.md": listing, **made}.items()}


def _sections(readme: str) -> list[dict[str, list[str]]]:
    """Each task in the README's table, with its pages. A link to a part of a page does not count."""
    sections = []
    for task, links in re.findall(r"^\| (.+?) \|(.*)", readme, re.MULTILINE):
        pages = re.findall(r"\]\(docs/([\w-]+\.md)\)", links)
        if pages:
            sections.append({task: pages})
    return sections


def on_files(files: Files, config: Any) -> Files:
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    reference = {f"reference/{name}.md": text for name, text in _reference(geochoice).items()}
    notebooks = _notebooks()
    license_text = "# License\n\n" + (ROOT / "LICENSE").read_text(encoding="utf-8")
    for uri, content in {"index.md": readme, "license.md": license_text, **reference, **notebooks}.items():
        files.append(File.generated(config, uri, content=content))
    config.nav = [
        {"Home": "index.md"},
        *_sections(readme),
        {"Notebooks": [uri for uri in notebooks if uri.endswith(".md")]},
        {"Reference": list(reference)},
        "license.md",
    ]
    return files


def on_page_markdown(markdown: str, page: Any, files: Files, **_: Any) -> str:
    """Links are written for the repository. Lead them to where the site has their targets, and leave only the
    words of a link to a file that the site lacks."""
    uri = page.file.src_uri
    folder = (
        ROOT
        if uri == "index.md"
        else (ROOT / (uri if uri.startswith("notebooks/") else f"docs/{uri}")).parent
    )

    def moved(link: re.Match[str]) -> str:
        words, path, anchor = link.groups()
        if not (target := (folder / path).resolve()).exists():
            return link[0]  # a generated file, or a fault for MkDocs to report
        name = target.relative_to(ROOT).as_posix().removeprefix("docs/").replace(".ipynb", ".md")
        name = {"README.md": "index.md", "LICENSE": "license.md", "notebooks": "notebooks/index.md"}.get(
            name, name
        )
        return (
            f"[{words}]({'../' * uri.count('/')}{name}{anchor})" if files.get_file_from_path(name) else words
        )

    return re.sub(r"\[([^\]]*)\]\(([^)\s:#]+)([^)\s]*)\)", moved, markdown)
