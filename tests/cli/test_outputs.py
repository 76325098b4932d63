"""Outputs are checked first, written whole or not at all, and replace nothing unasked."""

import os
from pathlib import Path

import pyogrio
import pytest
from PIL import Image

import geochoice as gc

FIT = "fit districts.shp 'adopted ~ owners'"
PACKAGE = "fit town.gpkg 'adopted ~ owners' --layer districts"


def contents():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


@pytest.fixture
def refused(run):
    """The message of a command that stops before the fit, and touches nothing."""

    def check(line):
        before, done = contents(), run(line)
        assert (contents(), done.out) == (before, "")
        return done.error

    return check


@pytest.mark.parametrize(
    "line",
    [
        f"{FIT} --out districts.shp",
        f"{FIT} --out ./sub/../districts.shp",
        f"{FIT} --out DISTRICTS.SHP",
        f"{FIT} --out alias/districts.shp",
        f"{FIT} --out link.shp",
        f"{FIT} --out ~/districts.shp",
        f"{FIT} --out districts.fields.json",
        f"{FIT} --out shared.shp",
        f"{FIT} --table attributes.csv",
        f"{FIT} --join table.csv --on district --out hard.csv",
        f"{FIT} --lag queen --plans plans.geojson --out plans.geojson",
        "fit districts.dbf 'adopted ~ owners' --out districts.shp",
        "fit link.shp 'adopted ~ owners' --out districts.shp",
        "fit . 'adopted ~ owners' --layer districts.shp --out districts.shp",
        "fit . 'adopted ~ owners' --layer town.gpkg --out town.gpkg --out-layer districts",
        f"{PACKAGE} --out town.gpkg",
        f"{PACKAGE} --out town.gpkg --out-layer DISTRICTS",
        f"{PACKAGE} --lag queen --plans town.gpkg --plans-layer plans --out town.gpkg --out-layer plans",
        "weights districts.shp w.gal --out w.gal",
    ],
)
def test_an_input_is_never_replaced(refused, line, monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path))
    os.mkdir("sub")
    os.symlink(".", "alias")
    os.symlink("districts.shp", "link.shp")
    os.symlink("districts.dbf", "attributes.csv")
    os.link("districts.dbf", "shared.dbf")
    os.link("table.csv", "hard.csv")
    Path("w.gal").write_text("0 2 layer id\n1 1\n2\n2 1\n1\n")
    assert "an input, which is never replaced" in refused(f"{line} --overwrite")


@pytest.mark.parametrize(
    ("flag", "existing"),
    [
        ("--out fit.csv", "fit.csv"),
        ("--out fit.shp", "fit.DBF"),
        ("--out fit.gpkg", "fit.gpkg"),
        ("--map fit.png", "fit.png"),
        ("--report fit.html", "fit.html"),
        ("--table fit.xlsx", "fit.xlsx"),
    ],
)
def test_a_file_is_replaced_only_with_overwrite(run, refused, flag, existing):
    Path(existing).write_text("mine")
    message = refused(f"{FIT} {flag}")
    assert os.path.abspath(existing) in message and "--overwrite" in message
    assert run(f"{FIT} {flag} --overwrite").status == 0
    assert os.path.getsize(flag.split()[1]) > 1000


def test_the_other_layers_of_a_geopackage_are_kept(run, refused):
    assert "--out-layer" in refused(f"{FIT} --out town.gpkg")
    assert run(f"{PACKAGE} --out town.gpkg --out-layer fit").status == 0
    assert "--overwrite" in refused(f"{PACKAGE} --out town.gpkg --out-layer fit")
    assert run(f"{PACKAGE} --where 'owners > 0.5' --out town.gpkg --out-layer fit --overwrite").status == 0
    assert sorted(pyogrio.list_layers("town.gpkg")[:, 0]) == ["districts", "fit", "layer_styles", "plans"]
    fit, source = (gc.read_layer("town.gpkg", layer=name) for name in ("fit", "districts"))
    assert len(fit) == (source["owners"] > 0.5).sum() and "prob" in fit and "prob" not in source
    Path("town.gpkg-wal").touch()
    assert "open in another program" in refused(f"{FIT} --out town.gpkg --out-layer more")


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (f"{FIT} --out fit.kml", "must end in .gpkg"),
        (f"{FIT} --report report.pdf", "must end in .html"),
        (f"{FIT} --map absent/map.html", "does not exist"),
        (f"{FIT} --map page.html --report ./page.html", "the same file"),
        (f"{FIT} --out fit.csv --out-layer fit", "needs --out FILE.gpkg"),
        (f"{FIT} --map map.html --show residual", "The results: prob"),
        (f"{FIT} --map map.html --tooltip Ward", "Did you mean 'ward'"),
        (f"{FIT} --map map.png --tooltip ward", "needs an interactive map"),
        ("fit table.csv 'adopted ~ owners' --out fit.shp", "needs geometry"),
        ("fit table.csv 'adopted ~ owners' --map map.html", "--x and --y"),
        (
            "fit districts.shp 'price ~ 1' --model car-effects --wide price --map m.html --show price",
            "from period",
        ),
    ],
)
def test_outputs_are_checked_before_the_fit(refused, line, words):
    assert words in refused(line)


def test_text_that_a_shapefile_would_cut_is_refused_before_the_fit(refused, districts):
    gc.write_layer(districts.assign(note=[""] * 82 + ["x" * 300]), "notes.gpkg")
    assert "'note' would be cut" in refused("fit notes.gpkg 'adopted ~ owners' --out fit.shp")


@pytest.mark.parametrize(("failure", "status"), [(KeyboardInterrupt, 130), (OSError(28, "No space left"), 1)])
def test_a_failure_in_the_last_output_leaves_none(run, monkeypatch, failure, status):
    def fail(frame, path):
        path.write_text("half")
        if "prob" in frame:
            raise failure

    Path("map.html").write_text("mine")
    monkeypatch.setattr("geochoice.io.write.write_csv", fail)
    before, done = contents(), run(f"{FIT} --map map.html --table table.xlsx --out fit.csv --overwrite")
    assert (done.status, contents()) == (status, before)
    assert "Ordinary probit" in done.out and "Wrote" not in done.out and "Traceback" not in done.err


def test_maps(run):
    assert run(f"{FIT} --map map.html --show resid --tooltip ward --id district").status == 0
    page = Path("map.html").read_text("utf-8")
    assert '"themes":[{"title":"Observed minus predicted"' in page and '"D83"' in page and '"W9"' in page
    assert run("weights districts.shp --plans plans.geojson --map neighbors.png").status == 0
    with Image.open("neighbors.png") as picture:
        assert picture.width > 1000 and len(picture.getcolors(1 << 24)) > 5


def test_a_report_takes_a_title_labels_and_notes(run):
    run(f"{FIT} --report fit.html --title 'Plans & owners' --labels owners=Landowners --notes First. Second.")
    page = Path("fit.html").read_text("utf-8")
    assert "<h1>Plans &amp; owners</h1>" in page and "<strong>Landowners</strong>" in page
    assert "<p>First.</p><p>Second.</p>" in page
