"""Small layers, and views of a graph that do not go through the code under test."""

import geopandas as gpd
import numpy as np
import shapely

UTM = 32619
UTM_FEET = "+proj=utm +zone=19 +datum=WGS84 +units=us-ft"
ORIGIN = np.array([500_000.0, 4_700_000.0])

# Queen and rook graphs of most made-up layers have islands, which is not what those tests are about.
QUIET = "ignore:.*(islands|components):geochoice.InputWarning"


def layer(shapes, crs=UTM, origin=ORIGIN, **columns):
    moved = shapely.transform(np.array(shapes, object), lambda xy: xy + origin)
    return gpd.GeoDataFrame(columns, geometry=moved, crs=crs)


def grid(side, gap=0.0, size=30.0, **options):
    x, y = size * np.array(np.divmod(np.arange(side * side), side))
    return layer(shapely.box(x, y, x + size - gap, y + size - gap), **options)


def scatter(n, seed=0, width=1_000, **options):
    return layer(shapely.points(np.random.default_rng(seed).uniform(0, width, (n, 2))), **options)


def shuffled(frame, seed=0):
    return frame.sample(frac=1, random_state=seed)


def weights(graph):
    return {pair: weight for pair, weight in graph.adjacency.items() if weight}


def links(graph):
    return set(weights(graph))


def links_where(mask):
    return {(i, j) for i, j in zip(*np.nonzero(mask), strict=True) if i != j}


def planar_distances(frame):
    xy = shapely.get_coordinates(frame.centroid.array)
    return np.linalg.norm(xy[:, None] - xy, axis=2)
