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


def _grid(block: Block, words: Callable[[str], str], number: Callable[[Number], str]) -> list[list[str]]:
    return [
        [number(cell) if isinstance(cell, Number) else words(cell) for cell in (name, *cells)]
        for name, cells in block.rows
    ]


def _line(words: object) -> str:
    return " ".join(str(words).split())


def _text(headings: list[str], blocks: list[Block], notes: list[str]) -> str:
    def number(cell: Number) -> str:  # the last digits line up, with stars and brackets hanging beyond
        return cell.digits + cell.stars.ljust(3 - cell.digits.endswith(")"))

    head = ["", *map(_line, headings)]
    grids = [_grid(block, _line, number) for block in blocks]
    widths = [
        max(map(len, column)) for column in zip(head, *(row for grid in grids for row in grid), strict=True)
    ]

    def joined(row: list[str]) -> str:
        return "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()

    width = sum(widths) + 2 * len(headings)
    lines = ["=" * width, joined(head)]
    for block, grid in zip(blocks, grids, strict=True):
        lines += ["-" * width, *[block.title] * bool(block.title), *map(joined, grid)]
    return "\n".join([*lines, "=" * width, *notes]) + "\n"


def _markdown(headings: list[str], blocks: list[Block], notes: list[str]) -> str:
    def words(text: str) -> str:  # an underscore inside a word is no markup
        return re.sub(
            r"[\\|*`\[\]~$^]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", html.escape(_line(text), quote=False)
        )

    rows = [["", *map(words, headings)], [":--", *["--:"] * len(headings)]]
    for block in blocks:
        rows += [[f"**{block.title}**", *[""] * len(headings)]] * bool(block.title)
        rows += _grid(block, words, "".join)
    return "".join(f"| {' | '.join(row)} |\n" for row in rows) + f"\n{' '.join(notes)}\n"


def _html(headings: list[str], blocks: list[Block], notes: list[str]) -> str:
    def words(text: str) -> str:  # in ASCII, since a fragment declares no encoding
        return html.escape(_line(text)).encode("ascii", "xmlcharrefreplace").decode()

    def number(cell: Number) -> str:  # the stars take no width, so that they do not shift the digits
        stars = f'<sup style="display:inline-block;width:0;line-height:0">{cell.stars}</sup>'
        return cell.digits + stars * bool(cell.stars)

    def row(cells: list[str], tag: str) -> str:
        others = "".join(
            f'<{tag} style="padding:1px 1.3em;text-align:center">{cell}</{tag}>' for cell in cells[1:]
        )
        return f'<tr><th style="text-align:left;font-weight:normal">{cells[0]}</th>{others}</tr>'

    def across(text: str, style: str) -> str:
        return (
            f'<tr><td colspan="{len(headings) + 1}" style="text-align:left;{style}">{words(text)}</td></tr>'
        )

    lines = ['<div style="overflow-x:auto"><table style="border-collapse:collapse">']
    lines.append(f'<thead style="border-top:2px solid">{row(["", *map(words, headings)], "th")}</thead>')
    for block in blocks:
        lines += [
            '<tbody style="border-top:1px solid">',
            *[across(block.title, "font-style:italic")] * bool(block.title),
        ]
        lines += [*(row(cells, "td") for cells in _grid(block, words, number)), "</tbody>"]
    lines.append(
        f'<tfoot style="border-top:2px solid">{across(" ".join(notes), "font-size:smaller")}</tfoot>'
    )
    return "\n".join([*lines, "</table></div>"]) + "\n"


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


def _latex_letter(letter: str) -> str:
    if letter in _GREEK_CAPITALS or letter in "αβγδεζηθικλμνξπρστυφχψω":
        name = unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")
        return f"$\\{name.capitalize() if letter.isupper() else name}$"
    return _IN_LATEX.get(letter, letter)


def _latex(headings: list[str], blocks: list[Block], notes: list[str]) -> str:
    def words(text: str) -> str:
        return re.sub("-(?=-)", "-{}", "".join(map(_latex_letter, _line(text))))

    def number(cell: Number) -> str:
        digits = re.sub(r"e([-+]\d+)", lambda power: rf"\times10^{{{int(power[1])}}}", cell.digits)
        return f"${digits.replace(',', '{,}')}$" + rf"\rlap{{$^{{{cell.stars}}}$}}" * bool(cell.stars)

    def across(text: str) -> list[str]:
        return [rf"\multicolumn{{{len(headings) + 1}}}{{l}}{{{text}}}"]

    def lines(rows: list[list[str]]) -> list[str]:
        return [" & ".join(row) + r" \\" for row in rows]

    # The space after each column is room for its stars.
    body = [rf"\begin{{tabular}}{{l*{{{len(headings)}}}{{c@{{\hspace{{1.8em}}}}}}}}", r"\hline\hline"]
    body += lines([["", *map(words, headings)]])
    for block in blocks:
        title = [across(rf"\emph{{{words(block.title)}}}")] * bool(block.title)
        body += [r"\hline", *lines([*title, *_grid(block, words, number)])]
    body += [r"\hline\hline", *lines([across(rf"\footnotesize {words(note)}") for note in notes])]
    return "\n".join([*body, r"\end{tabular}"]) + "\n"


FORMATS = {"text": _text, "markdown": _markdown, "html": _html, "latex": _latex}
