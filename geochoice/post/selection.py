"""The user's choice of rows, and new values for them."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from geochoice._errors import InputError, Option, listing
from geochoice._typing import Array
from geochoice.formula.columns import plain
from geochoice.values.ids import label_positions

#: Some units: a mask of booleans or of 0 and 1, or one or more labels. None is all.
Where: TypeAlias = pd.Series | Iterable[Hashable] | Hashable | None
#: A column's new value, a value for each chosen unit, or a function of their present values.
NewValues: TypeAlias = Hashable | pd.Series | Sequence[Hashable] | Callable[[pd.Series], object]


def chosen_rows(where: Any, index: pd.Index, option: str = "where") -> Array:
    """A mask of the rows that the user chose.

    Parameters
    ----------
    where
        See ``Where``.
    index
        The rows' labels.
    option
        The argument's name, for messages.
    """
    if where is None:
        return np.ones(len(index), bool)
    if not isinstance(where, pd.Series):
        where = list(where) if pd.api.types.is_list_like(where) else [where]
    given = pd.Series(where, dtype=object).dropna()
    if len(given) and not pd.api.types.is_hashable(given.iloc[0]):
        raise InputError(Option(option), " takes a mask or labels, not a list of lists or of arrays.")
    if _is_mask(given):
        return on_index(where, index, option).astype(object).isin([1]).to_numpy()
    labels = pd.Index(where).unique()
    known = index.unique()
    positions = label_positions(labels, known)
    unknown = labels[positions < 0]
    if len(unknown):
        raise InputError(Option(option), f" names labels that are not in the layer: {listing(unknown)}.")
    if len(where) == len(index) and not given.is_unique:
        raise InputError(
            Option(option), f" is a column with the values {listing(given.unique())}. Compare it with one."
        )
    return index.isin(known[positions])


def _is_mask(given: pd.Series) -> bool:
    """Labels are named once each, so zeros and ones that repeat are a mask."""
    if pd.api.types.infer_dtype(given) == "boolean":
        return True
    return bool(given.isin([0, 1]).all()) and not given.is_unique


def on_index(values: Any, index: pd.Index, name: str) -> pd.Series:
    """A Series matched by label; other sequences by position; one value repeated."""
    if isinstance(values, pd.Series) and not values.index.equals(index):
        positions = label_positions(index, values.index) if values.index.is_unique else None
        if positions is None or (positions < 0).any():
            raise InputError(f"{name} is matched by label, and must have each of the units' labels once.")
        return values.iloc[positions].set_axis(index)
    if pd.api.types.is_list_like(values) and len(values) != len(index):
        raise InputError(f"{name} has {len(values):,} values for {len(index):,} units.")
    return pd.Series(values, index)


def changed_layer(
    layer: pd.DataFrame, variables: Sequence[str], changes: Mapping[str, Any], rows: Array
) -> pd.DataFrame:
    """A copy of some columns of the layer, with changes made in some rows.

    Parameters
    ----------
    variables
        The columns that the formula uses. Only they are copied, and only they may be changed.
    changes
        ``NewValues`` by column.
    rows
        A mask of the rows to change.
    """
    if not isinstance(changes, Mapping) or not changes:
        raise InputError("changes must map columns to new values, as in {'zoning': 'mixed'}.")
    frame = pd.DataFrame(layer[list(variables)])
    for name, change in changes.items():
        if name not in variables:
            raise InputError(
                f"{name!r} is not a regressor, so changing it does nothing. Choose {listing(variables, 20)}."
            )
        new = change(_for_arithmetic(frame[name][rows])) if callable(change) else change
        values = frame[name].to_numpy(object, copy=True)
        values[rows] = on_index(new, frame.index[rows], f"The new {name!r}").to_numpy(object)
        frame = frame.assign(**{name: plain(pd.Series(values)).to_numpy()})
    return frame


def _for_arithmetic(column: pd.Series) -> pd.Series:
    """Narrow integers would wrap around in the user's function."""
    return plain(column) if column.dtype.kind in "iuf" else column


def on_all_rows(values: Array, kept: Array) -> Array:
    """The ``values`` of the ``kept`` rows, among NaN for the others."""
    padded = np.full((len(kept), *values.shape[1:]), np.nan)
    padded[kept] = values
    return padded
