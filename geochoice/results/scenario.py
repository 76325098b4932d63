"""What if some units' regressors were different?"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from geochoice._errors import InputError, some
from geochoice._typing import Array
from geochoice.design.columns import plain
from geochoice.results.on_layer import OnLayer

if TYPE_CHECKING:
    from geochoice.maps import Theme


def chosen_rows(where: Any, index: pd.Index) -> Array:
    """A mask from None (every row), a boolean Series or array, or one or more labels."""
    if where is None:
        return np.ones(len(index), bool)
    where = (
        where
        if isinstance(where, pd.Series)
        else list(where)
        if pd.api.types.is_list_like(where)
        else [where]
    )
    if pd.api.types.infer_dtype(where) != "boolean":
        if len(unknown := pd.Index(where).difference(index)):
            raise InputError(f"where names labels that are not in the layer: {some(unknown)}.")
        return index.isin(where)
    return _on_index(where, index, "where").to_numpy(bool, na_value=False)


def _on_index(values: Any, index: pd.Index, name: str) -> pd.Series:
    """A Series matched by label; other sequences by position; one value repeated."""
    if isinstance(values, pd.Series) and not values.index.equals(index):
        if not values.index.is_unique or len(index.difference(values.index)):
            raise InputError(f"{name} is matched by label, and must have each of the units' labels once.")
        return values.loc[index]
    if pd.api.types.is_list_like(values) and len(values) != len(index):
        raise InputError(f"{name} has {len(values):,} values for {len(index):,} units.")
    return pd.Series(values, index)


def changed_layer(
    layer: pd.DataFrame, variables: Sequence[str], changes: Mapping[str, Any], rows: Array
) -> pd.DataFrame:
    """The formula's variables, with the changes made in the chosen rows."""
    if not isinstance(changes, Mapping) or not changes:
        raise InputError("changes must map columns to new values, as in {'zoning': 'mixed'}.")
    frame = pd.DataFrame(layer[list(variables)])
    for name, change in changes.items():
        if name not in variables:
            raise InputError(
                f"{name!r} is not a regressor, so changing it does nothing. Choose {some(variables, 20)}."
            )
        new = change(frame[name][rows]) if callable(change) else change
        values = frame[name].to_numpy(object, copy=True)
        values[rows] = _on_index(new, frame.index[rows], f"The new {name!r}").to_numpy(object)
        frame = frame.assign(**{name: plain(pd.Series(values)).to_numpy()})
    return frame


class Scenario(OnLayer):
    """Each unit's change in probability when some units' regressors change.

    Attributes
    ----------
    table : pandas.DataFrame
        On the layer's index: ``changed`` (1 for the chosen units), ``prob``, ``prob_new``, and their
        difference ``change``, which is ``own`` plus ``spillover``. ``own`` is what a unit would see if it
        alone changed.
    """

    def __init__(self, layer: pd.DataFrame, rows: Array, before: Array, alone: Array, after: Array) -> None:
        self._layer = layer
        columns = {"changed": rows.astype(int), "prob": before, "prob_new": after, "change": after - before}
        self.table = pd.DataFrame(columns | {"own": alone - before, "spillover": after - alone}, layer.index)

    def summary(self) -> pd.DataFrame:
        """The change in the expected number of ones, among the changed units, the others and all."""
        parts = self.table.dropna().assign(units=1)
        groups = {
            "changed units": parts["changed"] == 1,
            "other units": parts["changed"] == 0,
            "all": slice(None),
        }
        sums = {
            name: parts.loc[rows, ["units", "own", "spillover", "change"]].sum()
            for name, rows in groups.items()
        }
        return pd.DataFrame(sums).T.astype({"units": int})

    def __repr__(self) -> str:
        return f"Change in the expected number of ones\n{self.summary().round(3)}"

    def _columns(self) -> pd.DataFrame:
        return self.table

    def _themes(self) -> list[Theme]:
        from geochoice.maps import Theme

        return [
            Theme("change", "Change in probability", "diverging"),
            Theme("spillover", "Spilled over from others", "diverging"),
            Theme("own", "From the unit's own change", "diverging"),
            Theme("prob_new", "New probability", "probability"),
            Theme("changed", "Changed units", "binary"),
        ]
