"""A fit's design on another layer: its codings, with that layer's values and graphs."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from geochoice._errors import InputError, listing
from geochoice.design.choice import ChoiceDesign
from geochoice.design.keys import find_keys, key_codes, key_values
from geochoice.design.multinomial.long import LongDesign, chooser_frame
from geochoice.design.multinomial.units import UnitDesign
from geochoice.design.time.history import NEIGHBORS_BEFORE
from geochoice.design.weights import Weights, choice_weights
from geochoice.families.classes import class_positions
from geochoice.formula.context import fixed_scope
from geochoice.geometry.places import Places, joined_layers
from geochoice.geometry.shapes import has_geometry
from geochoice.keeping.applied.graphs import graphs_on
from geochoice.keeping.applied.places import DesignElsewhere, beside, containing
from geochoice.keeping.applied.review import note, review_ranges, review_text
from geochoice.keeping.kinds.shared import formula_columns, only_columns
from geochoice.models.inputs import Inputs, index_design
from geochoice.models.specification import Specification
from geochoice.values.ids import level_codes
from geochoice.weights._convert import among


def index_design_on(
    layer: pd.DataFrame,
    learned: Specification,
    fitted: ChoiceDesign | None,
    context: dict[str, Any],
    lag: Any,
    error: Any,
) -> DesignElsewhere:
    """The design of a specification with all that it learned.

    Parameters
    ----------
    fitted
        The fit's own design, if it has one.
    context
        The user's functions and constants, as the fit had them.
    lag, error
        What the user gave in place of the graphs' recipes, or None.
    """
    if learned.sample_weight not in layer.columns:  # another layer need not be a sample
        learned = replace(learned, sample_weight=None)
    frame = _with_outcome_columns(layer, learned)
    near = None if fitted is None else beside(fitted.frame, frame)
    rows = frame if near is None else near
    notes: list[str] = []
    if fitted is not None and fitted.panel is not None:
        _refuse_other_units(fitted, rows)
        if near is not None or not has_geometry(frame):
            rows = _after_history(fitted, rows, notes)
    lags, error = graphs_on(rows, learned, fitted, lag, error)
    with fixed_scope(context):
        design = index_design(learned, Inputs(rows, lags, error, None))
    if len(rows) > len(frame):
        design = _last_rows(design, frame.index)
    if design.timing is not None and design.timing.neighbors_before:
        frame[NEIGHBORS_BEFORE] = design.frame[NEIGHBORS_BEFORE].to_numpy()
    design.notes.extend(notes)
    review_ranges(design.regressors, frame[design.kept], design.notes)
    if design.response is not None:
        review_text(design.response.side, frame[design.kept], design.notes)
    fitted_units = None if fitted is None or near is None else only_columns(fitted.frame, [])[fitted.kept]
    return DesignElsewhere.of(replace(design, frame=frame), fitted_units)


def _with_outcome_columns(layer: pd.DataFrame, learned: Specification) -> pd.DataFrame:
    """A copy of the layer, with missing values in any columns that it lacks and only the outcome reads."""
    assert learned.codings is not None
    of_regressors = formula_columns(learned.codings["regressors"])
    frame = layer.copy()
    for name in formula_columns(learned.codings["response"]):
        if name not in layer.columns and name not in of_regressors:
            frame[name] = np.nan
    return frame


def _refuse_other_units(fitted: ChoiceDesign, rows: pd.DataFrame) -> None:
    """A unit's id carries its effect and its history, so it must still name the same place."""
    panel = fitted.panel
    assert panel is not None
    if panel.unit is None or panel.units is None or not (has_geometry(fitted.frame) and has_geometry(rows)):
        return
    ids = key_values(rows, panel.unit)
    units, _ = level_codes(ids, list(panel.units))
    known = np.flatnonzero(units < len(panel.units))
    places = Places(panel.unit_layer(fitted.frame).geometry)
    moved = known[places.elsewhere(rows.geometry.iloc[known], units[known])]
    if len(moved):
        raise InputError(
            f"In {len(moved):,} rows, {panel.unit!r} names a unit that was at another place in the fit "
            f"({listing(ids[moved].unique())}). Give other places ids of their own, so that they do not get those "
            "units' effects."
        )


