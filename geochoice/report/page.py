"""Sections as one HTML page that opens with no network."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from html import escape
from importlib import metadata
from importlib.resources import files
from pathlib import Path
from typing import NamedTuple

from geochoice._errors import GeochoiceError, InputError, Option
from geochoice._typing import Axes, Map, PathLike
from geochoice.io.atomic import replacing
from geochoice.report import plots
from geochoice.report.parts import Sections
from geochoice.report.summary import Wording

# The map's frame inherits this, so nothing on the page can ask the network for anything.
_CONTENT_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'unsafe-inline'"
_STYLES = ("page.css", "opening.css", "tables.css", "phone.css", "print.css")


class Contents(NamedTuple):
    """What a report holds. An empty section is left out, and one that raises a geochoice error shows the message.

    Attributes
    ----------
    title, subtitle
        Plain text for the head of the page.
    opening, technical
        The sections for any reader, and those for the analyst.
    """

    title: str
    subtitle: str
    opening: Sections
    technical: Sections


def write_report(path: PathLike, contents: Contents, *, overwrite: bool, wording: Wording) -> Path:
    """Write the page whole or not at all, and return its absolute path. The arguments are as in ``Result.report``."""
    with replacing(path, overwrite=overwrite) as draft:
        if draft.suffix.lower() not in (".html", ".htm"):
            raise InputError(f"A report is an HTML page. End its name in .html, unlike {draft.name!r}.")
        opening = _bodies(contents.opening, wording)
        technical = _bodies(contents.technical, wording)
        page = _page(escape(contents.title), escape(contents.subtitle), opening, technical)
        draft.write_text(page, encoding="utf-8", errors="xmlcharrefreplace")
    return Path(path).expanduser().absolute()


def embedded(page: Map, draw: Callable[[Axes], object]) -> str:
    """A map as a section, in a frame that keeps its scripts apart from the report.

    A browser may not draw a frame until it is scrolled to. So the picture that ``draw`` makes lies under the
    frame, and takes its place on paper.
    """
    page.options["scroll_wheel_zoom"] = False  # the wheel scrolls the report
    source = page.get_root().render().replace("&", "&amp;").replace("'", "&#39;")
    return (
        f'<div class="map"><img src="{plots.map_picture(draw)}" alt="Map">'
        f"<iframe title='Map' sandbox='allow-scripts' srcdoc='{source}'></iframe></div>"
    )


def analysts_notes(notes: str | Sequence[str] | None) -> str:
    """The user's ``notes`` as paragraphs. A blank line begins a new one."""
    if notes is None:
        return ""
    texts = [notes] if isinstance(notes, str) else notes
    if not isinstance(texts, Sequence) or not all(isinstance(text, str) for text in texts):
        raise InputError(Option("notes"), " takes a text, or a list with a text for each paragraph.")
    paragraphs = [paragraph.strip() for text in texts for paragraph in re.split(r"\n\s*\n", text)]
    return "".join(f"<p>{escape(paragraph, quote=False)}</p>" for paragraph in paragraphs if paragraph)


def _bodies(sections: Sections, wording: Wording) -> dict[str, str]:
    bodies = {heading: _body_or_reason(make_body, wording) for heading, make_body in sections.items()}
    return {heading: body for heading, body in bodies.items() if body}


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


def _anchor(heading: str) -> str:
    return escape(heading.lower().replace(" ", "_"))


def _links(bodies: Mapping[str, str]) -> str:
    return "".join(f'<a href="#{_anchor(heading)}">{escape(heading)}</a>' for heading in bodies)


def _sections(bodies: Mapping[str, str]) -> str:
    return "\n".join(
        f'<section id="{_anchor(heading)}"><h2>{escape(heading)}</h2>{body}</section>'
        for heading, body in bodies.items()
    )


def _page(title: str, subtitle: str, opening: Mapping[str, str], technical: Mapping[str, str]) -> str:
    """The whole document. The title, the subtitle and the bodies are HTML; the headings are text."""
    styles = files("geochoice.report") / "styles"
    style = "".join((styles / name).read_text("utf-8") for name in _STYLES)
    tab_title = f"{title}: {subtitle}" if subtitle else title
    formula = f"<code>{subtitle}</code>" if subtitle else ""
    return f"""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{_CONTENT_POLICY}">
<link rel="icon" href="data:,">
<title>{tab_title}</title>
<style>{style}</style>
</head>
<body>
<header><h1>{title}</h1>{formula}</header>
<main>
{_sections(opening)}
<div class="technical">
<p class="part">Technical part</p>
<nav>{_links(technical)}</nav>
{_sections(technical)}
</div>
</main>
<footer>Written by {_program_name()}.</footer>
</body>
</html>
"""
