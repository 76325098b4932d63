"""Finding the table among the rows of a CSV file or a sheet: its header, and what is not data."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from itertools import zip_longest
from typing import Any

import pandas as pd

from geochoice._errors import InputError, Message, Option, listing, warn
from geochoice.io.request import Request
from geochoice.io.tables.cells import as_text, tidy, typed_frame
from geochoice.values.names import counted, distinct_names, find_name, fold, unused_name

Row = Sequence[Any]

HEAD_ROWS = 60  # how far down a header is looked for
_NUMBER = re.compile(r"[-+−(]?[\d.,]*\d[\d., ]*([eE][-+]?\d+)?[-)]?")
_YEAR = re.compile(r"(1[6-9]|2[01])\d\d")
_UNIT = re.compile(r"\D+|.*m[23]|.*ft[23]")
_MISSING = ("na", "n/a", "nan", "null", "none", "#n/a")
_TOTAL = re.compile(r"((grand|sub) ?)?(totals?|sum|summe|gesamt|totale|totaal|合計|合计|итого) ?:?", re.I)


def labels(row: Row) -> list[str]:
    """A row's cells as trimmed text."""
    return [as_text(cell).strip() for cell in row]


def _filled(row: Row) -> int:
    return sum(map(bool, labels(row)))


def _reach(row: Row) -> int:
    """The number of cells up to the last that is filled."""
    return max(i for i, cell in enumerate(labels(row), 1) if cell)


def _count_numbers(row: Row) -> int:
    """Years do not count, since they head the columns of wide panels."""
    return sum(bool(_NUMBER.fullmatch(cell)) and not _YEAR.fullmatch(cell) for cell in labels(row))


def _find_header(rows: list[Row], lines: list[int], request: Request) -> int:
    if request.header is not None:
        if request.header not in lines:
            raise InputError(Option("header", request.header), f", but that row of {request.where} is empty.")
        return lines.index(request.header)
    head = rows[:HEAD_ROWS]
    filled = [_filled(row) for row in head]
    wide = [i for i in range(len(head)) if filled[i] > max(filled) / 2]
    worded = [i for i in range(len(head)) if i == wide[0] or not _count_numbers(head[i])]
    candidates = [i for i in worded if request.expects(labels(head[i]))]
    if not candidates:
        numeric = [i for i in wide if _count_numbers(head[i]) and filled[i] > 0.7 * max(filled)]
        full = [i for i in wide if _reach(head[i]) == max(_reach(head[j]) for j in wide)]
        candidates = [i for i in wide if i < numeric[0]] if numeric else full[:1]
    if not candidates:
        raise InputError(
            f"{request.where} seems to have no header: row {lines[wide[0]]} holds "
            f"{listing(labels(head[wide[0]]))}. Add a row of column names, or pass ",
            Option("header"),
            " with its row number.",
        )
    top = max(candidates, key=filled.__getitem__)
    above = [i for i in wide if i < top]
    if skipped := [lines[i] for i in above if _count_numbers(head[i]) or filled[i] >= filled[top]]:
        warn(
            Message(
                f"Row {lines[top]} of {request.where} was taken as the header, and rows {listing(skipped)} above it "
                "were skipped although they may be data. Pass ",
                Option("header"),
                " with the header's row number.",
            )
        )
    return top


def _is_units(row: Row, below: list[Row]) -> bool:
    """Whether a row is only dashes, or has words over the columns of numbers and nothing over the rest."""
    columns = zip_longest(*map(labels, below), fillvalue="")
    for cell, column in zip(labels(row), columns, strict=False):
        if re.fullmatch(r"[-–—=_ ]*|[(\[]\D.*[)\]]", cell):
            continue
        over_numbers = any(column) and all(_NUMBER.fullmatch(value) for value in column if value)
        if not over_numbers or not _UNIT.fullmatch(cell) or fold(cell) in _MISSING:
            return False
    return True


def _not_data(header: Row, rows: list[Row]) -> dict[int, str]:
    """Rows to leave out, by position, with what each is."""
    found = {i: "the header again" for i, row in enumerate(rows) if row == header}
    if len(rows) > 2 and _is_units(rows[0], rows[1:HEAD_ROWS]):
        found[0] = "units"
    for i in range(len(rows) - 1, 0, -1):
        cells = [cell for cell in labels(rows[i]) if cell]
        if _TOTAL.fullmatch(cells[0]):
            found[i] = "totals"
        elif len(cells) == 1 and _filled(header) > 2 and cells[0].count(" ") > 1 and "(" not in cells[0][:16]:
            found[i] = "a note"
        else:
            break
    return found


def _check_lengths(header: Row, rows: list[Row], lines: list[int], request: Request) -> None:
    """A line with too many fields has its values under the wrong names."""
    lengths = Counter(map(len, rows))
    usual = lengths.most_common(1)[0][0]
    if max(lengths) > len(header):
        for row, line in zip(rows, lines, strict=True):
            if len(row) > len(header) and (len(row) > usual or _filled(row[len(header) :])):
                raise InputError(
                    f"Line {line} of {request.where} has {len(row)} fields but the header has {len(header)}. "
                    "Put quotes around values that hold the separator, or pass ",
                    Option("sep"),
                    " or ",
                    Option("header"),
                    ".",
                )
    named = _reach(header)
    if min(lengths) < named:
        short = [line for row, line in zip(rows, lines, strict=True) if len(row) < named]
        warn(
            f"{request.where} has {counted(len(short), 'line')} with fewer fields than the header (lines "
            f"{listing(short)}). The last columns are missing there; check that the file is not cut short."
        )


def _name_columns(header: Row, rows: list[Row], where: str, *, from_sheet: bool) -> dict[str, Sequence[Any]]:
    names = [" ".join(name.split()) for name in tidy(labels(header), from_sheet=from_sheet).to_pylist()]
    kept = []
    columns = []
    for i in range(max(len(header), max(map(len, rows)))):
        cells = [row[i] if i < len(row) else "" for row in rows]
        name = names[i] if i < len(names) else ""
        if name or any(labels(cells)):
            kept.append(name or unused_name(f"column_{i + 1}", names))
            columns.append(cells)
    return dict(zip(distinct_names(kept, where), columns, strict=True))


def frame_from_rows(rows: list[Row], lines: list[int], request: Request, sep: str | None) -> pd.DataFrame:
    """The table in rows that are not blank, which stand at ``lines``. ``sep`` is None for a sheet."""
    where = request.where
    if not rows:
        raise InputError(f"{where} is empty.")
    top = _find_header(rows, lines, request)
    header = rows[top]
    rows = rows[top + 1 :]
    lines = lines[top + 1 :]
    if extra := _not_data(header, rows):
        shown = [
            f"row {lines[i]} ({kind}: {listing(filter(None, labels(rows[i])), 3)})"
            for i, kind in extra.items()
        ]
        if len(shown) > 5:
            shown[5:] = ["..."]
        warn(f"Left out of {where} as not data: {'; '.join(shown)}.")
        rows = [row for i, row in enumerate(rows) if i not in extra]
        lines = [line for i, line in enumerate(lines) if i not in extra]
    if not rows:
        raise InputError(f"{where} has a header ({listing(labels(header))}) but no rows of data.")
    if sep is not None:
        _check_lengths(header, rows, lines, request)
    columns = _name_columns(header, rows, where, from_sheet=sep is None)
    text = {find_name(name, columns, "column", where) for name in request.text}
    text |= {name for name in columns if fold(name) in map(fold, request.keys)}
    return typed_frame(
        columns, lines, text=text, na=request.na, decimal=request.decimal, sep=sep, where=where
    )
