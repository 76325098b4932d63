"""Giving types to the columns of a CSV file or a sheet."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from geochoice._errors import InputError, Message, Option, listing, warn
from geochoice._typing import Array
from geochoice.values.exact import integers, may_be_rounded
from geochoice.values.names import counted, fold
from geochoice.values.nodata import NoData

#: Text that a spreadsheet would take for a formula, after any apostrophes that already guard it.
FORMULA = r"'*\s*[=+\-@]"

_ERRORS = ["#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!"]
_NO_TEXT = ["", "NA", "N/A", "n/a", "NaN", "NULL", "<Null>", "<NA>", *_ERRORS]
_NO_NUMBER = [*_NO_TEXT, "na", "nan", "NAN", "null", "None", "n.a.", "-", "--", "–", "—", ".", "..", "?"]
_MAX_LEVELS = 200  # more distinct values than this are names, not categories
_ANSWERS = ("yes", "no", "y", "n", "true", "false")  # models read these in any case
_PLAIN = r"^-?((0|[1-9]\d*)(\.\d+)?(e[+-]\d+)?)$"
_CODE = r"^(0\d+|\+\d{7,}|-?\d{19,})$"  # leading zeros, telephone numbers, more digits than an integer holds
_WITH_UNIT = r"^([$€£¥] ?-?[\d.,]+|-?[\d.,]+ ?(%|[$€£¥]|k?m2?|ft2?|sq ?ft|ha|acres?|mi))$"


def _pattern(decimal: str) -> str:
    point = re.escape(decimal)
    group = r"[, '’]" if decimal == "." else r"[. '’]"
    whole = rf"(\d+|[1-9]\d{{0,2}}({group}\d{{3}})+)"
    # 12E3 is more often a parcel's code than a number, so a bare exponent needs its sign.
    fraction = rf"({whole}{point}\d*|{point}\d+)([eE][+-]?\d+)?"
    return rf"^[+-]?({whole}([eE][+-]\d+)?|{fraction}|(?i:inf|infinity))$"


def _all(flags: Any) -> bool:
    return pc.all(flags).as_py() is not False


def _has(text: Any, pattern: str) -> bool:
    return bool(pc.any(pc.match_substring_regex(text, pattern)).as_py())


def _without(text: Any, markers: Sequence[str]) -> Any:
    return pc.if_else(pc.is_in(text, pa.array(markers)), None, text)


def as_text(cell: Any) -> str:
    """A cell as it is shown: 12, not 12.0."""
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**63:
        return str(int(cell))
    return "" if cell is None else str(cell)


def tidy(cells: Sequence[str], *, from_sheet: bool) -> Any:
    """An Arrow array of the texts, trimmed, with accents composed and a CSV's formula guards removed."""
    text = pa.array(cells, pa.large_string())
    if not _all(pc.string_is_ascii(text)):
        text = pc.replace_substring(_normalize(text, "NFC"), "\xa0", " ")
    text = pc.utf8_trim_whitespace(text)
    if not from_sheet and pc.any(pc.starts_with(text, "'")).as_py():
        text = pc.replace_substring_regex(text, f"^'({FORMULA})", r"\1")
    return text


def _normalize(text: Any, form: str) -> Any:
    # Arrow's utf8_normalize decomposes but does not compose.
    values = pd.Series(text.to_numpy(zero_copy_only=False), dtype=object).str.normalize(form)
    return pa.array(values, pa.large_string(), from_pandas=True)


def _respell(text: Any) -> Any:
    """Numbers with ordinary digits and a leading minus, where accountants and typesetters differ."""
    if not _all(pc.string_is_ascii(text)):
        text = pc.replace_substring_regex(_normalize(text, "NFKC"), "^[−–]", "-")
    if _has(text, r"^\(|-$") and _has(text, r"^\d+$|\d[.,]\d"):
        text = pc.replace_substring_regex(text, r"^\((\d.*)\)$", r"-\1")
        text = pc.replace_substring_regex(text, r"^(\d.*)-$", r"-\1")
    return text


