"""The tiles on the workers, and how wide their halos should be."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from operator import attrgetter
from typing import Any

import numpy as np

from geochoice._typing import Array, Sparse
from geochoice.distributed._cluster import Future
from geochoice.distributed._fit.passes import Point
from geochoice.distributed._fit.reach import reach_of
from geochoice.distributed._fit.tile import Roles, assemble
from geochoice.distributed._layer.graph import Parts
from geochoice.distributed._layer.space import Space
from geochoice.distributed._recipe import Recipe
from geochoice.families.base import Family
from geochoice.latent.component import Component


def halo_for(theta: Array) -> int:
    """The steps over which a unit's influence falls to about a quarter of a percent.

    Influence travels as a random walk that survives each step with probability θ, and about a third of its
    steps lead outward and a third inward. The rate below is that of such a walk.
    """
    if not len(theta):
        return 0
    rate = math.acosh(1.5 / np.abs(theta).max().clip(0.5, 0.995) - 0.5)
    return math.ceil(6 / rate) + 2 * (len(theta) - 1)


class Tiles:
    """A future for each tile, with halos of so many steps.

    Attributes
    ----------
    whole
        Whether no link leaves any halo.
    """

    def __init__(
        self, parts: Parts, roles: Roles, recipe: Recipe, space: Space, family: Family, halo: int
    ) -> None:
        self.workers = parts.workers
        self.parts = parts
        self.roles = roles
        self.recipe = recipe
        self.space = space
        self._family = family
        self.whole = False
        self.widen(halo)

    def __len__(self) -> int:
        return len(self.parts.parts)

    def widen(self, halo: int) -> None:
        self.halo = halo
        if self.whole:
            return
        self.tiles: list[Future] = []  # frees the narrow ones first
        parts = self.parts
        fixed = {"steps": halo, "starts": parts.starts, "roles": self.roles, "recipe": self.recipe}
        places = zip(parts.surroundings(halo), self.workers.homes(len(self)), strict=True)
        self.tiles = [
            self.workers.submit(assemble, *around, near=home, family=self._family, **fixed)
            for around, home in places
        ]
        self.whole = all(self.workers.collect(attrgetter("whole"), self.tiles))


class Passes:
    """One model's passes over the tiles, each of which starts from the last.

    Attributes
    ----------
    reaches, latest
        A future for each tile, of its ``Reach`` and its last ``Pass``. Either may be None.
    effects
        Each tile's ``Reach.effects``, or None.
    """

    def __init__(self, tiles: Tiles, components: Sequence[Component]) -> None:
        self._tiles = tiles
        self._components = tiles.workers.share(list(components)) if components else None
        self.reaches: list[Future] = [None] * len(tiles)
        self.effects: list[Any] = [None] * len(tiles)
        self.latest: list[Future] = [None] * len(tiles)
        self.find_reaches()

    def find_reaches(self) -> None:
        """For the tiles as they are now. An effect is followed for as many steps as a halo has."""
        if self._components is None:
            return
        tiles = self._tiles
        fixed: dict[str, Any] = {"steps": tiles.halo, "recipe": tiles.recipe, "space": tiles.space}
        self.reaches = [
            tiles.workers.submit(reach_of, tile, self._components, **fixed) for tile in tiles.tiles
        ]
        self.effects = tiles.workers.collect(attrgetter("effects"), self.reaches)

    def run(
        self,
        work: Callable[..., Any],
        point: Point,
        *shared: Future,
        by_tile: Callable[[Array | None], dict[str, Any]] = lambda effects: {},
        **fixed: Any,
    ) -> list[Future]:
        """Do some work on each tile, its reach and its last pass.

        Parameters
        ----------
        point
            It has all effects. Each tile gets those in its reach.
        shared, fixed
            Further arguments for all tiles.
        by_tile
            Gives further keywords, from a tile's effects.
        """
        tiles = self._tiles
        each = zip(tiles.tiles, self.reaches, self.latest, self.effects, strict=True)
        return [
            tiles.workers.submit(
                work, tile, reach, last, *shared, point=_within(point, effects), **by_tile(effects), **fixed
            )
            for tile, reach, last, effects in each
        ]


def _within(point: Point, effects: Array | None) -> Point:
    if effects is None or point.effects is None:
        return point
    covariance: Sparse | None = None if point.covariance is None else point.covariance[effects][:, effects]
    return replace(point, effects=point.effects[effects], covariance=covariance)
