"""Reading and writing."""

import os
import sys

import geopandas as gpd
import pandas as pd
import pytest

import geochoice as gc
from geochoice.distributed import _output

pytestmark = pytest.mark.usefixtures("inline")


@pytest.fixture
def path(simulated, save):
    return save(simulated(120), files=2)


@pytest.fixture
def fit(path):
    return gc.distributed.probit("y ~ x1", path, tile_size=60)


def test_an_interrupted_write_keeps_the_earlier_output(fit, tmp_path, monkeypatch):
    fit.to_parquet(tmp_path / "out")
    before, write = (
        {file: file.read_bytes() for file in tmp_path.rglob("*.parquet") if file.is_file()},
        _output._write,
    )

    def interrupted(*pieces, chunk, **fixed):
        write(*pieces, chunk=chunk, **fixed)
        # Were the process killed now, nothing new would look like a layer.
        assert {file for file in tmp_path.rglob("*.parquet") if file.is_file()} == set(before)
        if chunk.first:
            raise KeyboardInterrupt

    monkeypatch.setattr(_output, "_write", interrupted)
    for name in ("out", "other"):
        with pytest.raises(KeyboardInterrupt):
            fit.to_parquet(tmp_path / name, overwrite=True)
    assert {file: file.read_bytes() for file in tmp_path.rglob("*") if file.is_file()} == before
    assert len(os.listdir(tmp_path)) == 2


def test_only_earlier_output_is_replaced(fit, path, tmp_path):
    (out := tmp_path / "out").mkdir()
    fit.to_parquet(out)
    with pytest.raises(gc.InputError, match="overwrite=True"):
        gc.distributed.probit("y ~ x1", path, output=out)
    gc.distributed.probit("y ~ x1", path, output=out, overwrite=True)
    assert len(os.listdir(out)) == 1
    assert len(gpd.read_parquet(out)) == 120
    (out / "notes.txt").write_text("mine")
    for target, message in (
        (out, "never replaced"),
        (path, "input"),
        (path / "in", "input"),
        (tmp_path / "a" / "b", "folder"),
    ):
        with pytest.raises(gc.InputError, match=message):
            fit.to_parquet(target, overwrite=True)


def test_a_changed_layer_is_noticed(fit, path, simulated, tmp_path):
    simulated(70).to_parquet(path / "1.parquet")
    with pytest.raises(gc.InputError, match="has changed"):
        fit.to_parquet(tmp_path / "out")


def test_unit_results_point_to_parquet(fit):
    for method in (fit.predict, fit.to_geodataframe, fit.explore, fit.plot):
        with pytest.raises(gc.InputError, match="to_parquet"):
            method()


def test_what_is_not_one_geoparquet_layer(path, simulated, tmp_path):
    layer = simulated(30)
    layer.to_crs(4326).to_parquet(path / "2.parquet")
    pd.DataFrame(layer[["y", "x1"]]).to_parquet(tmp_path / "table.parquet")
    layer.iloc[:0].to_parquet(tmp_path / "empty.parquet")
    (tmp_path / "text.parquet").write_text("y,x1")
    (tmp_path / "bare").mkdir()
    cases = {
        path.name: "differ in their CRS",
        "table.parquet": "no geometry",
        "empty.parquet": "no rows",
        "text.parquet": "not GeoParquet",
        "bare": "no .parquet files",
        "absent.parquet": "There is no file",
    }
    for name, message in cases.items():
        with pytest.raises(gc.InputError, match=message):
            gc.distributed.probit("y ~ x1", tmp_path / name)
    with pytest.raises(gc.InputError, match="not a frame"):
        gc.distributed.probit("y ~ x1", layer)


def test_without_dask(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(gc.GeochoiceError, match=r"geochoice\[distributed\]"), gc.distributed.connect():
        pass
