"""Reading and writing GAL and GWT files."""

from __future__ import annotations

import re
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
from scipy import sparse

from geochoice._errors import Advice, InputError, Message, Option, listing, warn
from geochoice._options import require_memory
from geochoice._typing import Array, GeoSeries, Graph, LabeledGraph, Sparse
from geochoice.geometry.shapes import has_geometry, metric_coordinates, shapes_in
from geochoice.io.atomic import replacing
from geochoice.io.encoding import check_encoding, decode
from geochoice.io.paths import FilePath, existing_path, local_path
from geochoice.io.tables.cells import as_text
from geochoice.values.ids import label_positions
from geochoice.values.names import fold
from geochoice.weights._alignment import misfit, misfit_note
from geochoice.weights._checks import column_of
from geochoice.weights._convert import row_numbers, to_graph, to_matrix
from geochoice.weights._formats import (
    NO_KEY,
    ROW_ORDER,
    Header,
    Links,
    format_lines,
    parse_gal,
    parse_gwt,
    split,
)
from geochoice.weights._origin import Origin, origin_of, remember, snapshot

_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")
_MEMORY_PER_BYTE = 30  # of a file, while it is parsed
_CLEARLY_SHORTER = 0.95  # of two readings of the ids, one wins if its links are at most this share as long


def read(
    path: FilePath,
    *,
    layer: pd.DataFrame | GeoSeries | None = None,
    key: str | None = None,
    binary: bool | None = None,
    encoding: str | None = None,
) -> Graph:
    """Read a GAL or GWT file, as GeoDa, PySAL or spdep writes it.

    Parameters
    ----------
    path
        A ``.gal``, ``.gwt`` or ``.kwt`` file.
    layer
        The layer that the graph is for. Its rows are matched to the file's ids, and the graph is labeled
        by its index, ready for a model. It may have only some of the file's units.
    key
        The column of ``layer`` that holds the ids. By default it is the id variable that the file's first
        line names, in any letter case, or the layer's index if the file names none.
    binary
        GeoDa stores distances in a GWT file and gives each link the weight 1: ``True`` does the same.
        ``False`` takes the numbers as weights. So does the default, with a warning if they may be distances.
    encoding
        The file's code page, if it is not Unicode.

    Returns
    -------
    libpysal.graph.Graph
        Without ``layer`` it is labeled by the file's ids: integers if all are, and otherwise text, so
        that ``01001`` keeps its zero.

    Examples
    --------
    >>> import geochoice as gc
    >>> from pathlib import Path
    >>> _ = Path("lots.gal").write_text("0 3 lots LOT\\n7 1\\n8\\n8 1\\n7\\n9 0\\n\\n")
    >>> gc.weights.read("lots.gal").neighbors
    {7: (8,), 8: (7,), 9: ()}
    """
    if key is not None and layer is None:
        raise InputError(
            Option("key"),
            " names a column of the layer, so ",
            Advice("pass layer= as well", "name the layer first"),
            ".",
        )
    file = existing_path(path)
    where = repr(file.name)
    suffix = file.suffix.lower()
    if suffix not in (".gal", ".gwt", ".kwt") or not file.is_file():
        raise InputError(f"{where} is not a weights file. Give a file whose name ends in .gal or .gwt.")
    require_memory(file.stat().st_size * _MEMORY_PER_BYTE, f"Reading {where}")
    try:
        data = file.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {where}: {error.strerror}.") from error
    header, lines = split(decode(data, encoding and check_encoding(encoding), where), where)
    links = (parse_gal if suffix == ".gal" else parse_gwt)(header, lines, where)
    del data, lines

    values = (links.rows != links.cols).astype(float) if binary else links.values
    if binary is None and suffix == ".gwt" and not header.ours:
        _warn_if_distances(links, where)
    n = len(links.ids)
    matrix = sparse.csr_array((values, (links.rows, links.cols)), shape=(n, n))
    if suffix == ".gal":
        matrix.data[:] = matrix.data > 0  # a neighbor may be listed twice
    if layer is not None:
        return _on_layer(_select(matrix, _match(links, header, layer, key, where)), layer, links.ids, where)
    labels = links.ids.astype(np.int64 if all(map(_INTEGER.fullmatch, links.ids)) else str)
    if n < header.n:
        everyone = _with_islands(labels, header.n, where)
        matrix = _select(matrix, labels.get_indexer(everyone))
        labels = everyone
    return to_graph(matrix, labels)


