"""Each unit's class at each date, read from a layer and checked."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sized
from dataclasses import dataclass
from itertools import pairwise
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import shapely
from scipy import optimize

from geochoice._errors import Advice, InputError, Message, Option, listing
from geochoice._options import require_memory
from geochoice._typing import Array
from geochoice.design.multinomial.units import class_codes
from geochoice.formula.columns import blanks_as_missing
from geochoice.formula.evaluate import warned
from geochoice.geometry.projection import in_degrees, ruler_for
from geochoice.geometry.shapes import has_geometry, metric_coordinates, repair
from geochoice.values.class_codes import as_number, no_data_labels
from geochoice.values.names import fold
from geochoice.values.years import event_years
from geochoice.weights._checks import column_of
from geochoice.weights._geometric.points import label_ranks

#: A column of classes for each year, or the years at which to read a year-built column.
Dates: TypeAlias = Mapping[int, Hashable] | Mapping[float, Hashable] | Iterable[float]

_BUILT = pd.Index(["unbuilt", "built"])
_MOST_CLASSES = 50  # a column with more values is likelier to hold years or ids
_MOST_CUMULATIVE_HAZARD = 20  # over the shortest period; a share of 2e-9 would then stay
# The share of a class that is taken to leave where all did, so that its hazard is finite.
_MOST_LEAVING = 1 - 1e-6
_BYTES_PER_STATE = (
    48  # for a unit at a date: its class, the sorted copy, and its place among the rows at risk
)
_LEGEND_GAP = 10  # a legend whose other codes begin here or later, as at 11 or 111, does not count from zero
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
    xy
        Each unit's place in meters, if the layer has geometry.
    columns
        For each year, the column that its classes come from.
    states
        Shaped (dates, units): positions among the classes, and -1 for none.
    area, measure
        Square meters, or ones for a layer without areas, and the word for that.
    notes
        What the user was warned of, for the summary.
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
    def read(cls, layer: pd.DataFrame, columns: dict[Any, Hashable], year_built: Hashable | None) -> History:
        """``columns`` is as from ``date_columns``, and ``year_built`` as for ``transitions``."""
        notes = list[str]()
        if year_built is None:
            classes, states = _from_classes(layer, columns, notes)
        else:
            classes = _BUILT
            states = built_by(layer, year_built, list(columns), notes)
        rows, xy = _units_by_place(layer, notes)
        area, measure = _sizes(layer, rows)
        return cls(
            layer.copy(),
            rows,
            xy,
            area,
            measure,
            columns,
            year_built,
            classes,
            states[:, rows],
            warned(notes),
        )

    @property
    def years(self) -> list[Any]:
        return list(self.columns)

    @property
    def lengths(self) -> Array:
        """Of each period, in years."""
        return np.diff(self.years).astype(float)

    @property
    def step(self) -> float:
        """The periods' usual length, for which probabilities are stated."""
        mean = self.lengths.mean()
        whole_years = not (self.lengths % 1).any()
        return float(round(mean) if whole_years else mean)

    def class_position(self, label: object, option: str) -> int:
        """That of a class which the user gave in this ``option``. A class that is a number may be given as text."""
        for position, known in enumerate(self.classes):
            if str(known) == str(label) or (np.isscalar(label) and known == label):
                return position
        raise InputError(
            Option(option), f" names {label!r}, but the classes are {listing(self.classes, 20)}."
        )

    def flows(self, weights: Array | None = None) -> Array:
        """How many units, or how much weight, went from each class to each: shaped (periods, from, to).

        ``weights`` has one for each unit, or for each period and unit.
        """
        size = len(self.classes)
        tables = []
        if weights is not None:
            weights = np.broadcast_to(weights, self.states[1:].shape)
        for period, (before, after) in enumerate(pairwise(self.states)):
            known = (before >= 0) & (after >= 0)
            cells = before[known] * size + after[known]
            sums = np.bincount(cells, None if weights is None else weights[period, known], size**2)
            tables.append(sums.reshape(size, size))
        return np.array(tables)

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

    def excess_leavers(hazard: float, at_risk: Array, leavers: float) -> float:
        return -at_risk @ np.expm1(-hazard * lengths) - leavers

    for origin in np.flatnonzero(moved.sum(axis=1)):
        at_risk = flows[:, origin].sum(axis=1)
        total = moved[origin].sum()
        leavers = min(total, at_risk.sum() * _MOST_LEAVING)
        highest = _MOST_CUMULATIVE_HAZARD / lengths.min()
        hazard = optimize.brentq(excess_leavers, 0, highest, args=(at_risk, leavers))
        hazards[origin] = hazard * moved[origin] / total
    return hazards


