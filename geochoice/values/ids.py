"""When two ids are the same: one rule for joins, groups, units, categories and the labels of graphs.

Files change how an id is spelled: 7 becomes ``7.0``, ``"7"`` or ``"7.0"``, and ``"007"`` becomes 7. So:

1. Equal values are the same id, and so are values that are written alike but for outer spaces, invisible marks and
   the encoding of accents. A number is written with all its digits, and no others.
2. A number is also the text that reads as that number. Between two columns, two texts that read as one whole
   number are the same id too, unless both columns have leading zeros, which shows that neither lost them.
3. The second step is left out if either column has ids that differ only in such ways, as do ``"1.1"`` and ``"1.10"``.

Ids that look alike and are kept apart get a warning, and so do floats too large to hold every digit.
"""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterable
from decimal import Decimal
from numbers import Number
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from geochoice._errors import listing, warn
from geochoice._typing import Array

# An exponent needs a sign or a decimal point, as programs print it, since "12E3" is more often a lot's code.
_NUMBER = re.compile(r"[+-]?\d+(\.\d*([eE][+-]?\d{1,2})?|[eE][+-]\d{1,2})?", re.ASCII)
_PADDED = re.compile(r"0\d", re.ASCII)
_INVISIBLE = "\ufeff\u200b\u200e\u200f"  # a byte-order mark, a space of no width, and the marks of direction
_THOUSANDS = re.compile(r"(?<=\d)[, '](?=\d{3}\b)")
_DOUBLE_DIGITS = 15  # that every double holds; those after them are left by arithmetic
_LONGEST_TYPED = 13  # characters; a longer decimal that fits single precision exactly was widened from it
_EXACT_BELOW = {4: 2.0**24, 8: 2.0**53}  # by a float's bytes: from here on, it skips whole numbers


class Matches(NamedTuple):
    """Each id's position among the known ones, or -1; and what the user must be told of them."""

    positions: Array
    warnings: list[str]


def spelling(value: Any) -> str:
    """An id as text.

    >>> spelling(7.0), spelling(" 007"), spelling(250173531.09)
    ('7', '007', '250173531.09')
    """
    if isinstance(value, str):
        return unicodedata.normalize("NFC", value).strip().strip(_INVISIBLE).strip()
    if isinstance(value, Decimal) and value.is_finite():
        return _shortest(value)
    if not isinstance(value, float | np.floating) or not np.isfinite(value):
        return str(value)
    if float(value).is_integer():
        return str(int(value))
    text = f"{value:.{_DOUBLE_DIGITS}g}"
    if isinstance(value, np.float32) or (len(text) > _LONGEST_TYPED and float(np.float32(value)) == value):
        text = str(np.float32(value))
    return _shortest(Decimal(text))


def match_ids(ids: Iterable[Any], known: Iterable[Any]) -> Matches:
    """Find distinct ``ids`` among distinct ``known`` ones. Neither has missing values.

    >>> match_ids([7.0, 8.0, 9.0], ["009", "007"]).positions
    array([ 1, -1,  0])
    """
    warnings = _lost_digits(ids) + _lost_digits(known)
    ids = _comparable(ids)
    known = _comparable(known)
    places = {value: j for j, value in enumerate(known)}
    positions = np.array([places.get(value, -1) for value in ids], np.intp)
    if (positions >= 0).all() and _same_kind(ids, known):
        return Matches(positions, [])

    texts = [spelling(value) for value in ids]
    known_texts = [spelling(value) for value in known]
    numbers = [_number(text) for text in texts]
    candidates = defaultdict(list)
    for j, text in enumerate(known_texts):
        candidates[_number(text)].append(j)
    spelling_matters = len(set(numbers)) < len(set(texts)) or len(candidates) < len(set(known_texts))
    both_padded = any(map(_PADDED.match, texts)) and any(map(_PADDED.match, known_texts))

    kept_apart = []
    for i, value in enumerate(ids):
        alike = candidates.get(numbers[i], [])
        if not alike:
            continue
        if positions[i] < 0:
            positions[i] = next((j for j in alike if known_texts[j] == texts[i]), -1)
        if positions[i] < 0 and not spelling_matters:
            one_is_number = isinstance(value, Number) or isinstance(known[alike[0]], Number)
            if one_is_number or ("." not in numbers[i] and not both_padded):
                positions[i] = alike[0]
        if positions[i] < 0 or isinstance(value, Number):
            kept_apart += [(value, known[j]) for j in alike if j != positions[i]]
    unmatched = [i for i in np.flatnonzero(positions < 0) if numbers[i] not in candidates]
    if unmatched:
        by_look = dict(zip(map(_look, known_texts), known, strict=True))
        kept_apart += [(ids[i], by_look[_look(texts[i])]) for i in unmatched if _look(texts[i]) in by_look]
    return Matches(positions, warnings + _kept_apart(kept_apart))


