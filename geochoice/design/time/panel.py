"""Each row's period and unit, and the periods' effects."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from geochoice._errors import InputError, Option, listing
from geochoice._typing import Array
from geochoice.design.keys import key_codes
from geochoice.design.time.periods import period_text, period_times
from geochoice.geometry.places import Places
from geochoice.geometry.shapes import shapes_in
from geochoice.values.ids import level_codes


@dataclass(frozen=True, eq=False)
class Panel:
    """The time of a design's rows.

    A period with outcomes is *fitted*: it has an effect of its own. Any other borrows that of its *anchor*, the
    last fitted period before it, or else the first. Time is counted in *steps*, the usual gap between fitted periods.

    Attributes
    ----------
    time, unit
        The columns' names. Without ``unit``, each period has units of its own.
    periods, times
        The periods in time's order, and a number for each that rises with time.
    order
        The categories of ``time``, if it declares their order.
    frame_period, frame_unit
        For every row of the frame, its position among ``periods`` and among ``units``.
    kept
        Which rows of the frame are in the design's arrays. The other arrays have a value for each of these.
    fitted
        The positions of the fitted periods.
    has_effects
        Whether the fitted periods but the first have a dummy.
    controls
        Further columns of the design that follow those dummies.
    """

    time: str
    unit: str | None
    periods: pd.Index
    times: Array
    order: list[Any] | None
    frame_period: Array
    units: pd.Index | None
    frame_unit: Array | None
    kept: Array
    fitted: Array
    has_effects: bool = True
    controls: pd.DataFrame | None = None

    @classmethod
    def read(
        cls,
        frame: pd.DataFrame,
        time: str,
        unit: str | None,
        *,
        fitted: Sequence[Any] | None = None,
        order: list[Any] | None = None,
    ) -> Panel:
        """The panel of all the frame's rows.

        Parameters
        ----------
        fitted, order
            Those periods and that order of an earlier panel. By default all the frame's periods count as fitted.
        """
        if time == unit:
            raise InputError(
                Option("time"), " and ", Option("unit"), f" both name {time!r}. They need a column each."
            )
        codes, labels = key_codes(frame, time)
        column = frame[time] if time in frame.columns else frame.index.get_level_values(time)
        if order is None and isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered:
            order = column.dtype.categories.tolist()
        fitted_count = len(labels)
        if fitted is not None:
            positions, further = level_codes(labels, list(fitted))
            codes = positions[codes]
            labels = pd.Index([*fitted, *further], name=time, tupleize_cols=False)
            fitted_count = len(fitted)
        times = period_times(labels, time, order)
        by_time = np.argsort(times)
        rank = np.argsort(by_time)
        frame_unit, units = (None, None) if unit is None else key_codes(frame, unit)
        panel = cls(
            time=time,
            unit=unit,
            periods=labels[by_time],
            times=times[by_time],
            order=order,
            frame_period=rank[codes],
            units=units,
            frame_unit=frame_unit,
            kept=np.ones(len(frame), bool),
            fitted=np.sort(rank[:fitted_count]),
        )
        if unit is not None:
            panel._refuse_repeats(frame)
            panel._refuse_moves(frame)
        return panel

    def _refuse_repeats(self, frame: pd.DataFrame) -> None:
        assert self.units is not None and self.frame_unit is not None
        repeated = pd.Index(self.frame_unit * len(self.periods) + self.frame_period).duplicated()
        if repeated.any():
            units = self.units[self.frame_unit[repeated]]
            periods = map(period_text, self.periods[self.frame_period[repeated]])
            pairs = zip(units, periods, strict=True)
            raise InputError(
                f"{repeated.sum():,} rows ({listing(frame.index[repeated])}) repeat the unit and period of another: "
                f"{listing(f'{unit} in {period}' for unit, period in pairs)}. Keep one row for each, or, if they are "
                "different things such as sales, leave out ",
                Option("unit"),
                ".",
            )

    def _refuse_moves(self, frame: pd.DataFrame) -> None:
        assert self.units is not None and self.frame_unit is not None
        shapes = shapes_in(frame)
        if shapes is None:
            return
        moved = Places(shapes.iloc[self.first_rows]).elsewhere(shapes, self.frame_unit)
        if moved.any():
            units = self.units[np.unique(self.frame_unit[moved])]
            raise InputError(
                f"The units {listing(units)} of {self.unit!r} move: in {moved.sum():,} rows "
                f"({listing(frame.index[moved])}) they are not where they were in their first period. Give a unit one "
                "geometry, and another place another id.",
            )

    @cached_property
    def first_rows(self) -> Array:
        """For each unit, the frame's row of its first period."""
        assert self.frame_unit is not None
        by_time = np.argsort(self.frame_period, kind="stable")
        return by_time[np.unique(self.frame_unit[by_time], return_index=True)[1]]

    def unit_layer(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The frame with one row for each unit, under its id."""
        assert self.units is not None
        return frame.iloc[self.first_rows].set_axis(self.units.rename(None))

    @cached_property
    def period(self) -> Array:
        """Each kept row's position among ``periods``."""
        return self.frame_period[self.kept]

    @cached_property
    def unit_codes(self) -> Array | None:
        """Each kept row's position among ``units``."""
        return None if self.frame_unit is None else self.frame_unit[self.kept]

    def fitted_where(self, seen: Array) -> Panel:
        """The panel whose fitted periods are those of these kept rows. It is this very one if nothing changes."""
        fitted = np.unique(self.period[seen])
        if not len(fitted) or np.array_equal(fitted, self.fitted):
            return self
        return replace(self, fitted=fitted)

    def _in_steps(self, durations: Array) -> Array:
        """Whole steps, and at least one for any time at all."""
        gaps = np.diff(self.times[self.fitted] if len(self.fitted) > 1 else self.times)
        step = np.quantile(gaps, 0.5, method="lower") if len(gaps) else 1.0
        return np.where(durations == 0, 0, np.maximum(np.round(np.abs(durations) / step), 1)).astype(int)

    @cached_property
    def gaps(self) -> Array:
        """The steps from each fitted period to the next."""
        return self._in_steps(np.diff(self.times[self.fitted]))

    @cached_property
    def anchor(self) -> Array:
        """The position of each kept row's anchor among the fitted periods."""
        return np.maximum(np.searchsorted(self.fitted, self.period, side="right") - 1, 0)

    @cached_property
    def horizon(self) -> Array:
        """The steps between each kept row and its anchor: zero in a fitted period."""
        return self._in_steps(self.times[self.period] - self.times[self.fitted[self.anchor]])

    @property
    def effect_names(self) -> list[str]:
        if not self.has_effects:
            return []
        return [f"{self.time}[T.{period_text(period)}]" for period in self.periods[self.fitted[1:]]]

    @property
    def names(self) -> list[str]:
        """Of the ``columns``."""
        return self.effect_names + ([] if self.controls is None else list(self.controls))

    @property
    def columns(self) -> Array:
        """What time adds to the design: the periods' dummies, and then the controls."""
        dummies = self.anchor[:, None] == 1 + np.arange(len(self.effect_names))
        controls = np.zeros((len(dummies), 0)) if self.controls is None else self.controls.to_numpy(float)
        return np.hstack([dummies, controls])

    def describe(self) -> str:
        """For the summary."""
        used = self.periods[np.unique(self.period)]
        periods = f"{len(used):,} periods of {self.time}, {period_text(used[0])} to {period_text(used[-1])}"
        if self.unit_codes is None:
            return periods
        return f"{periods}; {len(np.unique(self.unit_codes)):,} units of {self.unit}"
