"""A long frame, a formula and a graph of areas to checked panel arrays."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from geochoice._errors import Advice, InputError, Option, check_choice, listing, warn
from geochoice._options import require_memory
from geochoice._typing import Array, GraphLike, Sparse
from geochoice.design.graphs import aligned_graph
from geochoice.design.identification import check_rank
from geochoice.design.keys import find_keys, key_codes, require_units
from geochoice.design.linear import LinearRows
from geochoice.formula.columns import plain, require_frame
from geochoice.formula.evaluate import evaluate_formula
from geochoice.geometry.places import Places
from geochoice.geometry.shapes import has_geometry, shapes_in
from geochoice.values.ids import label_positions
from geochoice.weights._convert import is_labeled, to_matrix

_ABSORBED = 3e-6  # the share of a column's own variation that must be left within groups
_ROUNDING = 1e-12  # of a column's length: less variation than that is none
_BYTES_PER_CELL = 80.0  # of the regressors, at the peak of a fit
ADD_GEOMETRY = Advice("Pass a GeoDataFrame as the data or as areas=.", "Add it with --join and --on.")


@dataclass
class PanelDesign(LinearRows):
    """A panel's rows with complete regressors, and its areas. Areas are numbered in sorted order.

    Attributes
    ----------
    names
        Of the columns of ``x``. The period dummies come last, and are NaN in a period that has no outcome.
    fitting
        The rows of ``x`` that have an outcome, sorted by area and period.
    units, adjacency
        The labels of the areas, and their symmetric binary graph.
    periods
        The periods with an outcome.
    layer
        One row per area, indexed by unit, including areas whose rows were all left out.
    places
        Where the ``units`` are, if that is known.
    """

    formula: str
    unit: str
    time: str
    period_effects: bool
    area: Array
    names: list[str]
    fitting: Array
    units: pd.Index
    periods: pd.Index
    adjacency: Sparse
    layer: pd.DataFrame
    places: Places | None
    notes: list[str]

    @property
    def slopes(self) -> list[int]:
        """All columns but the intercept."""
        return [j for j, name in enumerate(self.names) if name != "Intercept"]

    def matrix(self, data: pd.DataFrame) -> Array:
        """The regressors of other rows."""
        require_frame(data)
        x = self.regressors.matrix(data)
        if not self.period_effects:
            return x
        period = find_keys(data, self.time, self.periods, "No effect was estimated for the periods")
        return np.column_stack([x, _dummies(period, len(self.periods))])

    def areas_of(self, data: pd.DataFrame) -> Array:
        """The area of each of other rows, which must lie where it did in the fit."""
        area = find_keys(data, self.unit, self.units, "No effect was estimated for the units")
        if not self.places:
            return area
        moved = _elsewhere(self.places, data, area)
        if moved.any():
            found = (
                f"{moved.sum():,} of {len(moved):,} rows are not where their units were in the fit "
                f"({self.unit!r}: {listing(self.units[area[moved]].unique())})"
            )
            if not self.places.vouch_for(shapes_in(data), area, moved):
                raise InputError(
                    f"{found}, so those units' effects are not theirs. Correct the labels or the CRS; if they are "
                    "the same areas after all, drop the geometry column."
                )
            warn(f"{found}. They get those units' effects, which is right only if they are the same areas.")
        return area

    def absorbed(self, groups: Array) -> list[int]:
        """The slopes that an effect for each group of areas leaves nothing of."""
        n_terms = len(self.regressors.names)
        order = sorted(self.slopes, key=lambda j: j < n_terms)  # blame a term rather than a period
        rows = self.fitting
        return sorted(order[j] for j in _absorbed(self.x[rows][:, order], groups[self.area[rows]]))


def panel_design(
    formula: str,
    data: pd.DataFrame,
    unit: str,
    time: str,
    graph: GraphLike,
    areas: pd.DataFrame | None,
    period_effects: bool,
    *,
    fixed: bool,
) -> PanelDesign:
    """Check and align everything.

    Parameters
    ----------
    unit, time
        The columns that hold each row's area and period.
    graph, areas
        The areas' neighbors, and a layer with a row for each area if the data is not to serve as that.
    period_effects
        Whether each period but the first gets a dummy.
    fixed
        Whether area effects will take the intercept's place.
    """
    check_choice("period_effects", period_effects, [True, False])
    model = evaluate_formula(formula, data, smooth=False)
    notes = list(model.notes)
    area, units = key_codes(data, unit)
    period, periods = key_codes(data, time)
    if unit == time:
        raise InputError(
            Option("unit"), " and ", Option("time"), f" must be two different columns, not both {unit!r}."
        )
    repeated = pd.Index(area * len(periods) + period).duplicated()
    if repeated.any():
        pairs = (f"{units[a]} in {periods[p]}" for a, p in zip(area[repeated], period[repeated], strict=True))
        raise InputError(
            f"{repeated.sum():,} rows repeat a unit and time ({unit!r}, {time!r}): {listing(pairs)}. A panel has "
            "one row for each: drop the duplicates, or combine them."
        )
    layer = _area_layer(data, unit, time, area, period, units, areas)
    used = np.bincount(area[model.kept], minlength=len(units)) > 0
    places = _places(layer.loc[units], data, area, used, notes)
    adjacency = _adjacency(graph, layer.loc[units], used, unit, area, areas, notes)

    y = _outcome(model.outcome)
    area = (np.cumsum(used) - 1)[area[model.kept]]
    period = period[model.kept]
    fitting = np.lexsort((period, area))
    fitting = fitting[~np.isnan(y[fitting])]
    seen = periods[np.unique(period[fitting])]
    x = model.x
    names = list(model.regressors.names)
    width = len(names)
    what = f"{width:,} regressors"
    if period_effects:
        width += len(seen) - 1
        what = f"{width:,} regressors, with the effects for {len(seen):,} periods,"
    require_memory(_BYTES_PER_CELL * len(x) * width, what)
    if period_effects:
        x = np.column_stack([x, _dummies(seen.get_indexer(periods)[period], len(seen))])
        names += [f"{time}[T.{label}]" for label in seen[1:]]
    design = PanelDesign(
        regressors=model.regressors,
        frame=data[model.regressors.variables].copy(),
        kept=model.kept,
        y=y,
        x=x,
        formula=formula,
        unit=unit,
        time=time,
        period_effects=period_effects,
        area=area,
        names=names,
        fitting=fitting,
        units=units[used],
        periods=seen,
        adjacency=adjacency,
        layer=layer,
        places=places,
        notes=notes,
        response=model.response,
    )
    _check_identified(design, period, fixed)
    return design


def _dummies(period: Array, n_periods: int) -> Array:
    require_memory(24.0 * len(period) * n_periods, f"Effects for {n_periods:,} periods")
    return np.where(period[:, None] < 0, np.nan, period[:, None] == np.arange(1, n_periods))


def _outcome(column: pd.Series) -> Array:
    values = plain(column)
    if column.isna().all():
        raise InputError(f"The outcome {column.name!r} is missing in every row.")
    if not types.is_numeric_dtype(values):
        raise InputError(
            f"The outcome {column.name!r} must be a number, but holds {listing(column.dropna().unique(), 3)}. ",
            Advice("Convert it with pandas.to_numeric.", "Convert it in the file."),
        )
    y = values.to_numpy(float, copy=True)
    infinite = np.isinf(y)
    if infinite.any():
        raise InputError(
            f"The outcome {column.name!r} is infinite in {infinite.sum():,} rows ({listing(column.index[infinite])}), "
            "as the logarithm of zero would be. Correct them, or set them ",
            Advice("to NaN.", "missing."),
        )
    if np.nanmin(y) == np.nanmax(y):
        raise InputError(f"The outcome {column.name!r} never varies, so there is nothing to explain.")
    return y


def _area_layer(
    data: pd.DataFrame, unit: str, time: str, area: Array, period: Array, units: pd.Index, areas: Any
) -> pd.DataFrame:
    """The given areas that are in the panel, or else the panel's geometry and columns that never change."""
    if areas is not None:
        layer = _indexed_areas(areas, unit)
        require_units(units, layer.index, unit, "areas")
        positions = label_positions(units, layer.index)
        return layer.iloc[np.sort(positions)].set_axis(units[np.argsort(positions)].rename(layer.index.name))
    geometry = data.active_geometry_name if has_geometry(data) else None
    blank = (data.geometry.is_empty | data.geometry.isna()).to_numpy() if geometry else np.zeros(len(data))
    order = np.lexsort((period, blank, area))
    first = order[np.searchsorted(area[order], np.arange(len(units)))]
    steady = [
        j
        for j, name in enumerate(data.columns)
        if name == geometry or (name not in (unit, time) and _never_changes(data.iloc[:, j], first[area]))
    ]
    return data.iloc[first, steady].set_axis(units)


