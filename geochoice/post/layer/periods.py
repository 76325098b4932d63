"""The period whose rows a map or a file shows."""

from __future__ import annotations

from collections.abc import Hashable
from contextlib import suppress

import numpy as np
import pandas as pd

from geochoice._errors import InputError, Option, listing
from geochoice._typing import Array
from geochoice.design.choice import ChoiceDesign
from geochoice.design.time.panel import Panel
from geochoice.maps._text import exact_text
from geochoice.post.fitted.base import Fitted
from geochoice.values.ids import level_codes


def row_periods(fitted: Fitted) -> pd.Series | None:
    """The period of each row of the design's frame, in time's order. None without ``time=``."""
    panel = _panel(fitted)
    if panel is None:
        return None
    periods = pd.Categorical.from_codes(panel.frame_period, panel.periods, ordered=True)
    return pd.Series(periods, name=panel.time)


def unit_column(fitted: Fitted) -> str | None:
    """The column that ``unit=`` named."""
    panel = _panel(fitted)
    return None if panel is None else panel.unit


def period_rows(periods: pd.Series, period: Hashable | None) -> tuple[Array, str]:
    """A mask of the rows of one period, by default the last, and that period as text."""
    codes, known = pd.factorize(periods, sort=True)
    choices = list(known)
    position = len(choices) - 1 if period is None else _position(period, choices)
    return np.asarray(codes == position), exact_text(choices[position])


def _panel(fitted: Fitted) -> Panel | None:
    return fitted.design.panel if isinstance(fitted.design, ChoiceDesign) else None


def _position(period: Hashable, choices: list[Hashable]) -> int:
    """A period is matched as an id is, or by its text, as a date from the command line must be."""
    texts = [exact_text(choice) for choice in choices]
    if pd.api.types.is_scalar(period):
        with suppress(TypeError, ValueError):
            (position,), _ = level_codes(pd.Index([period]), choices)
            if 0 <= position < len(choices):
                return int(position)
        if exact_text(period) in texts:
            return texts.index(exact_text(period))
    raise InputError(Option("period", period), f" is not one of the periods: {listing(texts, 20)}.")
