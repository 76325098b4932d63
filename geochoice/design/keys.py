"""Columns that say whose row it is: a panel's unit and time, or long data's chooser and alternative."""

from __future__ import annotations

import pandas as pd

from geochoice._errors import Advice, InputError, listing
from geochoice._typing import Array
from geochoice.formula.columns import blanks_as_missing, require_columns
from geochoice.values.ids import id_codes, label_positions, level_codes


def key_values(data: pd.DataFrame, name: str) -> pd.Index:
    """A column, or a level of the index, that identifies rows."""
    if not isinstance(name, str):
        raise InputError(f"Rows are identified by the name of a column, not by a {type(name).__name__}.")
    if name in data.columns or name not in data.index.names:
        require_columns(data, [name])
    keys = data[name] if name in data.columns else pd.Series(data.index.get_level_values(name))
    missing = blanks_as_missing(keys).isna().to_numpy()
    if missing.any():
        raise InputError(
            f"{name!r} is missing in {missing.sum():,} rows ({listing(data.index[missing])}). Fill it in, or "
            "drop those rows."
        )
    if isinstance(keys.dtype, pd.CategoricalDtype):
        keys = keys.astype(keys.cat.categories.dtype)
    return pd.Index(keys, name=name, tupleize_cols=False)


def key_codes(data: pd.DataFrame, name: str) -> tuple[Array, pd.Index]:
    """Each row's position among a key's sorted values, and those values."""
    codes, labels = id_codes(key_values(data, name))
    return codes, labels.rename(name)


def find_keys(data: pd.DataFrame, name: str, known: pd.Index, complaint: str) -> Array:
    """Each row's position among the ``known`` values of a key. ``complaint`` begins the error for any other."""
    keys = key_values(data, name)
    found, unknown = level_codes(keys, list(known))
    if unknown:
        raise InputError(complaint, f" {listing(unknown)} in {name!r}. Leave those rows out.")
    return found


def require_units(units: pd.Index, labels: pd.Index, unit: str, where: str) -> None:
    """Refuse ``units``, values of the column ``unit``, that are not among the labels of what ``where`` names."""
    unknown = units[label_positions(units, labels.unique()) < 0]
    if len(unknown):
        raise InputError(
            f"{len(unknown):,} of the {len(units):,} units in {unit!r} are missing from {where}: {listing(unknown)}. "
            f"Its labels look like {listing(labels, 3)}. They must be the values of {unit!r}: ",
            Advice(f"start from layer.set_index({unit!r})", "match the ids in the files"),
            ", or drop the rows of those units.",
        )
