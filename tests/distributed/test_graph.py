"""The tiles' links are those of the whole layer's graph."""

import geopandas as gpd
import numpy as np
import pytest
import shapely
from scipy import sparse

from geochoice.design.graphs import graph_facts
from geochoice.distributed._cluster import Workers
from geochoice.distributed._fit.tile import Roles
from geochoice.distributed._fit.tiling import Tiles
from geochoice.distributed._formula import learn_formula
from geochoice.distributed._job import Job, read
from geochoice.distributed._layer.blocks import survey
from geochoice.distributed._layer.source import open_source
from geochoice.distributed._layer.space import Space
from geochoice.distributed._recipe import Recipe
from geochoice.families.binary import Binary
from geochoice.weights._spec import GraphSpec

pytestmark = pytest.mark.filterwarnings("ignore::geochoice.InputWarning")

ACROSS_THE_SEAM = "+proj=aeqd +lon_0=180 +lat_0=60 +datum=WGS84"


def parcels():
    """Bricks with T-junctions and streets, a river along them, a parcel in two far parts, and blanks."""
    row, column = np.divmod(np.arange(400), 20)
    x, y = 30.0 * column + 11 * (row % 2) - 300, 20.0 * row + 15 * (row // 4)
    shapes = list(shapely.box(x, y, x + 30, y + 20))
    shapes[5] = shapely.union(shapes[5], shapely.box(311, 440, 330, 450))
    bowtie = shapely.Polygon([(0, -30), (30, 0), (0, 0), (30, -30)])
    return [*shapes, shapely.box(-320, -50, -300, 900), bowtie, shapely.Polygon(), None]


def points():
    """A dense town, a grid full of ties, stacks, a sparse countryside and one far point."""
    rng = np.random.default_rng(0)
    grid = 25.0 * np.array(np.divmod(np.arange(144), 12)).T - 150
    xy = [rng.normal(400, 40, (200, 2)), grid, grid[[7, 70]].repeat(9, 0), rng.uniform(-9e3, 9e3, (30, 2))]
    return [*shapely.points(np.vstack([*xy, [[6e4, 0]]])), None]


@pytest.mark.parametrize(
    ("make", "spec", "crs", "files"),
    [
        (parcels, "queen", None, 0),
        (parcels, "rook", 2249, 3),
        (parcels, "queen:16", 3857, 0),
        (parcels, "queen", 4326, 3),
        (parcels, "rook:16", 4326, 0),
        (parcels, "knn:4", 4326, 0),
        (points, "knn:6", None, 3),
        (points, "knn:3", 4326, 0),
        (points, "knn:80", 2249, 0),
        (points, "band:50", 2249, 0),
        (points, "band:6000", 4326, 3),
    ],
)
def test_links_are_exact(inline, save, make, spec, crs, files):
    shapes = make()
    origin = {None: None, 4326: ACROSS_THE_SEAM}.get(crs, "+proj=aeqd +lon_0=-71 +lat_0=42 +datum=WGS84")
    layer = gpd.GeoDataFrame({"y": np.arange(len(shapes)) % 2}, geometry=shapes, crs=origin)
    layer = (layer.to_crs(crs) if crs else layer).sample(frac=1, random_state=1)
    workers, rule, source = Workers(inline), GraphSpec.parse(spec), open_source(save(layer, files), 50)
    recipe = Recipe.parse("y ~ 1", source.layout)
    chunks = read(workers, source, recipe)
    recipe, units, landmarks = survey(workers, recipe, chunks, [])
    recipe = learn_formula(workers, recipe, chunks, [])
    job = Job(source, recipe, Space(landmarks, rule.contiguity), [rule], Roles((), None), units, 70)
    parts = job.parts(workers, job.blocks(workers, chunks))

    held, expected = workers.gather(parts.parts), rule.matrix(layer)
    order = np.argsort(np.concatenate([part.units.rows.numbers for part in held]))
    assert len(held) == 6
    assert (sparse.vstack([part.links[0] for part in held])[order][:, order] != expected).nnz == 0
    assert parts.describe(0, "lag", rule) == graph_facts(expected)

    tile = Tiles(parts, job.roles, recipe, job.space, Binary(), 3).tiles[2].result()
    within = np.isin(np.arange(len(layer)), tile.units.rows.numbers[tile.core])
    for _ in range(3):
        within |= (expected + expected.T) @ within > 0
    assert sorted(tile.units.rows.numbers) == list(np.flatnonzero(within))
