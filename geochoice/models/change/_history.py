"""Each unit's class at each date, read from a layer and checked."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import shapely
from scipy import optimize

from geochoice._errors import Advice, InputError, Message, Option, listing
from geochoice._typing import Array
from geochoice.design.multinomial.units import class_codes
from geochoice.formula.columns import blanks_as_missing
from geochoice.formula.evaluate import warned
from geochoice.geometry.projection import in_degrees, ruler_for
from geochoice.geometry.shapes import has_geometry, metric_coordinates, repair
from geochoice.values.names import fold
from geochoice.weights._checks import column_of, numbers_of
from geochoice.weights._geometric.points import label_ranks

#: A column of classes for each year, or the years at which to read a year-built column.
Dates: TypeAlias = Mapping[int, Hashable] | Mapping[float, Hashable] | Iterable[float]

_BUILT = pd.Index(["unbuilt", "built"])
_MOST_CLASSES = 50
_EXAMPLE = Message(
    " Write ",
    Advice("dates={1985: 'use85', 1991: 'use91'}", "--dates 1985=use85 1991=use91"),
    ", or list the years and name a column in ",
    Option("year_built"),
    ".",
)


@dataclass
class History:
    """The units that have a place, sorted by it, so that nothing depends on the order of the layer's rows.

    Attributes
    ----------
    rows
        Each unit's row in the layer.
    columns
        For each year, the column that its classes come from.
    states
        Shaped (dates, units): positions among the classes, and -1 for none.
    area, measure
        Square meters, or ones for a layer without areas, and the word for that.
    """

    layer: pd.DataFrame
    rows: Array
    xy: Array | None
    area: Array
    measure: str
    columns: dict[Any, Hashable]
    year_built: Hashable | None
    classes: pd.Index
    states: Array
    notes: list[str]

    @classmethod
    def read(cls, layer: pd.DataFrame, dates: Dates, year_built: Hashable | None) -> History:
        columns = _columns(dates, year_built)
        notes = list[str]()
        if year_built is None:
            classes, states = _from_classes(layer, columns, notes)
        else:
            classes = _BUILT
            states = built_by(layer, year_built, list(columns), notes)
        ranks = label_ranks(layer.index)
        xy = metric_coordinates(layer) if has_geometry(layer) else None
        rows = np.argsort(ranks)
        area = np.zeros(len(layer))
        if xy is not None:
            if (lost := np.isnan(xy).any(axis=1)).any():
                notes.append(
                    f"{lost.sum():,} rows have no geometry, and are left out: {listing(layer.index[lost])}."
                )
            rows = np.lexsort([ranks, *xy.T])[: (~lost).sum()]
            area = _areas(layer)
            xy = xy[rows]
        area, measure = (area[rows], "square meters") if area[rows].any() else (np.ones(len(rows)), "units")
        if xy is not None and layer.crs is None and measure != "units":
            measure = "the layer's own units, squared"
        states = states[:, rows]
        return cls(layer.copy(), rows, xy, area, measure, columns, year_built, classes, states, warned(notes))

    @property
    def years(self) -> list[Any]:
        return list(self.columns)

    @property
    def lengths(self) -> Array:
        return np.diff(self.years).astype(float)

    @property
    def step(self) -> float:
        """The periods' usual length, for which probabilities are stated."""
        return float(self.lengths.mean() if (self.lengths % 1).any() else round(self.lengths.mean()))

    def flows(self, weights: Array | None = None) -> Array:
        """How many units, or how much weight, went from each class to each: shaped (periods, from, to)."""
        size = len(self.classes)
        before = self.states[:-1]
        after = self.states[1:]
        cells = np.where((before < 0) | (after < 0), size**2, before * size + after)
        return np.array([np.bincount(c, weights, size**2 + 1)[:-1].reshape(size, size) for c in cells])

    def on_layer(self, values: Array, missing: float = np.nan) -> Array:
        """Values for the units, in the layer's rows."""
        full = np.full((len(self.layer), *values.shape[1:]), missing)
        full[self.rows] = values
        return full

    def labels(self, state: Array) -> pd.Categorical:
        """Positions among the classes as labels, in the layer's rows."""
        return pd.Categorical.from_codes(self.on_layer(state, -1), self.classes)


def yearly_hazards(flows: Array, lengths: Array) -> Array:
    """The constant hazard of each change, shaped (from, to), that gives these flows over periods of these lengths."""
    moved = flows.sum(axis=0) * (1 - np.eye(flows.shape[1]))
    hazards = np.zeros(flows.shape[1:])
    for origin in np.flatnonzero(moved.sum(axis=1)):
        at_risk = flows[:, origin].sum(axis=1)
        total = moved[origin].sum()
        given = at_risk, min(total, at_risk.sum() * (1 - 1e-6))
        hazard = optimize.brentq(
            lambda h, n, left: -n @ np.expm1(-h * lengths) - left, 0, 20 / lengths.min(), given
        )
        hazards[origin] = hazard * moved[origin] / total
    return hazards


