"""Each unit's most similar units in other regions, without listing all the units that it may choose."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from geochoice._typing import Array, Sparse
from geochoice.weights._geometric.nearest import Sites

_SMALL = 200  # units, up to which comparing all pairs is quicker than a tree
_RANK_TOLERANCE = 1e-10  # an axis with less than this share of the largest variance is rounding error


class Block(NamedTuple):
    """Units that may choose among other units; ``allowed`` masks the pairs of a small block."""

    asking: Array
    offered: Array
    allowed: Array | None = None

    @property
    def links(self) -> int:
        return len(self.asking) * len(self.offered) if self.allowed is None else int(self.allowed.sum())


def groups(units: Array, key: Array) -> list[Array]:
    """The units split by their key, keeping their order."""
    units = units[np.argsort(key[units], kind="stable")]
    return np.split(units, np.flatnonzero(np.diff(key[units])) + 1) if len(units) else []


def unlike_blocks(units: Array, key: Array, *, upward: bool) -> Iterator[Block]:
    """Blocks that cover once each pair with different keys, or with ``upward`` a larger second key.

    The units are halved between two keys again and again, so each is in about log(keys) blocks.
    """
    pending = [units[np.argsort(key[units], kind="stable")]]
    while pending:
        units = pending.pop()
        keys = key[units]
        cuts = np.flatnonzero(np.diff(keys)) + 1
        if not len(cuts):
            continue
        if len(units) <= _SMALL:
            yield Block(units, units, keys[:, None] < keys if upward else keys[:, None] != keys)
            continue
        low, high = np.split(units, [cuts[np.abs(cuts - len(units) / 2).argmin()]])
        yield Block(low, high)
        if not upward:
            yield Block(high, low)
        pending += [low, high]


def adjacent_blocks(units: Array, region: Array, adjacent: Sparse) -> Iterator[Block]:
    """Blocks that cover once each pair in adjacent regions."""
    members = {region[group[0]]: group for group in groups(units, region)}
    for code, asking in members.items():
        others = adjacent.indices[adjacent.indptr[code] : adjacent.indptr[code + 1]]
        offered = [members[other] for other in others if other != code and other in members]
        if offered:
            yield Block(asking, np.concatenate(offered))


def all_links(blocks: Iterable[Block]) -> tuple[Array, Array]:
    links = [np.empty((2, 0), np.int32)]
    for asking, offered, allowed in blocks:
        rows, cols = np.nonzero(np.ones((len(asking), len(offered)), bool) if allowed is None else allowed)
        links.append(np.array([asking[rows], offered[cols]], np.int32))
    rows, cols = np.concatenate(links, axis=1)
    return rows, cols


def best_links(blocks: Iterable[Block], traits: Array, k: int, resolution: float) -> tuple[Array, Array]:
    """For each unit, links to the k closest in traits of all that its blocks offer."""
    best = np.zeros((len(traits), k), np.intp)
    gaps = np.full((len(traits), k), np.inf)
    for asking, offered, allowed in blocks:
        if len(asking) * len(offered) <= _SMALL**2:
            gap = cdist(traits[asking], traits[offered])
            found = np.broadcast_to(offered, gap.shape)
            if allowed is not None:
                gap[~allowed] = np.inf
        else:
            sites = Sites(traits[offered], offered, resolution)
            found, gap = sites.nearest_units(traits[asking], min(k, len(offered)), asking)
            found = offered[found]
        found = np.hstack([best[asking], found])
        gap = np.hstack([gaps[asking], gap])
        order = np.argsort(np.round(gap / resolution), axis=1, kind="stable")[:, :k]
        best[asking] = np.take_along_axis(found, order, 1)
        gaps[asking] = np.take_along_axis(gap, order, 1)
    chosen = np.isfinite(gaps)
    return np.nonzero(chosen)[0], best[chosen]


def whiten(values: Array, usable: Array) -> Array:
    """Coordinates whose Euclidean distances are Mahalanobis's. Redundant columns add nothing."""
    centered = values - values[usable].mean(axis=0)
    varies = np.ptp(values[usable], axis=0) > 0
    if not varies.any():
        return np.zeros((len(values), 1))
    scaled = centered[:, varies] / centered[usable][:, varies].std(axis=0)
    variances, axes = np.linalg.eigh(scaled[usable].T @ scaled[usable] / len(usable))
    real = variances > _RANK_TOLERANCE * variances[-1]
    root = axes[:, real] / np.sqrt(variances[real]) @ axes[:, real].T
    # Summed column by column, unlike a matrix product, equal rows are certain to stay equal.
    return np.sum([scaled[:, [column]] * root[column] for column in range(len(root))], axis=0)