def is_number(value: object) -> bool:
    """Whether it is a finite one, and no boolean."""
    return isinstance(value, Real) and not isinstance(value, bool) and bool(np.isfinite(float(value)))


def date_columns(dates: Any, year_built: Hashable | None, row_count: int) -> dict[Any, Hashable]:
    """For each year in order, the column that its classes come from. ``row_count`` is the layer's."""
    if not pd.api.types.is_list_like(dates) or isinstance(dates, Mapping) == (year_built is not None):
        raise InputError(Option("dates"), " takes a column for each year, or years alone.", _EXAMPLE)
    dates = dates if isinstance(dates, Sized) else list(dates)
    what = f"The classes of {row_count:,} units at {len(dates):,} dates"
    require_memory(_BYTES_PER_STATE * row_count * len(dates), what, "Use fewer dates.")
    pairs = list(dates.items()) if year_built is None else [(year, year_built) for year in dates]
    years = [year for year, _ in pairs]
    if not all(map(is_number, years)) or len(set(years)) < max(len(years), 2):
        raise InputError(
            Option("dates"),
            f" needs two or more different years, as numbers, not {listing(years)}.",
            _EXAMPLE,
        )
    return {year if year % 1 else int(year): name for year, name in sorted(pairs, key=lambda pair: pair[0])}


def _units_by_place(layer: pd.DataFrame, notes: list[str]) -> tuple[Array, Array | None]:
    """The rows that have a place, sorted by it and then by label, and their places. Without geometry, all rows."""
    ranks = label_ranks(layer.index)
    if not has_geometry(layer):
        return np.argsort(ranks), None
    xy = metric_coordinates(layer)
    placeless = np.isnan(xy[:, 0]) | np.isnan(xy[:, 1])
    if placeless.any():
        notes.append(
            f"{placeless.sum():,} rows have no geometry, and are left out: {listing(layer.index[placeless])}."
        )
    order = np.lexsort([ranks, *xy.T])
    rows = order[~placeless[order]]
    return rows, xy[rows]


def _sizes(layer: pd.DataFrame, rows: Array) -> tuple[Array, str]:
    """These rows' areas, or ones if they have none, and what they are measured in."""
    if has_geometry(layer):
        area = _areas(layer)[rows]
        if area.any():
            return area, "the layer's own units, squared" if layer.crs is None else "square meters"
    return np.ones(len(rows)), "units"


def _from_classes(layer: pd.DataFrame, columns: dict[Any, Any], notes: list[str]) -> tuple[pd.Index, Array]:
    """The classes that occur at any date, and the rows' states, from a column of classes for each year."""
    names = list(columns.values())
    values = [blanks_as_missing(column_of(layer, name, "Each date")) for name in names]
    if len(set(names)) < len(names):
        raise InputError(
            Option("dates"), f" names a column twice ({listing(names)}). Give each year its own."
        )
    values = without_no_data(values, notes)
    coded = [class_codes(column, None) for column in values]
    occurring = {
        name: labels[np.unique(codes[codes >= 0])].tolist()
        for name, (codes, labels) in zip(names, coded, strict=True)
    }
    _check_labels(occurring)
    _review_renaming(occurring, notes)

    declared = dict.fromkeys(label for _, labels in coded for label in labels.tolist())
    classes = pd.Index([label for label in declared if any(label in labels for labels in occurring.values())])
    if not any(column.dtype == "category" for column in values):  # a categorical column has its own order
        classes = classes[np.argsort(label_ranks(classes))]
    states = np.empty((len(names), len(layer)), int)
    for date, (codes, labels) in enumerate(coded):
        positions = classes.astype(object).get_indexer(labels.astype(object))
        states[date] = np.where(codes >= 0, positions[codes], -1)

    _review_zero(classes, states, notes)
    missing_counts = (states < 0).sum(axis=1)
    if missing_counts.any():
        listed = ", ".join(f"{name}: {n:,}" for name, n in zip(names, missing_counts, strict=True) if n)
        notes.append(
            f"Some rows have no class ({listed}). A period leaves them out if they lack one at its start or end, "
            "and a projection if they lack the last."
        )
    return classes, states


