"""What other tests check on large real layers, on the layers that come with the package."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from libpysal.graph import Graph

import geochoice as gc

REAL_POLYGONS = ["columbus", "st_louis", "mexico", "us_income"]


def links(graph):
    return set(graph.adjacency[graph.adjacency != 0].index)


@pytest.mark.filterwarnings("ignore::geochoice.InputWarning")  # islands
@pytest.mark.parametrize("name", REAL_POLYGONS)
def test_contiguity_equals_libpysal_in_any_crs(name):
    layer = getattr(gc.datasets, name)()
    expected = links(Graph.build_contiguity(layer, rook=False, strict=True))
    assert links(gc.weights.contiguity(layer)) == expected
    if layer.crs:
        assert links(gc.weights.contiguity(layer.to_crs(2263))) == expected  # in feet


@pytest.mark.filterwarnings("ignore::geochoice.InputWarning")
def test_a_tolerance_links_the_parcels_that_shapely_finds_that_close():
    parcels = gc.datasets.town().iloc[:400]
    shapes = parcels.geometry.to_numpy()
    close = shapely.distance(shapes[:, None], shapes) <= 20
    np.fill_diagonal(close, False)
    assert links(gc.weights.contiguity(parcels, tolerance=20)) == set(zip(*close.nonzero(), strict=True))


@pytest.mark.filterwarnings("ignore::geochoice.InputWarning")
def test_plans_cut_the_links_that_an_overlay_finds_in_any_crs():
    districts = gc.datasets.town_districts()
    plans = gc.datasets.town_plans()
    pieces = shapely.intersection(districts.geometry.to_numpy()[:, None], plans.geometry.to_numpy())
    inside = shapely.area(pieces) > 1
    graph = gc.weights.contiguity(districts)
    expected = {(i, j) for i, j in links(graph) if not (inside[i] & inside[j]).any()}
    assert expected < links(graph)
    assert links(gc.weights.drop_shared_plans(graph, districts, plans)) == expected
    assert links(gc.weights.drop_shared_plans(graph, districts.to_crs(4326), plans)) == expected


@pytest.mark.parametrize("name", [*REAL_POLYGONS, "baltimore"])
@pytest.mark.parametrize("suffix", ["gpkg", "shp"])
@pytest.mark.filterwarnings("ignore::geochoice.InputWarning", "ignore:'crs' was not provided")
def test_real_layers_are_read_as_geopandas_reads_them(name, suffix, tmp_path):
    path = tmp_path / f"layer.{suffix}"
    getattr(gc.datasets, name)().to_file(path)
    pd.testing.assert_frame_equal(gc.read_layer(path), gpd.read_file(path))


def test_earlier_adopters_equal_a_count_over_the_links():
    parcels = gc.datasets.town()
    graph = gc.weights.knn(parcels, 8)
    year = parcels["year_built"].fillna(np.inf).to_dict()
    expected = [sum(year[j] < year[i] for j in graph.neighbors[i]) for i in parcels.index]
    assert gc.adoption.earlier_adopters(parcels, graph, "year_built").tolist() == expected


@pytest.mark.filterwarnings("ignore::geochoice.GeochoiceWarning")
def test_the_lag_lowers_a_multinomial_logits_held_out_log_loss():
    parcels = gc.datasets.town()
    held = np.arange(len(parcels)) % 3 == 0
    masked = parcels.assign(land_use=parcels["land_use"].mask(held))
    observed = pd.get_dummies(parcels["land_use"])

    def loss(lag):
        fit = gc.mlogit("land_use ~ np.log(area) + station_km", masked, lag=lag)
        return -np.log((fit.predict() * observed).sum(axis=1)[held]).mean()

    assert loss("queen:20") < loss(None)


@pytest.mark.filterwarnings("ignore::geochoice.GeochoiceWarning")
def test_clusters_of_real_counties_predict_better_than_one_effect_or_one_each():
    counties = gc.datasets.st_louis()
    columns = {"HR": {1: "HR7984", 2: "HR8488", 3: "HR8893"}, "RDAC": {1: "RDAC80", 2: "RDAC85", 3: "RDAC90"}}
    data = gc.wide_to_long(counties, columns, unit="FIPS")
    options = {"unit": "FIPS", "time": "period", "graph": "queen"}
    fit = gc.clustered_effects("HR ~ RDAC", data, **options)
    assert fit.nobs == 3 * len(counties)
    assert fit.loo < min(fit.within.loo, fit.pooled.loo)
    assert len(fit.to_geodataframe()) == len(counties)
    assert gc.car_effects("HR ~ RDAC", data, **options).converged
