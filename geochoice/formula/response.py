"""The left side of a formula, which can read the outcome from other data as it did in the fit."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from geochoice._errors import InputError, warn
from geochoice.formula.column_types import ColumnType
from geochoice.formula.columns import Usage, missing_values, plain, select
from geochoice.formula.expressions import Pickled, as_input_error, drop_false_friends, evaluate, few_rows
from geochoice.formula.quoting import alias, with_names


@dataclass
class Response(Pickled):
    """The outcome's code, with the user's functions, what its transforms learned and its columns' types."""

    code: str
    usage: Usage
    context: dict[str, Any]
    state: dict[str, Any] = field(default_factory=dict)
    types: dict[str, ColumnType] = field(default_factory=dict)
    probe: tuple[pd.DataFrame, pd.Series] | None = None  # the fitted rows, and their outcomes

    @property
    def variables(self) -> list[str]:
        """The data columns that the outcome reads."""
        return self.usage.values

    def learn(self, data: pd.DataFrame, warnings: list[str]) -> pd.Series:
        """The outcome of the fit's rows, on their labels."""
        frame = select(data, self.usage)
        if self.usage.bare or self.code in [f"C({alias(name)})" for name in self.variables]:
            return frame[self.variables[0]]
        known = ~missing_values(frame, self.usage).any(axis=1).to_numpy(bool)
        self.types = {name: ColumnType.of(plain(frame[name][known])) for name in frame}
        drop_false_friends(self.code, frame[known], self.context, warnings)
        found = self._values(frame, warnings)
        self.probe = frame.copy(), found.copy()
        return found

    def outcome(self, data: pd.DataFrame) -> pd.Series:
        """The outcome of other rows, on their labels."""
        frame = select(data, self.usage)
        if self.probe is None:
            return frame[self.variables[0]]
        fitted, then = self.probe
        if all(
            self._repeats(fitted.iloc[rows], then.iloc[rows]) for rows in [slice(None), *few_rows(len(then))]
        ):
            return self._values(frame, [])
        first = ~fitted.duplicated().to_numpy()
        places = pd.MultiIndex.from_frame(fitted[first]).get_indexer(pd.MultiIndex.from_frame(frame))
        if unseen := int(((places < 0) & frame.notna().all(axis=1)).sum()):
            warn(
                f"The outcome {then.name} depends on other rows, or on a function that has changed since the fit. "
                f"It counts as missing in {unseen:,} rows whose values the fit did not see. Compute it as a column."
            )
        return then[first].reset_index(drop=True).reindex(places).set_axis(frame.index)

    def _repeats(self, rows: pd.DataFrame, then: pd.Series) -> bool:
        """Whether these fitted rows, taken alone, still have the outcomes that they had."""
        try:
            now = plain(self._values(rows, []).dropna())
            then = plain(then.dropna())
        except InputError:
            return False
        if len(now) == len(then) and now.dtype.kind == then.dtype.kind == "f":
            return bool(np.allclose(now, then, 1e-9, 0))
        return np.array_equal(now.to_numpy(), then.to_numpy())

    def _values(self, frame: pd.DataFrame, warnings: list[str]) -> pd.Series:
        name = with_names(self.code)
        known = ~missing_values(frame, self.usage).any(axis=1).to_numpy(bool)
        if not known.any():
            return pd.Series(np.nan, frame.index, name=name)
        rows = frame[known].copy()
        for column, fitted in self.types.items():
            rows[column] = fitted.given_to(column, rows[column])
        values = evaluate(self.code, rows, self.context, self.state, warnings)
        with as_input_error(rows, name):
            found = pd.Series(np.asarray(values), np.flatnonzero(known), name=name)
        return found.reindex(range(len(frame))).set_axis(frame.index)
