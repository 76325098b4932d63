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
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'unsafe-inline'"


def write_report(
    path: PathLike, title: str, subtitle: str, sections: Sections, *, overwrite: bool, wording: Wording
) -> Path:
    """Write the page whole or not at all. An empty section is left out, and one that fails says why."""
    with replacing(path, overwrite=overwrite) as draft:
        if draft.suffix.lower() not in (".html", ".htm"):
            raise InputError(f"A report is an HTML page. End its name in .html, unlike {draft.name!r}.")
        bodies = {name: body for name, make in sections.items() if (body := _attempt(make, wording))}
        page = _page(escape(title), escape(subtitle), bodies)
        draft.write_text(page, encoding="utf-8", errors="xmlcharrefreplace")
    return Path(path).expanduser().absolute()


def embedded(page: Map) -> str:
    """A map as a section."""
    page.options["scroll_wheel_zoom"] = False  # the wheel scrolls the report
    source = page.get_root().render().replace("&", "&amp;").replace("'", "&#39;")
    return f"<iframe title='Map' sandbox='allow-scripts' srcdoc='{source}'></iframe>"


def _attempt(make: Callable[[], str], wording: Wording) -> str:
    try:
        return make()
    except GeochoiceError as error:
        return f'<p class="absent">Not available. {escape(wording(error.message))}</p>'


def _page(title: str, subtitle: str, bodies: dict[str, str]) -> str:
    anchors = {name: escape(name.lower().replace(" ", "_")) for name in bodies}
    links = "".join(f'<a href="#{anchors[name]}">{escape(name)}</a>' for name in bodies)
    main = "\n".join(
        f'<section id="{anchors[name]}"><h2>{escape(name)}</h2>{body}</section>'
        for name, body in bodies.items()
    )
    style = (files("geochoice.report") / "report.css").read_text("utf-8")
    version = next((f" {found.version}" for found in metadata.distributions(name="geochoice")), "")
    return f"""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<link rel="icon" href="data:,">
<title>{title}: {subtitle}</title>
<style>{style}</style>
</head>
<body>
<header><h1>{title}</h1><code>{subtitle}</code><nav>{links}</nav></header>
<main>
{main}
</main>
<footer>Written by geochoice{version}.</footer>
</body>
</html>
"""
