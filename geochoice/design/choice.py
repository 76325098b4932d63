"""The design of a choice model: regressors, weights and outcome on the same rows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from geochoice._errors import InputError, listing, withheld
from geochoice._options import require_memory
from geochoice._typing import Array
from geochoice.design.rows import fitted_rows, outcome_in, overwritten, positions_of, with_values
from geochoice.design.time.graphs import plans_of
from geochoice.design.time.history import Timing
from geochoice.design.time.panel import Panel
from geochoice.design.time.rows import (
    evaluate_panel,
    period_codings,
    split_by_period,
    with_fitted_history,
    with_later_rows,
)
from geochoice.design.weights import Weights, choice_weights, review_plans
from geochoice.formula.columns import BYTES_PER_CELL, require_frame
from geochoice.formula.evaluate import evaluate_formula, record_codings
from geochoice.formula.regressors import Regressors
from geochoice.formula.response import Response
from geochoice.geometry.places import joined_layers
from geochoice.geometry.shapes import has_geometry, metric_coordinates
from geochoice.weights._checks import argument

__all__ = ["SPATIAL_NAMES", "ChoiceDesign", "OnUnits", "Weights", "choice_design"]

SPATIAL_NAMES = ("rho", "rho2", "lambda")

D = TypeVar("D", bound="OnUnits")


class OnUnits:
    """What every design knows of its units. A subclass is a dataclass with these fields.

    Attributes
    ----------
    frame, kept
        A snapshot of the layer with a row per unit, and which of its rows are those of the arrays.
    anchor
        How many rows the arrays had before further ones joined, if any did.
    """

    frame: pd.DataFrame
    kept: Array
    weights: Weights
    anchor: int | None
    panel: Panel | None = None

    @cached_property
    def coordinates(self) -> Array | None:
        """The place of each kept unit in meters, NaN if its geometry is empty. None with no geometry."""
        if not has_geometry(self.frame):
            return None
        return metric_coordinates(self.frame.geometry[self.kept], self.anchor)

    def with_weights(self: D, weights: Weights) -> D:
        """The design on other weights. If those are empty, it loses its Durbin terms too."""
        raise NotImplementedError

    def with_outcomes_of(self: D, givers: Array) -> D:
        """The design in which each unit has the outcome of the unit at this position, or for -1 none."""
        raise NotImplementedError

    def without_outcomes(self: D, held: Array) -> D:
        """The design in which the units marked in ``held`` have no outcome. They stay in the graph."""
        return self.with_outcomes_of(np.where(held, -1, np.arange(len(held))))

    def _placed(self: D, data: pd.DataFrame, complete: Array | None) -> tuple[D, Array]:
        """A copy with these units in its frame and weights, and their positions in the arrays to be filled.

        With ``complete``, which marks those that have their regressors, they are further units.
        """
        design: Any = self
        if complete is None:
            rows = fitted_rows(self.frame, data)
            return replace(design, frame=with_values(self.frame, data, rows)), positions_of(self.kept)[rows]
        frame = joined_layers(self.frame, data)
        kept = np.r_[self.kept, complete]
        weights = self.weights.extended(frame, kept, data[complete])
        anchor = self.anchor or int(self.kept.sum())
        design = replace(design, frame=frame, kept=kept, weights=weights, anchor=anchor)
        return design, positions_of(kept)[len(self.frame) :]


@dataclass
class ChoiceDesign(OnUnits):
    """Everything that a choice model needs, on the rows whose regressors are complete.

    Attributes
    ----------
    x, names
        The formula's columns, then those of the ``panel``, and last the spatial lags of those in ``lagged`` (Durbin
        terms).
    outcome
        The left side as found, on the kept rows' labels. It may have missing values.
    regressors, response
        The formula's two sides, with what they learned. ``response`` is None if the outcome was not asked for.
    notes
        What the user was warned of, for the summary.
    timing, panel
        If the rows are periods: the user's options for that, and each row's period and unit.
    sample_weight
        The column of the ``frame`` that holds sampling weights, if any.
    """

    kept: Array
    x: Array
    names: list[str]
    outcome: pd.Series
    regressors: Regressors
    weights: Weights
    lagged: list[int]
    notes: list[str]
    frame: pd.DataFrame
    response: Response | None = None
    formula: str = ""
    anchor: int | None = None
    timing: Timing | None = None
    panel: Panel | None = None
    sample_weight: str | None = None

    @property
    def own(self) -> Array:
        """The formula's columns alone."""
        return self.x[:, : len(self.regressors.names)]

    @property
    def codings(self) -> dict[str, Any]:
        """What both sides of the formula learned, as data for strict JSON that ``choice_design`` takes."""
        codings = record_codings(self.formula, self.regressors, self.response)
        return codings if self.panel is None else codings | period_codings(self.panel)

    @property
    def context(self) -> dict[str, Any]:
        """The user's functions and constants by name. ``codings`` holds only the names of the functions."""
        left = {} if self.response is None else self.response.side.context
        return left | self.regressors.side.context

    @property
    def facts(self) -> dict[str, object]:
        """The summary's lines on the periods and the weights."""
        if self.panel is None or self.timing is None:
            return self.weights.facts
        periods = self.panel.describe()
        if self.timing.once:
            periods += ", each at risk until its event"
        elif self.timing.neighbors_before:
            periods += "; the first period serves only as the one before the second"
        return {"Periods": periods, **self.weights.facts}

    def with_lags(self, own: Array) -> Array:
        """All the design's columns, given the formula's."""
        blocks = [own]
        if self.panel is not None:
            blocks.append(self.panel.columns)
        if self.lagged:
            blocks.append(self.weights.lagging @ own[:, self.lagged])
        return np.hstack(blocks) if len(blocks) > 1 else own

    def with_columns(self, own: Array) -> ChoiceDesign:
        """The design with ``x`` and ``names`` made anew from the formula's columns, its panel and its weights."""
        names = self.regressors.names
        of_panel = [] if self.panel is None else self.panel.names
        durbin = [f"W({names[j]})" for j in self.lagged]
        return replace(self, x=self.with_lags(own), names=[*names, *of_panel, *durbin])

    def with_panel(self, panel: Panel) -> ChoiceDesign:
        """The design with other fitted periods or controls."""
        return self if panel is self.panel else replace(self, panel=panel).with_columns(self.own)

    def with_weights(self, weights: Weights) -> ChoiceDesign:
        lagged = [] if weights.first is None else self.lagged
        return replace(self, weights=weights, lagged=lagged, notes=[]).with_columns(self.own)

    def with_outcomes_of(self, givers: Array) -> ChoiceDesign:
        outcome = self.outcome.iloc[givers].set_axis(self.outcome.index).mask(givers < 0)
        design = replace(self, outcome=outcome, notes=[])
        if self.panel is None:
            return design
        return design.with_panel(self.panel.fitted_where(outcome.notna().to_numpy()))

    def with_rows(self, data: pd.DataFrame, *, new: bool = False) -> tuple[ChoiceDesign, Array]:
        """The design with the units in ``data`` changed, or with its rows as ``new`` units after the others.

        Also returns each row's position in the new ``x``: -1 for a unit that was left out of the fit, and
        for a new one that lacks a regressor. Outcomes are taken from ``data`` if it has their columns.
        A panel's rows in periods that it lacks are always new.
        """
        require_frame(data)
        if self.panel is None:
            return self._filled(*self._placed(data, self.regressors.complete(data) if new else None), data)
        is_new = np.full(len(data), True) if new else split_by_period(self.panel, self.frame, data)
        design = self
        places = np.full(len(data), -1)
        if not is_new.all():
            assert self.timing is not None
            changed = with_fitted_history(self.timing, self.frame, data[~is_new])
            design, places[~is_new] = self._filled(*self._placed(changed, None), changed)
        if is_new.any():
            design, places[is_new] = design._with_later_rows(data[is_new])
        return design, places

    def _with_later_rows(self, data: pd.DataFrame) -> tuple[ChoiceDesign, Array]:
        """``with_rows`` for further rows of a panel. Every period's graph is built as it was in the fit."""
        assert self.timing is not None and self.panel is not None
        frame, panel = with_later_rows(
            self.timing, self.panel, self.frame, data, self.regressors, self.response
        )
        weights = self.weights
        if weights.sources:
            with withheld():  # the fit has reported the graph's islands and hubs
                weights = choice_weights(
                    frame,
                    panel.kept,
                    self.timing.lag,
                    self.timing.error,
                    standardize=weights.standardize,
                    notes=[],
                    panel=panel,
                )
        anchor = self.anchor or int(self.kept.sum())
        design = replace(self, frame=frame, kept=panel.kept, weights=weights, anchor=anchor, panel=panel)
        first = len(self.frame)
        return self._filled(design, positions_of(panel.kept)[first:], frame.iloc[first:])

    def _filled(self, design: ChoiceDesign, places: Array, data: pd.DataFrame) -> tuple[ChoiceDesign, Array]:
        """Give a design that is ``_placed`` this one's arrays, with the rows of ``data`` at their ``places``."""
        used = places >= 0
        n = int(design.kept.sum())
        own = np.empty((n, self.own.shape[1]))
        own[: len(self.x)] = self.own
        outcome = self.outcome.reset_index(drop=True).reindex(range(n))
        if used.any():
            own[places[used]] = self.regressors.matrix(data[used])
            given = outcome_in(self.response, data)
            if given is not None:
                outcome = overwritten(outcome, given[used], places[used])
        design.x = design.with_lags(own)
        design.outcome = outcome.set_axis(design.frame.index[design.kept])
        return design, places