def write(graph: LabeledGraph, path: FilePath, *, key: str | None = None, overwrite: bool = False) -> None:
    """Write a graph as a GAL or GWT file, whole or not at all.

    Parameters
    ----------
    graph
        A libpysal Graph or W. Its labels become the ids, and cannot contain spaces.
    path
        A name that ends in ``.gal`` (neighbors only) or ``.gwt`` (neighbors and weights).
    key
        The name of the layer's column that holds the labels, by which GeoDa matches the file to it. By
        default it is the name of the index that the graph was built on; labels 0, 1, 2, ... need none.
    overwrite
        Whether to replace a file that exists.

    Examples
    --------
    >>> import geochoice as gc
    >>> import geopandas as gpd
    >>> wells = gpd.GeoSeries(gpd.points_from_xy([0, 10, 30], [0, 0, 0]), crs=32619)
    >>> gc.weights.write(gc.weights.knn(wells, 1), "wells.gal", overwrite=True)
    >>> gc.weights.read("wells.gal").neighbors
    {0: (1,), 1: (0,), 2: (1,)}
    """
    name = local_path(path).name
    kind = name.lower().rpartition(".")[2]
    if kind not in ("gal", "gwt"):
        raise InputError(f"Cannot write a graph as {name!r}. Give a name that ends in .gal or .gwt.")
    if key is not None and not (isinstance(key, str) and key.isprintable() and '"' not in key):
        raise InputError(
            Option("key"), f" must be the name of a column, on one line and without quotes, not {key!r}."
        )
    matrix, labels = to_matrix(graph)
    ids = _as_text(labels)
    unfit = [text for text in ids if text.split() != [text]] or list(ids[ids.duplicated()])
    if unfit:
        raise InputError(
            f"GAL and GWT files need ids that are distinct and have no spaces, unlike {listing(unfit)}. ",
            Advice(
                "Index the layer by a number or a code, and build the graph again.", "Choose another --id."
            ),
        )
    if kind == "gal" and _varies_in_a_row(row_numbers(matrix), matrix.data):
        warn(f"A GAL file holds no weights, so {name!r} has only the neighbors. A .gwt file keeps both.")
    key = key or _default_key(graph, labels, matrix, kind)
    with (
        replacing(path, overwrite=overwrite) as draft,
        draft.open("w", encoding="utf-8", newline="\n") as file,
    ):
        file.writelines(format_lines(kind, matrix, ids.to_numpy(), key))
    if key == NO_KEY:
        warn(
            Message(
                f"GeoDa cannot match {name!r} to a layer. For that, name the column that holds "
                f"its ids ({listing(ids, 3)}) with ",
                Option("key"),
                ".",
            )
        )
    elif key.count(" ") > 1:
        warn(f"spdep cannot read {name!r}, because of the spaces in {key!r}. For that, rename the column.")


def _default_key(graph: LabeledGraph, labels: pd.Index, matrix: Sparse, kind: str) -> str:
    """The id variable: the name of the layer's index, or GeoDa's word for the order of the rows."""
    origin = origin_of(graph)
    name = origin.layer.index.name if origin else None
    if isinstance(name, str) and name.isprintable() and '"' not in name:
        return name
    if labels.dtype.kind not in "iu" or not (labels.min() == 0 or labels.is_monotonic_increasing):
        return NO_KEY
    # GeoDa counts from the lowest id in the file to the highest, and a GWT file leaves islands out.
    listed = labels[np.union1d(row_numbers(matrix), matrix.indices)] if kind == "gwt" else labels
    counted = all(each.max() - each.min() == len(labels) - 1 for each in (labels, listed))
    return ROW_ORDER if counted else NO_KEY


def _on_layer(matrix: Sparse, layer: Any, ids: pd.Index, where: str) -> Graph:
    """The graph on a layer's index, after a look at whether its links suit the layer's places."""
    graph = to_graph(matrix, layer.index)
    if not (isinstance(layer, gpd.GeoSeries) or (layer.ndim == 2 and has_geometry(layer))):
        return graph
    if how := misfit(matrix, layer.geometry, numbered=all(map(_INTEGER.fullmatch, ids))):
        warn(misfit_note(how, where))
    return remember(graph, Origin(snapshot(layer)))


def _as_text(values: Any) -> pd.Index:
    return pd.Index([as_text(value) for value in values], dtype=object)


def _varies_in_a_row(rows: Array, values: Array) -> bool:
    return bool(((np.diff(rows) == 0) & (np.diff(values) != 0)).any())


def _warn_if_distances(links: Links, where: str) -> None:
    others = np.flatnonzero(links.rows != links.cols)
    others = others[np.argsort(links.rows[others], kind="stable")]
    rows = links.rows[others]
    values = links.values[others]
    standardized = np.allclose(np.bincount(rows, values)[rows], 1, atol=1e-3)
    if _varies_in_a_row(rows, values) and not standardized:
        warn(
            Message(
                f"The numbers in {where} ({values.min():g} to {values.max():g}) were taken as weights. If they "
                "are distances, as GeoDa stores by default, farther neighbors now count for more: pass ",
                Option("binary", True),
                " to weight all alike, or ",
                Option("binary", False),
                " if they are weights.",
            )
        )


def _select(matrix: Sparse, position: Array) -> Sparse:
    """The rows and columns at these positions; -1 gives an island."""
    found = np.flatnonzero(position >= 0)
    shape = (len(position), matrix.shape[0])
    pick = sparse.csr_array((np.ones(len(found)), (found, position[found])), shape=shape)
    return pick @ matrix @ pick.T