def _places(
    layer: pd.DataFrame, data: pd.DataFrame, area: Array, used: Array, notes: list[str]
) -> Places | None:
    """Where the used areas are. One whose rows disagree on that is warned of, and has no place."""
    if not has_geometry(layer):
        return None
    geometry = layer.geometry.copy()
    split = np.unique(area[_elsewhere(Places(geometry), data, area)])
    if len(split):
        notes.append(
            f"{len(split):,} of the {len(layer):,} labels in {layer.index.name!r} stand for more than one place "
            f"({listing(layer.index[split])}), yet each gets one effect and one set of neighbors. If each period or "
            "file numbers its own rows, use a code that stays with the area."
        )
        warn(notes[-1])
        geometry.iloc[split] = None
    return Places(geometry[used])


def _elsewhere(places: Places, data: pd.DataFrame, area: Array) -> Array:
    shapes = shapes_in(data)
    return np.zeros(len(data), bool) if shapes is None else places.elsewhere(shapes, area)


def _never_changes(column: pd.Series, leader: Array) -> bool:
    with suppress(TypeError):  # cells that cannot be hashed
        codes = pd.factorize(column)[0]
        return bool((codes == codes[leader]).all())
    return False


def _indexed_areas(areas: Any, unit: str) -> pd.DataFrame:
    layer = areas.to_frame(areas.name or "geometry") if isinstance(areas, pd.Series) else areas
    require_frame(layer, "areas")
    layer = layer.set_index(unit) if unit in layer.columns else layer.set_axis(layer.index.to_flat_index())
    if not layer.index.is_unique:
        repeated = layer.index[layer.index.duplicated()].unique()
        raise InputError(
            f"areas must have one row per unit, but repeats {listing(repeated)}. Dissolve those rows."
        )
    return layer.rename_axis(unit)