def level_codes(values: Any, levels: Collection[Any], name: str | None = None) -> tuple[Array, list[Any]]:
    """Each value's place among the levels followed by the unknown values, or -1 if missing; and those unknown.

    ``name`` is the column's, for warnings. It is by default the name that ``values`` has.
    """
    found, distinct = pd.factorize(values)
    codes, warnings = match_ids(distinct, levels)
    _warn_of(name or getattr(values, "name", None), warnings)
    is_unknown = codes < 0
    codes[is_unknown] = len(levels) + np.arange(is_unknown.sum())
    unknown = [value for value, absent in zip(distinct, is_unknown, strict=True) if absent]
    return np.r_[codes, -1][found], unknown


def label_positions(labels: pd.Index, known: pd.Index) -> Array:
    """Each label's position among distinct ``known`` ones, or -1. Labels that all match as they are cost little."""
    positions = known.get_indexer(labels)
    if (positions >= 0).all() and (labels.dtype.kind == "f") == (known.dtype.kind == "f"):
        return positions
    codes, _ = level_codes(labels.to_flat_index(), known.to_flat_index(), labels.name)
    return np.where(codes < len(known), codes, -1)


def id_codes(values: Any, name: str | None = None, *, sort: bool = True) -> tuple[Array, pd.Index]:
    """Each value's place among a column's distinct ids, or -1 if missing; and those ids, sorted or as they come.

    An id that the column holds in several ways, such as 7 and ``"7"``, is given as the first of them in order.

    >>> id_codes(pd.Series(["7", 8, 7.0]))[0]
    array([0, 1, 0])
    """
    column = pd.Index(values, tupleize_cols=False)
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = pd.Index(np.asarray(column), tupleize_cols=False)
    codes, distinct = column.factorize(sort=sort)
    warnings = _lost_digits(distinct)
    if distinct.dtype.kind in "OU":
        merged, texts = pd.factorize(spellings(distinct))
        distinct = distinct[np.unique(merged, return_index=True)[1]]
        codes = np.r_[merged, -1][codes]
        first: dict[str, int] = {}
        twins = [first.setdefault(_look(text), j) for j, text in enumerate(texts)]
        warnings += _kept_apart([(distinct[twin], distinct[j]) for j, twin in enumerate(twins) if twin != j])
    _warn_of(name or column.name, warnings)
    return codes, distinct


def spellings(ids: Collection[Any]) -> Array:
    """One column's ids as text. A number is spelled as the only text that reads as it, if there is one."""
    texts = np.array([spelling(value) for value in ids], object)
    is_number = np.array([isinstance(value, Number) for value in ids], bool)
    if is_number.any():
        written = defaultdict(set)
        for text in texts[~is_number]:
            written[_number(text)].add(text)
        for j in np.flatnonzero(is_number):
            if len(written[texts[j]]) == 1:
                [texts[j]] = written[texts[j]]
    return texts


def _comparable(ids: Iterable[Any]) -> list[Any]:
    """The ids with Python's integers for NumPy's, which fail against decimals and are rounded against floats."""
    return [int(value) if isinstance(value, np.integer) else value for value in ids]


def _shortest(number: Decimal) -> str:
    """The digits of a number, without an exponent or zeros at either end."""
    text = f"{number:f}" if number else "0"  # zero may have a sign
    return text.rstrip("0").removesuffix(".") if "." in text else text


def _number(text: str) -> str:
    """The spelling of the number that a text reads as, or else the text."""
    if text.isdigit():
        return text.lstrip("0") or "0"
    return _shortest(Decimal(text)) if _NUMBER.fullmatch(text) else text


def _look(text: str) -> str:
    """An id without its letter case, wide letters, marks of thousands or a spreadsheet's apostrophe."""
    if not (text.isascii() and text.isalnum()):
        text = _THOUSANDS.sub("", unicodedata.normalize("NFKC", text)).removeprefix("'")
    return _number(text).casefold()


def _same_kind(ids: list[Any], known: list[Any]) -> bool:
    """Whether both sides are floats or neither is, so that neither has been rounded more than the other."""
    kinds = {isinstance(side[0], float | np.floating) for side in (ids, known) if side}
    return len(kinds) < 2


def _lost_digits(ids: Any) -> list[str]:
    """A warning if ids are floats too large to hold every digit."""
    dtype = getattr(ids, "dtype", None)
    if dtype is not None and dtype.kind == "f":
        floats = np.asarray(ids, float)
        limit = _EXACT_BELOW.get(dtype.itemsize, 0.0)
    elif dtype is None or dtype.kind == "O":
        floats = np.array([value for value in ids if isinstance(value, float)])
        limit = _EXACT_BELOW[8]
    else:
        return []
    rounded = floats[np.isfinite(floats) & (np.abs(floats) >= limit)]
    if not len(rounded):
        return []
    return [
        f"ids such as {rounded[0]:.0f} are held as floats with too few digits for them, so different ids may "
        "have become one. Read them as text"
    ]


def _kept_apart(pairs: list[tuple[Any, Any]]) -> list[str]:
    if not pairs:
        return []
    examples = " and ".join(listing([value]) for value in pairs[0])
    more = f" ({len(pairs):,} such pairs)" if len(pairs) > 1 else ""
    return [f"{examples} look alike but are taken as different ids{more}. If they are one, spell them alike"]


def _warn_of(name: Any, warnings: list[str]) -> None:
    for text in dict.fromkeys(warnings):
        warn(f"In {'the ids' if name is None else repr(name)}, {text}.")
