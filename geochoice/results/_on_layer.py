"""Results back on the layer: as columns, files and maps."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from geochoice._errors import Advice, InputError, Option, listing
from geochoice._typing import Array, Axes, GeoSeries, Map, PathLike
from geochoice.geometry.shapes import has_geometry
from geochoice.io.write import write_layer
from geochoice.maps import Theme
from geochoice.maps._content import Content, checked_labels, titled
from geochoice.maps._qgis import qgis_style
from geochoice.maps._static import draw_map
from geochoice.maps._web.build import build_map, check_id
from geochoice.post.layer.names import free_names, with_columns
from geochoice.post.layer.periods import period_rows

_REASON_WORDS = {"field": "location"}
_ADD_GEOMETRY = Advice("Fit the model on a GeoDataFrame.", command="Add it with --join and --on.")


def _theme_columns(themes: Sequence[Theme]) -> list[str]:
    return [name for theme in themes for name in (theme.column, theme.apart) if name is not None]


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

    def _outlined(self) -> tuple[Array, str] | None:
        """A mask of the rows that a map draws a line around, and the legend's words for them."""
        return None

    def _map_heading(self, labels: Mapping[str, str]) -> str | None:
        """What an interactive map is of. ``labels`` has the reader's words for variables."""
        return None

    def _map_note(self, labels: Mapping[str, str]) -> str | None:
        """A sentence or two that every map carries."""
        return None

    def _reasons(self) -> pd.DataFrame | None:
        """A column for each variable, with its contribution to each row's prediction. A click shows the largest."""
        return None

    @property
    def _reasons_heading(self) -> str:
        return "Main reasons"

    def _periods(self) -> pd.Series | None:
        """Each row's period, if the rows are those of several. Sorting must give time's order."""
        return None

    def _unit_column(self) -> str | None:
        """The column that names the units where the rows' labels do not."""
        return None

    def to_geodataframe(self, *, period: Hashable | None = None) -> pd.DataFrame:
        """A copy of the layer with the results as new columns. None of its own columns is overwritten.

        A yes/no model writes ``prob``, and where they apply ``prob_field`` and ``prob_cond``; ``pred``, which is 1
        where ``prob`` is above a half; ``resid``, the outcome less ``prob``; and each component with its ``_se``.
        Other models write the like, as their pages in the manual say. For a model with ``time=``, ``period`` keeps
        the rows of one period.
        """
        frame = with_columns(self._layer, self._columns())
        if period is None:
            return frame
        rows, _ = self._period_rows(period)
        return frame[rows]

    def to_file(
        self,
        path: PathLike,
        *,
        layer: str | None = None,
        overwrite: bool = False,
        index: bool = True,
        period: Hashable | None = None,
    ) -> Path:
        """Write ``to_geodataframe(period=period)``. A GeoPackage opens in QGIS in the colors of ``plot()``.

        The formats and the other arguments are those of ``write_layer``. ``index=False`` leaves out the rows' labels.

        Examples
        --------
        >>> import geochoice as gc
        >>> gc.probit("adopted ~ owners", gc.datasets.town_districts()).to_file("adopted.gpkg").name
        'adopted.gpkg'
        """
        frame = self.to_geodataframe(period=period)
        if not index:
            frame = frame.reset_index(drop=True)
        takes_styles = has_geometry(frame) and str(path).lower().endswith(".gpkg")
        styles = self._qgis_styles() if takes_styles else None
        return write_layer(frame, path, layer=layer, overwrite=overwrite, styles=styles)

    def explore(
        self,
        column: str | None = None,
        *,
        tooltip: Sequence[str] = (),
        id: str | None = None,
        labels: Mapping[str, str] | None = None,
        period: Hashable | None = None,
        reasons: bool = True,
        **options: Any,
    ) -> Map:
        """An interactive map in one file that opens with no network.

        Parameters
        ----------
        column
            What the map opens on: a result, or one of the layer's own columns.
        tooltip
            Further columns to show for a unit. The search looks in their text too.
        id
            The column that names the units, and by which the search finds them. By default the rows' labels do.
        labels
            The reader's words for variables and columns, by name.
        period
            For a model with ``time=``, the period to show. By default it is the last.
        reasons
            Whether a click on a unit shows the variables that contribute most to its prediction.
        **options
            ``title`` and ``note`` head the page. ``basemap=True`` adds tiles from the network. ``cmap``,
            ``scheme``, ``k``, ``vmin`` and ``vmax`` set the classes of ``column``, as in ``plot``.

        Examples
        --------
        >>> import geochoice as gc
        >>> fit = gc.probit("adopted ~ owners", gc.datasets.town_districts())
        >>> fit.explore(tooltip=["owners"], labels={"owners": "Landowners"}).save("adopted.html")
        """
        tooltip = [tooltip] if isinstance(tooltip, str) else list(tooltip)
        if id is None:
            id = self._unit_column()
        check_id(id)
        layer = self._map_layer()
        is_column = id in layer.columns or id not in layer.index.names
        first = self._theme(column)
        themes = [first, *(theme for theme in self._themes() if theme.column != first.column)]
        further = [*tooltip, id] if id is not None and is_column else tooltip
        content = self._content(themes, further, labels, period, options.pop("note", None))
        contributions = self._reasons() if reasons else None
        if contributions is not None:
            named = contributions.rename(columns={**_REASON_WORDS, **content.labels})
            content = replace(content, reasons=named, reasons_heading=self._reasons_heading)
        return build_map(content, tooltip=tooltip, id=id, **options)

    def plot(
        self,
        column: str | None = None,
        *,
        labels: Mapping[str, str] | None = None,
        period: Hashable | None = None,
        **options: Any,
    ) -> Axes:
        """A static map of ``column``, with ``labels`` and ``period`` as in ``explore``.

        It takes ``ax``, ``title``, ``note``, ``scale_bar`` and common options of ``GeoDataFrame.plot``.

        Examples
        --------
        >>> import geochoice as gc
        >>> fit = gc.probit("adopted ~ owners", gc.datasets.town_districts())
        >>> fit.plot("resid").figure.savefig("residuals.png")
        """
        options.pop("id", None)  # a picture names no unit, but takes the same arguments as ``explore``
        first = self._theme(column)
        alike = [
            theme for theme in self._themes() if theme.kind == first.kind and theme.column != first.column
        ]
        return draw_map(
            self._content([first, *alike], [], labels, period, options.pop("note", None)), **options
        )

    def _content(
        self,
        themes: list[Theme],
        further: list[str],
        labels: Mapping[str, str] | None,
        period: Hashable | None,
        note: str | None,
    ) -> Content:
        """What a map shows. ``further`` are columns beyond those of the themes, and ``note`` is the user's."""
        words = checked_labels(labels)
        notes = [note, self._map_note(words)]
        shown = None
        if period is not None or self._periods() is not None:
            shown, period_text = self._period_rows(period)
            notes.append(f"Period shown: {period_text}.")
        return Content(
            self._map_frame([*_theme_columns(themes), *further]),
            titled(themes, words),
            words,
            borders=self._borders(),
            heading=self._map_heading(words),
            note=" ".join(str(sentence) for sentence in notes if sentence),
            shown=shown,
            outlined=self._outlined(),
        )

    def _period_rows(self, period: Hashable | None) -> tuple[Array, str]:
        periods = self._periods()
        if periods is None:
            columns = listing([theme.column for theme in self._themes()], 20)
            raise InputError(
                Option("period", period),
                " chooses among the rows of several periods, but this result has no rows by period. Leave it out. "
                f"A map can show {columns}.",
            )
        return period_rows(periods, period)

    def _qgis_styles(self) -> dict[str, str]:
        """A style for each theme whose column is written, by that column's name in the file."""
        fields = free_names(self._columns().columns, self._layer.columns)
        themes = {fields[theme.column]: theme for theme in self._themes() if theme.column in fields}
        kinds = {theme.kind for theme in themes.values()}
        alike = [theme for theme in self._themes() if theme.kind in kinds]
        frame = self._map_frame(_theme_columns(alike))
        return {field: qgis_style(frame, theme, field, alike) for field, theme in themes.items()}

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
