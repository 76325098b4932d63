"""The text of GAL and GWT files."""

from __future__ import annotations

import re
import shlex
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from urllib.parse import quote, unquote

import numpy as np
import pandas as pd

from geochoice._errors import InputError, listing
from geochoice._typing import Array, Sparse

OUR_NAME = "geochoice"  # in a header, where GeoDa names the layer: it marks a GWT's numbers as weights
NO_KEY = "Unknown"
ROW_ORDER = "ogc_fid"  # the id variable by which GeoDa knows that ids count the rows

_CUT_SHORT = "The file may have been cut short or edited; export it again."
Lines = list[tuple[int, list[str]]]


@dataclass(frozen=True)
class Header:
    """The first line: ``0 n layer id_variable``, or only ``n`` in old files.

    A GWT line would make an island its own neighbor in PySAL and spdep. So our files list the units that
    have no line in the layer's name, which no program uses, by position: ``geochoice;0=a17;5=b2``.
    """

    n: int
    ours: bool
    key: str | None
    unlinked: dict[int, str]


@dataclass(frozen=True)
class Links:
    """What a file says: its ids as text, and links between their positions."""

    ids: pd.Index
    rows: Array
    cols: Array
    values: Array


def split(text: str, where: str) -> tuple[Header, Lines]:
    """The header, and the number and words of each other line that has any."""
    numbered = enumerate(text.rstrip("\x1a\0").splitlines(), 1)
    lines = [(number, line.split()) for number, line in numbered if line.strip()]
    if not lines:
        raise InputError(f"{where} is empty.")
    first = " ".join(lines[0][1])
    match = re.fullmatch(r"(?:[01] )?(\d{1,12})(?: (.*))?", first, re.ASCII)
    if not match or not int(match[1]):
        raise InputError(
            f"{where} is not a GAL or GWT file: its first line should be like '0 49 columbus POLYID' "
            f"(a zero, the number of units, the layer and the id variable), not {first[:60]!r}."
        )
    try:
        names = shlex.split((match[2] or "").replace("\\", "/").replace("'", "\\'"))
    except ValueError:
        names = match[2].split()
    source, *rest = names or [""]
    ours = source.partition(";")[0] == OUR_NAME
    key = " ".join(rest if (match[2] or "").startswith('"') else rest[-1:])
    keyless = key.lower() in ("", NO_KEY.lower()) or (ours and key == ROW_ORDER)
    unlinked = {int(at): unquote(unit) for at, unit in re.findall(r";(\d+)=([^;]+)", source) if ours}
    return Header(int(match[1]), ours, None if keyless else key, unlinked), lines[1:]


def parse_gal(header: Header, lines: Lines, where: str) -> Links:
    """A line with a unit's id and neighbor count, then its neighbors, which an island leaves out."""
    ids = []
    counts = []
    neighbors = []
    remaining = iter(lines)
    for number, words in remaining:
        if len(words) != 2 or not re.fullmatch(r"[0-9]{1,12}", words[1]):
            raise InputError(
                f"Line {number} of {where} should hold an id and its number of neighbors, not "
                f"{' '.join(words)[:60]!r}. Ids cannot contain spaces."
            )
        count = int(words[1])
        listed = 0
        while listed < count and (line := next(remaining, None)):
            neighbors += line[1]
            listed += len(line[1])
        if listed != count:
            raise InputError(
                f"Line {number} of {where} gives {words[0]!r} {count} neighbors, but the list below it has "
                f"another length. {_CUT_SHORT}"
            )
        ids.append(words[0])
        counts.append(count)
    if len(ids) != header.n:
        raise InputError(f"{where} announces {header.n:,} units but lists {len(ids):,}. {_CUT_SHORT}")
    index = pd.Index(ids, dtype=object)
    if not index.is_unique:
        raise InputError(
            f"{where} lists these ids more than once: {listing(index[index.duplicated()].unique())}. Export it "
            "again with an id variable that is unique."
        )
    cols = index.get_indexer(neighbors)
    if (cols < 0).any():
        unknown = pd.unique(np.array(neighbors, object)[cols < 0])
        raise InputError(f"{where} names neighbors that it does not list: {listing(unknown)}. {_CUT_SHORT}")
    return Links(index, np.repeat(np.arange(len(ids)), counts), cols, np.ones(len(cols)))


def parse_gwt(header: Header, lines: Lines, where: str) -> Links:
    """A line for each link: two ids and a number. Islands are left out, or linked to themselves by 0."""
    values = np.empty(len(lines))
    for row, (number, words) in enumerate(lines):
        try:
            _, _, value = words
            values[row] = float(value.replace(",", "."))
        except ValueError:
            values[row] = np.nan
        if not -np.inf < values[row] < np.inf:
            raise InputError(
                f"Line {number} of {where} should hold two ids and a finite number, not "
                f"{' '.join(words)[:60]!r}. Ids cannot contain spaces."
            )
    if not lines and not header.unlinked:
        raise InputError(f"{where} lists no links. {_CUT_SHORT}")
    codes, ids = pd.factorize(np.array([words[end] for end in (0, 1) for _, words in lines], object))
    if len(ids) > header.n:
        raise InputError(f"{where} announces {header.n:,} units but names {len(ids):,}. Export it again.")
    everyone = ids[~pd.Index(ids).isin(header.unlinked.values())].tolist()
    if header.unlinked and len(everyone) + len(header.unlinked) == header.n:
        for position, unit in header.unlinked.items():
            everyone.insert(position, unit)
        codes = pd.Index(everyone).get_indexer(ids)[codes]
        ids = np.array(everyone, object)
    rows, cols = codes.reshape(2, -1)
    table = pd.DataFrame({"row": rows, "col": cols, "value": values}).drop_duplicates()
    clashes = table.index[table.duplicated(["row", "col"])]
    if len(clashes):
        number, words = lines[clashes[0]]
        raise InputError(
            f"Line {number} of {where} gives the link from {words[0]!r} to {words[1]!r} a second, different "
            "value. Export it again with an id variable that is unique."
        )
    return Links(pd.Index(ids, dtype=object), rows[table.index], cols[table.index], values[table.index])


def format_lines(kind: str, matrix: Sparse, ids: Array, key: str) -> Iterator[str]:
    """The lines of a ``"gal"`` or ``"gwt"`` file."""
    unlinked = np.flatnonzero((np.diff(matrix.indptr) == 0) & (kind == "gwt"))
    source = OUR_NAME + "".join(f";{row}={quote(ids[row], safe='')}" for row in unlinked)
    # GeoDa takes all that follows a quoted layer as the key. spdep wants four words, and splits at spaces only.
    names = f'"{source}"\t{key}' if " " in key else f"{source} {key}"
    yield f"0 {len(ids)} {names}\n"
    for unit, (start, stop) in zip(ids, pairwise(matrix.indptr.tolist()), strict=True):
        neighbors = ids[matrix.indices[start:stop]]
        if kind == "gal":
            yield f"{unit} {len(neighbors)}\n{' '.join(neighbors)}\n"
        else:
            for neighbor, weight in zip(neighbors, matrix.data[start:stop].tolist(), strict=True):
                yield f"{unit} {neighbor} {weight!r}\n"
