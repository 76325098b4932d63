"""The options of one call of ``read_layer``, as the readers of each format receive them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from geochoice.values.nodata import NoData


@dataclass(frozen=True)
class Request:
    """How to read one file.

    Attributes
    ----------
    where
        The file as messages name it.
    expects
        Whether a row of names holds the columns sought (coordinates, WKT or a key). It picks out the
        header row, the separator and the sheet.
    keys
        Columns that a table keeps as text if it has them; those in ``text`` it must have.
    """

    where: str
    expects: Callable[[Sequence[str]], bool]
    layer: str | None = None
    sheet: str | None = None
    encoding: str | None = None
    sep: str | None = None
    decimal: str | None = None
    header: int | None = None
    text: tuple[str, ...] = ()
    keys: tuple[str, ...] = ()
    na: NoData = field(default_factory=NoData)
