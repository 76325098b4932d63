"""All that a map shows, whether it is interactive or static."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from geochoice._errors import Advice, InputError, Message, Option, listing, warn
from geochoice._typing import GeoDataFrame, GeoSeries
from geochoice.maps._shapes import drawable, geometry_of, outlines, repeated
from geochoice.maps._theme import Theme, as_theme
from geochoice.values.phrase import worded

_STACKED_ADVICE = Advice(
    "If they are one unit in several periods, fit with unit= and time=, and choose a period= to map.",
    command="If they are one unit in several periods, fit with --unit and --time, and choose a --period to map.",
)


@dataclass(frozen=True)
class Content:
    """A layer and what to show of it. Masks and ``reasons`` have a row for each row of ``frame``.

    Attributes
    ----------
    themes
        With their titles in the reader's words. The first is the one shown.
    labels
        The reader's words for other columns and variables.
    heading, note
        What the map is of, unless the user gives a title, and a sentence or two more.
    shown
        A mask of the rows to draw, or None for all. Classes are cut from all rows, so that the maps of several
        periods share their colors.
    outlined
        A mask of the rows to draw a line around, and the legend's words for that line.
    reasons
        A column for each variable, named in the reader's words, with its contribution to the row's prediction.
    """

    frame: GeoDataFrame
    themes: Sequence[Theme]
    labels: Mapping[str, str] = field(default_factory=dict)
    borders: GeoSeries | None = None
    heading: str | None = None
    note: str | None = None
    shown: np.ndarray | None = None
    outlined: tuple[np.ndarray, str] | None = None
    reasons: pd.DataFrame | None = None
    reasons_heading: str = ""

    @property
    def geometry(self) -> GeoSeries:
        return geometry_of(self.frame)

    def border_shapes(self) -> np.ndarray:
        """The borders in the layer's coordinates."""
        return outlines(self.borders, self.geometry.crs)

    def drawn_rows(self) -> np.ndarray:
        """The positions of the rows that are shown and have geometry. Warns if some hide others."""
        shapes = self.geometry.to_numpy()
        rows = np.arange(len(shapes)) if self.shown is None else np.flatnonzero(self.shown)
        rows = rows[drawable(shapes[rows])]
        stacked = rows[repeated(shapes[rows])]
        if len(stacked):
            problem = (
                f"{len(stacked):,} of the {len(rows):,} rows ({listing(self.frame.index[stacked], 3)}) are stacked "
                "on the same place as another, and the map's color shows only the last row of each place. "
            )
            warn(Message(problem, _STACKED_ADVICE))
        return rows


def checked_labels(labels: Mapping[str, str] | None) -> dict[str, str]:
    """The user's ``labels``, as a dict of texts."""
    if labels is None:
        return {}
    if not isinstance(labels, Mapping | pd.Series):
        raise InputError(Option("labels"), " maps names to the reader's words, as in {'slope': 'Steepness'}.")
    return {name: str(label) for name, label in labels.items()}


def titled(themes: Sequence[Theme | str], labels: Mapping[str, str]) -> list[Theme]:
    """The themes, each with a title: its column's label, or else its own title, or else its column's name."""
    found = []
    for theme in map(as_theme, themes):
        own = str(theme.column) if theme.title is None else worded(theme.title, labels)
        found.append(replace(theme, title=labels.get(theme.column, own)))
    return found
