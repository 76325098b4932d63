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
from geochoice.models.change._history import History, built_by, without_no_data
from geochoice.post.validation import concordance
from geochoice.results._on_layer import OnLayer
from geochoice.weights._checks import column_of

_VERDICTS = ("hit", "miss", "false alarm", "wrong hit", "correct rejection")
_HIT, _MISS, _FALSE_ALARM, _WRONG_HIT, _CORRECT_REJECTION = range(len(_VERDICTS))
_VERDICT_WORDS: dict[Hashable, str] = {
    "hit": "Changed, as projected",
    "miss": "Changed, but not projected",
    "false alarm": "Projected, but did not change",
    "wrong hit": "Changed to another class than projected",
    "correct rejection": "Did not change, as projected",
}
# The last color is for the units that are not at stake.
_COLORS = ("#009e73", "#0072b2", "#d55e00", "#e69f00", "#ececec", "#c8bfae")


def observed_state(history: History, column: Any, year: float) -> Array:
    """Each unit's position among the classes in this year, from a column's name or a Series."""
    if isinstance(column, pd.Series):
        name = column.name or "observed"
        values = _aligned(column, history.layer.index)
    else:
        name = column
        values = column_of(history.layer, column, "The observed classes")

    holds_years = history.year_built is not None and not values.isin(history.classes).any()
    if holds_years:
        notes = list[str]()
        (built,) = built_by(values.to_frame(name), name, [year], notes)
        warned([note for note in notes if note not in history.notes])
        return built[history.rows]

    notes = []
    (values,) = without_no_data([blanks_as_missing(values).rename(name)], notes, history.classes)
    positions = class_positions(history.classes, values)
    warned(notes)
    state = np.nan_to_num(positions, nan=-1).astype(int)[history.rows]
    fitted = [date for date, past in zip(history.years, history.states, strict=True) if (past == state).all()]
    if fitted:
        warn(
            f"{name!r} holds the classes of {listing(fitted)}, which the fit used. Validate on those of {year:g}."
        )
    return state


def _aligned(values: pd.Series, index: pd.Index) -> pd.Series:
    if values.index.equals(index):
        return values
    if not (values.index.is_unique and index.is_unique and values.index.isin(index).any()):
        raise InputError("The observed classes are matched by label. Give them the layer's index.")
    return values.reindex(index)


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
        probabilities: Array,
        predicted: Array,
        observed: Array,
        to: Hashable | None,
    ) -> None:
        """Made by ``Projection.validate``.

        Parameters
        ----------
        probabilities
            The projection's, shaped (classes, units).
        predicted, observed
            The most likely state and the true one, with -1 for a unit that has none.
        to
            The class whose gain alone is judged, if any.
        """
        self._history = history
        self._layer = history.layer
        start = history.states[-1]
        judged = (predicted >= 0) & (observed >= 0)
        unobserved = (predicted >= 0) & (observed < 0)
        if unobserved.any():
            warn(f"{unobserved.sum():,} units have no observed class, and are left out of the validation.")
        self._heading = f"Change from {history.years[-1]:g} to {year:g}"
        self._classes = list(_VERDICTS)
        self._already = np.zeros(len(history.layer), bool)
        if to is not None:
            code = history.class_position(to, "to")
            self._heading = f"Gain of {to} from {history.years[-1]:g} to {year:g}"
            self._classes.append(f"{to} already")
            self._already[history.rows] = start == code
            judged &= start != code
            # From here on there are two classes: 1 for that one, and 0 for all others.
            start = (start == code).astype(int)
            predicted = (predicted == code).astype(int)
            observed = (observed == code).astype(int)
            probabilities = np.array([1 - probabilities[code], probabilities[code]])
        if not judged.any():
            raise InputError("No unit that could change has both a projection and an observed class.")

        codes = np.where(judged, _verdicts(start, predicted, observed), -1)
        verdicts = pd.Categorical.from_codes(history.on_layer(codes, -1), _VERDICTS)
        self.verdicts = pd.Series(verdicts, history.layer.index, name="verdict")
        area = history.area[judged]
        sums = {
            "units": np.bincount(codes[judged], minlength=len(_VERDICTS)),
            "area": np.bincount(codes[judged], area, len(_VERDICTS)),
        }
        self.table = pd.DataFrame(sums, list(_VERDICTS))
        self.scores = _scores(
            start[judged], predicted[judged], observed[judged], probabilities[:, judged], area
        )

    def _columns(self) -> pd.DataFrame:
        return pd.DataFrame({"verdict": np.asarray(self.verdicts)})

    def _map_columns(self, wanted: Sequence[str]) -> pd.DataFrame:
        return self._columns().assign(
            verdict=lambda table: table["verdict"].mask(self._already, self._classes[-1])
        )

    def _themes(self) -> list[Theme]:
        colors = _COLORS[: len(self._classes)]
        return [Theme("verdict", self._heading, classes=self._classes, cmap=colors, labels=_VERDICT_WORDS)]

    def __repr__(self) -> str:
        table = self.table.to_string(float_format="{:,.0f}".format, formatters={"units": "{:,}".format})
        return f"{self._heading}. Areas are in {self._history.measure}.\n{table}\n\n{self.scores.round(4).to_string()}"


