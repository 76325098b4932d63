"""What a map shows, and the checks on the layer that it is shown on."""

from __future__ import annotations

from dataclasses import dataclass
from difflib import get_close_matches
from typing import TYPE_CHECKING

from geochoice._errors import InputError, check_choice, some

if TYPE_CHECKING:
    import pandas as pd

KINDS = ("auto", "probability", "sequential", "diverging", "categorical", "binary", "clusters")


@dataclass(frozen=True)
class Theme:
    """One column of a layer, and how to color it.

    Parameters
    ----------
    column : str
        The column to show.
    title : str, optional
        The legend's heading; the column's name by default.
    kind : str
        ``"probability"`` (0 to 1), ``"sequential"``, ``"diverging"`` (centered on 0), ``"categorical"``,
        ``"binary"``, ``"clusters"`` (the values ``"High-High"``, ``"Low-Low"``, ``"High-Low"``,
        ``"Low-High"`` and ``"Not significant"``), or ``"auto"`` to choose from the values.
    """

    column: str
    title: str | None = None
    kind: str = "auto"

    def __post_init__(self) -> None:
        check_choice("kind", self.kind, KINDS)


def as_theme(theme: Theme | str) -> Theme:
    """A bare column name stands for its automatic theme."""
    return theme if isinstance(theme, Theme) else Theme(theme)


def column_values(frame: pd.DataFrame, column: str) -> pd.Series:
    """The named column, or an error that lists the columns there are."""
    names = [str(name) for name in frame.columns if frame.dtypes[[name]].iloc[0].name != "geometry"]
    if column not in list(frame.columns):
        close = get_close_matches(str(column), names, n=1)
        hint = f"Did you mean {close[0]!r}?" if close else f"Its columns are {some(names, 30)}."
        raise InputError(f"The layer has no column {column!r} to map. {hint}")
    values = frame[column]
    if values.ndim > 1:
        raise InputError(f"The layer has several columns named {column!r}. Rename all but one.")
    if values.dtype.name == "geometry":
        raise InputError(f"Column {column!r} is geometry. Choose one of {some(names, 30)}.")
    return values
