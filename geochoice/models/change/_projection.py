"""A projection: probabilities, the most likely map, and totals."""

from __future__ import annotations

import textwrap
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from geochoice._typing import Array
from geochoice.maps import Theme
from geochoice.models.change._history import History
from geochoice.models.change._new_and_old import PLACEMENT_NOTE, NewAndOld
from geochoice.models.change._report import projection_found
from geochoice.models.change._validation import Validation, observed_state
from geochoice.post.layer.names import probability_columns
from geochoice.report import parts
from geochoice.report.opening.words import MODELED, Reader, joined
from geochoice.report.page import Contents
from geochoice.results._reported import Reported

_ROUNDING = 1e-9  # by which a certain class's probability, a sum over draws, may miss 1


def date_column(year: float) -> str:
    """The name of the column that has a year's classes."""
    return f"use{year:g}".replace(".", "_")


def pace_remark(history: History) -> str:
    """What the totals' intervals allow for, in words."""
    periods = len(history.lengths)
    if periods == 1:
        return (
            "Two dates cannot show how the pace varies between periods, so a projection's intervals do not allow "
            "for a boom or a slump, and may be far too narrow. Give a third date, or the demand."
        )
    remark = (
        f"A projection goes on at the mean pace of the {periods} periods. Its intervals allow for booms and slumps "
        "like theirs, but not for a trend."
    )
    if periods == 2:
        remark += " Two periods may agree by chance, and then the intervals are too narrow."
    return remark


def _prediction_interval(totals: Array, alpha: float) -> Array:
    """The ends between which one further draw falls as often as stated. One draw cannot tell.

    ``totals`` is shaped (draws, measures, classes).
    """
    count = len(totals)
    levels = np.array([alpha / 2, 1 - alpha / 2])
    if count + 1 >= 2 / alpha:
        return np.quantile(totals, levels, axis=0, method="weibull")
    # Even the lowest and highest of so few are too close together. Take the totals as normal.
    prediction_sd = totals.std(axis=0) * np.sqrt((count + 1) / max(count - 1, 1))
    margins = np.multiply.outer(special.stdtrit(count - 1, levels), prediction_sd)
    whole_layer = totals[0].sum(axis=1, keepdims=True)
    return (totals.mean(axis=0) + margins).clip(0, whole_layer)


def _totals_table(history: History, probabilities: Array, totals: Array, alpha: float) -> pd.DataFrame:
    """``Projection.totals``. A unit without probabilities keeps its class."""
    start = history.states[-1]
    at_start = np.arange(len(history.classes))[:, None] == start
    at_end = np.where(np.isnan(probabilities), at_start, probabilities)
    low, high = _prediction_interval(totals, alpha)
    measures = {"area": history.area, "units": np.ones(len(start))}
    table = dict[str, Array]()
    for position, (name, sizes) in enumerate(measures.items()):
        expected = at_end @ sizes
        least = (at_end > 1 - _ROUNDING) @ sizes
        most = (at_end > 0) @ sizes
        table[f"{name}_start"] = at_start @ sizes
        table[name] = expected
        table[f"{name}_low"] = np.clip(low[position], least, expected)
        table[f"{name}_high"] = np.clip(high[position], expected, most)
    return pd.DataFrame(table, history.classes.rename("class"))


class Premises(NamedTuple):
    """What the user gave a projection: a demand, so many frozen units, and other values of these variables."""

    has_demand: bool
    frozen_count: int
    changed: tuple[str, ...]

    def sentences(self, reader: Reader) -> list[str]:
        sentences = []
        if self.has_demand:
            sentences.append("The total of some classes was given, and is an assumption and not a finding.")
        if self.frozen_count:
            sentences.append(f"{self.frozen_count:,} units were assumed to keep their class.")
        if self.changed:
            sentences.append(f"Other values were assumed for {joined(map(reader.name, self.changed))}.")
        return sentences


