"""The formula's variables in any year, of which some may have a column for each date."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from geochoice._errors import Advice, InputError, Message, Option, listing
from geochoice._typing import Array
from geochoice.models.change._history import History, is_number
from geochoice.weights._checks import column_of

#: For each regressor that differs by date, its column for each year.
Changing: TypeAlias = Mapping[str, Mapping[int, Hashable]] | Mapping[str, Mapping[float, Hashable]]
#: The same as plain data, with the years in order.
ChangingColumns: TypeAlias = tuple[tuple[str, tuple[tuple[float, Hashable], ...]], ...]

_EXAMPLE = Message(
    " Write ",
    Advice("changing={'price': {1985: 'p85', 1991: 'p91'}}", "--changing price:1985=p85 price:1991=p91"),
    ".",
)
_YEAR_ROUNDING = 1e-9  # by which a step of a projection may begin before the year that it is meant to


def changing_columns(changing: Any, dates: Sequence[float]) -> ChangingColumns:
    """The user's ``changing``, checked against the dates. Each period's start needs a column."""
    if changing is None:
        return ()
    if not isinstance(changing, Mapping):
        raise InputError(Option("changing"), " takes regressors, each with a column for each year.", _EXAMPLE)
    checked = []
    for name, by_year in changing.items():
        if not (isinstance(name, str) and isinstance(by_year, Mapping) and all(map(is_number, by_year))):
            raise InputError(
                Option("changing"), f" needs years, as numbers, and columns for {name!r}.", _EXAMPLE
            )
        lacking = [year for year in dates[:-1] if year not in by_year]
        if lacking:
            raise InputError(
                Option("changing"),
                f" has no column of {name!r} for {listing(lacking, 20)}. A period uses the values at its start, so "
                "give one for each date. Dates may share a column.",
            )
        unused = [year for year in by_year if year < dates[-1] and year not in dates]
        if unused:
            raise InputError(
                Option("changing"),
                f" gives {name!r} for {listing(unused)}, when no period starts. Use the dates ({listing(dates, 20)}), "
                "and later years for a projection.",
            )
        checked.append((name, tuple((float(year), by_year[year]) for year in sorted(by_year))))
    return tuple(checked)


class Variables:
    """The layer as it was in any year. A changing regressor keeps its values until the next year that has a column."""

    def __init__(self, history: History, changing: ChangingColumns) -> None:
        self._history = history
        self.changing = {name: dict(columns) for name, columns in changing}
        for name, columns in self.changing.items():
            _check_columns(history, name, list(columns.values()))

    def columns_in(self, year: float) -> dict[str, Hashable]:
        """The column from which each changing regressor is read in this year."""
        return {
            name: columns[max(given for given in columns if given <= year + _YEAR_ROUNDING)]
            for name, columns in self.changing.items()
        }

    def layer_in(self, year: float) -> pd.DataFrame:
        """The layer, with the changing regressors under their own names."""
        layer = self._history.layer.copy(deep=False)
        for name, column in self.columns_in(year).items():
            layer[name] = column_of(self._history.layer, column, name)
        return layer

    def stacked(self, rows: Array, periods: Array, names: Sequence[Hashable] | None = None) -> pd.DataFrame:
        """These rows of the layer, each with its values at the start of its period.

        Parameters
        ----------
        names
            The columns that are wanted, or None for all.
        """
        layer = self._history.layer
        if names is not None:
            layer = layer[[name for name in names if name not in self.changing]]
        frame = layer.iloc[rows].copy(deep=False)
        for name, columns in self.changing.items():
            parts = [column_of(self._history.layer, columns[year], name) for year in self._history.years[:-1]]
            frame[name] = _joined(parts).array[periods * len(layer) + rows]
        return frame


def _joined(parts: list[pd.Series]) -> pd.Series:
    """One column after another. Categories stay categories, in their order, even if the dates have different ones."""
    joined = pd.concat(parts, ignore_index=True)
    categorical = [part for part in parts if isinstance(part.dtype, pd.CategoricalDtype)]
    if not categorical or isinstance(joined.dtype, pd.CategoricalDtype):
        return joined
    declared = [level for part in categorical for level in part.cat.categories]
    return joined.astype(pd.CategoricalDtype(list(dict.fromkeys([*declared, *joined.dropna().unique()]))))


def _check_columns(history: History, name: str, columns: list[Hashable]) -> None:
    """Refuse columns that do not exist, hold the outcome, are empty, or hold numbers at only some dates."""
    holds_numbers = []
    for column in columns:
        values = column_of(history.layer, column, f"Each year of {name!r}").dropna()
        if column in history.columns.values():
            raise InputError(
                Option("changing"),
                f" reads {name!r} from {column!r}, which the classes come from. Remove it: each class at the start "
                "has its own coefficients already.",
            )
        if values.empty:
            raise InputError(f"{column!r} has no values. Give {name!r} another column for that year.")
        holds_numbers.append(pd.api.types.is_numeric_dtype(values.astype(object).infer_objects()))
    if any(holds_numbers) and not all(holds_numbers):
        number = columns[int(np.argmax(holds_numbers))]
        other = columns[int(np.argmin(holds_numbers))]
        raise InputError(
            f"{name!r} is a number in {number!r}, but not in {other!r}. Give its columns one type."
        )
