"""The nearest units among some, never a unit itself."""

from __future__ import annotations

import numpy as np
from scipy.spatial import cKDTree

from geochoice._typing import Array


class Pool:
    """Units among which others find their neighbors.

    Parameters
    ----------
    xy
        The places of all units.
    members
        Which of them are in the pool.
    ranks
        Of their labels. They break ties in distance, so that the order of the rows does not matter.
    """

    def __init__(self, xy: Array, members: Array, ranks: Array) -> None:
        positions = np.flatnonzero(members)
        self._xy = xy
        self._positions = positions[np.argsort(ranks[positions])]
        self._tree = cKDTree(xy[self._positions])

    def nearest(self, units: Array, count: int) -> tuple[Array, Array]:
        """The distances and the positions of the nearest members, with a row for each of the ``units``.

        A pool that is too small gives fewer than ``count``.
        """
        count = min(count, len(self._positions) - 1)
        distances, found = self._tree.query(self._xy[units], count + 1)
        found = self._positions[found]
        # Among stacked points a unit need not come first in its own row, nor be in it at all.
        dropped = found == units[:, None]
        dropped[~dropped.any(axis=1), -1] = True
        shape = len(units), count
        return distances[~dropped].reshape(shape), found[~dropped].reshape(shape)
