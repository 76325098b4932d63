"""Islands under a spatial error.

With no neighbor, an island's error would be far less variable than the others'. A few islands would then fix the
intercept, and the error of all other units would make up for it.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from geochoice._typing import Array, Sparse
from geochoice.design.choice import ChoiceDesign

_TIE_DECIMALS = 6  # of a meter; nearer distances are equal
_CANDIDATES = 8  # nearest units, among which those that tie share the link


def islands(w: Sparse) -> Array:
    """Which units have no neighbor."""
    return w.sum(axis=1) == 0


def with_islands_linked(w: Sparse, design: ChoiceDesign) -> Sparse:
    """The weights in which each island that has a place takes the nearest unit with neighbors as its own.

    The link runs one way, so the other units' errors keep their distribution. In a panel it stays within a period.
    """
    alone = islands(w)
    if not alone.any() or design.coordinates is None:
        return w
    placed = np.isfinite(design.coordinates).all(axis=1)
    period = np.zeros(len(alone), int) if design.panel is None else design.panel.frame_period[design.kept]
    usual_sum = w.sum() / max((~alone).sum(), 1)
    for each in np.unique(period[alone & placed]):
        eligible = placed & (period == each)
        if (eligible & ~alone).any():
            w = w + usual_sum * _to_nearest(design.coordinates, eligible & alone, eligible & ~alone)
    return sparse.csr_array(w)


def _to_nearest(places: Array, is_source: Array, is_target: Array) -> Sparse:
    """Weights that lead from each source to its nearest target, and add up to one."""
    from scipy.spatial import KDTree

    sources = np.flatnonzero(is_source)
    targets = np.flatnonzero(is_target)
    ranks = np.arange(1, min(_CANDIDATES, len(targets)) + 1)
    distances, nearest = KDTree(places[targets]).query(places[sources], ranks)
    tied = (distances - distances[:, :1]).round(_TIE_DECIMALS) == 0
    counts = tied.sum(axis=1)
    entries = np.repeat(sources, counts), targets[nearest[tied]]
    return sparse.csr_array((np.repeat(1 / counts, counts), entries), (len(places), len(places)))