@dataclass
class _Column:
    """A column's cells, and the decimal marks under which all of its text is numbers."""

    cells: Sequence[Any]
    text: Any
    typed: Array | None  # which cells the workbook itself stores as numbers
    digits: Any = None
    marks: str = ""
    doubtful: bool = False  # whether the two marks give different numbers


def _examine(cells: Sequence[Any], from_sheet: bool, codes: list[str]) -> _Column:
    typed = np.array([type(cell) in (int, float) for cell in cells], bool) if from_sheet else None
    text = tidy([as_text(cell) for cell in cells] if from_sheet else cells, from_sheet=from_sheet)
    if codes:  # before the typing, so that a word for no data does not make text of numbers
        coded = pc.is_in(text, pa.array(codes))
        text = pc.if_else(coded, "", text)
        typed = None if typed is None else typed & ~coded.to_numpy(zero_copy_only=False)
    column = _Column(cells, text, typed)
    digits = _without(column.text, _NO_NUMBER)
    if typed is not None:
        digits = pc.if_else(typed, None, digits)
    plain = _all(pc.match_substring_regex(digits, _PLAIN))
    column.digits = digits = digits if plain else _respell(digits)
    if not _has(digits, _CODE):
        for mark in ".,":
            if (plain and mark == ".") or all(
                _all(pc.match_substring_regex(part, _pattern(mark))) for part in (digits[:50], digits)
            ):
                column.marks += mark
    column.doubtful = len(column.marks) == 2 and _has(digits, "[.,]")
    return column


def _numbers(column: _Column, mark: str) -> Any:
    digits = column.digits
    if mark == "," or _has(digits, "[+, '’]"):
        digits = pc.replace_substring_regex(digits, r"^\+|[, '’]" if mark == "." else r"^\+|[. '’]", "")
        digits = pc.replace_substring(digits, ",", ".")
    if column.typed is not None:
        digits = pc.if_else(column.typed, column.text, digits)
    if not _all(pc.match_substring_regex(digits, r"^-?\d{1,18}$")):
        return pc.cast(digits, pa.float64()).to_numpy(zero_copy_only=False, writable=True)
    whole = pc.cast(digits, pa.int64())
    values = whole.to_numpy(zero_copy_only=False, writable=True)
    return integers(whole.to_pylist()) if may_be_rounded(values) else values


def _settle_mark(name: str, column: _Column, evidence: set[str], sep: str | None, where: str) -> str:
    """The decimal mark of a column whose every value, like 1.234, can be read two ways."""
    example = pc.filter(column.digits, pc.match_substring_regex(column.digits, "[.,]"))[0].as_py()
    seen = "." if "." in example else ","
    if evidence == {seen} or (seen == "." and sep == "," and "," not in evidence):
        return seen
    readings = f"{example!r}, which may be {example.replace(',', '.')} or {example.replace(seen, '')}"
    if len(evidence) != 1:
        raise InputError(
            f"Column {name!r} of {where} holds {readings}. Pass ",
            Option("decimal", "."),
            " or ",
            Option("decimal", ","),
            " to say which is the decimal mark.",
        )
    (mark,) = evidence
    warn(
        Message(
            f"Column {name!r} of {where} holds {readings}. It was read as the second, since other columns use "
            f"{mark!r} as the decimal mark. Pass ",
            Option("decimal", mark),
            " to confirm that, or ",
            Option("decimal", seen),
            ".",
        )
    )
    return mark


