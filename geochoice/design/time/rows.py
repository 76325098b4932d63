"""A formula on a panel's rows: on those of the fit, and on those that come later."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from geochoice._errors import InputError, Option, listing, warn, withheld
from geochoice._typing import Array
from geochoice.design.keys import key_values
from geochoice.design.rows import fitted_rows, outcome_in
from geochoice.design.time.effects import needs_period_effects
from geochoice.design.time.history import NEIGHBORS_BEFORE, Timing, with_history
from geochoice.design.time.panel import Panel
from geochoice.design.time.periods import leap_note, period_times
from geochoice.formula.columns import require_frame
from geochoice.formula.context import caller_scope
from geochoice.formula.evaluate import ModelData, evaluate_formula
from geochoice.formula.factors import Side
from geochoice.formula.regressors import Regressors
from geochoice.formula.response import Response
from geochoice.formula.syntax import parse_formula
from geochoice.geometry.places import joined_layers
from geochoice.values.ids import id_codes, level_codes
from geochoice.values.plain_data import from_plain, to_plain


def evaluate_panel(
    timing: Timing,
    formula: str,
    data: pd.DataFrame,
    *,
    outcome: bool,
    smooth: bool,
    codings: Mapping[str, Any] | None,
    context: Mapping[str, Any] | None,
) -> tuple[str, pd.DataFrame, ModelData, Panel]:
    """``evaluate_formula`` on the rows that can be modeled.

    Returns the formula and the frame, both with any ``neighbors_before``; what they gave; and the panel.
    """
    require_frame(data)
    learned = None if codings is None or "periods" not in codings else from_plain(codings["periods"])
    if learned is None:
        panel = Panel.read(data, timing.time, timing.unit)
        if len(panel.periods) < 2:
            raise InputError(
                f"{timing.time!r} holds only one period ({listing(panel.periods)}). Leave out ",
                Option("time"),
                ".",
            )
    else:
        panel = Panel.read(data, timing.time, timing.unit, fitted=learned["fitted"], order=learned["order"])

    usable = np.ones(len(data), bool)
    if timing.looks_back:
        given = data
        data, usable = with_history(timing, panel, data, _all_outcomes(formula, data, codings, context))
        if timing.neighbors_before and learned is None:
            _refuse_overwriting(given, data)
        formula = timing.full_formula(formula)
    if not usable.any():
        raise InputError(
            "No row has a period before it, which ",
            Option(NEIGHBORS_BEFORE),
            " needs. Add the rows of the period before, with their outcomes.",
        )
    rows = data if usable.all() else data[usable]
    model = evaluate_formula(formula, rows, outcome=outcome, smooth=smooth, codings=codings, context=context)
    usable[usable] = model.kept
    model.kept = usable

    panel = replace(panel, kept=usable)
    if learned is not None:
        return formula, data, model, replace(panel, has_effects=learned["has_effects"])
    for note in leap_note(panel.periods, panel.times, timing.time):
        warn(note)
        model.notes.append(note)
    seen = model.outcome.notna().to_numpy() if outcome else np.ones(len(model.x), bool)
    has_effects = timing.period_effects and needs_period_effects(panel, model.x, model.regressors.names, seen)
    return formula, data, model, replace(panel.fitted_where(seen), has_effects=has_effects)


def period_codings(panel: Panel) -> dict[str, Any]:
    """What ``evaluate_panel`` learned of the periods, as plain data for a design's codings."""
    fitted = panel.periods[panel.fitted].tolist()
    return {"periods": to_plain({"fitted": fitted, "order": panel.order, "has_effects": panel.has_effects})}


def _all_outcomes(
    formula: str, data: pd.DataFrame, codings: Mapping[str, Any] | None, context: Mapping[str, Any] | None
) -> pd.Series:
    """The formula's left side in every row. Its warnings come when the whole formula is evaluated."""
    left, _ = parse_formula(formula, True)
    with withheld():
        if codings is not None:
            scope = caller_scope() if context is None else context
            return Response.from_dict(codings["response"], scope).outcome(data)
        _, outcome = Response.learn(Side.resolve(left, data.columns, len(data), scope=context), data, [])
    return outcome


def _refuse_overwriting(given: pd.DataFrame, computed: pd.DataFrame) -> None:
    if NEIGHBORS_BEFORE in given and not given[NEIGHBORS_BEFORE].equals(computed[NEIGHBORS_BEFORE]):
        raise InputError(
            f"The data has a column {NEIGHBORS_BEFORE!r} with other values than ",
            Option(NEIGHBORS_BEFORE),
            " gives. Rename it or drop it.",
        )