def without_no_data(
    columns: list[pd.Series], notes: list[str], classes: Iterable[Any] = ()
) -> list[pd.Series]:
    """Columns of classes with missing values in place of sure codes for no data. Doubtful ones are only noted.

    ``classes`` are those of an earlier fit, which stay classes.
    """
    known = list(classes)
    by_column = [class_codes(column, None)[1].tolist() for column in columns]
    labels = list(dict.fromkeys(known + [label for found in by_column for label in found]))
    if len(labels) > 2 * _MOST_CLASSES:  # no legend, which is refused later
        return columns
    sure, doubtful = ([label for label in found if label not in known] for found in no_data_labels(labels))

    def occurrences(chosen: list[Any]) -> str:
        counts = [(column.name, column.isin(chosen).sum()) for column in columns]
        return ", ".join(f"{count:,} rows of {name!r}" for name, count in counts if count)

    if occurrences(sure):
        notes.append(
            f"{listing(sure)} is a code for no data, so there is no class in {occurrences(sure)}. If it is a class, "
            "give it another label."
        )
    if occurrences(doubtful):
        notes.append(_doubtful_class(listing(doubtful), f"It is in {occurrences(doubtful)}"))
    return [column.mask(column.isin(sure)) for column in columns]


def _doubtful_class(label: str, evidence: str) -> Message:
    return Message(
        f"{label} is used as a class, but may be a code for no data. {evidence}. If it is one, ",
        Advice("make it missing", "declare it with --na"),
        ". If not, another label ends this warning.",
    )


def _review_zero(classes: pd.Index, states: Array, notes: list[str]) -> None:
    """Note a class 0 that behaves like a gap in the map. Beside only one other class, it is a plain "no"."""
    numbers = [as_number(label) for label in classes]
    if len(classes) <= 2 or 0 not in numbers:
        return
    is_zero = states == numbers.index(0)
    stayed = (is_zero[:-1] & is_zero[1:]).sum()
    if not is_zero.any(axis=1).all():
        evidence = "Some dates lack it"
    elif (is_zero == is_zero[0]).all():
        evidence = "No unit enters or leaves it"
    elif stayed < is_zero[:-1].sum() / 2:
        evidence = "Most of its units have another class at the next date"
    elif all(number is None or number == 0 or number >= _LEGEND_GAP for number in numbers):
        evidence = "The other labels do not count on from it"
    else:
        return
    notes.append(_doubtful_class("0", evidence))


def _check_labels(occurring: Mapping[Any, list[Any]]) -> None:
    """Refuse a column that holds no classes, and a class with two spellings. The labels are given by column."""
    spellings: dict[str, tuple[Any, Any]] = {}
    for name, labels in occurring.items():
        if not 0 < len(labels) <= _MOST_CLASSES:
            raise InputError(
                f"{name!r} has {len(labels):,} different values ({listing(labels, 3)}), but there must be 1 to "
                f"{_MOST_CLASSES} classes. For a column of years, use ",
                Option("year_built"),
                ".",
            )
        for label in labels:
            first_label, first_name = spellings.setdefault(fold(label), (label, name))
            if first_label != label:
                raise InputError(
                    f"{first_label!r} in {first_name!r} and {label!r} in {name!r} differ only in case, spaces or "
                    "type, and would count as a change of class. Spell them alike."
                )


def _review_renaming(occurring: Mapping[Any, list[Any]], notes: list[str]) -> None:
    """Note where a class vanishes just as another appears. Refuse dates that have no class in common."""
    for earlier, later in pairwise(occurring):
        vanished = [label for label in occurring[earlier] if label not in occurring[later]]
        appeared = [label for label in occurring[later] if label not in occurring[earlier]]
        if vanished and appeared:
            text = (
                f"{earlier!r} has {listing(vanished)}, which {later!r} lacks, and that has {listing(appeared)} "
                "instead. If a class was renamed, give it one name, or all its units count as changed."
            )
            if len(vanished) == len(occurring[earlier]):
                raise InputError(text)
            notes.append(text)


def built_by(layer: pd.DataFrame, column: Any, years: list[Any], notes: list[str]) -> Array:
    """For each year, 1 for the rows that were built by then. One without a year in the ``column`` is not built."""
    built = event_years(column_of(layer, column, "The year built"), column, years, notes)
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
    # The ellipsoid's area element, in square meters per square degree.
    scale = np.radians(geod.b) ** 2 * np.cos(latitude) / (1 - geod.es * np.sin(latitude) ** 2) ** 2
    return np.nan_to_num(shapely.area(shapes) * scale)
