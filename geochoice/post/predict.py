"""Predictions and their intervals, with the user's labels."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from geochoice._errors import InputError, Option, check_choice
from geochoice._typing import Array
from geochoice.design.rows import positions_of
from geochoice.inference.prediction.forecast import AS_IF_KNOWN, Kind
from geochoice.inference.prediction.intervals import prediction_interval
from geochoice.post.fitted.base import KINDS, Fitted
from geochoice.post.intervals import critical_value
from geochoice.post.layer.names import output_column


class Rows(NamedTuple):
    """The rows to predict.

    Attributes
    ----------
    design
        A design that has them, or None for the fitted one.
    positions
        Each row's position in that design, or -1 if it lacks a regressor.
    """

    design: Any
    positions: Array
    labels: pd.Index


def predict(fitted: Fitted, data: pd.DataFrame | None, kind: Kind, new: bool) -> pd.Series | pd.DataFrame:
    """See ``ChoiceResult.predict``."""
    check_choice("kind", kind, KINDS)
    rows = rows_to_predict(fitted, data, new)
    return labeled(fitted, fitted.surface(kind, rows.design).values, rows, kind)


def predict_interval(
    fitted: Fitted, data: pd.DataFrame | None, kind: Kind, alpha: float, new: bool
) -> pd.DataFrame:
    """See ``ChoiceResult.predict_interval``."""
    check_choice("kind", kind, KINDS)
    rows = rows_to_predict(fitted, data, new)
    surface = fitted.surface(kind, rows.design)
    # A regional prediction averages over the effects' uncertainty, which its interval is to show instead.
    has_effects = kind == "regional" and kind in fitted.kinds
    center = fitted.surface(AS_IF_KNOWN, rows.design) if has_effects else surface
    low, high = prediction_interval(center, fitted.cov, critical_value(alpha))
    columns = {
        fitted.outputs[0].column: surface.values,
        "low": np.minimum(low, surface.values),
        "high": np.maximum(high, surface.values),
    }
    return pd.concat({name: labeled(fitted, values, rows) for name, values in columns.items()}, axis=1)


def rows_to_predict(fitted: Fitted, data: pd.DataFrame | None = None, new: bool = False) -> Rows:
    """The rows of ``data``, which are further units if ``new``; by default, the fitted units."""
    check_choice("new", new, (False, True))
    if data is None:
        if new:
            raise InputError(Option("new", True), " needs the further units as data.")
        return Rows(None, positions_of(fitted.design.kept), fitted.design.frame.index)
    needs_no_matching = fitted.independent and fitted.design.panel is None
    if needs_no_matching and isinstance(data, pd.DataFrame):  # then all rows count as new, and need no places
        design, positions = fitted.design.with_rows(pd.DataFrame(data), new=True)
    else:
        design, positions = fitted.design.with_rows(data, new=new)
    return Rows(design, positions, fitted.labels_of(data))


def labeled(fitted: Fitted, values: Array, rows: Rows, kind: Kind = "marginal") -> pd.Series | pd.DataFrame:
    """A surface's ``values`` as users get them: a frame by class, or a Series of the first output."""
    values = np.where(rows.positions[:, None] < 0, np.nan, fitted.shown(values, rows.design)[rows.positions])
    if fitted.classes is not None:
        return pd.DataFrame(values, rows.labels, fitted.classes)
    return pd.Series(values[:, 0], rows.labels, name=output_column(fitted.outputs[0], kind))


def most_likely(fitted: Fitted, kind: Kind) -> Array:
    """Each unit's most likely class as its position, or for a yes/no outcome whether that is a 1."""
    probabilities = fitted.surface(kind).values
    return probabilities[:, 0] > 0.5 if fitted.classes is None else probabilities.argmax(axis=1)
