"""Cutting the layer into compact tiles of about the same number of units, whatever the order of its rows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from geochoice._errors import InputError, Option
from geochoice._typing import Array
from geochoice.distributed._cluster import Future, Workers
from geochoice.distributed._layer.blocks import Units
from geochoice.distributed._layer.space import coordinates

_SAMPLE_PER_TILE = 400
_MOST_TILES = 5_000


class _Cut(NamedTuple):
    """A node of a k-d tree. Units at one place stay together. A leaf is a tile's number."""

    axis: int
    at: float
    below: _Cut | int
    above: _Cut | int


def partition(workers: Workers, blocks: list[Future], units: int, tile_size: int) -> list[Future]:
    """The units regrouped by tile, each tile in the order of the file. Neighboring tiles follow each other."""
    count = -(-units // tile_size)
    if count > _MOST_TILES:
        raise InputError(
            Option("tile_size", tile_size),
            f" units would cut the layer into {count:,} tiles. Use at least "
            f"{-(-units // _MOST_TILES):,}; 200,000 suits most layers.",
        )
    sample = np.concatenate(workers.collect(_sample, blocks, rate=min(_SAMPLE_PER_TILE / tile_size, 0.25)))
    splits = workers.map(_split, blocks, tree=_tree(sample, 0, count), count=count)
    groups = [pieces for pieces in workers.regroup(splits, count) if pieces]
    homes = workers.homes(len(groups))
    return [
        workers.submit(Units.joined, *pieces, near=home) for pieces, home in zip(groups, homes, strict=True)
    ]


def _sample(units: Units, *, rate: float) -> Array:
    points = coordinates(units.places)
    chosen = np.random.default_rng(units.rows.numbers[:1]).uniform(size=len(units)) < rate
    return points[chosen & np.isfinite(points).all(axis=1)]


def _tree(sample: Array, first: int, count: int) -> _Cut | int:
    if count == 1 or len(sample) < 2:
        return first
    low, high = np.quantile(sample, [0.05, 0.95], axis=0)
    axis = int(np.argmax(high - low))
    half = count // 2
    at = float(np.quantile(sample[:, axis], half / count))
    below = sample[:, axis] <= at
    return _Cut(
        axis, at, _tree(sample[below], first, half), _tree(sample[~below], first + half, count - half)
    )


def _split(units: Units, *, tree: _Cut | int, count: int) -> dict[int, Units]:
    points = coordinates(units.places)
    tiles = units.rows.numbers % count  # which stays for units that have no place
    pending = [(tree, np.flatnonzero(np.isfinite(points).all(axis=1)))]
    while pending:
        node, which = pending.pop()
        if not isinstance(node, _Cut):
            tiles[which] = node
        elif len(which):
            below = points[which, node.axis] <= node.at
            pending += [(node.below, which[below]), (node.above, which[~below])]
    return {tile: units.take(which) for tile, which in groups_of(tiles).items()}


def at_random(numbers: Array) -> Array:
    """An order of some rows that has nothing to do with their places, and is the same each time."""
    return np.random.default_rng(numbers[:1]).permutation(len(numbers))


def groups_of(keys: Array) -> dict[int, Array]:
    """For each distinct integer, the places where it occurs."""
    order = np.argsort(keys, kind="stable")
    distinct, starts = np.unique(keys[order], return_index=True)
    return dict(zip(distinct.tolist(), np.split(order, starts[1:]), strict=False))
