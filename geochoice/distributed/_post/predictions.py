"""Each core's predictions, and its share of the measures of fit and of the check for a regional pattern."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd

from geochoice._typing import Array
from geochoice.design.observations import Observations
from geochoice.distributed._cluster import Future
from geochoice.distributed._fit.passes import Pass, Point, model_at
from geochoice.distributed._fit.reach import Reach
from geochoice.distributed._fit.tile import Tile
from geochoice.distributed._fit.tiling import Passes, Tiles
from geochoice.distributed._layer.space import Space
from geochoice.distributed._post.estimated import on_tile, point_of
from geochoice.distributed._recipe import Recipe
from geochoice.families.base import Family
from geochoice.families.counts.base import Counts
from geochoice.inference.checks.finding import Finding
from geochoice.inference.checks.regional import cell_sums, pattern_in_cells
from geochoice.inference.likelihood.problem import Solution
from geochoice.inference.likelihood.propagation import NUDGE, Posterior
from geochoice.inference.prediction.rates import Rates
from geochoice.inference.prediction.surface import Block, FamilyLink, Nudge, Surface
from geochoice.linalg import serial_blas
from geochoice.post.checks.places import Places
from geochoice.post.checks.spatial import FEWEST_CELLS, SMALLEST_CELL
from geochoice.post.fitted.latent import LatentFit
from geochoice.post.layer.columns import result_columns
from geochoice.post.measures import score_sums

_ALPHA = 0.05  # of the rates' interval, as on one machine
_STAND_INS = 10_000  # outcomes, which give a share to the summary's digits


class Outcomes(NamedTuple):
    """Sums over the units that have an outcome. A size is an exposure, a number of trials, or 1."""

    count: int  # type: ignore[assignment]
    total: float
    size: float
    zeros: int

    @classmethod
    def of(cls, tiles: Tiles) -> Outcomes:
        return cls(*tiles.workers.total(_outcome_sums, tiles.tiles))

    @property
    def rate(self) -> float:
        return self.total / self.size

    def describe(self, family: Family) -> str:
        """The family's line on outcomes that have this mean, rate and share of zeros."""
        others = max(round(_STAND_INS * (1 - self.zeros / self.count)), 1)
        y = (np.arange(_STAND_INS) < others) * (self.total / self.count * _STAND_INS / others)
        return family.describe(Observations(y, trials=np.full(_STAND_INS, self.size / self.count)))


def _sizes(observations: Observations) -> Array:
    return np.ones(len(observations)) if observations.trials is None else observations.trials


def _outcome_sums(tile: Tile) -> tuple[int, float, float, int]:
    seen = tile.observations.take(np.flatnonzero(tile.observations.seen[tile.core]))
    return len(seen), seen.y.sum(), _sizes(seen).sum(), int((seen.y == 0).sum())


@dataclass
class Predicted:
    """A core at the estimate.

    Attributes
    ----------
    numbers, columns
        Its rows in the layer, and what is to be written there, if anything.
    scores
        For each kind of prediction, the sums behind the measures of fit.
    """

    numbers: Array
    columns: pd.DataFrame | None
    scores: dict[str, Array]

    def __sizeof__(self) -> int:
        return self.numbers.nbytes * (1 if self.columns is None else 1 + self.columns.shape[1])


def predict(
    tiles: Tiles, passes: Passes, solution: Solution, rate: float, *, with_columns: bool
) -> list[Future]:
    """A future ``Predicted`` for each tile. ``rate`` is that of the layer's ``Outcomes``."""
    fixed: dict[str, Any] = {"recipe": tiles.recipe, "space": tiles.space, "rate": rate}
    shared = tiles.workers.share(solution)
    return passes.run(_predicted, point_of(solution, tiles.roles), shared, with_columns=with_columns, **fixed)


@serial_blas()
def _predicted(
    tile: Tile,
    reach: Reach | None,
    last: Pass,
    solution: Solution,
    *,
    point: Point,
    recipe: Recipe,
    space: Space,
    rate: float,
    with_columns: bool,
) -> Predicted:
    fitted = on_tile(solution, tile, point.roles, recipe, space, last.cavity)
    columns = None
    if with_columns:
        columns = result_columns(fitted)
        if isinstance(fitted.family, Counts):
            prior, index, likelihood = model_at(tile, reach, point)
            prior.system.shared_variance = last.shared_variance
            columns = columns.assign(
                **_rate_columns(fitted, Posterior(prior, index, likelihood, last.sites), rate)
            )
        columns = columns.iloc[tile.core]
    return Predicted(tile.units.rows.numbers[tile.core], columns, _scores(fitted, tile.size, rate))