def _with_islands(labels: pd.Index, n: int, where: str) -> pd.Index:
    """A GWT file leaves its islands out. Their ids can be inferred only when units are numbered."""
    problem = f"{where} announces {n:,} units but names only {len(labels):,}, as it leaves islands out"
    if labels.dtype.kind == "i" and n <= 100 * len(labels):
        first = labels.min() if labels.max() - labels.min() == n - 1 else min(labels.min(), 1)
        everyone = pd.Index(np.arange(first, first + n))
        if labels.isin(everyone).all():
            warn(f"{problem}. They are taken to be {listing(everyone.difference(labels))}.")
            return everyone
    warn(
        Message(f"{problem}. ", Advice("Pass layer=", "Name the layer first"), " to have them in the graph.")
    )
    return labels


def _match(links: Links, header: Header, layer: Any, key: str | None, where: str) -> Array:
    """The position among the ids of each row of the layer; -1 for an island that the file left out."""
    if not isinstance(layer, pd.DataFrame | pd.Series):
        raise InputError(f"layer must be a GeoDataFrame or DataFrame, not a {type(layer).__name__}.")
    ids = links.ids
    (keys, what) = _keys(layer, header, key, where)
    wanted = pd.Index([text.strip() for text in _as_text(keys)], dtype=object)
    if not wanted.is_unique:
        repeated = listing(wanted[wanted.duplicated()].unique())
        raise InputError(f"{what} cannot be matched to {where}, because it repeats {repeated}.")
    position = label_positions(
        pd.Index(keys, tupleize_cols=False) if keys.dtype.kind in "iuf" else wanted, ids
    )
    unmatched = position < 0
    left_out = header.n - len(ids)
    doubtful = key is None and keys is layer.index and _counts_from_one(ids, header, keys)
    if (
        unmatched.sum() > left_out
        or unmatched.all()
        or (doubtful and not _by_label(links, position, layer, where))
    ):
        problem = (
            f"has {unmatched.sum():,} values that are not in {where}: {listing(wanted[unmatched])}"
            if unmatched.any()
            else f"may count rows from 0, and {where} from 1"
        )
        raise InputError(
            f"{what} {problem}. The file's ids are {listing(ids)}. Pass ",
            Option("key"),
            " with the column that holds them; if they are row numbers from 1, ",
            Advice(
                "add that column first: layer['row'] = range(1, len(layer) + 1).",
                "add such a column to the layer.",
            ),
        )
    return position


def _counts_from_one(ids: pd.Index, header: Header, index: pd.Index) -> bool:
    """Whether a file numbers the rows from 1, as spdep and GeoDa do, and the index may number them from 0."""
    if header.key not in (None, ROW_ORDER) or index.dtype.kind not in "iu" or header.n in index:
        return False
    numbers = pd.to_numeric(ids, errors="coerce")
    nameless = index.name is None and not header.ours
    return bool(((numbers >= 1) & (numbers <= header.n)).all()) and (0 in index or nameless)


def _by_label(links: Links, position: Array, layer: Any, where: str) -> bool:
    """Whether to match such a file by label all the same, as its links are no longer so than one row on."""
    shapes = shapes_in(layer if layer.ndim == 2 else layer.to_frame())
    lengths = [np.nan, np.nan]
    if shapes is not None:
        middle = metric_coordinates(shapes)
        numbers = pd.Index(pd.to_numeric(links.ids))
        for j, at in enumerate((position, numbers.get_indexer(layer.index + 1))):
            places = np.full((len(numbers), 2), np.nan)
            places[at[at >= 0]] = middle[at >= 0]
            lengths[j] = pd.Series(np.hypot(*(places[links.rows] - places[links.cols]).T)).mean()
    if lengths[0] < _CLEARLY_SHORTER * lengths[1]:
        return True
    if lengths[1] < _CLEARLY_SHORTER * lengths[0] or 0 in layer.index:
        return False
    warn(
        Message(
            f"{where} is matched to the layer's index by label. If the index counts rows from 0 and the file "
            "from 1, every link is one row off: pass ",
            Option("key"),
            " with a column that holds the file's ids.",
        )
    )
    return True


def _keys(layer: Any, header: Header, key: str | None, where: str) -> tuple[Any, str]:
    """The layer's ids, and what to call them."""
    if key is None and header.key is not None:
        names = [*getattr(layer, "columns", ()), layer.index.name]
        alike = [name for name in names if fold(name) == fold(header.key)]
        if not alike and header.key != ROW_ORDER:
            raise InputError(
                f"{where} names its units by {header.key!r}, but the layer has no such column. Pass ",
                Option("key"),
                f" with the one that holds the ids: {listing(names[:-1], 20)}.",
            )
        key = header.key if header.key in alike else next(iter(alike), None)
    if key is None or (key == layer.index.name and key not in getattr(layer, "columns", ())):
        return layer.index, "The layer's index"
    return column_of(layer, key, "key"), f"Column {key!r}"
