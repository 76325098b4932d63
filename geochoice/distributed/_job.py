"""A model's way from the files to its tiles, which a result can take again on any cluster."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

from geochoice.distributed._cluster import Future, Workers
from geochoice.distributed._fit.tile import Roles
from geochoice.distributed._fit.tiling import Tiles
from geochoice.distributed._layer.blocks import to_units
from geochoice.distributed._layer.graph import Parts
from geochoice.distributed._layer.links import Linker
from geochoice.distributed._layer.partition import partition
from geochoice.distributed._layer.source import Source
from geochoice.distributed._layer.space import Space
from geochoice.distributed._recipe import Recipe
from geochoice.families.base import Family
from geochoice.weights._spec import GraphSpec


@dataclass(frozen=True)
class Job:
    """All that a fit learned of its layer.

    Attributes
    ----------
    rules, units
        The distinct graphs, and the number of rows with complete regressors.
    family_options
        The user's, such as the exposure.
    """

    source: Any  # a ``Source``, or until a loaded fit needs its files, a ``Closed``
    recipe: Recipe
    space: Space
    rules: list[GraphSpec]
    roles: Roles
    units: int
    tile_size: int
    family_options: dict[str, Any] = field(default_factory=dict)

    def opened(self) -> Job:
        """The job with its files' footers read."""
        source = self.source.opened(self.tile_size)
        return replace(self, source=source, recipe=replace(self.recipe, layout=source.layout))

    def blocks(self, workers: Workers, chunks: list[Future]) -> list[Future]:
        return workers.map(to_units, chunks, recipe=self.recipe, space=self.space)

    def parts(self, workers: Workers, blocks: list[Future]) -> Parts:
        layout = self.source.layout
        linkers = [Linker(rule, self.space, layout) for rule in self.rules]
        return Parts(workers, partition(workers, blocks, self.units, self.tile_size), linkers, layout)

    def tiles(self, workers: Workers, family: Family, halo: int) -> Tiles:
        parts = self.parts(workers, self.blocks(workers, read(workers, self.source, self.recipe)))
        return Tiles(parts, self.roles, self.recipe, self.space, family, halo)


def read(workers: Workers, source: Source, recipe: Recipe) -> list[Future]:
    homes = workers.homes(len(source.chunks))
    return [
        workers.submit(recipe.read, chunk=chunk, near=home)
        for chunk, home in zip(source.chunks, homes, strict=True)
    ]
