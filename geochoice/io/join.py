"""Joining a table and a layer by a key."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from geochoice._errors import InputError, Option, listing, warn, withheld
from geochoice._typing import Array
from geochoice.values.exact import may_be_rounded
from geochoice.values.ids import id_codes, match_ids, spelling
from geochoice.values.names import counted, find_name, unused_name


class _Keys(NamedTuple):
    """A column's distinct ids, and each row's position among them and its id as text. Blank keys have neither."""

    ids: pd.Index
    codes: Array
    spelled: pd.Series

    @classmethod
    def of(cls, column: pd.Series) -> _Keys:
        with withheld():  # ids that look alike matter only where they meet the other side's
            codes, ids = id_codes(column, sort=False)
        texts = np.array([spelling(value) or None for value in ids] + [None], object)
        spelled = pd.Series(texts[codes], dtype="string")
        return cls(ids, np.where(spelled.isna(), -1, codes), spelled)

    def in_lower_case(self) -> list[object]:
        return [spelling(value).lower() if isinstance(value, str) else value for value in self.ids]


def _partners(left: _Keys, right: _Keys) -> tuple[Array, list[str]]:
    """For each row on the left, the position of its id on the right, or -1; and notes for the user.

    Letter case is overlooked where that finds more matches and merges no two keys.
    """
    positions, notes = match_ids(left.ids, right.ids)
    if (positions < 0).any():
        lower = [keys.in_lower_case() for keys in (left, right)]
        if all(len(set(ids)) == len(ids) for ids in lower):
            loose = match_ids(*lower)
            if (loose.positions >= 0).sum() > (positions >= 0).sum():
                positions, notes = loose
    return np.r_[positions, -1][left.codes], notes


def _overlooked(left: pd.Series, right: pd.Series) -> list[str]:
    """How the texts of matched keys differ."""
    left = left.reset_index(drop=True)
    right = right.reset_index(drop=True)
    differences = {
        "leading zeros": _leading_zeros(left) != _leading_zeros(right),
        "letter case": (left != right) & (left.str.lower() == right.str.lower()),
    }
    return [name for name, differs in differences.items() if differs.any()]


def _leading_zeros(keys: pd.Series) -> pd.Series:
    return keys.str.len() - keys.str.lstrip("0").str.len()


def join_by_key(
    frame: pd.DataFrame, other: pd.DataFrame, on: tuple[str, str], names: tuple[str, str]
) -> pd.DataFrame:
    """The rows of ``frame``, in their order, with the columns of the matching row of ``other``."""
    here, there = names
    key = find_name(on[0], frame, "column", here)
    other_key = find_name(on[1], other, "column", there)
    left = _Keys.of(frame[key])
    right = _Keys.of(other[other_key])
    spelled = left.spelled
    other_spelled = right.spelled
    partners, warnings = _partners(left, right)
    found = partners >= 0
    used = np.isin(right.codes, partners[found])
    if not used.any():
        raise InputError(
            f"No key matches: {key!r} of {here} has {listing(spelled.dropna(), 3)} and {other_key!r} of {there} "
            f"has {listing(other_spelled.dropna(), 3)}. Check ",
            Option("on"),
            ", and that both spell their keys alike.",
            *(f" Note that {text}." for text in warnings),
        )
    repeated = other_spelled[used & pd.Index(right.codes).duplicated()].unique()
    if len(repeated):
        raise InputError(
            f"{other_key!r} of {there} repeats {counted(len(repeated), 'key')} ({listing(repeated)}), so rows "
            f"of {here} would have several matches. Keep one row per key; or, to keep every row of {there} "
            "as for a panel, read that file and join the other to it."
        )
    position = pd.Index(right.codes[used]).get_indexer(partners)
    rows = np.where(found, used.nonzero()[0][position], -1)
    overlooked = _overlooked(spelled[found], other_spelled.iloc[rows[found]])
    notes = [f"keys were matched ignoring {' and '.join(overlooked)}"] if overlooked else []
    notes += warnings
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
        if "leading zeros" in overlooked and other_spelled.str.match(r"0\d").any():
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