def _other(name: str, column: _Column, lines: Sequence[int], where: str) -> Any:
    """A column that is not numbers: dates of a workbook, true and false, or text."""
    countries = _all(pc.match_substring_regex(column.text, "^([A-Z]{2})?$"))  # NA is Namibia
    countries = countries and len(pc.unique(column.text)) > 4
    text = _without(column.text, [""] if countries else _NO_TEXT)
    present = text.is_valid().to_numpy(zero_copy_only=False)
    if column.typed is not None and all(isinstance(column.cells[i], datetime) for i in present.nonzero()[0]):
        return pd.to_datetime([cell if ok else None for cell, ok in zip(column.cells, present, strict=True)])
    if _all(pc.match_substring_regex(text, "^(?i:true|false)$")):
        flags = pc.equal(pc.utf8_lower(text), "true")
        return flags.to_pandas() if present.all() else pd.array(flags.to_pylist(), "boolean")
    if not _has(column.digits, _CODE):
        _warn_of_strays(name, column, lines, where)
    _warn_of_spellings(name, text, where)
    return text.to_pandas()


def _warn_of_spellings(name: str, text: Any, where: str) -> None:
    """Point out a category typed in two ways, which a model would take for two."""
    levels = pc.unique(text.drop_null())
    if len(levels) > _MAX_LEVELS:
        return
    spellings: dict[str, list[str]] = {}
    for level in levels.to_pylist():
        spellings.setdefault(fold(level).rstrip("."), []).append(level)
    twins = [found for key, found in spellings.items() if len(found) > 1 and key not in _ANSWERS]
    if twins:
        warn(
            Message(
                f"Column {name!r} of {where} has values that differ only in letter case or a period, and count "
                f"as different categories: {listing(twins[0])}. Spell them alike, or pass ",
                Option("text", [name]),
                " if they do differ.",
            )
        )


def _warn_of_strays(name: str, column: _Column, lines: Sequence[int], where: str) -> None:
    """Say why a column that is nearly all numbers stays text."""
    digits = column.digits
    total = len(digits) - digits.null_count + (0 if column.typed is None else int(column.typed.sum()))
    for mark in ".,":
        stray = pc.invert(pc.match_substring_regex(digits, _pattern(mark))).fill_null(False)
        rows = stray.to_numpy(zero_copy_only=False).nonzero()[0]
        strays = pc.unique(pc.filter(digits, stray))
        if len(strays) > 3 and _all(pc.match_substring_regex(strays, r"^[\dA-Z/-]+$")):
            return  # codes such as 114A
        if len(rows) <= total / 4 or _all(pc.match_substring_regex(strays, _WITH_UNIT)):
            shown = ", ".join(f"{column.text[row].as_py()[:40]!r} in row {lines[row]}" for row in rows[:3])
            warn(
                Message(
                    f"Column {name!r} of {where} looks numeric but was read as text, because of "
                    f"{counted(len(rows), 'cell')}: {shown}. Correct them, declare codes for no data with ",
                    Option("na"),
                    ", or pass ",
                    Option("text", [name]),
                    " if it is text.",
                )
            )
            return


def typed_frame(
    columns: dict[str, Sequence[Any]],
    lines: Sequence[int],
    *,
    text: Collection[str],
    na: NoData,
    decimal: str | None,
    sep: str | None,
    where: str,
) -> pd.DataFrame:
    """A frame from columns of cells. ``sep`` is None for a sheet, whose cells may have types already."""
    examined = {name: _examine(cells, sep is None, na.words(name)) for name, cells in columns.items()}
    free = {name: column for name, column in examined.items() if name not in text}
    evidence = {column.marks for column in free.values() if len(column.marks) == 1}
    values = {}
    for name, column in examined.items():
        if name in text:
            values[name] = _without(column.text, [""]).to_pandas()
        elif column.doubtful:
            values[name] = _numbers(column, decimal or _settle_mark(name, column, evidence, sep, where))
        elif column.marks:
            values[name] = _numbers(column, column.marks[0])
        else:
            values[name] = _other(name, column, lines, where)
    for name, column in free.items():
        rows = pc.indices_nonzero(pc.is_in(column.text, pa.array(_ERRORS[1:]))).to_pylist()
        if rows:
            warn(
                f"Column {name!r} of {where} has spreadsheet errors such as {column.text[rows[0]]} (rows "
                f"{listing(lines[row] for row in rows)}). They were read as missing."
            )
    return pd.DataFrame(values)
