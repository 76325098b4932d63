"""One tile: a part of the layer, which is its core, and the halo of units around it.

The core's units come first. A core unit's terms depend on the units beyond the halo only through
influences that fade exponentially with the halo's width.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from geochoice._errors import Message
from geochoice._typing import Array, Sparse
from geochoice.design.graphs import row_standardized
from geochoice.design.observations import Observations
from geochoice.distributed._layer.blocks import Units
from geochoice.distributed._layer.graph import Part, by_part, halo_of
from geochoice.distributed._recipe import Recipe, on_a_piece
from geochoice.families.base import Family
from geochoice.latent.autoregressive import Process
from geochoice.weights._checks import argument
from geochoice.weights._convert import link_matrix, row_numbers

_MOST_GRAPHS = 3  # two lags and an error
_BYTES_PER_ENTRY = 50  # of a pattern with its analysis, besides 8 for each term of Q
_ADVICE = Message(
    "Use a smaller ", argument("tile_size"), ", drop hubs, or use weights with fewer neighbors."
)


class Roles(NamedTuple):
    """Which of the layer's graphs each lag uses, and which the error."""

    lags: tuple[int, ...]
    error: int | None

    def process(self, n: int, weights: Sequence[Sparse]) -> Process:
        """The process for row-standardized weights, of which a tile may have none."""
        faint = 1e-30 * link_matrix(np.arange(1), np.arange(1), n)
        weights = [w if w.nnz else faint for w in weights]
        process = Process(
            n, [weights[j] for j in self.lags], None if self.error is None else weights[self.error], _ADVICE
        )
        process.bounds = np.ones(len(process.names))
        return process

    def stand_in(self) -> Process:
        """The process on one unit, for what depends on no graph."""
        return self.process(1, [sparse.csr_array(np.ones((1, 1)))] * _MOST_GRAPHS)

    def of(self, process: Process) -> Roles:
        """The roles in a fit with this process, which may have dropped the error."""
        return self._replace(error=None) if process.error is None else self


@dataclass
class Tile:
    """A core and its halo.

    Attributes
    ----------
    ids
        The units' numbers in the layer's graph: the core's, then the halo's in ascending order.
    whole
        Whether no link leaves the halo, so that the tile is exact.
    """

    units: Units
    observations: Observations
    ids: Array
    size: int
    process: Process
    whole: bool
    footprint: int

    def __sizeof__(self) -> int:
        return self.footprint

    @property
    def core(self) -> slice:
        return slice(self.size)

    def process_for(self, roles: Roles) -> Process:
        """The process, less its error if a fit has dropped that."""
        process = self.process
        if roles.error is not None or process.error is None:
            return process
        if "without error" not in process.memo:
            lags = Roles(tuple(range(len(process.lags))), None)
            process.memo["without error"] = lags.process(process.n, process.lags)
        return process.memo["without error"]


def assemble(*parts: Part, steps: int, starts: Array, roles: Roles, recipe: Recipe, family: Family) -> Tile:
    """The first part with a halo from the others.

    Every unit has the weights that it has in the whole graph, but for those on the halo's rim: their
    remaining links are scaled up to sum to one, which keeps the level of the latent mean.
    """
    own = parts[0]
    held = {part.first: part for part in parts}
    halo = halo_of(parts, steps, starts)
    size = len(own.units)
    chosen = [(own, np.arange(size)), *((held[first], rows) for first, rows in by_part(halo, starts).items())]
    ids = np.r_[own.first + np.arange(size), halo]
    order = np.argsort(ids)

    def among(matrices: Sequence[Sparse]) -> tuple[Sparse, bool]:
        pieces = [matrix[rows] for matrix, (_, rows) in zip(matrices, chosen, strict=True)]
        offsets = np.cumsum([0, *(len(rows) for _, rows in chosen)])
        focal = np.concatenate([row_numbers(piece) + at for piece, at in zip(pieces, offsets, strict=False)])
        neighbor = np.concatenate([piece.indices for piece in pieces])
        place = order[np.searchsorted(ids, neighbor, sorter=order).clip(max=len(ids) - 1)]
        inside = ids[place] == neighbor
        return link_matrix(focal[inside], place[inside], len(ids)), bool(inside.all())

    weights = [
        row_standardized(among([part.links[g] for part, _ in chosen])[0]) for g in range(len(own.links))
    ]
    whole = among([part.around for part, _ in chosen])[1]
    units = Units.joined(*(part.units.take(rows) for part, rows in chosen))
    process = roles.process(len(ids), weights)
    entries = len(process.pattern.rows) if process.names else 0
    footprint = units.__sizeof__() + entries * (_BYTES_PER_ENTRY + 8 * 3 ** len(process.names))
    footprint += 12 * sum(w.nnz for w in weights)
    return Tile(units, observations_of(units, recipe, family), ids, size, process, whole, footprint)


def observations_of(units: Units, recipe: Recipe, family: Family) -> Observations:
    with on_a_piece():
        return family.observations(recipe.design(units.rows, units.x))
