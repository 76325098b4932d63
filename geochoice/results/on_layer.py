"""Results back on the layer: as columns and as maps."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from geochoice._errors import Advice, InputError, listing, warn
from geochoice._typing import Array, Axes, GeoSeries, Map, PathLike
from geochoice.geometry.shapes import has_geometry
from geochoice.io.write import write_layer
from geochoice.maps import Theme, interactive_map, static_map
from geochoice.maps._qgis import qgis_style

_SHAPEFILE_NAME = 10


def free_names(wanted: Iterable[str], taken: Iterable[object]) -> dict[str, str]:
    """For each wanted column name, itself or a numbered form of at most 10 characters that is not taken.

    GIS formats ignore letter case, so this does too.
    """
    wanted = list(wanted)
    theirs = {str(name).lower() for name in taken}
    used = theirs | {name.lower() for name in wanted}
    names = {}
    for name in wanted:
        free = name
        number = 0
        while free.lower() in (used if number else theirs):
            number += 1
            free = f"{name[: _SHAPEFILE_NAME - len(str(number)) - 1]}_{number}"
        used.add(free.lower())
        names[name] = free
    return names


def with_columns(layer: pd.DataFrame, columns: pd.DataFrame) -> pd.DataFrame:
    """A copy of the layer with these columns added by position, never over one of its own."""
    names = free_names(columns.columns, layer.columns)
    if moved := [f"{old} as {new}" for old, new in names.items() if old != new]:
        warn(f"The layer has columns named like the results, which are written instead: {', '.join(moved)}.")
    frame = layer.copy()
    for old, new in names.items():
        frame[new] = columns[old].array
    return frame


class OnLayer:
    """Something with a value for each row of a layer. A subclass supplies the columns and themes."""

    _layer: pd.DataFrame

    def _columns(self) -> pd.DataFrame:
        """The result columns, a row for each row of the layer, with names of at most 10 characters."""
        raise NotImplementedError

    def _themes(self) -> list[Theme]:
        """What a map can show, the default first. Each names a column of ``_map_columns``."""
        raise NotImplementedError

    def _map_columns(self, wanted: Sequence[str]) -> pd.DataFrame:
        """The result columns and any that only maps use. Those not ``wanted`` may be left out."""
        return self._columns()

    def _borders(self) -> GeoSeries | None:
        """Outlines to draw over a map."""
        return None

    def to_geodataframe(self) -> pd.DataFrame:
        """A copy of the layer with the results as new columns. None of its own columns is overwritten."""
        return with_columns(self._layer, self._columns())

    def to_file(
        self, path: PathLike, *, layer: str | None = None, overwrite: bool = False, index: bool = True
    ) -> Path:
        """Write ``to_geodataframe()``. A GeoPackage opens in QGIS in the classes and colors of ``plot()``.

        The formats and the other arguments are those of ``write_layer``. ``index=False`` leaves out the rows' labels.

        Examples
        --------
        >>> import geochoice as gc
        >>> gc.probit("adopted ~ owners", gc.datasets.town_districts()).to_file("adopted.gpkg").name
        'adopted.gpkg'
        """
        frame = self.to_geodataframe()
        frame = frame if index else frame.reset_index(drop=True)
        styled = has_geometry(frame) and str(path).lower().endswith(".gpkg")
        return write_layer(
            frame, path, layer=layer, overwrite=overwrite, styles=self._styles() if styled else None
        )

    def _styles(self) -> dict[str, str]:
        """A QGIS style for each theme whose column is written, by that column's name in the file."""
        fields = free_names(self._columns().columns, self._layer.columns)
        themes = {fields[theme.column]: theme for theme in self._themes() if theme.column in fields}
        frame = self._map_frame([theme.column for theme in themes.values()])
        return {field: qgis_style(frame, theme, field) for field, theme in themes.items()}

    def explore(self, column: str | None = None, *, tooltip: Sequence[str] = (), **options: Any) -> Map:
        """An interactive map that opens on ``column``, a result or one of the layer's own columns.

        ``tooltip`` names further columns to show on hover. ``basemap=True`` adds tiles from the network.
        ``cmap``, ``scheme``, ``k``, ``vmin`` and ``vmax`` set the classes of ``column``, as in ``plot``.

        Examples
        --------
        >>> import geochoice as gc
        >>> fit = gc.probit("adopted ~ owners", gc.datasets.town_districts())
        >>> fit.explore("prob", vmax=0.8, k=4, tooltip=["owners"]).save("adopted.html")
        """
        tooltip = [tooltip] if isinstance(tooltip, str) else list(tooltip)
        first = self._theme(column)
        themes = [first, *(theme for theme in self._themes() if theme.column != first.column)]
        frame = self._map_frame([*(theme.column for theme in themes), *tooltip])
        return interactive_map(frame, themes, tooltip=tooltip, borders=self._borders(), **options)

    def plot(self, column: str | None = None, **options: Any) -> Axes:
        """A static map of ``column``. Takes ``ax``, ``title`` and common options of ``GeoDataFrame.plot``.

        Examples
        --------
        >>> import geochoice as gc
        >>> fit = gc.probit("adopted ~ owners", gc.datasets.town_districts())
        >>> fit.plot("resid").figure.savefig("residuals.png")
        """
        theme = self._theme(column)
        return static_map(self._map_frame([theme.column]), theme, borders=self._borders(), **options)

    def _theme(self, column: str | None) -> Theme:
        known = [theme for theme in self._themes() if column in (None, theme.column)]
        return known[0] if known else Theme(str(column))

    def _map_frame(self, wanted: Sequence[str]) -> pd.DataFrame:
        """The geometry and the wanted columns. A result goes before a column of the layer with its name."""
        if not has_geometry(self._layer):
            raise InputError(
                "There is no geometry to map. ",
                Advice("Fit the model on a GeoDataFrame.", command="Add it with --join and --on."),
            )
        results = self._map_columns(wanted)
        frame = self._layer[[self._layer.active_geometry_name]].copy()
        for name in wanted:
            if name not in results and name not in self._layer:
                choices = dict.fromkeys([*(theme.column for theme in self._themes()), *results])
                raise InputError(
                    f"Cannot map {name!r}. Choose {listing(choices, 20)} or a column of the layer."
                )
            frame[name] = (results if name in results else self._layer)[name].array
        return frame

    @staticmethod
    def _spread(values: Array, kept: Array) -> Array:
        """Values for the kept rows among NaN for the rest."""
        full = np.full((len(kept), *values.shape[1:]), np.nan)
        full[kept] = values
        return full
