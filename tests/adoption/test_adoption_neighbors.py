from dataclasses import replace

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest

import geochoice as gc
from benchmarks.adoption_accuracy import BASE
from geochoice.adoption import diffusion_curve, earlier_adopters, unit_triggers

PRIOR = replace(BASE, drift_variance=0.005, signal_variance=0.01)


@pytest.fixture
def farms():
    rng = np.random.default_rng(0)
    year = np.where(rng.random(300) < 0.6, rng.integers(1990, 2000, 300), np.nan)
    points = gpd.points_from_xy(*rng.uniform(0, 1000, (2, 300)), crs=32619)
    columns = {"year": year, "report": rng.normal(0.02, 0.1, 300)}
    return gpd.GeoDataFrame(columns, [f"farm {i}" for i in range(300)], geometry=points)


def teachers(graph, years, survey=9000):
    """By brute force, each unit's neighbors that came before it."""
    years, neighbors = years.to_dict(), graph.neighbors
    return {
        unit: [j for j in neighbors[unit] if (years[j] < own if own <= survey else years[j] <= survey)]
        for unit, own in years.items()
    }


@pytest.mark.parametrize("survey", [None, 1995])
def test_counts_equal_brute_force_in_any_row_order(farms, survey):
    graph = gc.weights.knn(farms, 5, inverse_distance=True)
    shuffled = farms.sample(frac=1, random_state=0)
    counts = earlier_adopters(shuffled, graph, "year", survey_year=survey)
    assert counts.index.equals(shuffled.index)
    assert counts.to_dict() == {
        i: len(js) for i, js in teachers(graph, farms["year"], survey or 9000).items()
    }


def test_counts_on_cambridge(real_data):
    parcels = gpd.read_file(real_data / "cambridge" / "parcels_fy2014.gpkg", columns=["year_built"])
    graph = gc.weights.knn(parcels, 8)
    expected = teachers(graph, parcels["year_built"])
    assert earlier_adopters(parcels, graph, "year_built").tolist() == [len(js) for js in expected.values()]


def test_years_may_be_text_or_nullable_and_the_graph_is_not_changed(farms):
    matrix = gc.weights.knn(farms, 5).sparse * 0.2
    before, expected = matrix.copy(), earlier_adopters(farms, "knn:5", "year")
    whole = farms["year"].astype("Int64")
    for year in (whole, whole.astype("string").fillna(" "), whole.astype("category")):
        assert earlier_adopters(farms.assign(year=year), matrix, "year").equals(expected)
    assert (matrix != before).nnz == 0


@pytest.mark.parametrize(
    ("value", "message"),
    [(0, "not years"), (9999, "not years"), (np.inf, "not years"), ("never", "not numbers")],
)
def test_years_that_are_no_years_are_named(farms, value, message):
    farms["year"] = [value, *farms["year"].iloc[1:]]
    with pytest.raises(gc.InputError, match=f"'year' .* {message} .*{value}.* in 1 rows .'farm 0'"):
        earlier_adopters(farms, "knn:5", "year")


def test_other_mistakes_are_explained(farms):
    with pytest.raises(gc.InputError, match="Did you mean 'year'"):
        diffusion_curve(farms, "Year")
    with pytest.raises(gc.InputError, match=r"dt\.year"):
        diffusion_curve(farms.assign(year=pd.Timestamp("2001-05-01")), "year")
    with pytest.raises(gc.InputError, match="survey_year=95 is not a year"):
        earlier_adopters(farms, "knn:5", "year", survey_year=95)
    with pytest.raises(gc.InputError, match="'report' is missing"):
        unit_triggers(farms.assign(report=np.nan), "knn:5", "year", PRIOR, signal="report")


def test_each_distinct_belief_is_solved_once(farms, monkeypatch):
    sizes, solve = [], type(PRIOR)._triggers
    monkeypatch.setattr(
        type(PRIOR), "_triggers", lambda self, drift: sizes.append(len(drift)) or solve(self, drift)
    )
    found = unit_triggers(farms, "knn:4", "year", PRIOR, signal=0.01)
    assert sizes == [1] * 5
    assert "trigger" not in farms and found.crs == farms.crs
    for count, rows in found.groupby("earlier"):
        np.testing.assert_allclose(
            rows["trigger"], PRIOR.after_signals(count, mean=0.01).trigger(), rtol=1e-5
        )


def test_each_unit_hears_its_own_earlier_neighbors(farms):
    graph = gc.weights.knn(farms, 2)
    farms["report"] = farms["report"].where(farms["year"].notna())
    found = unit_triggers(farms, graph, "year", PRIOR, signal="report")
    assert found["drift"].nunique() > 100 and np.isinf(found["trigger"]).any()
    for unit, heard in list(teachers(graph, farms["year"]).items())[:16]:
        own = PRIOR.after_signals(len(heard), mean=farms["report"][heard].mean() if heard else None)
        assert found.loc[unit, ["drift", "drift_var"]].tolist() == pytest.approx(
            [own.drift, own.drift_variance]
        )
        assert 1 / found.loc[unit, "trigger"] == pytest.approx(1 / own.trigger(), abs=5e-4)


def test_diffusion_curve():
    curve = diffusion_curve(pd.DataFrame({"year": [2003, 2000, None, 2000, 2001.5]}), "year")
    assert curve.index.tolist() == [2000, 2001, 2002, 2003]
    expected = [[2, 2, 0.4, 0.4], [1, 3, 0.6, 1 / 3], [0, 3, 0.6, 0], [1, 4, 0.8, 0.5]]
    np.testing.assert_allclose(curve[["new", "adopters", "share", "hazard"]], expected)
