"""A projection beside what happened: the three-map comparison of Pontius and others."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from geochoice._errors import InputError, listing, warn
from geochoice._typing import Array
from geochoice.families.classes import class_positions
from geochoice.formula.columns import blanks_as_missing
from geochoice.formula.evaluate import warned
from geochoice.maps import Theme
from geochoice.models.change._demand import class_position
from geochoice.models.change._history import History, built_by
from geochoice.post.validation import concordance
from geochoice.results._on_layer import OnLayer
from geochoice.weights._checks import column_of

_VERDICTS = ("hit", "miss", "false alarm", "wrong hit", "correct rejection")
# The last color is for the units that are not at stake.
_COLORS = ("#009e73", "#0072b2", "#d55e00", "#e69f00", "#ececec", "#c8bfae")


def observed_state(history: History, column: Any, year: float) -> Array:
    """Each unit's position among the classes, from a column or a Series."""
    layer = history.layer
    if isinstance(column, pd.Series):
        if not column.index.equals(layer.index):
            if not (
                column.index.is_unique and layer.index.is_unique and column.index.isin(layer.index).any()
            ):
                raise InputError("The observed classes are matched by label. Give them the layer's index.")
            column = column.reindex(layer.index)
        name = column.name or "observed"
        values = column
    else:
        name = column
        values = column_of(layer, column, "The observed classes")
    if history.year_built is not None and not values.isin(history.classes).any():
        state = built_by(values.to_frame(name), name, [year], notes := list[str]())[0]
        warned([note for note in notes if note not in history.notes])
        return state[history.rows]
    state = np.nan_to_num(class_positions(history.classes, blanks_as_missing(values)), nan=-1).astype(int)
    state = state[history.rows]
    if fitted := [
        date for date, past in zip(history.years, history.states, strict=True) if (past == state).all()
    ]:
        warn(
            f"{name!r} holds the classes of {listing(fitted)}, which the fit used. Validate on those of {year:g}."
        )
    return state


class Validation(OnLayer):
    """How well a projection placed the change that happened.

    A hit is change that the most likely map foresaw, and a wrong hit is change that it gave another class. A miss
    is change that it lacks, a false alarm is change that did not come, and a correct rejection is neither.

    Attributes
    ----------
    table : pandas.DataFrame
        The ``units`` and ``area`` of each of those five.
    verdicts : pandas.Series
        Each unit's, on the layer's index.
    scores : pandas.DataFrame
        The rows ``model``, ``persistence`` (nothing changes) and ``random`` (the model's amount of each change,
        placed at random on its class). ``figure_of_merit`` is the area of hits over that of all but correct
        rejections. ``quantity`` and ``allocation`` split the share of area with the wrong class into what wrong
        totals explain, and the rest. ``auc`` is for change against none. ``log_loss`` counts a probability as at
        least half of one over the number of units.
    """

    def __init__(
        self,
        history: History,
        year: float,
        chances: Array,
        likely: Array,
        observed: Array,
        to: Hashable | None,
    ) -> None:
        self._history = history
        self._layer = history.layer
        start = history.states[-1]
        judged = (likely >= 0) & (observed >= 0)
        if (lacking := (likely >= 0) & ~judged).any():
            warn(f"{lacking.sum():,} units have no observed class, and are left out of the validation.")
        self._heading = f"Change from {history.years[-1]:g} to {year:g}"
        self._classes = list(_VERDICTS)
        self._already = np.zeros(len(history.layer), bool)
        if to is not None:
            code = class_position(to, history, "to")
            self._classes.append(f"{to} already")
            self._already[history.rows] = start == code
            judged &= start != code
            start, likely, observed = ((state == code).astype(int) for state in (start, likely, observed))
            chances = np.array([1 - chances[code], chances[code]])
            self._heading = f"Gain of {to} from {history.years[-1]:g} to {year:g}"
        if not judged.any():
            raise InputError("No unit that could change has both a projection and an observed class.")
        size = len(chances)
        area = history.area[judged]
        chances = chances[:, judged]
        start = start[judged]
        likely = likely[judged]
        observed = observed[judged]
        codes = np.full(len(judged), -1)
        codes[judged] = _verdicts(start, likely, observed)
        verdicts = pd.Categorical.from_codes(history.on_layer(codes, -1), _VERDICTS)
        self.verdicts = pd.Series(verdicts, history.layer.index, name="verdict")
        sums = {
            name: np.bincount(codes[judged], w, len(_VERDICTS))
            for name, w in (("units", None), ("area", area))
        }
        self.table = pd.DataFrame(sums, list(_VERDICTS))

        def crossed(guess: Array) -> Array:
            return np.bincount((start * size + guess) * size + observed, area, size**3).reshape(
                size, size, size
            )

        model = crossed(likely)
        stays = np.eye(size)[:, start]
        shuffled = (
            model.sum(2)[:, :, None] * model.sum(1)[:, None] / model.sum((1, 2), keepdims=True).clip(1e-300)
        )
        usual = (chances @ stays.T / stays.sum(axis=1).clip(1))[:, start]
        rivals = {
            "model": (model, chances),
            "persistence": (crossed(start), stays),
            "random": (shuffled, usual),
        }
        rows = {name: _of_map(table) | _of_chances(p, start, observed) for name, (table, p) in rivals.items()}
        self.scores = pd.DataFrame(rows).T[["figure_of_merit", "auc", "log_loss", "quantity", "allocation"]]

    def _columns(self) -> pd.DataFrame:
        return pd.DataFrame({"verdict": np.asarray(self.verdicts)})

    def _map_columns(self, wanted: Sequence[str]) -> pd.DataFrame:
        return self._columns().assign(
            verdict=lambda table: table["verdict"].mask(self._already, self._classes[-1])
        )

    def _themes(self) -> list[Theme]:
        return [Theme("verdict", self._heading, classes=self._classes, cmap=_COLORS[: len(self._classes)])]

    def __repr__(self) -> str:
        table = self.table.to_string(float_format="{:,.0f}".format, formatters={"units": "{:,}".format})
        return f"{self._heading}. Areas are in {self._history.measure}.\n{table}\n\n{self.scores.round(4).to_string()}"


def _verdicts(start: Array, guess: Array, observed: Array) -> Array:
    changed = observed != start
    foreseen = guess != start
    return np.select(
        [changed & (guess == observed), changed & ~foreseen, foreseen & ~changed, changed], range(4), 4
    )


def _of_map(table: Array) -> dict[str, float]:
    """From the areas by class at the start, guessed class and observed class."""
    areas = np.bincount(_verdicts(*np.indices(table.shape)).ravel(), table.ravel(), 5) / table.sum()
    quantity = np.abs(table.sum((0, 2)) - table.sum((0, 1))).sum() / 2 / table.sum()
    merit = areas[0] / areas[:4].sum() if areas[:4].any() else np.nan
    return {"figure_of_merit": merit, "quantity": quantity, "allocation": max(areas[1:4].sum() - quantity, 0)}


def _of_chances(chances: Array, start: Array, observed: Array) -> dict[str, float]:
    units = np.arange(len(start))
    changed = (observed != start).astype(float)
    return {
        "auc": concordance(changed, 1 - chances[start, units]) if np.ptp(changed) else np.nan,
        "log_loss": -np.log(chances[observed, units].clip(0.5 / len(units))).mean(),
    }