def choice_design(
    formula: str,
    data: pd.DataFrame,
    *,
    lag: Any = None,
    error: Any = None,
    standardize: bool = True,
    durbin: bool | str | Sequence[str] = False,
    outcome: bool = True,
    smooth: bool = True,
    codings: Mapping[str, Any] | None = None,
    context: Mapping[str, Any] | None = None,
    timing: Mapping[str, Any] | None = None,
    weights: Weights | None = None,
) -> ChoiceDesign:
    """Evaluate the formula and align the weights with its rows.

    Parameters
    ----------
    lag, error, standardize
        As in ``choice_weights``.
    durbin
        The terms or variables whose spatial lags are regressors too, or True for all.
    outcome, smooth
        Whether the left side is read, and whether smooth terms are allowed.
    codings
        The ``codings`` of an earlier design with the same formula. Types, levels, transforms and smooth bases are
        then those, and are not learned from ``data``.
    context
        The user's functions and constants by name, such as that design's ``context``. By default, those where
        the user's own code made the call.
    timing
        If the rows are periods: ``time``, and any other arguments of ``geochoice.probit`` that concern it.
    weights
        Those of an earlier design on the same rows, which then need not be built.
    """
    options: dict[str, Any] = {"outcome": outcome, "smooth": smooth, "codings": codings, "context": context}
    in_time = None if timing is None else Timing(**timing, lag=lag, error=error)
    panel = None
    if in_time is None:
        model = evaluate_formula(formula, data, **options)
    else:
        formula, data, model, panel = evaluate_panel(in_time, formula, data, **options)
    names = model.regressors.names
    clash = [name for name in names if name in SPATIAL_NAMES]
    if clash and (lag is not None or error is not None):
        raise InputError(f"The column {clash[0]!r} has the name of a spatial parameter. Rename it.")
    if weights is None:
        weights = choice_weights(
            data, model.kept, lag, error, standardize=standardize, notes=model.notes, panel=panel
        )
    review_plans(_rows_with_plan(weights, in_time, data, panel), model.outcome, model.notes)
    lagged = _durbin_columns(model.regressors, durbin)
    if lagged and weights.first is None:
        raise InputError(
            argument("durbin"),
            " lags regressors with the weights of ",
            argument("lag"),
            " or ",
            argument("error"),
            ", but neither is given.",
        )
    if lagged:
        what = f"The formula's {len(names):,} columns and their {len(lagged):,} Durbin terms"
        require_memory(BYTES_PER_CELL * len(model.x) * (len(names) + len(lagged)), what, "Lag fewer terms.")
    design = ChoiceDesign(
        kept=model.kept,
        x=model.x,
        names=names,
        outcome=model.outcome,
        regressors=model.regressors,
        weights=weights,
        lagged=lagged,
        notes=model.notes,
        frame=data.copy(),
        response=model.response,
        formula=formula,
        timing=in_time,
        panel=panel,
    )
    return design.with_columns(model.x)