def is_year(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and bool(np.isfinite(float(value)))


def _columns(dates: Any, year_built: Hashable | None) -> dict[Any, Hashable]:
    if not pd.api.types.is_list_like(dates) or isinstance(dates, Mapping) == (year_built is not None):
        raise InputError(Option("dates"), " takes a column for each year, or years alone.", _EXAMPLE)
    pairs = list(dates.items()) if year_built is None else [(year, year_built) for year in dates]
    years = [year for year, _ in pairs]
    if not all(map(is_year, years)) or len(set(years)) < max(len(years), 2):
        raise InputError(
            Option("dates"),
            f" needs two or more different years, as numbers, not {listing(years)}.",
            _EXAMPLE,
        )
    return {year if year % 1 else int(year): name for year, name in sorted(pairs, key=lambda pair: pair[0])}


def _from_classes(layer: pd.DataFrame, columns: dict[Any, Any], notes: list[str]) -> tuple[pd.Index, Array]:
    names = list(columns.values())
    each = [blanks_as_missing(column_of(layer, name, "Each date")) for name in names]
    if len(set(names)) < len(names):
        raise InputError(
            Option("dates"), f" names a column twice ({listing(names)}). Give each year its own."
        )
    coded = [class_codes(column, None) for column in each]
    found = [labels[np.unique(codes[codes >= 0])].tolist() for codes, labels in coded]
    spellings: dict[str, tuple[Any, Any]] = {}
    for name, labels in zip(names, found, strict=True):
        if not 0 < len(labels) <= _MOST_CLASSES:
            raise InputError(
                f"{name!r} has {len(labels):,} different values ({listing(labels, 3)}), but there must be 1 to "
                f"{_MOST_CLASSES} classes. For a column of years, use ",
                Option("year_built"),
                ".",
            )
        for label in labels:
            first, where = spellings.setdefault(fold(label), (label, name))
            if first != label:
                raise InputError(
                    f"{first!r} in {where!r} and {label!r} in {name!r} differ only in case, spaces or type, and "
                    "would count as a change of class. Spell them alike."
                )
    declared = dict.fromkeys(label for _, labels in coded for label in labels.tolist())
    classes = pd.Index([label for label in declared if any(label in labels for labels in found)])
    if not any(column.dtype == "category" for column in each):
        classes = classes[np.argsort(label_ranks(classes))]
    lookup = classes.astype(object).get_indexer
    states = np.array([np.r_[lookup(labels.astype(object)), -1][codes] for codes, labels in coded])
    for t in range(len(names) - 1):
        gone, come = (
            [c for c in one if c not in other] for one, other in [found[t : t + 2], found[t : t + 2][::-1]]
        )
        if gone and come:
            text = (
                f"{names[t]!r} has {listing(gone)}, which {names[t + 1]!r} lacks, and that "
                f"has {listing(come)} instead. "
                "If a class was renamed, give it one name, or all its units count as changed."
            )
            if len(gone) == len(found[t]):
                raise InputError(text)
            notes.append(text)
    if (lacking := (states < 0).sum(axis=1)).any():
        listed = ", ".join(f"{name}: {count:,}" for name, count in zip(names, lacking, strict=True) if count)
        notes.append(
            f"Some rows have no class ({listed}). A period leaves them out if they lack one at its start or end, "
            "and a projection if they lack the last."
        )
    return classes, states


def built_by(layer: pd.DataFrame, column: Any, years: list[Any], notes: list[str]) -> Array:
    """For each year, 1 for the rows that were built by then. One without a year is not built."""
    values = column_of(layer, column, "The year built")
    if pd.api.types.is_bool_dtype(values.dropna().infer_objects()):
        raise InputError(f"{column!r} holds booleans, not years.")
    if pd.api.types.is_datetime64_any_dtype(values):
        built = values.dt.year.to_numpy(float, na_value=np.nan)
    else:
        built = numbers_of(layer, column, "The year built")
    if (coded := (built <= 0) & (min(years) > 1000)).any():
        notes.append(
            f"{column!r} is {listing(np.unique(built[coded]))} in {coded.sum():,} rows, which are taken as not built, "
            "like those with no year. If they are built, give them a year or leave them out."
        )
    built = np.where(coded, np.nan, built)
    if (latest := built[built < years[-1] + 1000].max(initial=-np.inf)) < years[-1] - 1:
        if latest == -np.inf:
            raise InputError(f"{column!r} has no years, so nothing is built. Name another column.")
        notes.append(
            f"The last year in {column!r} is {latest:g}, so the years from then to {years[-1]} count as years "
            "without building. If the records end there, choose an earlier date."
        )
    return np.array([built <= year for year in years], int)


def _areas(layer: Any) -> Array:
    """In square meters on the ground."""
    shapes = np.asarray(layer.geometry.array)
    ruler = ruler_for(layer.crs, shapely.bounds(shapes))
    if ruler.geod is None:
        return np.nan_to_num(shapely.area(repair(shapes))) * ruler.unit**2
    shapes = repair(in_degrees(shapes, ruler))
    geod = ruler.geod
    latitude = np.radians(shapely.bounds(shapely.centroid(shapes))[:, 1])
    scale = np.radians(geod.b) ** 2 * np.cos(latitude) / (1 - geod.es * np.sin(latitude) ** 2) ** 2
    return np.nan_to_num(shapely.area(shapes) * scale)
