import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from weights.shapes import QUIET, grid, links, links_where, planar_distances, shuffled

import geochoice as gc
from geochoice.weights import between_regions, contiguity
from geochoice.weights._regional.adjacency import adjacent_regions

RULES = ["all", "adjacent", "larger", "largest"]
POPULATION = np.array([5, 9, 2, 9, 1, 7, 3, 8, 4])


def county(side=27, gap=0.0):
    """Three by three towns in two parents. Two towns tie for the largest of the first."""
    rng = np.random.default_rng(0)
    column, row = np.array(np.divmod(np.arange(side**2), side)) // (side // 3)
    town = 3 * column + row
    area = rng.lognormal(6, 1, side**2)
    return grid(side, gap).assign(
        town=town,
        parent=np.where(town < 7, "west", "east"),
        population=POPULATION[town],
        area=area,
        road=area / 1e4 + rng.normal(size=side**2) / 20,
        zone=rng.choice(["a", "b"], side**2, p=[0.9, 0.1]),
    )


def allowed(frame, rule, exact=()):
    """The paper's definition, as a dense matrix."""
    town, size = frame.town.to_numpy(), frame.population.to_numpy()
    mask = town[:, None] != town
    for column in ("parent", *exact):
        mask &= frame[column].to_numpy()[:, None] == frame[column].to_numpy()
    if rule == "adjacent":
        mask &= (abs(town[:, None] // 3 - town // 3) <= 1) & (abs(town[:, None] % 3 - town % 3) <= 1)
    elif rule == "larger":
        mask &= size > size[:, None]
    elif rule == "largest":
        mask &= size == frame.groupby("parent").population.transform("max").to_numpy()
    return mask


def build(frame, rule="all", **options):
    return between_regions(frame, "town", **{"parent": "parent", "size": "population", **options}, rule=rule)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("exact", [(), ["zone"]])
def test_the_most_similar_by_mahalanobis_distance(rule, exact):
    frame = county()
    traits = frame[["area", "road"]].to_numpy()
    distance = cdist(traits, traits, "mahalanobis", VI=np.linalg.inv(np.cov(traits.T)))
    mask = allowed(frame, rule, exact)
    rank = np.where(mask, distance, np.inf).argsort(axis=1).argsort(axis=1)
    graph = build(frame, rule, similar=["area", "road"], exact=exact)
    np.testing.assert_array_equal(graph.sparse.toarray(), mask & (rank < 10))


@pytest.mark.parametrize("rule", RULES)
def test_unthinned(rule):
    frame = county(18)
    np.testing.assert_array_equal(build(frame, rule, k=None).sparse.toarray(), allowed(frame, rule))
    small = county(6)
    assert links(build(small, rule, k=500)) == links_where(allowed(small, rule))


@pytest.mark.parametrize("rule", RULES)
def test_without_traits_the_nearest_are_kept_in_any_row_order(rule):
    frame = county()
    graph = build(frame, rule, k=3)
    distance = np.where(allowed(frame, rule), planar_distances(frame), np.inf)
    chosen = np.where(graph.sparse.toarray() > 0, distance, np.inf)
    np.testing.assert_allclose(np.sort(chosen)[:, :4], np.c_[np.sort(distance)[:, :3], [np.inf] * len(frame)])
    assert links(build(shuffled(frame), rule, k=3)) == links(graph)


def test_scales_redundant_columns_and_ties():
    frame = pd.DataFrame(county().drop(columns="geometry"))
    expected = links(build(frame, similar=["area", "road"]))
    odd = frame.assign(area=frame["area"] * 1e6, twice=frame["road"] * 2, one=1)
    assert links(build(odd, similar=["area", "road", "twice", "one"])) == expected
    tied = frame.assign(floors=frame.index % 3)
    assert links(build(shuffled(tied), similar="floors")) == links(build(tied, similar="floors"))


def test_size_and_adjacency_may_be_given_by_region():
    frame = county(9)
    assert build(frame, "larger", size=dict(enumerate(POPULATION))) == build(frame, "larger")
    rook = contiguity(shuffled(frame.dissolve("town")), rook=True)
    found = between_regions(frame, "town", rule="adjacent", adjacency=rook, k=None)
    assert {(frame.town[i], frame.town[j]) for i, j in links(found)} == links(rook)


@pytest.mark.parametrize("points", [False, True])
def test_regions_are_adjacent_across_streets_and_between_points(points):
    frame = county(9, gap=12)
    frame = frame.set_geometry(frame.centroid) if points else frame
    found = between_regions(frame, "town", rule="adjacent", k=None)
    rook = contiguity(county(9).dissolve("town"), rook=True)
    assert {(frame.town[i], frame.town[j]) for i, j in links(found)} == links(rook)


def test_a_distant_region_is_adjacent_to_none():
    frame = county(9).query("town in (0, 1, 7)")
    with pytest.warns(gc.InputWarning, match="1 of 3 regions are adjacent to no other.*: 7"):
        between_regions(frame, "town", rule="adjacent")


def test_missing_values_make_islands():
    frame = county(6).astype({"town": float})
    frame.loc[0, "town"], frame.loc[7, "area"], frame.loc[9, "zone"] = np.nan, np.nan, None
    with pytest.warns(gc.InputWarning, match="3 of 36 units.*1 in 'town', 1 in 'zone', 1 in 'area'"):
        graph = build(frame, similar="area", exact="zone")
    assert not {0, 7, 9} & {unit for pair in links(graph) for unit in pair}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rule": "M1"}, "Choose one of 'all', 'adjacent'"),
        ({"rule": "larger", "size": None}, "needs size="),
        ({"rule": "larger", "size": "area"}, "'area' must have one value in each region"),
        ({"rule": "larger", "size": {0: 1}}, "lacks 1, 2"),
        ({"parent": "zone"}, "'zone' must have one value in each region"),
        ({"similar": ["zone"]}, "needs numbers"),
        ({"exact": ["zoning"]}, "'zoning' is not one of"),
        ({"k": 0}, "at least 1"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(gc.InputError, match=message):
        build(county(9), **options)


def test_all_links_are_counted_before_they_are_made(options):
    options.memory_limit_gb = 0.005
    frame = county()
    with pytest.raises(gc.MemoryLimitError, match=f"{allowed(frame, 'all').sum():,} links"):
        build(frame, k=None)
    assert build(frame).nonzero == 10 * len(frame)


@pytest.mark.filterwarnings(QUIET)
def test_cambridge_parcels_reveal_adjacent_neighborhoods(real_data):
    folder = real_data / "cambridge"
    parcels = gpd.read_file(folder / "parcels_fy2014.gpkg", columns=["nhood"])
    official = links(
        contiguity(gpd.read_file(folder / "BOUNDARY_CDDNeighborhoods.geojson").set_index("NAME"))
    )
    code, names = pd.factorize(parcels.nhood)
    rows, cols = adjacent_regions(parcels.geometry, code, len(names)).nonzero()
    found = set(zip(names[rows], names[cols], strict=True))
    assert len(found & official) >= 0.85 * len(official)
    assert len(found - official) <= 2