def _rows_with_plan(
    weights: Weights, timing: Timing | None, frame: pd.DataFrame, panel: Panel | None
) -> Array | None:
    """Which kept rows have a plan, if plans have cut some graph."""
    if timing is None or panel is None:
        return weights.has_plan
    for graph in timing.graphs:
        found = plans_of(graph, frame, panel)
        if found is not None:
            plans, of_units = found
            return plans.covered[panel.unit_codes] if of_units else plans.covered
    return None


def _durbin_columns(regressors: Regressors, durbin: bool | str | Sequence[str]) -> list[int]:
    """The columns to lag. A name is a term's, or else that of a variable whose own terms are all lagged."""
    terms = [term for term in regressors.terms if term.variables]
    if durbin is None or isinstance(durbin, bool):
        return [j for term in terms for j in term.columns] if durbin else []
    chosen: set[int] = set()
    for name in [durbin] if isinstance(durbin, str) else durbin:
        found = [term for term in terms if name == term.name]
        found = found or [term for term in terms if [name] == term.variables]
        if not found:
            raise InputError(
                argument("durbin"),
                f" names {name!r}, which is not a term. Terms: {listing((t.name for t in terms), 20)}.",
            )
        chosen.update(j for term in found for j in term.columns)
    return sorted(chosen)
