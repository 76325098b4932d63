"""How far each random effect reaches in a tile, and the units' response to all effects from a few solves.

A change of one effect moves the units that load on it, and their neighbors less with every step. So its response
is kept only within some steps. Effects whose reaches do not meet have one *color*, and share a solve (Curtis,
Powell and Reid, "On the estimation of sparse Jacobian matrices"). A field needs some twenty colors at any size.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from geochoice._options import require_memory
from geochoice._typing import Array, Sparse
from geochoice.distributed._fit.components import placed_design
from geochoice.distributed._fit.tile import Tile
from geochoice.distributed._layer.space import Space
from geochoice.distributed._recipe import Recipe, on_a_piece
from geochoice.inference.likelihood.propagation import Posterior
from geochoice.latent.component import Component
from geochoice.weights._convert import row_numbers

_COLORS_AT_ONCE = 8  # bounds the memory of the solves
_BYTES_PER_ENTRY = 100  # of a reach: the responses on it, and their products


@dataclass
class Reach:
    """A tile's share of the effects.

    Attributes
    ----------
    effects
        The positions in z of those on which its units load. The matrices have a column for each.
    loadings, reached
        K, and which units lie within the reach of each effect.
    meeting
        Which pairs of effects reach the same unit.
    """

    effects: Array
    loadings: Sparse
    reached: Sparse
    meeting: Sparse
    colors: Array

    def __sizeof__(self) -> int:
        return 12 * (self.loadings.nnz + self.reached.nnz + self.meeting.nnz)


def reach_of(
    tile: Tile, components: Sequence[Component], *, steps: int, recipe: Recipe, space: Space
) -> Reach:
    with on_a_piece():
        design = placed_design(tile.units, recipe, space)
        loadings = sparse.hstack([component.on(design).loadings for component in components], format="csr")
    effects = np.unique(loadings.indices)
    loadings = loadings[:, effects]
    reached = sparse.csr_array(
        (np.ones(loadings.nnz, bool), loadings.indices, loadings.indptr), loadings.shape
    )
    links = sum(w + w.T for w in tile.process.weights) != 0
    for _ in range(steps):
        reached = reached + links @ reached
        require_memory(
            _BYTES_PER_ENTRY * reached.nnz,
            "The reach of the field and the groups in a tile",
            "Use smaller tiles, a wider spacing of knots, or groups that are less scattered over the map.",
        )
    meeting = sparse.csr_array(reached.T @ reached)
    return Reach(effects, loadings, reached, meeting, _greedy_colors(meeting))


def _greedy_colors(meeting: Sparse) -> Array:
    """Each effect in turn takes the first color that none of those it meets has."""
    count = meeting.shape[0]
    colors = np.full(count, count)
    for effect, others in enumerate(np.split(meeting.indices, meeting.indptr[1:-1])):
        taken = np.bincount(colors[others].clip(max=len(others)), minlength=len(others) + 1)
        colors[effect] = taken.argmin()
    return colors


class Response(NamedTuple):
    """Derivatives by the effects at fixed sites, with a row for each unit.

    Attributes
    ----------
    means, innovations
        Of the posterior's.
    directions
        Of ``Prior.directions``: a matrix for each of the system's parameters.
    """

    means: Sparse
    innovations: Sparse
    directions: list[Sparse]


def response(posterior: Posterior, reach: Reach) -> Response:
    prior = posterior.prior
    reached = reach.reached
    rows = row_numbers(reached)
    entry_colors = reach.colors[reached.indices]
    values = np.empty((2 + len(prior.params), reached.nnz))
    color_count = reach.colors.max() + 1
    for first in range(0, color_count, _COLORS_AT_ONCE):
        colors = np.arange(first, min(first + _COLORS_AT_ONCE, color_count))
        index = reach.loadings @ (reach.colors[:, None] == colors).astype(float)
        means = posterior.solve(prior.adjoint(prior.whitened(index)))
        directions = np.array([prior.directions(*pair) for pair in zip(means.T, index.T, strict=True)])
        entries = np.flatnonzero((entry_colors >= first) & (entry_colors <= colors[-1]))
        places = rows[entries], entry_colors[entries] - first
        for kept, found in zip(values, (means, prior.innovations(means, index), *directions.T), strict=True):
            kept[entries] = found[places]
    means, innovations, *by_parameter = (
        sparse.csr_array((kept.copy(), reached.indices, reached.indptr), reached.shape) for kept in values
    )
    return Response(means, innovations, by_parameter)
