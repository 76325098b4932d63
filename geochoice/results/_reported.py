"""Results as a report."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any

from geochoice._errors import EstimationError, withheld
from geochoice._typing import Axes, PathLike
from geochoice.geometry.shapes import has_geometry
from geochoice.maps._content import checked_labels
from geochoice.report.opening.words import Reader
from geochoice.report.page import Contents, analysts_notes, embedded, write_report
from geochoice.report.summary import Wording
from geochoice.results._on_layer import OnLayer


class Reported(OnLayer):
    """Something on a layer that has a report. A subclass supplies ``_contents``."""

    def _contents(self, reader: Reader) -> Contents:
        """The report but for the analyst's notes and the map, which end its opening."""
        raise NotImplementedError

    def report(
        self,
        path: PathLike,
        *,
        title: str | None = None,
        labels: Mapping[str, str] | None = None,
        notes: str | Sequence[str] | None = None,
        id: str | None = None,
        period: Hashable | None = None,
        overwrite: bool = False,
        wording: Wording = str,
    ) -> Path:
        """Write one HTML file that opens with no network, and prints on A4 and Letter.

        It opens with sentences for a reader who is no statistician: what was modeled, what was found, how well it
        predicts, and what the checks warn of. The notes, the map and the technical tables follow.

        Parameters
        ----------
        path
            The file, which is written whole or not at all.
        title
            The heading, in place of the model's name and formula.
        labels
            The reader's words for variables and columns, by name.
        notes
            The analyst's own text, or a list of paragraphs.
        id, period
            For the map, as in ``explore``.
        overwrite
            Whether to replace a file that exists.
        wording
            As in ``summary``.

        Examples
        --------
        >>> import geochoice as gc
        >>> fit = gc.probit("adopted ~ owners", gc.datasets.town_districts())
        >>> fit.report("report.html", title="Who adopts a plan?", labels={"owners": "Landowners"}).name
        'report.html'
        """
        reader = Reader(checked_labels(labels), wording)
        paragraphs = analysts_notes(notes)
        map_section = cache(partial(self._embedded_map, labels=reader.labels, id=id, period=period))
        if id is not None or period is not None:
            map_section()  # a wrong one is an error, and not a section that is missing
        contents = self._contents(reader)
        contents = contents._replace(
            opening={**contents.opening, "Notes": lambda: paragraphs, "Map": map_section}
        )
        if title is not None:
            contents = contents._replace(title=str(title), subtitle="")
        return write_report(path, contents, overwrite=overwrite, wording=wording)

    def _embedded_map(self, **options: Any) -> str:
        if not has_geometry(self._layer):
            return ""

        def draw(ax: Axes) -> None:
            with withheld():  # the interactive map has given the same warnings
                self.plot(self._theme(None).column, ax=ax, note=self._theme(None).note, **options)

        try:
            return embedded(self.explore(**options), draw)
        except EstimationError:
            return ""  # the sections above have said why there are no predictions
