"""``--save`` and ``geochoice predict``."""

from pathlib import Path

import numpy as np
from kept_fits import fitted, simulated_parcels

import geochoice as gc


def test_a_saved_fit_scores_another_layer(run, districts):
    assert run('fit districts.shp "adopted ~ owners" --lag queen --save fit.geochoice').status == 0
    gc.write_layer(districts.iloc[::-1].to_crs(4326), "next.gpkg")
    done = run("predict fit.geochoice next.gpkg --out scored.gpkg --map map.html --report report.html")
    assert done.status == 0 and "Scores on this layer's outcomes" in done.out
    expected = gc.probit("adopted ~ owners", districts, lag="queen").predict()
    np.testing.assert_allclose(gc.read_layer("scored.gpkg")["prob"], expected[::-1], atol=1e-8)
    assert Path("map.html").exists() and Path("report.html").exists()
    assert "--overwrite" in run('fit districts.shp "adopted ~ owners" --save fit.geochoice').error
    assert "geochoice change saved" in run("predict fit.geochoice next.gpkg --project 2030").error
    assert "geochoice fit --save" in run("predict next.gpkg fit.geochoice").error


def test_weights_from_a_file_and_a_formula_that_needs_trust(run, districts):
    gc.weights.write(gc.weights.contiguity(districts), "w.gal")
    formula = '"adopted ~ I(owners.apply(abs))"'
    assert run(f"fit districts.shp {formula} --lag w.gal --method lgmm --save fit.geochoice").status == 0
    assert "--trust" in run("predict fit.geochoice districts.shp").error
    gc.write_layer(districts.set_geometry(districts.translate(9e4, 0)).iloc[5:], "other.gpkg")
    assert "with --lag" in run("predict fit.geochoice other.gpkg --trust").error
    assert run("predict fit.geochoice other.gpkg --trust --lag queen").status == 0


def test_a_model_of_change_projects_another_layer(cli):
    parcels, _ = fitted("transitions")
    gc.write_layer(parcels[["x", "use0", "use1", "geometry"]], "cells.gpkg")
    assert cli("change cells.gpkg x --dates 2000=use0 2010=use1 --no-field --save fit.geochoice").status == 0
    gc.write_layer(parcels[["x", "use1", "geometry"]].iloc[100:], "part.gpkg")
    assert cli("predict fit.geochoice part.gpkg --project 2020 --out future.gpkg --report r.html").status == 0
    assert len(gc.read_layer("future.gpkg")) == len(parcels) - 100


def test_a_panels_rows_are_made_as_for_its_fit(cli):
    parcels = simulated_parcels(10).reset_index()
    parcels["since"] = (1990 + parcels["lots"]).where(parcels["value"] > 0)
    gc.write_layer(parcels.assign(y2000=parcels["value"], y2010=parcels["floor"]), "lots.gpkg")
    events = "--events since --start 1990 --end 2019 --step 10"
    for formula, rows in (("'event ~ x'", events), ("'y ~ x' --model linear", "--wide y --unit pid")):
        assert cli(f"fit lots.gpkg {formula} {rows} --save fit.geochoice --overwrite").status == 0
        assert cli(f"predict fit.geochoice lots.gpkg {rows} --out rows.csv --overwrite").status == 0
        expected = gc.load("fit.geochoice").predict()
        np.testing.assert_allclose(gc.read_layer("rows.csv")[expected.name], expected)
