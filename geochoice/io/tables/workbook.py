"""Reading and writing Excel workbooks."""

from __future__ import annotations

import io
import re
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from geochoice._errors import GeochoiceError, InputError, Option, listing, warn
from geochoice._options import require_memory
from geochoice.io.parser_messages import overheard
from geochoice.io.request import Request
from geochoice.io.tables.grid import HEAD_ROWS, Row, frame_from_rows, labels
from geochoice.values.names import find_name

_MAX_ROWS = 1_048_575
_MAX_COLUMNS = 16_384
MAX_CHARACTERS = 32_767
_PADDED = re.compile("00+")  # the format that shows 2138 as 02138
_STRICT = re.compile(rb"purl\.oclc\.org/ooxml/(\w+)/")
_UNCOMPUTED = re.compile(rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f[^>]*>[^<]*</f>(?:<v ?/>|<v></v>)?</c>')
_LARGEST_EXACT = 1e15  # a spreadsheet keeps 15 digits


def read_workbook(path: Path, request: Request) -> pd.DataFrame:
    """The table on the sheet that was asked for, or on the only sheet that can be meant."""
    import openpyxl

    where = request.where
    try:
        data = _ordinary(io.BytesIO(path.read_bytes()), where)
        with zipfile.ZipFile(data) as archive, overheard("openpyxl"):  # about styles and validation rules
            book = openpyxl.load_workbook(data, read_only=True, data_only=True, keep_links=False)
            sheet = _choose_sheet(book.worksheets, request)
            rows, lines = _rows(sheet)
            uncomputed = _UNCOMPUTED.findall(archive.read(sheet._worksheet_path))
    except GeochoiceError:
        raise
    except (zipfile.BadZipFile, KeyError, ValueError, TypeError, SyntaxError, OSError) as error:
        raise InputError(
            f"{where} cannot be read as an xlsx workbook ({error}). It may be damaged, protected by a "
            "password, or another format. Save it again as xlsx or CSV."
        ) from error
    if len(book.worksheets) > 1:
        where = f"sheet {sheet.title!r} of {where}"
    if uncomputed:
        warn(
            f"Cells {listing(cell.decode() for cell in uncomputed)} of {where} hold formulas with no saved "
            "result, and were read as missing. Open the workbook in a spreadsheet program and save it."
        )
    return frame_from_rows(rows, lines, replace(request, where=where), None)


def _ordinary(data: io.BytesIO, where: str) -> io.BytesIO:
    """The workbook as openpyxl knows it. Excel's "Strict Open XML" is the same under other namespaces."""
    with zipfile.ZipFile(data) as archive:
        require_memory(3 * sum(item.file_size for item in archive.infolist()), f"Reading {where}")
        if not any(
            _STRICT.search(archive.read(name)) for name in archive.namelist() if name.endswith("workbook.xml")
        ):
            return data
        ordinary = io.BytesIO()
        with zipfile.ZipFile(ordinary, "w") as copy:
            for name in archive.namelist():
                copy.writestr(name, _STRICT.sub(rb"schemas.openxmlformats.org/\1/2006/", archive.read(name)))
    return ordinary


def _value(cell: Any) -> Any:
    value = cell.value
    if type(value) is int and value >= 0 and _PADDED.fullmatch(cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))
    return value


def _rows(sheet: Any, limit: int | None = None) -> tuple[list[Row], list[int]]:
    sheet.reset_dimensions()  # some programs state a wrong size
    rows: list[Row] = []
    lines = []
    for line, cells in enumerate(sheet.iter_rows(), 1):
        row = tuple(map(_value, cells))
        if any(cell is not None and str(cell).strip() for cell in row):
            rows.append(row)
            lines.append(line)
        if len(rows) == limit:
            break
    return rows, lines


def _choose_sheet(sheets: list[Any], request: Request) -> Any:
    if not sheets:
        raise ValueError("it has no sheet of cells")
    by_name = {sheet.title: sheet for sheet in sheets}
    asked = request.sheet or request.layer
    if asked is not None:
        return by_name[find_name(asked, by_name, "sheet", request.where)]
    if len(sheets) == 1:
        return sheets[0]
    heads = {
        name: [labels(row) for row in _rows(sheet, HEAD_ROWS)[0]]
        for name, sheet in by_name.items()
        if sheet.sheet_state == "visible"
    }
    names = [name for name, head in heads.items() if any(map(request.expects, head))]
    names = names or [name for name, head in heads.items() if sum(sum(map(bool, r)) > 1 for r in head) > 1]
    if len(names) != 1:
        raise InputError(
            f"{request.where} has several sheets: {listing(by_name, 30)}. Choose one, as in ",
            Option("sheet", (names or list(by_name))[0]),
            ".",
        )
    return by_name[names[0]]


def write_workbook(table: pd.DataFrame, path: Path) -> None:
    """One sheet, in which text is always stored as text."""
    import openpyxl
    from openpyxl.cell import WriteOnlyCell

    if len(table) > _MAX_ROWS or table.shape[1] > _MAX_COLUMNS:
        raise InputError(
            f"A sheet holds {_MAX_ROWS:,} rows of {_MAX_COLUMNS:,} columns, and the frame has "
            f"{len(table):,} of {table.shape[1]:,}. Write a .csv or .gpkg file."
        )
    _check_text("the header", pd.Series(table.columns))
    columns = [_sheet_values(name, column) for name, column in table.items()]
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("data")
    sheet.freeze_panes = "A2"

    def cell(value: Any) -> Any:
        if not isinstance(value, str | float):
            return value
        # Left to itself, openpyxl makes formulas of text and rounds numbers to 16 digits.
        made = WriteOnlyCell(sheet, str(value))
        made.data_type = "n" if isinstance(value, float) and np.isfinite(value) else "s"
        return made

    sheet.append([cell(name) for name in table.columns])
    for row in zip(*columns, strict=True):
        sheet.append([cell(value) for value in row])
    book.save(path)


def _sheet_values(name: str, column: pd.Series) -> list[Any]:
    """Python values; text where a cell has no such type (time zones, integers past 15 digits)."""
    values = column.astype(object)
    if isinstance(column.dtype, pd.DatetimeTZDtype) or (
        column.dtype.kind in "iu" and (column.astype(float).abs() >= _LARGEST_EXACT).any()
    ):
        values = values.map(str)
    elif column.dtype.kind == "O":
        _check_text(f"column {name!r}", column.dropna())
    return [value if present else None for value, present in zip(values, column.notna(), strict=True)]


def _check_text(what: str, values: pd.Series) -> None:
    control = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
    bad = [row for row, text in values.map(str).items() if len(text) > MAX_CHARACTERS or control.search(text)]
    if bad:
        raise InputError(
            f"A cell holds at most {MAX_CHARACTERS:,} characters and no control characters, so {what} "
            f"does not fit (rows {listing(bad)}). Drop it, or write a .csv or .gpkg file."
        )
