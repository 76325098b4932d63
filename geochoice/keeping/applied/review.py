"""Where a fit says less of another layer than of its own. Each warning also goes to ``notes``, for the summary."""

from __future__ import annotations

import numpy as np
import pandas as pd

from geochoice._errors import listing, warn, withheld
from geochoice.formula.columns import MANY_LEVELS, blanks_as_missing
from geochoice.formula.factors import Side, variables_of
from geochoice.formula.regressors import Regressors
from geochoice.latent.component import Component

_ROUNDING = 1e-6  # of a regressor's range, as when an area is measured again after a change of CRS


def note(text: str, notes: list[str]) -> None:
    if text not in notes:
        notes.append(text)
        warn(text)


def review_ranges(regressors: Regressors, rows: pd.DataFrame, notes: list[str]) -> None:
    """Warn of numbers beyond those that the fit saw, and of text that it did not see."""
    side = regressors.side
    for name, column in side.typed(side.select(rows)).items():
        limits = side.types[str(name)].limits
        if limits is not None and name not in side.categories:
            _review_numbers(column, *limits, notes)
    review_text(side, rows, notes)


def _review_numbers(column: pd.Series, low: float, high: float, notes: list[str]) -> None:
    slack = _ROUNDING * (high - low)
    outside = ((column < low - slack) | (column > high + slack)).to_numpy()
    if outside.any():
        note(
            f"{column.name!r} is outside the fitted range of {low:.6g} to {high:.6g} in {outside.sum():,} of "
            f"{len(column):,} rows ({listing(column.index[outside])}); here it runs from {column.min():.6g} to "
            f"{column.max():.6g}. Their predictions are extrapolated. If they are many, check its units.",
            notes,
        )


def review_text(side: Side, rows: pd.DataFrame, notes: list[str]) -> None:
    """A category refuses an unseen level. A term such as ``I(zone == "town")`` would take it for any other."""
    tested = set(variables_of(side.expressions)) - side.categories
    for name, column_type in side.types.items():
        levels = column_type.levels
        if name not in tested or not 0 < len(levels) <= MANY_LEVELS:
            continue
        with withheld():  # the design has reviewed its spelling
            column = column_type.given_to(name, blanks_as_missing(rows[name]))
        unseen = (column.notna() & ~column.isin(levels)).to_numpy()
        if unseen.any():
            note(
                f"{name!r} has values that the fit did not see ({listing(column[unseen].unique())}) in "
                f"{unseen.sum():,} of {len(rows):,} rows. The formula tests them as they are spelled. In the fit "
                f"it had {listing(levels)}.",
                notes,
            )


def review_sizes(fitted: pd.Series, applied: pd.Series, notes: list[str]) -> None:
    """Warn of an exposure that seems to be in other units. A few large ones are no extrapolation."""
    low, high = fitted.astype(float).agg(["min", "max"])
    median = applied.astype(float).median()
    if median < low or median > high:
        note(
            f"The median of {applied.name!r} is {median:.6g}, outside the fitted range of {low:.6g} to {high:.6g}. "
            "Check its units.",
            notes,
        )


def review_effects(
    fitted: Component, applied: Component, labels: pd.Index, notes: list[str], *, is_other_region: bool
) -> None:
    """Warn of units that the estimated effects do not reach, and of effects that may reach the wrong ones.

    Parameters
    ----------
    fitted, applied
        A component on the fit's units, and on those with these ``labels``.
    is_other_region
        Whether those are known to lie far from the fit's.
    """
    reached = np.asarray(abs(applied.loadings[:, : fitted.size]).sum(axis=1)) > 0
    needs_new = np.asarray(abs(applied.loadings[:, fitted.size :]).sum(axis=1)) > 0
    beyond = needs_new & ~reached
    title = applied.title[0].lower() + applied.title[1:]
    if beyond.any() and applied.role != "change":  # the lasting field's warning speaks for the drift
        where = (
            "lie beyond the fitted field"
            if applied.intrinsic
            else "are in unseen groups, which the fit lacks"
        )
        note(
            f"{beyond.sum():,} of {len(labels):,} rows ({listing(labels[beyond])}) {where}. They get the average "
            f"{title}, and wider intervals.",
            notes,
        )
    if is_other_region and reached.any():
        note(
            f"The layer lies far from the fitted one, yet {reached.sum():,} rows get a fitted {title}, since their "
            "groups have the same names. If those are other groups, rename them.",
            notes,
        )
