"""Sampling weights: the number of units that each sampled row stands for."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from geochoice._errors import InputError, Message, Option, listing, warn
from geochoice._typing import Array
from geochoice.design.choice import ChoiceDesign
from geochoice.design.observations import Observations
from geochoice.formula.columns import blanks_as_missing, plain, require_columns
from geochoice.values.names import counted

_EQUAL = 1e-12  # of the largest weight; weights that differ by less differ by rounding
# Weights that add up to the number of rows, within this share, stand for the layer itself. It allows for the chance in
# a sample of about a hundred units.
_POPULATION_SLACK = 0.2


def with_sample_weight(design: ChoiceDesign, name: str | None) -> ChoiceDesign:
    """The design with this column of weights."""
    if name is None:
        return design
    if not isinstance(name, str):
        raise InputError(
            Option("sample_weight"), " takes the name of a column. Add the weights to the layer."
        )
    require_columns(design.frame, [name])
    design = replace(design, sample_weight=name)
    weights = _read(design, name)
    if design.weights.first is not None and weights.all() and _differ(weights):
        note = Message(
            "Every row has a sampling weight. If the rows are a sample, their neighbors are not the true ones, which "
            "distorts the spatial terms. Keep the unsampled units in the layer, with no outcome and no weight."
        )
        design.notes.append(note)
        warn(note)
    return design


def require_weights(design: ChoiceDesign, seen: Array) -> None:
    """If the design has a column of weights, each unit that is ``seen`` needs a positive one."""
    if design.sample_weight is not None:
        lacking = seen & (_read(design, design.sample_weight) == 0)
        advice = "A row with an outcome needs a positive weight. If it was not sampled, set its outcome to missing."
        _refuse(lacking, design, "is zero or missing", advice)


def sample_weights(design: object) -> Array | None:
    """Each unit's weight, and zero if it has none. None if the design has no weights at all."""
    if not isinstance(design, ChoiceDesign) or design.sample_weight is None:
        return None
    weights = _read(design, design.sample_weight)
    return weights if weights.any() else None


def unequal_weights(design: object) -> Array | None:
    """``sample_weights``, but None too if they are equal, since those change no estimate."""
    weights = sample_weights(design)
    return weights if weights is not None and _differ(weights) else None


def weighted(observations: Observations, design: ChoiceDesign) -> Observations:
    """The observations with the design's weights."""
    return replace(observations, weight=unequal_weights(design))


def mean_weights(observations: Observations, chosen: Array | None = None) -> Array:
    """Each unit's share in a mean over the ``chosen`` ones, by default all. If none has a weight, they count alike."""
    weights = np.ones(len(observations)) if chosen is None else chosen.astype(float)
    if observations.weight is not None and weights @ observations.weight > 0:
        weights *= observations.weight
    return weights / weights.sum()


def total_weights(design: object) -> Array | None:
    """How often each unit counts in a total. None if each counts once, as it does in a layer of the population."""
    weights = sample_weights(design)
    if weights is None:
        return None
    has_unsampled = not weights.all() and weights[weights > 0].min() >= 1
    is_population = has_unsampled and abs(weights.sum() / len(weights) - 1) < _POPULATION_SLACK
    return None if is_population else weights


def sampling_facts(design: ChoiceDesign, observations: Observations) -> dict[str, object]:
    """The summary's line on the weights of the units that have an outcome."""
    weights = sample_weights(design)
    if weights is None or not observations.seen.any():
        return {}
    weights = weights[observations.seen]
    extent = f"from {weights.min():,.4g} to {weights.max():,.4g}" if _differ(weights) else "all equal"
    effective_size = weights.sum() ** 2 / (weights @ weights)
    return {
        "Sampling weights": f"{design.sample_weight}, {extent}; sum {weights.sum():,.0f}, "
        f"effective sample size {effective_size:,.0f}"
    }


def _differ(weights: Array) -> bool:
    positive = weights[weights > 0]
    return bool(positive.size and np.ptp(positive) > _EQUAL * positive.max())


def _read(design: ChoiceDesign, name: str) -> Array:
    column = design.frame[name][design.kept]
    column = plain(blanks_as_missing(column.astype(object) if column.dtype == "category" else column))
    if column.dtype.kind not in "biuf":
        given = column.notna().to_numpy()
        unreadable = given & pd.to_numeric(column.astype(str), errors="coerce").isna().to_numpy()
        _refuse(unreadable if unreadable.any() else given, design, "is text", "Convert it to numbers.")
    weights = column.to_numpy(float, na_value=np.nan)
    _refuse(
        np.isinf(weights), design, "is infinite", "A weight is the number of units that a row stands for."
    )
    _refuse(weights < 0, design, "is negative", "If that is a code for unknown, set it to missing.")
    return np.nan_to_num(weights)


def _refuse(bad: Array, design: ChoiceDesign, fault: str, advice: str) -> None:
    if bad.any():
        rows = f"{counted(int(bad.sum()), 'row')} ({listing(design.frame.index[design.kept][bad])})"
        raise InputError(f"The sampling weight {design.sample_weight!r} {fault} in {rows}. {advice}")
