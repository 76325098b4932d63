"""What a map shows, and the checks on the layer that it is shown on."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from typing import TYPE_CHECKING, Literal, get_args

from geochoice._errors import InputError, check_choice, listing

if TYPE_CHECKING:
    import pandas as pd

Kind = Literal["auto", "probability", "sequential", "diverging", "categorical", "binary", "clusters"]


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
    classes : sequence, optional
        All the categories, in the legend's order. Themes with the same ``classes`` have the same legend and
        colors, whichever of them their columns hold.
    cmap : str or sequence of str, optional
        A matplotlib colormap's name, or a color for each class, in place of the kind's own.
    note : str, optional
        A sentence under an interactive map's legend, on how to read the theme or when to use it.
    labels : mapping, optional
        Words to show in place of some categories, as in ``{0: "No", 1: "Yes"}``.
    scale : str, optional
        Any name. Themes of numbers with the same one have the same classes and colors, as all probabilities do.
    apart : str, optional
        Another column. Rows that have a text in it are left off the scale and drawn pale, with that text in the
        legend.

    Examples
    --------
    >>> from geochoice.maps import Theme
    >>> dates = [Theme(f"use{year}", str(year), classes=["forest", "farm", "built"]) for year in (1990, 2020)]
    >>> dates[0].kind
    'categorical'
    """

    column: str
    title: str | None = None
    kind: Kind = "auto"
    classes: Sequence[Hashable] | None = None
    cmap: str | Sequence[str] | None = None
    note: str | None = None
    labels: Mapping[Hashable, str] | None = None
    scale: str | None = None
    apart: str | None = None

    def __post_init__(self) -> None:
        check_choice("kind", self.kind, get_args(Kind))
        if self.classes is not None:
            if self.kind not in ("auto", "categorical"):
                raise InputError(f"A {self.kind} scale takes no classes. Leave out kind.")
            object.__setattr__(self, "kind", "categorical")
            object.__setattr__(self, "classes", tuple(dict.fromkeys(self.classes)))


def as_theme(theme: Theme | str) -> Theme:
    """A bare column name stands for its automatic theme."""
    return theme if isinstance(theme, Theme) else Theme(theme)


def column_values(frame: pd.DataFrame, column: str) -> pd.Series:
    """The named column, or an error that lists the columns there are."""
    names = [str(name) for name, dtype in frame.dtypes.items() if dtype.name != "geometry"]
    if column not in list(frame.columns):
        close = get_close_matches(str(column), names, n=1)
        hint = f"Did you mean {close[0]!r}?" if close else f"Its columns are {listing(names, 30)}."
        raise InputError(f"The layer has no column {column!r} to map. {hint}")
    values = frame[column]
    if values.ndim > 1:
        raise InputError(f"The layer has several columns named {column!r}. Rename all but one.")
    if values.dtype.name == "geometry":
        raise InputError(f"Column {column!r} is geometry. Choose one of {listing(names, 30)}.")
    return values