def _after_history(fitted: ChoiceDesign, rows: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Where rows depend on earlier outcomes: the fitted rows of the periods that they lack, and then they."""
    panel = fitted.panel
    assert panel is not None and fitted.timing is not None
    period, _ = level_codes(key_values(rows, panel.time), list(panel.periods))
    is_history = ~np.isin(panel.frame_period, period)
    if not (fitted.timing.looks_back and is_history.any()):
        return rows
    _review_new_units(fitted, rows, notes)
    return joined_layers(fitted.frame[is_history], rows)


def _review_new_units(fitted: ChoiceDesign, rows: pd.DataFrame, notes: list[str]) -> None:
    """Warn of ids that have no history, unless they are known to be on ground that the fit did not cover."""
    panel = fitted.panel
    assert panel is not None and panel.unit is not None and panel.units is not None
    ids = key_values(rows, panel.unit)
    units, _ = level_codes(ids, list(panel.units))
    new = np.flatnonzero(units >= len(panel.units))
    if len(new) and has_geometry(rows):
        shapes = np.asarray(rows.geometry.array)[new]
        fitted_units = panel.unit_layer(fitted.frame).geometry
        is_within = containing(shapes, np.asarray(fitted_units.array)) >= 0
        new = new[is_within | (Places(fitted_units).find(rows.geometry.iloc[new]) >= 0)]
    if len(new):
        note(
            f"In {len(new):,} rows, {panel.unit!r} has an id that the fit lacks ({listing(ids[new].unique())}). They "
            "count as further units, to which nothing has happened yet. If they are fitted ones that were "
            "renumbered, give them their old ids, or add their rows for the earlier periods.",
            notes,
        )


def _last_rows(design: ChoiceDesign, labels: pd.Index) -> ChoiceDesign:
    """A panel's design on the last rows of its frame, which have these labels. No link joins them to the others."""
    panel = design.panel
    assert panel is not None and panel.frame_unit is not None
    own = slice(len(design.frame) - len(labels), None)
    kept = design.kept[own]
    if not kept.any():
        raise InputError("No row of the layer is at risk, and has its regressors and a period before it.")
    units = np.arange(len(design.x) - kept.sum(), len(design.x))
    weights = design.weights
    error = None if weights.error is None else among(weights.error, units)
    present, frame_unit = np.unique(panel.frame_unit[own], return_inverse=True)
    assert panel.units is not None
    return replace(
        design,
        frame=design.frame.iloc[own].set_axis(labels),
        kept=kept,
        x=design.x[units],
        outcome=design.outcome.iloc[units].set_axis(labels[kept]),
        weights=replace(weights, lags=[among(lag, units) for lag in weights.lags], error=error),
        panel=replace(
            panel,
            frame_period=panel.frame_period[own],
            units=panel.units[present],
            frame_unit=frame_unit,
            kept=kept,
        ),
    )


def unit_design_on(
    layer: pd.DataFrame, learned: Specification, fitted: UnitDesign, lag: Any, error: Any
) -> UnitDesign:
    """For a multinomial logit with one row per unit."""
    source = index_design_on(layer, learned, fitted.source, fitted.source.context, lag, error)
    y = np.nan_to_num(class_positions(fitted.classes, source.outcome), nan=-1).astype(int)
    shared = {name: getattr(source, name) for name in ("frame", "kept", "x", "weights", "notes")}
    return replace(fitted, source=source, y=y, z=np.empty((len(y), len(fitted.classes), 0)), **shared)


def long_design_on(
    layer: pd.DataFrame, learned: Specification, fitted: LongDesign, lag: Any, error: Any
) -> LongDesign:
    """For a multinomial logit on long data. The choosers join the fitted ones, which are then taken away."""
    joined, positions = fitted.with_weights(Weights()).with_rows(pd.DataFrame(layer), new=True)
    kept = positions >= 0
    units = positions[kept]
    row_chooser, labels = key_codes(layer, fitted.chooser)
    row_class = find_keys(layer, fitted.alternative, fitted.classes, "The fit does not know the alternatives")
    row_kept = kept[row_chooser] & joined.available[positions[row_chooser], row_class]  # type: ignore[index]
    notes: list[str] = []
    frame = chooser_frame(layer, row_chooser, row_class, labels, notes)
    near = beside(fitted.frame, frame)
    choosers = frame if near is None else near
    lags, _ = graphs_on(choosers, learned, fitted, lag, error)
    for regressors in filter(None, (fitted.z_regressors, fitted.x_regressors)):
        review_ranges(regressors, layer[row_kept], notes)
    available = joined.available[units]  # type: ignore[index]
    return replace(
        fitted,
        frame=frame,
        kept=kept,
        y=joined.y[units],
        z=joined.z[units],
        x=joined.x[units],
        available=None if available.all() else available,
        weights=choice_weights(choosers, kept, lags, None, standardize=learned.standardize, notes=notes),
        notes=notes,
        row_chooser=row_chooser,
        row_class=row_class,
        row_kept=row_kept,
    )
