"""One table as text, Markdown, HTML and LaTeX. Names are escaped in each."""

from __future__ import annotations

import html
import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias


class Number(NamedTuple):
    """A number that is already rounded."""

    digits: str
    stars: str = ""


Row: TypeAlias = tuple[str, Sequence[Number | str]]


class Block(NamedTuple):
    """Rows between two rules, under a title if there is one."""

    title: str
    rows: list[Row]


def _grid(
    block: Block, write_text: Callable[[str], str], write_number: Callable[[Number], str]
) -> list[list[str]]:
    """A block's rows in one format, each with its name as the first cell."""
    grid = []
    for name, cells in block.rows:
        written = [write_number(cell) if isinstance(cell, Number) else write_text(cell) for cell in cells]
        grid.append([write_text(name), *written])
    return grid


def _one_line(text: object) -> str:
    return " ".join(str(text).split())


# Plain text.

_STAR_WIDTH = 3  # characters kept free after the digits, for the three usual levels


def _text_table(headings: list[str], blocks: list[Block], notes: list[str]) -> str:
    header = ["", *map(_one_line, headings)]
    grids = [_grid(block, _one_line, _text_number) for block in blocks]
    all_rows = [header, *(row for grid in grids for row in grid)]
    widths = [max(map(len, column)) for column in zip(*all_rows, strict=True)]
    table_width = sum(widths) + 2 * len(headings)

    lines = ["=" * table_width, _text_row(header, widths)]
    for block, grid in zip(blocks, grids, strict=True):
        lines.append("-" * table_width)
        if block.title:
            lines.append(block.title)
        lines.extend(_text_row(row, widths) for row in grid)
    lines.append("=" * table_width)
    lines.extend(notes)
    return "\n".join(lines) + "\n"


def _text_number(number: Number) -> str:
    """Padded so that the last digits line up, with stars and parentheses hanging beyond."""
    margin = _STAR_WIDTH - 1 if number.digits.endswith(")") else _STAR_WIDTH
    return number.digits + number.stars.ljust(margin)


def _text_row(cells: list[str], widths: list[int]) -> str:
    name = cells[0].ljust(widths[0])
    values = map(str.rjust, cells[1:], widths[1:])
    return "  ".join([name, *values]).rstrip()


# Markdown.

_MARKDOWN_MARKUP = re.compile(
    r"[\\|*`\[\]~$^]|(?<![^\W_])_|_(?![^\W_])"
)  # an underscore inside a word is none


def _markdown_table(headings: list[str], blocks: list[Block], notes: list[str]) -> str:
    header = ["", *map(_markdown_text, headings)]
    alignment = [":--"] + ["--:" for _ in headings]
    rows = [header, alignment]
    for block in blocks:
        if block.title:
            rows.append([f"**{block.title}**"] + ["" for _ in headings])
        rows.extend(_grid(block, _markdown_text, _markdown_number))
    lines = [f"| {' | '.join(row)} |" for row in rows]
    return "\n".join([*lines, "", " ".join(notes)]) + "\n"


def _markdown_text(text: str) -> str:
    without_tags = html.escape(_one_line(text), quote=False)
    return _MARKDOWN_MARKUP.sub(r"\\\g<0>", without_tags)


def _markdown_number(number: Number) -> str:
    return number.digits + number.stars


# HTML.


def _html_table(headings: list[str], blocks: list[Block], notes: list[str]) -> str:
    header = ["", *map(_html_text, headings)]
    lines = [
        '<div style="overflow-x:auto"><table style="border-collapse:collapse">',
        f'<thead style="border-top:2px solid">{_html_row(header, "th")}</thead>',
    ]
    for block in blocks:
        lines.append('<tbody style="border-top:1px solid">')
        if block.title:
            lines.append(_html_spanning_row(block.title, len(header), "font-style:italic"))
        lines.extend(_html_row(row, "td") for row in _grid(block, _html_text, _html_number))
        lines.append("</tbody>")
    footer = _html_spanning_row(" ".join(notes), len(header), "font-size:smaller")
    lines.append(f'<tfoot style="border-top:2px solid">{footer}</tfoot>')
    lines.append("</table></div>")
    return "\n".join(lines) + "\n"