def _adjacency(
    graph: Any, layer: pd.DataFrame, used: Array, unit: str, area: Array, areas: Any, notes: list[str]
) -> Sparse:
    """The graph among the used areas. Any link, in either direction and of any weight, makes neighbors."""
    if isinstance(graph, str) and not has_geometry(layer):
        raise InputError(Option("graph", graph), " needs geometry. ", ADD_GEOMETRY)
    if sparse.issparse(graph) or isinstance(graph, np.ndarray):
        order = layer.index if areas is None else _indexed_areas(areas, unit).index
        if graph.shape != (len(order), len(order)):
            raise InputError(
                f"graph is a matrix of shape {graph.shape}, but there are {len(order):,} areas. A matrix is "
                "matched by position; pass a libpysal Graph to match by label."
            )
        numbered = np.array_equal(order, np.arange(len(order)))
        if areas is None and not numbered and (np.diff(pd.unique(area)) < 0).any():
            notes.append(
                f"The rows of the matrix are taken to follow the sorted values of {unit!r}, which is not their "
                "order in the data. Pass a Graph to match by label, or areas= in the order of the matrix."
            )
            warn(notes[-1])
        positions = label_positions(layer.index, order)
        graph = sparse.csr_array(graph)[positions][:, positions]
    elif is_labeled(graph):
        require_units(layer.index, to_matrix(graph)[1], unit, "the graph")
    matrix = aligned_graph(graph, layer, name="graph", kept=used, notes=notes)
    return sparse.csr_array((matrix + matrix.T) > 0, dtype=float)


def _absorbed(x: Array, groups: Array) -> list[int]:
    """The columns that are, within groups, combinations of the columns kept before them."""
    centered = x - x.mean(axis=0)
    demeaned = centered - pd.DataFrame(centered).groupby(groups).transform("mean").to_numpy()
    roots = [np.asarray(np.linalg.qr(values, mode="r")) for values in (centered, demeaned)]
    kept: list[int] = []
    for j in range(x.shape[1]):
        own, left = (np.linalg.qr(root[:, [*kept, j]], mode="r")[-1][-1] for root in roots)
        if abs(left) > max(_ABSORBED * abs(own), _ROUNDING * np.linalg.norm(x[:, j])):
            kept.append(j)
    return [j for j in range(x.shape[1]) if j not in kept]


def _check_identified(design: PanelDesign, period: Array, fixed: bool) -> None:
    rows = design.fitting
    names = design.names
    x = design.x[rows]
    terms = [j for j in design.slopes if j < len(design.regressors.names)]
    if design.period_effects:
        by_period = [names[j] for j in terms if np.ptp(x[:, j]) and _absorbed(x[:, [j]], period[rows])]
        if by_period:
            raise InputError(
                f"The period effects absorb {listing(by_period)}: it is the same for all areas in a period. "
                "Remove it from the formula, or leave out ",
                Option("period_effects"),
                ".",
            )
    if not fixed:
        check_rank(x, names)
        return
    constant = [names[j] for j in terms if not np.ptp(x[:, j])]
    if constant:
        raise InputError(f"The area effects absorb {listing(constant)}: it never varies. Remove it.")
    slopes = design.slopes
    check_rank(
        np.column_stack([np.ones(len(x)), x[:, slopes]]), ["the area effects", *(names[j] for j in slopes)]
    )
    observed = sparse.diags_array(1.0 * (np.bincount(design.area[rows], minlength=len(design.units)) > 0))
    components = connected_components(observed @ design.adjacency @ observed > 0, directed=False)[1]
    lost = design.absorbed(components)
    if lost:
        raise InputError(
            f"The area effects absorb {listing(names[j] for j in lost)}: it varies only between parts of the "
            "graph that are not connected, and those never share a cluster. Remove it from the formula."
        )
    invariant = design.absorbed(np.arange(len(design.units)))
    seen = np.unique(design.area[rows])
    if invariant and len(invariant) >= len(seen) - len(np.unique(components[seen])):
        raise InputError(
            f"The area effects absorb {listing(names[j] for j in invariant)}: these never change within an area, "
            "and together they tell all areas apart. Remove some; the formula needs no term for the unit."
        )