class Projection(Reported):
    """The layer's classes in a later year.

    Attributes
    ----------
    year
    probabilities : pandas.DataFrame
        On the layer's index, a column for each class. NaN for a unit that lacks a regressor or its last class.
    most_likely : pandas.Series
        One map with the expected, or demanded, area of each change, placed where that is likeliest.
    totals : pandas.DataFrame
        A row for each class: ``area_start``, the expected ``area`` with its interval from ``area_low`` to
        ``area_high``, and the same four for ``units``. Areas are in square meters.
    """

    def __init__(
        self,
        history: History,
        probabilities: Array,
        maps: Mapping[Any, Array],
        totals: Array,
        alpha: float,
        premises: Premises,
        fit: Reported,
    ) -> None:
        """Made by ``TransitionResult.project``.

        Parameters
        ----------
        probabilities
            In the last year, shaped (classes, units).
        maps
            The most likely state in some years on the way, and in the last.
        totals
            Those of each simulated future, as from ``Futures.run``.
        fit
            Whose report this one's extends.
        """
        self._history = history
        self._layer = history.layer
        self._probabilities = probabilities
        self._alpha = alpha
        self._premises = premises
        self._fit = fit
        self._maps = dict(maps)
        self.year = list(maps)[-1]
        index = history.layer.index
        self.probabilities = pd.DataFrame(history.on_layer(probabilities.T), index, history.classes)
        self.most_likely = pd.Series(history.labels(maps[self.year]), index, name="most_likely")
        self.totals = _totals_table(history, probabilities, totals, alpha)

    def validate(self, column: Hashable | pd.Series, *, to: Hashable | None = None) -> Validation:
        """Compare the projection with what happened, beside persistence and random allocation.

        Parameters
        ----------
        column
            The classes observed in the projection's year: a column of the layer, or a Series on its index. For a
            fit on a year-built column, it may be that or another column of years.
        to
            Judge only the gain of this class, among the units that lacked it at the start.

        Examples
        --------
        >>> import geochoice as gc
        >>> town = gc.datasets.town()
        >>> fit = gc.transitions("slope", town, dates=[1980, 2000], year_built="year_built", graph="knn:6", field=False)
        >>> fit.project(2010, draws=10).validate("year_built").scores.index.tolist()
        ['model', 'persistence', 'random']
        """
        observed = observed_state(self._history, column, self.year)
        return Validation(self._history, self.year, self._probabilities, self._maps[self.year], observed, to)

    def _columns(self) -> pd.DataFrame:
        history = self._history
        start = self._history.states[-1]
        table = {"pred": np.asarray(history.labels(self._maps[self.year]))}
        staying = self._probabilities[start, np.arange(len(start))]
        table["change"] = history.on_layer((1 - staying).clip(0))
        names = probability_columns(history.classes.tolist()).values()
        table |= dict(zip(names, history.on_layer(self._probabilities.T).T, strict=True))
        for year in list(self._maps)[:-1]:
            table[date_column(year)] = np.asarray(history.labels(self._maps[year]))
        return pd.DataFrame(table)

    def _map_columns(self, wanted: Sequence[str]) -> pd.DataFrame:
        history = self._history
        states = dict(zip(history.years, history.states, strict=True)) | self._maps
        dates = {date_column(year): history.labels(state) for year, state in states.items()}
        table = self._columns().assign(**dates, pred=dates[date_column(self.year)])
        return table.assign(**self._new_and_old.columns())

    def _themes(self) -> list[Theme]:
        history = self._history
        classes = self._history.classes.tolist()
        themes = self._new_and_old.themes()
        themes.append(
            Theme("pred", f"Projected class in {self.year:g}", classes=classes, note=PLACEMENT_NOTE)
        )
        for year in reversed(list(self._maps)[:-1]):
            title = f"Projected class in {year:g}"
            themes.append(Theme(date_column(year), title, classes=classes, note=PLACEMENT_NOTE))
        for year in reversed(history.years):
            themes.append(Theme(date_column(year), f"Observed in {year:g}", classes=classes))
        return themes

    @property
    def _new_and_old(self) -> NewAndOld:
        return NewAndOld(self._history, self.year, self._probabilities, self._maps[self.year])

    def _map_heading(self, labels: Mapping[str, str]) -> str:
        return f"Projection from {self._history.years[-1]:g} to {self.year:g}"

    def _contents(self, reader: Reader) -> Contents:
        history = self._history
        of_fit = self._fit._contents(reader)
        premises = [
            f"The patterns of those years were carried on to {self.year:g}, in many simulated futures.",
            *self._premises.sentences(reader),
        ]
        remark = "" if self._premises.has_demand else parts.note(pace_remark(history))
        opening: parts.Sections = {
            MODELED: lambda: of_fit.opening[MODELED]() + parts.paragraph(*premises),
            "What is projected": lambda: (
                projection_found(history, self.year, self.totals, self._alpha) + remark
            ),
        }
        opening |= {heading: body for heading, body in of_fit.opening.items() if heading != MODELED}
        totals = self.totals.T.map(lambda total: total if np.isnan(total) else f"{total:,.0f}")
        technical: parts.Sections = {
            "Totals": lambda: parts.note(f"Areas are in {history.measure}.") + parts.frame(totals)
        }
        return Contents(
            self._map_heading(reader.labels), of_fit.subtitle, opening, technical | of_fit.technical
        )

    def __repr__(self) -> str:
        heading = (
            f"Projection from {self._history.years[-1]:g} to {self.year:g}, with {100 * (1 - self._alpha):g}% "
            f"intervals. Areas are in {self._history.measure}."
        )
        lines = [heading, self.totals.rename_axis(None).to_string(float_format="{:,.0f}".format)]
        if not self._premises.has_demand:
            lines += textwrap.wrap(pace_remark(self._history), len(heading))
        return "\n".join(lines)