def _scores(fitted: LatentFit, size: int, rate: float) -> dict[str, Array]:
    seen = np.flatnonzero(fitted.seen[:size])
    y = fitted.y[seen]
    is_binary = fitted.outcome_type == "binary"
    scores = {}
    for kind in fitted.kinds:
        surface = fitted.surface(kind)
        values = surface.values[seen, 0]
        log_scores = fitted.log_scores(surface, fitted.y)[seen]
        of_number = np.array([np.sum((y - values) ** 2), log_scores.sum()])
        scores[str(kind)] = score_sums(y, values, log_scores) if is_binary else of_number
    if not is_binary:
        scores["constant"] = np.array([np.sum((y - rate * _sizes(fitted.observations)[seen]) ** 2)])
    return scores


def _rate_columns(fitted: LatentFit, at: Posterior, overall_rate: float) -> dict[str, Array]:
    """Those of ``CountResult``, from the tile's posterior. When a parameter is nudged, the effects follow it."""
    solution = fitted.solution
    beta, of_system, ancillary = solution.split()
    k = len(beta)
    size = len(fitted.cov)
    following = np.zeros((len(at.index), size))
    if solution.effects is not None:
        following = solution.system.loadings @ solution.effects.slopes
    x = fitted.design.x + following[:, :k]
    of_tile = np.delete(np.arange(len(of_system)), solution.system.log_precisions).tolist()

    def slopes() -> Array:
        return at.solve(at.prior.adjoint(at.prior.whitened(x))) * (at.cavity_variance / at.variance)[:, None]

    def surface_of(posterior: Posterior, ancillary: Array) -> Surface:
        block = Block(at.prior.latent, x, beta[:, None], np.arange(k)[:, None], [0], derivative=slopes)
        link = FamilyLink(at.likelihood._replace(ancillary=ancillary), posterior.cavity_sd)
        return Surface([block], posterior.cavity_mean[:, None], link, size, nudges)

    def nudges() -> Iterator[Nudge]:
        for j in range(len(of_system)):
            prior, step = at.prior.nudged(of_tile.index(j), NUDGE) if j in of_tile else (at.prior, NUDGE)
            moved = Posterior(prior, at.index + step * following[:, k + j], at.likelihood, at.sites)
            yield Nudge(k + j, surface_of(moved, ancillary), step)
        for j, change in enumerate(NUDGE * np.eye(len(ancillary)), start=k + len(of_system)):
            yield Nudge(j, surface_of(at, ancillary + change), NUDGE)

    rates = Rates(surface_of(at, ancillary), fitted.y, fitted.cov)
    return {
        "rate": rates.mean,
        "rate_low": np.minimum(rates.quantile(_ALPHA / 2), rates.mean),
        "rate_high": np.maximum(rates.quantile(1 - _ALPHA / 2), rates.mean),
        "exceed": rates.exceedance(overall_rate),
    }


def summed_scores(scores: Sequence[dict[str, Array]]) -> dict[Any, Array]:
    return {kind: np.sum([each[kind] for each in scores], axis=0) for kind in scores[0]}


def regional_findings(tiles: Tiles, passes: Passes, nobs: int, neighbors: float) -> list[Finding]:
    """The test for a regional pattern in the innovations, where a unit has so many ``neighbors`` on average.

    Every tile is cut into the same number of cells. Neighboring tiles follow each other, so merging goes on
    across them.
    """
    cell_count = nobs / max(SMALLEST_CELL, 2 * neighbors)
    if cell_count < FEWEST_CELLS:
        return []
    per_tile = 2 ** max(int(np.log2(cell_count / len(tiles))), 2)
    fixed = {"recipe": tiles.recipe, "space": tiles.space, "count": per_tile}
    sums = np.hstack(tiles.workers.collect(_cell_sums, tiles.tiles, passes.latest, **fixed))
    lacking = (1 << (sums.shape[1] - 1).bit_length()) - sums.shape[1]
    return pattern_in_cells(np.pad(sums, [(0, 0), (0, lacking)]), dependent=neighbors > 0)


def _cell_sums(tile: Tile, last: Pass, *, recipe: Recipe, space: Space, count: int) -> Array:
    xy = space.plane(tile.units.places[tile.core])
    used = np.flatnonzero(tile.observations.seen[tile.core] & np.isfinite(xy).all(axis=1))
    if len(used) > 1:
        units = tile.units.take(used)
        dots = gpd.GeoDataFrame(geometry=gpd.points_from_xy(*xy[used].T))
        places = Places(replace(recipe.design(units.rows, units.x), frame=dots))
        if places.along_curve is not None:
            return cell_sums(last.innovations[used], places.cells(np.ones(len(used), bool), count), count)
    return np.zeros((3, count))
