"""Joining a table and a layer by a key."""

from __future__ import annotations

import unicodedata

import numpy as np
import pandas as pd

from geochoice._errors import InputError, Option, listing, warn
from geochoice.io.tables.cells import as_text
from geochoice.values.exact import may_be_rounded
from geochoice.values.names import counted, find_name, unused_name


def _keys(column: pd.Series) -> pd.Series:
    """Keys as text, so that 12, 12.0 and "12" meet. Blank keys are missing and match nothing."""
    texts = [
        unicodedata.normalize("NFC", as_text(value)).strip() if present else ""
        for value, present in zip(column.tolist(), column.notna(), strict=True)
    ]
    keys = pd.Series([text or None for text in texts], dtype="string")
    return keys.str.replace(r"^(\d+)\.0$", r"\1", regex=True) if _all_end_in_zero(keys) else keys


def _all_end_in_zero(keys: pd.Series) -> bool:
    """Whole numbers that went through a float on their way to the file."""
    return bool(keys.dropna().str.endswith(".0").all())


def _padded(keys: pd.Series) -> bool:
    return bool(keys.str.fullmatch(r"0\d+").any())


def _relax(left: pd.Series, right: pd.Series) -> tuple[pd.Series, pd.Series, list[str]]:
    """Overlook lost leading zeros and letter case, where that finds matches and merges no two keys."""
    overlooked = []
    for what in ("leading zeros", "letter case"):
        if what == "letter case":
            loose = [keys.str.lower() for keys in (left, right)]
        elif _padded(left) != _padded(right):  # where both sides have zeros, 07 and 007 differ
            loose = [keys.str.replace(r"^0+(\d+)$", r"\1", regex=True) for keys in (left, right)]
        else:
            continue
        gains = loose[0].isin(loose[1].dropna()).sum() > left.isin(right.dropna()).sum()
        if gains and (loose[0].nunique(), loose[1].nunique()) == (left.nunique(), right.nunique()):
            left, right = loose
            overlooked.append(what)
    return left, right, overlooked


def join_by_key(
    frame: pd.DataFrame, other: pd.DataFrame, on: tuple[str, str], names: tuple[str, str]
) -> pd.DataFrame:
    """The rows of ``frame``, in their order, with the columns of the matching row of ``other``."""
    here, there = names
    key = find_name(on[0], frame, "column", here)
    other_key = find_name(on[1], other, "column", there)
    spelled = _keys(frame[key])
    other_spelled = _keys(other[other_key])
    left, right, overlooked = _relax(spelled, other_spelled)
    used = (right.notna() & right.isin(left.dropna())).to_numpy(bool)
    if not used.any():
        raise InputError(
            f"No key matches: {key!r} of {here} has {listing(spelled.dropna(), 3)} and {other_key!r} of {there} "
            f"has {listing(other_spelled.dropna(), 3)}. Check ",
            Option("on"),
            ", and that both spell their keys alike.",
        )
    repeated = other_spelled[used & right.duplicated().to_numpy()].unique()
    if len(repeated):
        raise InputError(
            f"{other_key!r} of {there} repeats {counted(len(repeated), 'key')} ({listing(repeated)}), so rows "
            f"of {here} would have several matches. Keep one row per key; or, to keep every row of {there} "
            "as for a panel, read that file and join the other to it."
        )
    position = pd.Index(right[used]).get_indexer(left)
    found = position >= 0
    rows = np.where(found, used.nonzero()[0][position], -1)
    notes = [f"keys were matched ignoring {' and '.join(overlooked)}"] if overlooked else []
    if not found.all():
        notes.append(
            f"{(~found).sum():,} of {counted(len(frame), 'row')} of {here} found no match and have missing "
            f"values (keys {listing(spelled[~found])})"
        )
    if not used.all():
        notes.append(
            f"{(~used).sum():,} of {counted(len(other), 'row')} of {there} matched nothing and were left "
            f"out (keys {listing(other_spelled[~used])})"
        )
    added = other.reset_index(drop=True).reindex(rows).set_axis(frame.index)
    for name in other.select_dtypes("integer"):
        if may_be_rounded(added[name]):
            added[name] = other[name].astype("Int64").array.take(rows, allow_fill=True)
    if str(key).lower() == str(other_key).lower():
        added = added.drop(columns=other_key)
        if "leading zeros" in overlooked and _padded(other_spelled):
            whole = np.where(
                found, other_spelled.to_numpy(object)[rows], spelled.to_numpy(object, na_value=None)
            )
            frame = frame.copy(deep=False)
            frame[key] = whole
    renamed: dict[str, str] = {}
    for name in added.columns.intersection(frame.columns):
        renamed[name] = unused_name(str(name), [*frame, *added, *renamed.values()])
        notes.append(f"both have a column {name!r}, so that of {there} was named {renamed[name]!r}")
    if notes:
        warn(f"Joining on {key!r}: {'; '.join(notes)}.")
    return pd.concat([pd.DataFrame(frame), pd.DataFrame(added).rename(columns=renamed)], axis=1)
