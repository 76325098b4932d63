"""The rows and regressors of one class's fit."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from geochoice._errors import withheld
from geochoice._options import require_memory
from geochoice._typing import Array, Sparse
from geochoice.design.choice import ChoiceDesign, choice_design
from geochoice.design.time.history import Timing
from geochoice.design.time.panel import Panel
from geochoice.formula.columns import BYTES_PER_CELL
from geochoice.geometry.shapes import has_geometry, metric_coordinates
from geochoice.inference.likelihood.weak_prior import PRIOR_SD
from geochoice.latent.component import Component
from geochoice.models.change._clumps import AtRisk
from geochoice.models.change._setting import Setting
from geochoice.values.names import unused_name

#: Of the prior on the coefficient of a share within a distance. On a small layer such shares are nearly collinear
#: with any smooth regressor, and a projection extrapolates them.
DISTANT_PRIOR_SD = 0.5


@dataclass
class _DesignOnSharedPlane(ChoiceDesign):
    """A design whose places are on the plane of the ``field_units``, where the shared field has its knots.

    For a layer in degrees, one class's rows alone would choose another plane.
    """

    field_units: pd.Series | None = None

    @cached_property
    def coordinates(self) -> Array | None:
        if self.field_units is None:
            return None
        count = len(self.field_units)
        shapes = pd.concat([self.field_units, self.frame.geometry[self.kept]], ignore_index=True)
        return metric_coordinates(shapes, anchor=count)[count:]


class ClassDesign:
    """The formula's columns, the neighbors' classes and the periods' dummies, for the units at risk of a change.

    Parameters
    ----------
    code, ends
        The class at the start of a period, and the others that it is fitted to become.
    neighbor_classes
        Those whose shares around a unit are regressors.
    codings
        Those of an earlier fit, as for ``choice_design``.

    Attributes
    ----------
    rows, fitted
        The units and periods at risk, and the ``ChoiceDesign`` on them. With several periods it is a panel.
    neighbor_columns
        For each of the ``neighbor_classes``, its terms' columns: the graph's first, and then each distance's.
    lasting
        For each column, whether it applies to a forecast. The periods' dummies do not.
    """

    _other_units: pd.DataFrame | None = None

    def __init__(
        self,
        setting: Setting,
        code: int,
        ends: Sequence[int],
        neighbor_classes: Sequence[int],
        codings: Mapping[str, Any] | None = None,
    ) -> None:
        self.rows = _at_risk(setting, code, ends)
        _require_memory(setting, self.rows, neighbor_classes)
        # The regressors learn their levels and curves from all units, since any may come to have this class. So
        # the frame has the rows at risk, followed by every usable unit, in each period if regressors change.
        other_periods, other_units = np.nonzero(
            setting.usable if setting.variables.changing else setting.usable[:1]
        )
        self._usable = other_units
        units = np.r_[self.rows.unit, other_units]
        periods = np.r_[self.rows.period, other_periods]
        frame = setting.frame(units, periods).reset_index(drop=True)
        neighbor_terms = _add_neighbor_terms(frame, setting, neighbor_classes, periods, units)
        neighbor_names = [name for names in neighbor_terms.values() for name in names]
        terms = [setting.specification.formula, *(f"`{name}`" for name in neighbor_names)]
        self._placeholders = dict.fromkeys(neighbor_names, 0.0)
        period_name = unused_name("period", frame)
        if np.ptp(self.rows.period):
            fitted_periods = np.r_[self.rows.period, np.full(len(other_units), self.rows.period[0])]
            frame[period_name] = np.array(setting.history.years)[fitted_periods]
            terms.append(f"C({period_name})")
            self._placeholders[period_name] = frame[period_name].iloc[0]
        with withheld():  # the layer itself has been reviewed
            design = choice_design(" + ".join(terms), frame, outcome=False, codings=codings)

        self.fitted = _on_rows_at_risk(design, setting, self.rows)
        if np.ptp(self.rows.period):
            # The formula gives each period its level, under the names that impacts and tables show.
            panel = replace(Panel.read(self.fitted.frame, period_name, None), has_effects=False)
            self.fitted = replace(self.fitted, timing=Timing(period_name), panel=panel)
        self.neighbor_columns = {
            other: [design.names.index(name) for name in names] for other, names in neighbor_terms.items()
        }
        self.lasting = np.ones(len(design.names), bool)
        for term in design.regressors.terms:
            if term.variables == [period_name]:
                self.lasting[list(term.columns)] = False
        self._usable_x = design.x[len(self.rows.unit) :].copy()
        for columns in self.neighbor_columns.values():
            self._usable_x[:, columns] = 0

    def prior_precision(self) -> Array | None:
        """Of each coefficient, or None if none has a prior.

        The shares within a distance have one. So has a column that in this class is constant, and so is a second
        intercept.
        """
        x = self.fitted.x
        is_constant = (np.ptp(x, axis=0) == 0) & (x[0] != 0) & (np.array(self.fitted.names) != "Intercept")
        ranges = np.ptp(self._usable_x, axis=0)
        weak_precision = (np.where(ranges > 0, ranges, 1) / PRIOR_SD) ** 2
        precision = np.where(is_constant, weak_precision, 0)
        for columns in self.neighbor_columns.values():
            precision[columns[1:]] = DISTANT_PRIOR_SD**-2
        return precision if precision.any() else None

    def regressors(self, units: Array, changed: pd.DataFrame | None = None) -> Array:
        """Any usable units' columns, with zeros for the neighbors' terms.

        ``changed`` has other values for them, and is needed if regressors change by date.
        """
        if changed is None and self._other_units is not None:
            changed = self._other_units.iloc[units]
        if changed is None:
            return self._usable_x[np.searchsorted(self._usable, units)]
        return self.fitted.regressors.matrix(changed.assign(**self._placeholders))

    def last_loadings(self, component: Component, setting: Setting) -> Sparse:
        """From a component's effects to every unit of the history, in this class's last period."""
        panel = self.fitted.panel
        assert panel is not None
        history = setting.history
        units = np.flatnonzero(setting.covered)
        kept = np.ones(len(units), bool)
        last_period = replace(panel, frame_period=np.full(len(units), panel.fitted[-1]), kept=kept)
        design = replace(
            self.fitted, frame=history.layer.iloc[history.rows[units]], kept=kept, panel=last_period
        )
        to_all_units = sparse.eye_array(len(setting.covered), format="csc")[:, units]
        return sparse.csr_array(to_all_units @ component.on(design).loadings[:, : component.size])

    def for_units(self, values: pd.DataFrame) -> ClassDesign:
        """The design whose ``regressors`` are those of another layer's units, which have these values."""
        other = copy(self)
        other._other_units = values
        return other

    def mean_regressors(self) -> Array:
        """The mean of ``regressors`` over the rows at risk."""
        mean = self.fitted.x.mean(axis=0) * self.lasting
        for columns in self.neighbor_columns.values():
            mean[columns] = 0
        return mean

    def neighbor_index(self, beta: Array, terms: Mapping[int, Array]) -> Array | float:
        """The neighbors' part of the index. ``terms`` has ``Neighborhood.terms`` by class."""
        return sum(beta[columns] @ terms[other] for other, columns in self.neighbor_columns.items())


