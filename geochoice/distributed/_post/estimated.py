"""An estimate without the layer's units, and the same estimate on a tile."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from geochoice._typing import Array
from geochoice.design.choice import Weights
from geochoice.design.observations import Observations
from geochoice.distributed._fit.components import placed_design, without_loadings
from geochoice.distributed._fit.passes import Point, likelihood_pass
from geochoice.distributed._fit.tile import Roles, Tile
from geochoice.distributed._fit.tiling import Passes, Tiles
from geochoice.distributed._layer.space import Space
from geochoice.distributed._recipe import Recipe, on_a_piece
from geochoice.families.base import Family
from geochoice.inference.estimate import Estimate
from geochoice.inference.likelihood.problem import Problem, Solution
from geochoice.inference.likelihood.random_effects import RandomEffects
from geochoice.latent.component import Component
from geochoice.latent.system import System
from geochoice.post.fitted.latent import LatentFit

_SETTLING_PASSES = 3  # after which the effects' share of the cavities is right to about four digits


class LayerSolution(Solution):
    """A solution with no posterior, which no one process could hold. Its effects answer for their own variance."""

    posterior = None  # type: ignore[assignment]


def without_units(
    recipe: Recipe,
    roles: Roles,
    family: Family,
    estimate: Estimate,
    components: Sequence[Component] = (),
    found: Sequence[int] = (),
    effects: RandomEffects | None = None,
) -> LayerSolution:
    """The solution on one unit with no outcome, which stands in for the layer's.

    Parameters
    ----------
    estimate
        In the search's parameters.
    components, found
        All that were asked for, and the positions of those that the data showed.
    """
    regressors = recipe.regressors
    components = [without_loadings(component, 1) for component in components]
    problem = Problem(
        np.ones((1, len(regressors.names))),
        Observations(np.full(1, np.nan)),
        family,
        roles.stand_in(),
        components,
        [term.penalized for term in regressors.terms if term.penalized],
    )
    return LayerSolution(problem, estimate, problem.system([components[j] for j in found]), effects=effects)


def found_components(solution: Solution) -> list[int]:
    """The positions of those that the data showed, among all that were asked for."""
    return [list(solution.problem.components).index(each) for each in solution.system.components]


def point_of(solution: Solution, roles: Roles) -> Point:
    beta, of_system, ancillary = solution.split()
    problem = solution.problem
    of_tiles = np.delete(of_system, solution.system.log_precisions)
    point = Point(problem.family, roles.of(problem.process), beta, of_tiles, ancillary)
    return point if solution.effects is None else replace(point, effects=solution.effects.mean)


def settled(tiles: Tiles, solution: Solution) -> Passes:
    """Passes at the estimate, for tiles that have not been through its search."""
    passes = Passes(tiles, solution.system.components)
    effects = solution.effects
    point = replace(
        point_of(solution, tiles.roles), covariance=None if effects is None else effects.covariance
    )
    for _ in range(1 if effects is None else _SETTLING_PASSES):
        passes.latest = passes.run(likelihood_pass, point)
    return passes


def on_tile(
    solution: Solution,
    tile: Tile,
    roles: Roles,
    recipe: Recipe,
    space: Space,
    cavity: tuple[Array, Array] | None,
) -> LatentFit:
    """The fit as if the tile were the layer. Its conditional predictions are the ``cavity``, with no derivatives."""
    fitted = solution.problem
    with on_a_piece():
        design = placed_design(tile.units, recipe, space)
        components = [component.on(design) for component in fitted.components]
    design.weights = Weights(tile.process.lags, tile.process.error)
    process = tile.process_for(roles.of(fitted.process))
    problem = replace(
        fitted, x=design.x, observations=tile.observations, process=process, components=components
    )
    found = [components[j] for j in found_components(solution)]
    system = System(process, found, solution.system.noise_size, solution.system.fixed_scale)
    here = LayerSolution(problem, solution.estimate, system, cavity=cavity, effects=solution.effects)
    return LatentFit(here, design, None)  # type: ignore[arg-type]  # it is never fitted again
