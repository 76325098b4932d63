"""``geochoice change``."""

from pathlib import Path

import numpy as np
import pytest

import geochoice as gc

CHANGE = "change town.parquet slope --graph knn:6 --no-field"


@pytest.fixture
def town(cli):
    layer = gc.datasets.town().iloc[:900]
    for year in (1970, 1995):
        layer[f"in{year}"] = np.where(layer["year_built"] <= year, "built", "open")
    gc.write_layer(layer, "town.parquet")
    return layer


@pytest.mark.filterwarnings("ignore::geochoice.InputWarning")
def test_it_gives_the_librarys_projection(cli, town):
    done = cli(
        f"{CHANGE} --dates 1970=in1970 1995=in1995 --project 2010 --frozen 'slope > 6' --set slope=slope/2 "
        "--draws 6 --seed 3 --out future.parquet"
    )
    assert done.status == 0 and "Yearly rates" in done.out and "Projection from 1995 to 2010" in done.out
    fit = gc.transitions("slope", town, dates={1970: "in1970", 1995: "in1995"}, graph="knn:6", field=False)
    future = fit.project(
        2010, frozen=town["slope"] > 6, changes={"slope": town["slope"] / 2}, draws=6, seed=3
    )
    np.testing.assert_allclose(gc.read_layer("future.parquet")["p_built"], future.probabilities["built"])


def test_it_validates_on_a_year_built(cli, town):
    done = cli(
        f"{CHANGE} --dates 1970 1995 --year-built year_built --project 2010 --draws 4 --validate year_built "
        "--to built --verdicts hits.html --impacts --table table.csv"
    )
    assert "figure_of_merit" in done.out and Path("hits.html").exists() and Path("table.csv").exists()


@pytest.mark.filterwarnings("ignore::geochoice.InputWarning")
def test_a_regressor_changes_by_date(cli, town):
    done = cli(
        "change town.parquet cost --graph knn:6 --no-field --dates 1970=in1970 1995=in1995 --project 2010 --draws 4 "
        "--changing cost:1970=slope cost:1995=station_km --set cost=cost/2 --out future.parquet"
    )
    assert done.status == 0
    options = {"dates": {1970: "in1970", 1995: "in1995"}, "graph": "knn:6", "field": False}
    future = gc.transitions("slope", town, **options).project(
        2010, changes={"slope": town["station_km"] / 2}, draws=4
    )
    np.testing.assert_allclose(gc.read_layer("future.parquet")["p_built"], future.probabilities["built"])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--dates 1970 1995", "--dates takes pairs"),
        ("--dates 1970=in1970 1995=in1995 --changing 1970=slope", "NAME:YEAR=COLUMN"),
        ("--dates 1970=in1970", "--dates 1985=use85"),
        ("--dates 1970=in1970 1995=in1995 --frozen 'slope > 6'", "--frozen needs --project"),
        ("--dates 1970=in1970 1995=in1995 --project 2010 --demand built=5", "--demand asks for 5"),
    ],
)
def test_mistakes(cli, town, flags, message):
    assert message in cli(f"{CHANGE} {flags}").error