def _verdicts(start: Array, predicted: Array, observed: Array) -> Array:
    """Positions in ``_VERDICTS``."""
    changed = observed != start
    foreseen = predicted != start
    conditions = {
        _HIT: changed & (predicted == observed),
        _MISS: changed & ~foreseen,
        _FALSE_ALARM: foreseen & ~changed,
        _WRONG_HIT: changed & foreseen & (predicted != observed),
    }
    return np.select(list(conditions.values()), list(conditions), _CORRECT_REJECTION)


def _scores(
    start: Array, predicted: Array, observed: Array, probabilities: Array, area: Array
) -> pd.DataFrame:
    """``Validation.scores``, from the judged units."""
    size = len(probabilities)

    def cross_table(guess: Array) -> Array:
        cells = (start * size + guess) * size + observed
        return np.bincount(cells, area, size**3).reshape(size, size, size)

    model_table = cross_table(predicted)
    # Placed at random, the predicted class is independent of the observed one within each class at the start.
    by_predicted = model_table.sum(axis=2, keepdims=True)
    by_observed = model_table.sum(axis=1, keepdims=True)
    random_table = by_predicted * by_observed / model_table.sum(axis=(1, 2), keepdims=True).clip(1e-300)
    at_start = np.eye(size)[:, start]
    mean_by_start = probabilities @ at_start.T / at_start.sum(axis=1).clip(1)

    rows = {
        "model": _map_scores(model_table) | _probability_scores(probabilities, start, observed),
        "persistence": _map_scores(cross_table(start)) | _probability_scores(at_start, start, observed),
        "random": _map_scores(random_table) | _probability_scores(mean_by_start[:, start], start, observed),
    }
    return pd.DataFrame(rows).T[["figure_of_merit", "auc", "log_loss", "quantity", "allocation"]]


def _map_scores(table: Array) -> dict[str, float]:
    """From the areas by class at the start, predicted class and observed class."""
    verdicts = _verdicts(*np.indices(table.shape))
    shares = np.bincount(verdicts.ravel(), table.ravel(), len(_VERDICTS)) / table.sum()
    wrong = shares[[_MISS, _FALSE_ALARM, _WRONG_HIT]].sum()
    at_stake = shares[_HIT] + wrong
    predicted_totals = table.sum(axis=(0, 2))
    observed_totals = table.sum(axis=(0, 1))
    quantity = np.abs(predicted_totals - observed_totals).sum() / 2 / table.sum()
    return {
        "figure_of_merit": shares[_HIT] / at_stake if at_stake else np.nan,
        "quantity": quantity,
        "allocation": max(wrong - quantity, 0),
    }


def _probability_scores(probabilities: Array, start: Array, observed: Array) -> dict[str, float]:
    units = np.arange(len(start))
    changed = (observed != start).astype(float)
    least_probability = 0.5 / len(units)
    return {
        "auc": concordance(changed, 1 - probabilities[start, units]) if np.ptp(changed) else np.nan,
        "log_loss": -np.log(probabilities[observed, units].clip(least_probability)).mean(),
    }
