"""Sections as one HTML page that opens with no network."""

from __future__ import annotations

from collections.abc import Callable
from html import escape
from importlib import metadata
from importlib.resources import files
from pathlib import Path

from geochoice._errors import GeochoiceError, InputError
from geochoice._typing import Map, PathLike
from geochoice.io.atomic import replacing
from geochoice.report.parts import Sections
from geochoice.report.summary import Wording

# The map's frame inherits this, so nothing on the page can ask the network for anything.
_CONTENT_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'unsafe-inline'"


def write_report(
    path: PathLike, title: str, subtitle: str, sections: Sections, *, overwrite: bool, wording: Wording
) -> Path:
    """Write the page whole or not at all, and return its absolute path.

    Parameters
    ----------
    path
        A file whose name ends in .html.
    title, subtitle
        Plain text for the head of the page.
    sections
        For each heading, a function that returns its HTML. An empty section is left out, and one that
        raises a geochoice error shows the message.
    overwrite
        Whether to replace a file that exists.
    wording
        Turns such a message into text.
    """
    with replacing(path, overwrite=overwrite) as draft:
        if draft.suffix.lower() not in (".html", ".htm"):
            raise InputError(f"A report is an HTML page. End its name in .html, unlike {draft.name!r}.")
        bodies = {}
        for heading, make_body in sections.items():
            body = _body_or_reason(make_body, wording)
            if body:
                bodies[heading] = body
        page = _page(escape(title), escape(subtitle), bodies)
        draft.write_text(page, encoding="utf-8", errors="xmlcharrefreplace")
    return Path(path).expanduser().absolute()


def embedded(page: Map) -> str:
    """A map as a section, in a frame that keeps its scripts apart from the report."""
    page.options["scroll_wheel_zoom"] = False  # the wheel scrolls the report
    source = page.get_root().render().replace("&", "&amp;").replace("'", "&#39;")
    return f"<iframe title='Map' sandbox='allow-scripts' srcdoc='{source}'></iframe>"


def _body_or_reason(make_body: Callable[[], str], wording: Wording) -> str:
    try:
        return make_body()
    except GeochoiceError as error:
        return f'<p class="absent">Not available. {escape(wording(error.message))}</p>'


def _program_name() -> str:
    try:
        return f"geochoice {metadata.version('geochoice')}"
    except metadata.PackageNotFoundError:  # run from a source tree
        return "geochoice"


def _page(title: str, subtitle: str, bodies: dict[str, str]) -> str:
    """The whole document. The title, the subtitle and the bodies are HTML; the headings are text."""
    anchors = {name: escape(name.lower().replace(" ", "_")) for name in bodies}
    links = "".join(f'<a href="#{anchors[name]}">{escape(name)}</a>' for name in bodies)
    main = "\n".join(
        f'<section id="{anchors[name]}"><h2>{escape(name)}</h2>{body}</section>'
        for name, body in bodies.items()
    )
    style = (files("geochoice.report") / "report.css").read_text("utf-8")
    return f"""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{_CONTENT_POLICY}">
<link rel="icon" href="data:,">
<title>{title}: {subtitle}</title>
<style>{style}</style>
</head>
<body>
<header><h1>{title}</h1><code>{subtitle}</code><nav>{links}</nav></header>
<main>
{main}
</main>
<footer>Written by {_program_name()}.</footer>
</body>
</html>
"""
