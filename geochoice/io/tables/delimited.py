"""Reading and writing CSV and other delimited text."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from geochoice._errors import InputError
from geochoice._options import require_memory
from geochoice.io.encoding import decode
from geochoice.io.request import Request
from geochoice.io.tables.cells import FORMULA
from geochoice.io.tables.grid import HEAD_ROWS, Row, frame_from_rows, labels

_SEPARATORS = "\t;|,"  # on a tie the first wins: commas also stand inside numbers and WKT
_BYTES_PER_BYTE = 15  # cells are Python strings until they are typed
_NEEDS_GUARD = re.compile(rf"(?![+-]\d+\.?\d*\Z){FORMULA}")


def read_delimited(path: Path, request: Request) -> pd.DataFrame:
    """The table in a text file."""
    require_memory(
        path.stat().st_size * _BYTES_PER_BYTE, f"Reading {request.where}", "Parquet needs far less."
    )
    data = path.read_bytes()
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError(f"{request.where} is a workbook or an archive, not text. Correct its extension.")
    text = decode(data, request.encoding, request.where).replace("\0", "").rstrip("\x1a")
    del data
    csv.field_size_limit(max(csv.field_size_limit(), 2**31 - 1))  # a polygon's WKT passes the default
    stated = re.match(r'"?sep=(.)"?[ \t]*(?=[\r\n])', text, re.IGNORECASE)
    text = text[stated.end() :] if stated else text
    if text.startswith("```"):
        text = re.sub(r"(?m)^```\w*[ \t]*(?=\r?$)", "", text)
    sep = request.sep or (stated[1] if stated else _find_separator(text[:1_000_000], request))
    try:
        rows, lines = _split(text, sep, request.where)
    except InputError:  # spaces after a closing quote are harmless
        rows, lines = _split(re.sub(rf'" +(?=[{re.escape(sep)}\r\n]|\Z)', '"', text), sep, request.where)
    del text
    return frame_from_rows(rows, lines, request, sep)


def _reader(text: str, sep: str, *, strict: bool) -> Any:
    return csv.reader(io.StringIO(text, newline=None), delimiter=sep, skipinitialspace=True, strict=strict)


def _find_separator(sample: str, request: Request) -> str:
    """The separator that reveals the columns sought, or else gives most lines the same number of fields."""

    def merit(sep: str) -> tuple[bool, int]:
        rows = list(islice(filter(None, _reader(sample, sep, strict=False)), HEAD_ROWS))
        lengths = Counter(len(row) for row in rows if len(row) > 1)
        if any(len(row) == 1 and request.expects(labels(row)) for row in rows[:1]):
            return False, len(rows) * (not lengths)  # a single column
        found = any(request.expects(labels(row)) for row in rows if len(row) > 1)
        return found, max(lengths.values(), default=0)

    return max(_SEPARATORS, key=merit)


def _split(text: str, sep: str, where: str) -> tuple[list[Row], list[int]]:
    """The rows that are not blank, and the line on which each starts."""
    reader = _reader(text, sep, strict=True)
    rows: list[Row] = []
    lines = []
    line = 1
    try:
        for row in reader:
            if row and (row[0].strip() or "".join(row).strip()):
                rows.append(tuple(row))  # unlike lists, tuples of strings cost the garbage collector nothing
                lines.append(line)
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f'Line {line} of {where} has a quote (") that is not closed where its value ends. Close it, '
            'and double any quote inside a quoted value ("").'
        ) from None
    return rows, lines


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """UTF-8 with the byte-order mark that Excel needs, and an apostrophe before would-be formulas."""

    def guard(value: Any) -> Any:
        return "'" + value if isinstance(value, str) and _NEEDS_GUARD.match(value) else value

    guarded = table.copy(deep=False)
    for name in table.select_dtypes(exclude=["number", "bool", "datetime", "datetimetz"]):
        guarded[name] = table[name].map(guard)
    # Where Excel splits at semicolons or tabs, only quotes keep "a;=cmd()" in one cell.
    guarded.rename(columns=guard).to_csv(
        path, index=False, encoding="utf-8-sig", quoting=csv.QUOTE_NONNUMERIC, lineterminator="\r\n"
    )