def _at_risk(setting: Setting, code: int, ends: Sequence[int]) -> AtRisk:
    """The usable units that began a period in this class, and stayed or reached one of the ends."""
    history = setting.history
    before = history.states[:-1]
    after = history.states[1:]
    period, unit = np.nonzero((before == code) & np.isin(after, [code, *ends]) & setting.usable)
    xy = None if history.xy is None else history.xy[unit]
    return AtRisk(unit, period, history.lengths[period] / history.step, xy)


def _require_memory(setting: Setting, rows: AtRisk, neighbor_classes: Sequence[int]) -> None:
    """Each period adds both rows and a column, so the design grows with the square of their number."""
    period_count, unit_count = setting.usable.shape
    scale_count = 1 + len(setting.neighborhood.distances)
    row_count = len(rows.unit) + unit_count * (period_count if setting.variables.changing else 1)
    column_count = len(setting.variable_names) + len(neighbor_classes) * scale_count + period_count
    share_count = (
        3 * period_count * scale_count * unit_count
    )  # the totals, one class's shares, and their copy
    require_memory(
        BYTES_PER_CELL * row_count * column_count + 8 * share_count,
        f"A fit of {unit_count:,} units in {period_count:,} periods",
        "Use fewer dates.",
    )


def _add_neighbor_terms(
    frame: pd.DataFrame, setting: Setting, classes: Sequence[int], periods: Array, units: Array
) -> dict[int, list[str]]:
    """Give the frame, whose rows are these periods and units, each class's terms. Returns their names by class."""
    neighborhood = setting.neighborhood
    states = setting.history.states[:-1]
    totals = [neighborhood.totals(state) for state in states]
    suffixes = ["", *(f"_{distance:.10g}m" for distance in neighborhood.distances)]
    names: dict[int, list[str]] = {code: [] for code in classes}
    for code in classes:
        pairs = zip(states, totals, strict=True)
        by_period = np.array([neighborhood.terms(state, code, total) for state, total in pairs])
        for scale, suffix in enumerate(suffixes):
            name = unused_name(re.sub(r"\W+", "_", f"near_{setting.history.classes[code]}{suffix}"), frame)
            frame.loc[:, name] = by_period[periods, scale, units]
            names[code].append(name)
    return names


def _on_rows_at_risk(design: ChoiceDesign, setting: Setting, rows: AtRisk) -> ChoiceDesign:
    """The design's first rows, with their outcomes. They are labeled by unit, or by year and unit."""
    history = setting.history
    n = len(rows.unit)
    index = history.layer.index[history.rows[rows.unit]].to_flat_index()
    if len(history.years) > 2:
        index = pd.MultiIndex.from_arrays([np.array(history.years)[rows.period], index])
    outcome = history.classes[history.states[rows.period + 1, rows.unit]]
    field_units = None
    if has_geometry(history.layer):
        field_units = history.layer.geometry.iloc[history.rows[setting.covered]]
    return replace(
        _DesignOnSharedPlane(**vars(design), field_units=field_units),
        kept=np.ones(n, bool),
        x=design.x[:n].copy(),
        outcome=pd.Series(outcome, index, name="becomes"),
        frame=design.frame.iloc[:n].set_axis(index),
        notes=[],
    )