def _html_text(text: str) -> str:
    """In ASCII, since a fragment declares no encoding."""
    return html.escape(_one_line(text)).encode("ascii", "xmlcharrefreplace").decode()


def _html_number(number: Number) -> str:
    """The stars take no width, so that they do not shift the digits."""
    if not number.stars:
        return number.digits
    return f'{number.digits}<sup style="display:inline-block;width:0;line-height:0">{number.stars}</sup>'


def _html_row(cells: list[str], tag: str) -> str:
    name = f'<th style="text-align:left;font-weight:normal">{cells[0]}</th>'
    values = [f'<{tag} style="padding:1px 1.3em;text-align:center">{cell}</{tag}>' for cell in cells[1:]]
    return f"<tr>{name}{''.join(values)}</tr>"


def _html_spanning_row(text: str, columns: int, style: str) -> str:
    return f'<tr><td colspan="{columns}" style="text-align:left;{style}">{_html_text(text)}</td></tr>'


# LaTeX.

_IN_LATEX = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    **{sign: f"{{{sign}}}" for sign in "[]*"},  # after a line's end, these would be its options
    **{sign: f"${sign}$" for sign in "<>|"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "`": r"\`{}",
    '"': r"\texttt{\char34}",
    "²": "$^2$",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "\N{MINUS SIGN}": "$-$",
}
_GREEK_CAPITALS = "ΓΔΘΛΞΠΣΦΨΩ"  # the others look like Latin letters, and LaTeX has no names for them
_GREEK_SMALL = "αβγδεζηθικλμνξπρστυφχψω"


def _latex_table(headings: list[str], blocks: list[Block], notes: list[str]) -> str:
    header = ["", *map(_latex_text, headings)]
    number_column = r"c@{\hspace{1.8em}}"  # the space is room for the stars
    lines = [
        rf"\begin{{tabular}}{{l*{{{len(headings)}}}{{{number_column}}}}}",
        r"\hline\hline",
        _latex_row(header),
    ]
    for block in blocks:
        lines.append(r"\hline")
        if block.title:
            lines.append(_latex_spanning_row(rf"\emph{{{_latex_text(block.title)}}}", len(header)))
        lines.extend(_latex_row(row) for row in _grid(block, _latex_text, _latex_number))
    lines.append(r"\hline\hline")
    for note in notes:
        lines.append(_latex_spanning_row(rf"\footnotesize {_latex_text(note)}", len(header)))
    lines.append(r"\end{tabular}")
    return "\n".join(lines) + "\n"


def _latex_letter(letter: str) -> str:
    if letter not in _GREEK_CAPITALS + _GREEK_SMALL:
        return _IN_LATEX.get(letter, letter)
    name = unicodedata.name(letter).split()[-1].lower()
    name = name.replace("lamda", "lambda")  # Unicode's spelling
    if letter.isupper():
        name = name.capitalize()
    return f"$\\{name}$"


def _latex_text(text: str) -> str:
    escaped = "".join(map(_latex_letter, _one_line(text)))
    return re.sub("-(?=-)", "-{}", escaped)  # two hyphens would become a dash


def _latex_number(number: Number) -> str:
    digits = re.sub(r"e([-+]\d+)", lambda power: rf"\times10^{{{int(power[1])}}}", number.digits)
    digits = digits.replace(",", "{,}")  # a bare comma is followed by a space in math mode
    if not number.stars:
        return f"${digits}$"
    return rf"${digits}$\rlap{{$^{{{number.stars}}}$}}"


def _latex_row(cells: list[str]) -> str:
    return " & ".join(cells) + r" \\"


def _latex_spanning_row(latex: str, columns: int) -> str:
    return _latex_row([rf"\multicolumn{{{columns}}}{{l}}{{{latex}}}"])


# Each takes the columns' headings, the blocks of rows, and the notes that go below.
FORMATS = {"text": _text_table, "markdown": _markdown_table, "html": _html_table, "latex": _latex_table}
