"""What earlier outcomes mean for later rows: who is still at risk, and what the neighbors did before."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from geochoice._errors import InputError, Option, check_choice, listing, withheld
from geochoice._typing import Array, Sparse
from geochoice.design.binary import binary_outcome, meaning
from geochoice.design.time.graphs import unit_graph
from geochoice.design.time.panel import Panel
from geochoice.formula.columns import require_columns

NEIGHBORS_BEFORE = "neighbors_before"


@dataclass(frozen=True, eq=False)
class Timing:
    """The arguments of ``geochoice.probit`` that concern time, and its graphs as they were given.

    ``neighbors_before`` is True for the model's first graph, or a rule of its own such as ``"knn:6"``. Where the
    outcome is a count, ``size`` is its exposure or trials, as a column's name or a number.
    """

    time: str
    unit: str | None = None
    period_effects: bool = True
    once: bool = False
    neighbors_before: bool | str = False
    lag: Any = None
    error: Any = None
    size: str | float | None = None

    def __post_init__(self) -> None:
        check_choice("period_effects", self.period_effects, (True, False))
        check_choice("once", self.once, (True, False))
        if not isinstance(self.neighbors_before, str):
            check_choice(NEIGHBORS_BEFORE, self.neighbors_before, (True, False))
        for name in ("once", NEIGHBORS_BEFORE):
            if getattr(self, name) and self.unit is None:
                raise InputError(
                    Option(name), " follows units from period to period, so it needs ", Option("unit"), "."
                )

    @property
    def looks_back(self) -> bool:
        """Whether a row depends on the outcomes of earlier ones."""
        return bool(self.once or self.neighbors_before)

    def full_formula(self, formula: str) -> str:
        """With the term ``neighbors_before``, if that is asked for and the formula does not place it."""
        if not self.neighbors_before or re.search(rf"\b{NEIGHBORS_BEFORE}\b", formula):
            return formula
        return f"{formula} + {NEIGHBORS_BEFORE}"

    @property
    def graphs(self) -> list[Any]:
        """The model's graphs: the lags, and then the error."""
        lags = self.lag if isinstance(self.lag, list | tuple) else [self.lag]
        return [graph for graph in (*lags, self.error) if graph is not None]

    @property
    def neighbors(self) -> Any:
        """The graph for ``neighbors_before``."""
        if isinstance(self.neighbors_before, str):
            return self.neighbors_before
        if not self.graphs:
            raise InputError(
                Option(NEIGHBORS_BEFORE, True),
                " takes the neighbors from ",
                Option("lag"),
                " or ",
                Option("error"),
                ", but neither is given. Give one, or name the neighbors, as in ",
                Option(NEIGHBORS_BEFORE, "knn:6"),
                ".",
            )
        return self.graphs[0]


def with_history(
    timing: Timing, panel: Panel, frame: pd.DataFrame, outcome: pd.Series
) -> tuple[pd.DataFrame, Array]:
    """The frame with any ``neighbors_before``, and a mask of the rows that can be modeled.

    Those are the rows at risk that have a period before them if they need one. ``outcome`` has every row's.
    """
    return with_history_of(timing, panel, frame, _as_numbers(outcome, timing))


def with_history_of(
    timing: Timing, panel: Panel, frame: pd.DataFrame, numbers: Array
) -> tuple[pd.DataFrame, Array]:
    """As ``with_history``, for outcomes that are numbers already, and NaN where they are not known."""
    assert panel.units is not None and panel.frame_unit is not None
    cells = panel.frame_unit, panel.frame_period
    outcomes = np.full((len(panel.units), len(panel.periods)), np.nan)
    outcomes[cells] = numbers / _sizes(frame, timing.size)
    if timing.once:
        has_happened = np.maximum.accumulate(outcomes == 1, axis=1)
        outcomes = has_happened.astype(float)
    first_period = np.full((len(outcomes), 1), 0.0 if timing.once else np.nan)
    before = np.hstack([first_period, outcomes[:, :-1]])
    usable = before[cells] == 0 if timing.once else np.ones(len(frame), bool)
    if not timing.neighbors_before:
        return frame, usable
    with withheld():  # the model's own graph is reviewed when it is built
        w = unit_graph(timing.neighbors, frame, panel, NEIGHBORS_BEFORE, [])
    column = _neighbor_means(w, before, island=0.0 if timing.once else None)[cells]
    return frame.assign(**{NEIGHBORS_BEFORE: column}), usable & ~np.isnan(column)


def _sizes(frame: pd.DataFrame, size: str | float | None) -> Array | float:
    """What turns each row's count into a rate, or NaN if nothing does. The family refuses bad values."""
    if not isinstance(size, str):
        return size or 1.0
    require_columns(frame, [size])
    sizes = pd.to_numeric(frame[size].astype(object), errors="coerce").to_numpy(float, na_value=np.nan)
    return np.where(sizes > 0, sizes, np.nan)


def _neighbor_means(w: Sparse, values: Array, island: float | None) -> Array:
    """For each unit and period, the mean of the neighbors' values that are known.

    A unit with none gets ``island``, or for None the period's mean, which is NaN if no value is known.
    """
    known = ~np.isnan(values)
    values = np.where(known, values, 0)
    weights = w @ known.astype(float)
    with np.errstate(invalid="ignore"):
        alone = values.sum(axis=0) / known.sum(axis=0) if island is None else island
        return np.where(weights > 0, w @ values / weights, alone)


def _as_numbers(outcome: pd.Series, timing: Timing) -> Array:
    """Yes and no as 1 and 0, ordered classes as their positions, and numbers as they are."""
    values = outcome.dropna().unique()
    is_yes_no = len(values) <= 16 and len({meaning(value) for value in values}) == 2  # in a few spellings
    if timing.once or (is_yes_no and outcome.dtype.kind not in "iuf"):
        with withheld():  # the family says which value is 1
            return binary_outcome(outcome, [])
    if isinstance(outcome.dtype, pd.CategoricalDtype) and outcome.dtype.ordered:
        return np.where(outcome.isna(), np.nan, outcome.cat.codes)
    try:
        return outcome.astype(object).astype("Float64").to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError):
        raise InputError(
            Option(NEIGHBORS_BEFORE),
            f" takes a mean of the outcome, but the classes of {outcome.name!r} ({listing(values)}) have none. "
            "Compute the neighbors' share of each class as a column.",
        ) from None
