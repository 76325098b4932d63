import os
import shutil
import subprocess
import sys
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from geopandas.testing import assert_geodataframe_equal

import geochoice as gc
from geochoice import _demo


@pytest.fixture(scope="module")
def parcels():
    return gc.datasets.town()


@pytest.fixture(scope="module")
def districts():
    return gc.datasets.town_districts()


def test_the_stored_town_is_what_the_generator_makes(parcels, districts):
    made = gc.simulate.town(seed=0)
    assert made.truth == gc.datasets.town_truth()
    for ours, stored in zip(made[:3], [parcels, districts, gc.datasets.town_plans()], strict=True):
        assert_geodataframe_equal(ours, stored, check_dtype=False, check_less_precise=True, normalize=True)
        assert max(map(len, stored.columns)) <= 10


def test_other_seeds_and_sizes():
    first, again, other = (gc.simulate.town(size=500, seed=seed).parcels for seed in (1, 1, 2))
    assert_geodataframe_equal(first, again)
    assert first["area"].sum() != other["area"].sum()
    assert len(first) == pytest.approx(500, rel=0.1)
    with pytest.raises(gc.InputError, match="at least 500"):
        gc.simulate.town(size=10)


def test_streets_cut_the_parcels_and_20_m_joins_them(parcels):
    assert shapely.coverage_is_valid(parcels.geometry.to_numpy())
    np.testing.assert_allclose(parcels["area"], parcels.geometry.area, atol=0.06)
    assert len(parcels.union_all().geoms) > 200
    assert gc.weights.contiguity(parcels, tolerance=20).n_components == 1
    assert (parcels["year_built"].notna() == parcels["built"]).all()


def test_parcels_nest_in_districts_and_plans_cross_them(parcels, districts):
    assert 60 <= len(districts) <= 100
    assert not districts.union_all().interiors
    found = gpd.sjoin(parcels, districts, predicate="within")
    assert len(found) == len(parcels)
    assert (found["district_left"] == found["district_right"]).all()
    assert (found["ward_left"] == found["ward_right"]).all()
    plans = gc.datasets.town_plans()
    assert gpd.sjoin(plans, districts).groupby("plan").size().min() >= 2
    assert len(gpd.sjoin(plans, plans, predicate="overlaps"))
    assert set(districts.dissolve("submarket").geom_type) == {"Polygon"}


@pytest.mark.parametrize("outcome", ["built", "land_use", "adopted"])
def test_the_stated_model_recovers_the_stated_truth(outcome, parcels, districts):
    truth = gc.datasets.town_truth()[outcome]
    layer = {"parcels": parcels, "districts": districts}[truth["layer"]]
    graph = gc.weights.contiguity(layer, tolerance=truth["weights"]["tolerance"])
    if truth["weights"]["drop_shared_plans"]:
        graph = gc.weights.drop_shared_plans(graph, layer, gc.datasets.town_plans())
    options = {"base": truth["base"]} if "base" in truth else {}
    fit = getattr(gc, truth["model"])(truth["formula"], layer, lag=graph, **options)
    assert set(fit.params.index) == set(truth["params"])
    assert ((fit.params - pd.Series(truth["params"])).abs() < 3 * fit.bse).all()


def test_the_panel_follows_its_stated_truth(districts):
    truth = gc.datasets.town_truth()["price"]
    panel = pd.wide_to_long(pd.DataFrame(districts), ["price", "jobs"], "district", "year")
    errors = (
        panel["price"] - truth["params"]["jobs"] * panel["jobs"] - panel["submarket"].map(truth["effects"])
    )
    assert len(errors) == 5 * len(districts)
    assert errors.groupby(panel["submarket"]).mean().abs().max() < 1.5
    assert errors.std() == pytest.approx(truth["sigma"], rel=0.1)


@pytest.mark.parametrize(
    ("name", "rows", "column", "has_crs"),
    [
        ("baltimore", 211, "AC", False),
        ("columbus", 49, "CRIME", False),
        ("sids", 100, "SID74", True),
        ("st_louis", 78, "HR8893", True),
        ("mexico", 32, "PCGDP2000", True),
        ("us_income", 48, "inc2009", True),
    ],
)
def test_real_examples(name, rows, column, has_crs):
    layer = getattr(gc.datasets, name)()
    assert (layer[column].count(), layer.is_valid.sum(), layer.crs is not None) == (rows, rows, has_crs)


def test_incomes_belong_to_their_states():
    assert gc.datasets.us_income().set_index("STATE_ABBR")["inc1929"][["AL", "AZ"]].tolist() == [323, 600]


def test_everything_loads_from_a_wheels_layout_without_the_network(tmp_path):
    package = tmp_path / "geochoice"
    shutil.copytree(Path(gc.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__", "_data"))
    shutil.copytree(gc.datasets._own_file("town.gpkg").parent, package / "_data")
    script = """
import sys
calls = []
sys.addaudithook(lambda event, _: event in ("socket.connect", "socket.getaddrinfo") and calls.append(event))
import geochoice as gc
assert all(len(getattr(gc.datasets, name)()) for name in gc.datasets.__all__)
print(gc.__file__, calls, "libpysal" in sys.modules)
"""
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.stdout.strip() == f"{package / '__init__.py'} [] False", done.stderr


def test_the_demo_runs_twice(tmp_path, capsys, parcels):
    folder = tmp_path / "new" / "demo"
    for _ in range(2):
        _demo.run(folder)
        printed = capsys.readouterr().out
    assert sorted(path.name for path in folder.iterdir()) == ["town.gpkg", "town.html"]
    truth, estimate, low, high = map(float, printed.split("beside the truth")[1].split("rho")[1].split()[:4])
    assert truth == 0.6 and low < estimate < high
    assert "indirect" in printed
    fitted = gpd.read_file(folder / "town.gpkg")
    assert len(fitted) == len(parcels)
    assert fitted["prob"].mean() == pytest.approx(parcels["built"].mean(), abs=0.03)


def test_the_demo_names_a_folder_that_it_cannot_make(tmp_path):
    (tmp_path / "taken").touch()
    with pytest.raises(gc.InputError, match=r"Cannot make the folder .*taken"):
        _demo.run(tmp_path / "taken")
