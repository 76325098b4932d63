"""The frames that explain a fit. Each can draw itself, and any frame that is derived from one is plain."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from geochoice._errors import InputError, Option
from geochoice._typing import Axes, Map, PathLike
from geochoice.maps import Theme
from geochoice.post.explaining.frames import output_position
from geochoice.post.fitted.base import Fitted
from geochoice.post.layer.changes import changes_note
from geochoice.post.layer.columns import class_columns
from geochoice.post.layer.names import with_columns
from geochoice.post.scenario import Intervention
from geochoice.post.selection import on_all_rows
from geochoice.report.explanation_plots import draw_contributions, draw_importance, draw_steps
from geochoice.results._on_fitted_layer import OnFittedLayer
from geochoice.results._on_layer import OnLayer

_IMPACT_TITLES = {  # of what changing one unit does
    "total": "Change in {}, summed over all units",
    "indirect": "Change in {}, summed over other units",
    "direct": "Change in the unit's own {}",
}


class Importance(pd.DataFrame):
    """The frame of ``ChoiceResult.importance``."""

    def plot(self, *, labels: Mapping[str, str] | None = None, ax: Axes | None = None) -> Axes:
        """Draw a bar for each row. ``labels`` gives variables the reader's words.

        Examples
        --------
        >>> import geochoice as gc
        >>> fit = gc.probit("adopted ~ owners + station_km", gc.datasets.town_districts())
        >>> fit.importance().plot(labels={"station_km": "distance to the station"}).get_xlabel()
        'Log loss per unit'
        """
        return draw_importance(self, labels or {}, ax)


class Explanation(pd.DataFrame):
    """The frame of ``ChoiceResult.explain``."""

    _metadata = ["_layer", "_predicted"]  # noqa: RUF012
    _layer: pd.DataFrame
    _predicted: str

    @classmethod
    def of(cls, table: pd.DataFrame, fitted: Fitted, on: Hashable | None) -> Explanation:
        frame = cls(table)
        frame._layer = fitted.design.frame
        frame._predicted = _predicted(fitted, on)
        return frame

    def to_geodataframe(self) -> pd.DataFrame:
        """A copy of the layer with columns such as ``why_slope``, or for all classes ``why_slope_house``."""
        levels = self.columns.to_frame().astype(str).to_numpy()
        columns = self.set_axis(["_".join(["why", *names]) for names in levels], axis=1)
        in_order = self.index.equals(self._layer.index)
        return with_columns(self._layer, columns if in_order else columns.reindex(self._layer.index))

    def plot(
        self, unit: Hashable | None = None, *, labels: Mapping[str, str] | None = None, ax: Axes | None = None
    ) -> Axes:
        """Draw how far each contribution ranges over the units, or the steps to one unit's prediction.

        Parameters
        ----------
        unit
            A label of the index. For all classes, the steps are those to its most likely class.
        labels
            The reader's words for variables.

        Examples
        --------
        >>> import geochoice as gc
        >>> fit = gc.probit("adopted ~ owners + station_km", gc.datasets.town_districts())
        >>> fit.explain().plot(7).get_xlabel()
        'Probability'
        """
        has_all_classes = self.columns.nlevels > 1
        if unit is None and has_all_classes:
            raise InputError("Choose a unit to plot, or a class with ", Option("on"), " in explain().")
        if unit is None:
            return draw_contributions(self.iloc[:, 1:], self._predicted, labels or {}, ax)
        if unit not in self.index or self.loc[[unit]].shape[0] > 1:
            raise InputError(f"{unit!r} is not the label of one unit.")
        row = self.loc[[unit]].iloc[0]
        if row.isna().any():
            raise InputError(f"The unit {unit!r} lacks a regressor, so it has no prediction.")
        predicted = self._predicted
        if has_all_classes:
            likeliest = row.groupby(level=1, observed=True).sum().idxmax()
            row = row.xs(likeliest, level=1)
            predicted = f"probability of {likeliest}"
        return draw_steps(row.iloc[0], row.iloc[1:], predicted, labels or {}, ax)


class UnitImpacts(pd.DataFrame):
    """The frame of ``ChoiceResult.unit_impacts``. Its maps and files are made like a fit's."""

    _metadata = ["_on_layer"]  # noqa: RUF012
    _on_layer: OnLayer

    @classmethod
    def of(cls, table: pd.DataFrame, intervention: Intervention, on: Hashable | None) -> UnitImpacts:
        frame = cls(table)
        frame._on_layer = _ImpactsOnLayer(table, intervention, on)
        return frame

    def plot(self, column: str | None = None, **options: Any) -> Axes:
        """A static map of ``total``, or of another column.

        Examples
        --------
        >>> import geochoice as gc
        >>> fit = gc.probit("adopted ~ owners + station_km", gc.datasets.town_districts(), lag="queen")
        >>> fit.unit_impacts({"station_km": 0.2}).plot("indirect").figure.savefig("where.png")
        """
        return self._on_layer.plot(column, **options)

    def explore(self, column: str | None = None, **options: Any) -> Map:
        """An interactive map of the three columns."""
        return self._on_layer.explore(column, **options)

    def to_geodataframe(self, **options: Any) -> pd.DataFrame:
        """A copy of the layer with the columns. For all classes they begin with ``t_``, ``i_`` and ``d_``."""
        return self._on_layer.to_geodataframe(**options)

    def to_file(self, path: PathLike, **options: Any) -> Path:
        """Write ``to_geodataframe()``."""
        return self._on_layer.to_file(path, **options)


class _ImpactsOnLayer(OnFittedLayer):
    _heading_start = "Where acting matters for"

    def __init__(self, table: pd.DataFrame, intervention: Intervention, on: Hashable | None) -> None:
        fitted = intervention.fitted
        self._fitted = fitted
        self._phrases = intervention.phrases
        self._layer = fitted.design.frame
        if table.columns.nlevels == 1:
            self._table = table.copy()
            self._titles = {kind: _impact_title(kind, _predicted(fitted, on)) for kind in _IMPACT_TITLES}
            return
        columns = {}
        self._titles = {}
        for kind in _IMPACT_TITLES:
            for label, probability_column in class_columns(fitted).items():
                name = kind[0] + probability_column.removeprefix("p")
                columns[name] = table[kind][label]
                self._titles[name] = _impact_title(kind, f"probability of {label}")
        self._table = pd.DataFrame(columns)

    def _columns(self) -> pd.DataFrame:
        return self._table

    def _map_columns(self, wanted: Sequence[str]) -> pd.DataFrame:
        has_prediction = on_all_rows(self._fitted.has_size(), self._fitted.design.kept) == 1
        left_out = self._table.isna().all(axis=1) & has_prediction
        return self._table.assign(left_out=left_out.map({True: "Not a candidate"}))

    def _map_note(self, labels: Mapping[str, str]) -> str:
        return f"{changes_note(self._phrases, labels)} A unit's color is for changing that unit alone."

    def _themes(self) -> list[Theme]:
        has_losses = (self._table < 0).any(axis=None)
        return [
            Theme(
                column, title, "diverging" if has_losses else "sequential", scale="impact", apart="left_out"
            )
            for column, title in self._titles.items()
        ]


def _impact_title(kind: str, predicted: str) -> str:
    return _IMPACT_TITLES[kind].format(predicted)


def _predicted(fitted: Fitted, on: Hashable | None) -> str:
    """What the frame's values are about, in lower case."""
    position = output_position(fitted, on)
    if fitted.classes is None or position is None:
        return fitted.outputs[position or 0].title
    return f"probability of {fitted.classes[position]}"
