"""Results back on the layer: as columns, files and maps."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from geochoice._errors import Advice, InputError, listing
from geochoice._typing import Axes, GeoSeries, Map, PathLike
from geochoice.geometry.shapes import has_geometry
from geochoice.io.write import write_layer
from geochoice.maps import Theme, interactive_map, static_map
from geochoice.maps._qgis import qgis_style
from geochoice.post.layer.names import free_names, with_columns

_ADD_GEOMETRY = Advice("Fit the model on a GeoDataFrame.", command="Add it with --join and --on.")


class OnLayer:
    """Something with a value for each row of a layer. A subclass supplies ``_layer``, columns and themes."""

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

    def _map_layer(self) -> pd.DataFrame:
        """The rows that a map draws, which are those of ``_map_columns``."""
        return self._layer

    def _borders(self) -> GeoSeries | None:
        """Outlines to draw over a map."""
        return None

    def to_geodataframe(self) -> pd.DataFrame:
        """A copy of the layer with the results as new columns. None of its own columns is overwritten.

        A yes/no model writes ``prob``, and where they apply ``prob_field`` and ``prob_cond``; ``pred``, which is 1
        where ``prob`` is above a half; ``resid``, the outcome less ``prob``; and each component with its ``_se``.
        Other models write the like, as their pages in the manual say.
        """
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
        if not index:
            frame = frame.reset_index(drop=True)
        takes_styles = has_geometry(frame) and str(path).lower().endswith(".gpkg")
        styles = self._qgis_styles() if takes_styles else None
        return write_layer(frame, path, layer=layer, overwrite=overwrite, styles=styles)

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

    def _qgis_styles(self) -> dict[str, str]:
        """A style for each theme whose column is written, by that column's name in the file."""
        fields = free_names(self._columns().columns, self._layer.columns)
        themes = {fields[theme.column]: theme for theme in self._themes() if theme.column in fields}
        frame = self._map_frame([theme.column for theme in themes.values()])
        return {field: qgis_style(frame, theme, field) for field, theme in themes.items()}

    def _theme(self, column: str | None) -> Theme:
        """The theme of a column, or for None the default one."""
        for theme in self._themes():
            if column is None or column == theme.column:
                return theme
        return Theme(str(column))

    def _map_frame(self, wanted: Sequence[str]) -> pd.DataFrame:
        """The geometry and the wanted columns. A result goes before a column of the layer with its name."""
        layer = self._map_layer()
        if not has_geometry(layer):
            raise InputError("There is no geometry to map. ", _ADD_GEOMETRY)
        results = self._map_columns(wanted)
        frame = layer[[layer.active_geometry_name]].copy()
        for name in wanted:
            if name in results:
                frame[name] = results[name].array
            elif name in layer:
                frame[name] = layer[name].array
            else:
                choices = dict.fromkeys([*(theme.column for theme in self._themes()), *results])
                raise InputError(
                    f"Cannot map {name!r}. Choose {listing(choices, 20)} or a column of the layer."
                )
        return frame
