"""What if some units' regressors were different?"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from geochoice._errors import InputError, Option, listing
from geochoice._typing import Array
from geochoice.formula.columns import plain
from geochoice.maps import Theme
from geochoice.results.on_layer import OnLayer

#: Some units: a mask of booleans or of 0 and 1, or one or more labels. None is all.
Where: TypeAlias = pd.Series | Iterable[Hashable] | Hashable | None
#: A column's new value, a value for each chosen unit, or a function of their present values.
NewValues: TypeAlias = Hashable | pd.Series | Sequence[Hashable] | Callable[[pd.Series], object]


def chosen_rows(where: Any, index: pd.Index, option: str = "where") -> Array:
    """A mask for the rows with these labels."""
    if where is None:
        return np.ones(len(index), bool)
    if not isinstance(where, pd.Series):
        where = list(where) if pd.api.types.is_list_like(where) else [where]
    given = pd.Series(where, dtype=object).dropna()
    if len(given) and not pd.api.types.is_hashable(given.iloc[0]):
        raise InputError(Option(option), " takes a mask or labels, not a list of lists or of arrays.")
    # Labels are named once each, so zeros and ones that repeat are a mask.
    if pd.api.types.infer_dtype(given) == "boolean" or (given.isin([0, 1]).all() and not given.is_unique):
        return _on_index(where, index, option).astype(object).isin([1]).to_numpy()
    if len(unknown := pd.Index(where).difference(index)):
        raise InputError(Option(option), f" names labels that are not in the layer: {listing(unknown)}.")
    if len(where) == len(index) and not given.is_unique:
        raise InputError(
            Option(option), f" is a column with the values {listing(given.unique())}. Compare it with one."
        )
    return index.isin(where)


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
                f"{name!r} is not a regressor, so changing it does nothing. Choose {listing(variables, 20)}."
            )
        new = change(_for_arithmetic(frame[name][rows])) if callable(change) else change
        values = frame[name].to_numpy(object, copy=True)
        values[rows] = _on_index(new, frame.index[rows], f"The new {name!r}").to_numpy(object)
        frame = frame.assign(**{name: plain(pd.Series(values)).to_numpy()})
    return frame


def _for_arithmetic(column: pd.Series) -> pd.Series:
    """Narrow integers would wrap around in the user's function."""
    return plain(column) if column.dtype.kind in "iuf" else column


class Scenario(OnLayer):
    """Each unit's change in prediction when some units' regressors change.

    Attributes
    ----------
    table : pandas.DataFrame
        On the layer's index: ``changed`` (1 for the chosen units), ``prob``, ``prob_new``, and their
        difference ``change``, which is ``own`` plus ``spillover``. ``own`` is what a unit would see if it
        alone changed. A Tobit has ``expected`` and ``exp_new``. For classes, ``p_`` holds a class's probability,
        ``d_`` its change, and ``o_`` and ``s_`` the two parts; ``pred`` and ``pred_new`` are the most likely class.
    """

    def __init__(
        self,
        layer: pd.DataFrame,
        rows: Array,
        before: Array,
        alone: Array,
        after: Array,
        names: Mapping[Any, str],
        totals: Callable[[Array, float], pd.DataFrame],
    ) -> None:
        """The predictions have a column for each of ``names``: classes with their columns, or None with the one.

        ``totals`` gives the impacts table of sums over some rows.
        """
        self._layer = layer
        self._names = names
        self._totals = totals
        self._rows = rows
        self._known = ~np.isnan(before[:, 0])
        columns: dict[str, Any] = {"changed": rows.astype(int)}
        for j, (label, name) in enumerate(names.items()):
            columns[name] = before[:, j]
            if label is None:
                columns[self._new] = after[:, j]
            parts = after - before, alone - before, after - alone
            columns |= {column: part[:, j] for column, part in zip(self._parts(label), parts, strict=True)}
        if None not in names:
            for column, values in (("pred", before), ("pred_new", after)):
                codes = np.where(self._known, values.argmax(axis=1), -1)
                columns[column] = np.asarray(pd.Categorical.from_codes(codes, pd.Index(list(names))))
        self.table = pd.DataFrame(columns, layer.index)

    @property
    def _new(self) -> str:
        return "prob_new" if self._names[None] == "prob" else "exp_new"

    def _parts(self, label: Any) -> list[str]:
        """The columns of the change, and of its own and spilled parts."""
        return (
            ["change", "own", "spillover"]
            if label is None
            else [start + self._names[label][1:] for start in "dos"]
        )

    def summary(self, alpha: float = 0.05) -> pd.DataFrame:
        """The change in the expected total, among the changed units, the others and all.

        The total is the number of ones, of each class, or the sum of a Tobit's outcome. ``own``, ``spillover``
        and ``change`` each also come with the endings ``_se``, ``_low`` and ``_high``.
        """
        groups = {"changed units": self._rows, "other units": self._known & ~self._rows, "all": self._known}
        names = {"direct": "own", "indirect": "spillover", "total": "change"}
        tables = []
        for rows in groups.values():
            table = self._totals(rows, alpha).set_axis(list(self._names))
            table.columns = [names[kind] + bar + end for kind, bar, end in (c.partition("_") for c in table)]
            table.insert(0, "units", rows.sum())
            tables.append(table)
        table = pd.concat(tables, keys=list(groups))
        return table.droplevel(1) if None in self._names else table.rename_axis([None, "class"])

    def __repr__(self) -> str:
        shown = self.summary()[["units", "own", "spillover", "change", "change_low", "change_high"]]
        what = {"prob": "number of ones", None: "number in each class"}.get(self._names.get(None), "total")
        return f"Change in the expected {what}, with its 95% interval\n{shown.round(3)}"

    def _columns(self) -> pd.DataFrame:
        return self.table

    def _themes(self) -> list[Theme]:
        changed = Theme("changed", "Changed units", "binary")
        if None not in self._names:
            changes = [
                Theme(self._parts(c)[0], f"Change in the probability of {c}", "diverging")
                for c in self._names
            ]
            return [*changes, Theme("pred_new", "New most likely class", "categorical"), changed]
        chance = self._new == "prob_new"
        what = "probability" if chance else "expected outcome"
        return [
            Theme("change", f"Change in {what}", "diverging"),
            Theme("spillover", "Spilled over from others", "diverging"),
            Theme("own", "From the unit's own change", "diverging"),
            Theme(self._new, f"New {what}", "probability" if chance else "sequential"),
            changed,
        ]
