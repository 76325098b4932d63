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

    The link runs one way, so the other units' errors keep their distribution.
    """
    alone = islands(w)
    if not alone.any() or design.coordinates is None:
        return w
    from scipy.spatial import KDTree

    places = design.coordinates
    placed = np.isfinite(places).all(axis=1)
    rows = np.flatnonzero(alone & placed)
    targets = np.flatnonzero(~alone & placed)
    if not len(rows) or not len(targets):
        return w
    ranks = np.arange(1, min(_CANDIDATES, len(targets)) + 1)
    distances, nearest = KDTree(places[targets]).query(places[rows], ranks)
    tied = (distances - distances[:, :1]).round(_TIE_DECIMALS) == 0
    shares = tied / tied.sum(axis=1, keepdims=True)
    usual_sum = w.sum() / (~alone).sum()
    entries = np.repeat(rows, tied.sum(axis=1)), targets[nearest[tied]]
    return sparse.csr_array(w + sparse.csr_array((usual_sum * shares[tied], entries), w.shape))