def split_by_period(panel: Panel, frame: pd.DataFrame, data: pd.DataFrame) -> Array:
    """Which rows of ``data`` are in periods that the fitted ``frame`` lacks. The others must be its own rows."""
    if panel.time not in data.columns and panel.time not in data.index.names:
        if len(data) < len(frame):  # a layer of the units would pass for the first period's rows
            raise InputError(f"The data has no column {panel.time!r}. Add it, to say each row's period.")
        return np.zeros(len(data), bool)
    period, _ = level_codes(key_values(data, panel.time), list(panel.periods))
    is_new = ~np.isin(period, panel.frame_period)
    if is_new.all():
        return is_new
    with withheld():  # they are matched again, with any warning, when their values are read
        rows = fitted_rows(frame, data[~is_new])
    moved = panel.frame_period[rows] != period[~is_new]
    if moved.any():
        raise InputError(
            f"{moved.sum():,} rows ({listing(data.index[~is_new][moved])}) have another {panel.time!r} than the "
            "fitted rows with their labels. Give them the fitted index, or if they are further rows, add ",
            Option("new", True),
            ".",
        )
    return is_new


def with_fitted_history(timing: Timing, frame: pd.DataFrame, data: pd.DataFrame) -> pd.DataFrame:
    """Rows of the fitted ``frame`` as ``data`` has them, with the fit's ``neighbors_before`` if they lack one."""
    if not timing.neighbors_before or NEIGHBORS_BEFORE in data:
        return data
    with withheld():  # as in split_by_period
        rows = fitted_rows(frame, data)
    return data.assign(**{NEIGHBORS_BEFORE: frame[NEIGHBORS_BEFORE].to_numpy()[rows]})


def with_later_rows(
    timing: Timing,
    panel: Panel,
    frame: pd.DataFrame,
    data: pd.DataFrame,
    regressors: Regressors,
    response: Response | None,
) -> tuple[pd.DataFrame, Panel]:
    """The fitted ``frame`` followed by the rows of ``data``, and its panel, which has the same fitted periods."""
    _require_same_calendar(panel, data)
    if timing.unit is not None:
        key_values(data, timing.unit)  # refuses a column that is absent or has gaps
    first = len(frame)
    frame = joined_layers(frame, data)
    joined = Panel.read(
        frame, timing.time, timing.unit, fitted=panel.periods[panel.fitted].tolist(), order=panel.order
    )
    usable = np.ones(len(frame), bool)
    if timing.looks_back:
        outcome = outcome_in(response, frame)
        assert outcome is not None
        frame, usable = with_history(timing, joined, frame, outcome)
        _warn_of_unknown_past(timing, joined, data, usable[first:])
    if timing.neighbors_before:
        data = data.assign(**{NEIGHBORS_BEFORE: frame[NEIGHBORS_BEFORE].to_numpy()[first:]})
    kept = np.r_[panel.kept, usable[first:] & regressors.complete(data)]
    return frame, replace(joined, kept=kept, has_effects=panel.has_effects)


def _require_same_calendar(panel: Panel, data: pd.DataFrame) -> None:
    """Further periods must have a place in time among the panel's."""
    _, further = level_codes(key_values(data, panel.time), list(panel.periods))
    try:
        _, labels = id_codes(pd.Index([*panel.periods, *further], dtype=object))  # sorts them
        period_times(labels, panel.time, panel.order)
    except (InputError, TypeError):
        raise InputError(
            f"The periods {listing(further)} of {panel.time!r} cannot be placed in time among the fitted ones "
            f"({listing(panel.periods)}). Write them in the same way."
        ) from None


def _warn_of_unknown_past(timing: Timing, joined: Panel, data: pd.DataFrame, usable: Array) -> None:
    """For further rows, which are the last of the ``joined`` panel, where the model needs their past."""
    assert joined.frame_unit is not None
    if timing.once:
        fitted_units, further_units = np.split(joined.frame_unit, [len(joined.frame_unit) - len(data)])
        unknown = ~np.isin(further_units, fitted_units)
        if unknown.any():
            warn(
                f"{unknown.sum():,} rows ({listing(data.index[unknown])}) are of units that the fit lacks, and are "
                "taken to be at risk. Leave out any whose event came before the fitted periods."
            )
    elif not usable.all():
        warn(
            f"{(~usable).sum():,} rows ({listing(data.index[~usable])}) get no prediction: {NEIGHBORS_BEFORE} "
            "needs the outcomes of the period before them. Give those, or predict one period at a time."
        )
