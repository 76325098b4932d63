"""On two worker processes."""

import os
import pickle
import subprocess
import sys

import geopandas as gpd
import numpy as np
import pandas as pd
import psutil
import pytest

import geochoice as gc
from geochoice._errors import withheld
from geochoice.distributed import _output
from geochoice.distributed._fit.tiling import Passes


@pytest.mark.parametrize(("rho", "size", "tiles"), [(0.5, 1500, 2), (0.85, 750, 4)])
def test_tiles_match_one_machine(client, simulated, save, assert_same, rho, size, tiles):
    layer = simulated(3000, rho)
    single, path = gc.probit("y ~ x1 + x2", layer, lag="knn:6"), save(layer)
    tiled = gc.distributed.probit("y ~ x1 + x2", path, lag="knn:6", client=client, tile_size=size)
    assert_same(tiled, single)
    assert tiled.tiles == tiles
    assert tiled.approximation > 0
    assert (tiled.halo > 8) == (rho > 0.8)
    pd.testing.assert_frame_equal(tiled.impacts(), single.impacts(), atol=2e-4)
    for name, test in single.tests.items():
        assert tiled.tests[name].statistic == pytest.approx(test.statistic, abs=0.02)


@pytest.mark.filterwarnings("ignore::geochoice.InputWarning")
def test_cambridge(client, real_data, save, assert_same):
    parcels = gpd.read_file(real_data / "cambridge" / "parcels_fy2014.gpkg")
    formula = "single ~ np.log(lot_m2) + subway_km + I((year_built - 1900) / 100)"
    with (
        pytest.warns(gc.InputWarning, match="635 of 12,975 rows"),
        pytest.warns(gc.EstimationWarning, match="regional pattern.*field=True"),
    ):
        tiled = gc.distributed.probit(formula, save(parcels), lag="queen", client=client, tile_size=4200)
    with withheld():  # its checks of misfit
        single = gc.probit(formula, parcels, lag="queen")
    assert_same(tiled, single)
    assert tiled._description.facts["Weights W"] == single._description.facts["Weights W"]


def test_a_lost_worker_changes_nothing(client, simulated, save, tmp_path, monkeypatch):
    layer = simulated(700)
    path = save(layer.assign(v=layer["y"] + 2 * np.sin(layer.geometry.x / 150)))
    run = Passes.run
    killed = []

    def fit(output):
        options = {"lag": "knn:3", "field": 150, "tile_size": 350, "output": tmp_path / output}
        return gc.distributed.linear("v ~ x1 + x2", path, client=client.scheduler.address, **options)

    def losing(passes, *args, **fixed):
        found = run(passes, *args, **fixed)
        tiles = passes._tiles
        if len(killed) == 2:  # during the third pass, the worker that holds the first tile
            holder = tiles.workers.client.who_has(tiles.tiles[:1])[tiles.tiles[0].key][0]
            psutil.Process(client.run(os.getpid, workers=[holder])[holder]).kill()
        killed.append(None)
        return found

    calm, before = fit("calm"), set(client.nthreads())
    monkeypatch.setattr(Passes, "run", losing)
    shaken = fit("shaken")
    assert before - set(client.nthreads())
    pd.testing.assert_frame_equal(shaken.tidy(), calm.tidy(), check_exact=True)
    pd.testing.assert_frame_equal(shaken.impacts(), calm.impacts(), check_exact=True)
    assert shaken.llf == calm.llf
    assert gpd.read_parquet(tmp_path / "shaken").equals(gpd.read_parquet(tmp_path / "calm"))
    client.wait_for_workers(2)


def test_functions_travel_and_a_failed_write_leaves_nothing(client, simulated, save, tmp_path, monkeypatch):
    layer, write = simulated(400), _output._write
    halved = lambda x: x / 2  # noqa: E731, F841
    path = save(layer)
    fit = gc.distributed.probit("y ~ halved(x1) + np.tanh(x2)", path, client=client, tile_size=200)
    np.testing.assert_allclose(fit.params, gc.probit("y ~ halved(x1) + np.tanh(x2)", layer).params, atol=1e-6)
    assert pickle.loads(pickle.dumps(fit)).impacts().equals(fit.impacts())

    def failing(*pieces, chunk, **fixed):
        if chunk.first:
            raise OSError(28, "No space left on device")
        write(*pieces, chunk=chunk, **fixed)

    monkeypatch.setattr(_output, "_write", failing)
    with pytest.raises(gc.InputError, match="No space left"):
        fit.to_parquet(tmp_path / "out")
    assert not (tmp_path / "out").exists()
    assert [file for file in tmp_path.rglob("*.parquet") if file != path] == []


def test_a_bootstrap_runs_on_the_workers(client, simulated):
    layer, options = simulated(150), {"lag": "knn:6", "cov": "bootstrap", "draws": 8}
    here = gc.probit("y ~ x1 + x2", layer, **options)

    def done():
        return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())

    before = done()
    with gc.distributed.connect(client) as live:
        assert live is client
        there = gc.probit("y ~ x1 + x2", layer, **options)
    assert done() > before
    assert client.status == "running"
    np.testing.assert_allclose(there.bse, here.bse, rtol=1e-6)


def test_the_local_cluster_listens_on_loopback_only(client):
    processes = [psutil.Process(pid) for pid in (os.getpid(), *client.run(os.getpid).values())]
    listening = [c for process in processes for c in process.net_connections() if c.status == "LISTEN"]
    assert {c.laddr.ip for c in listening} == {"127.0.0.1"}


def test_a_plain_script_needs_no_client_and_no_main_guard(simulated, save, tmp_path):
    script = tmp_path / "fit.py"
    call = f"gc.distributed.probit('y ~ x1', {str(save(simulated(200)))!r})"
    script.write_text(f"import geochoice as gc\nprint('start')\nprint({call}.nobs)\n")
    environment = {**os.environ, "GEOCHOICE_THREADS": "1"}
    done = subprocess.run(
        [sys.executable, script], capture_output=True, text=True, env=environment, check=True
    )
    assert done.stdout.split() == ["start", "200"]


def test_what_is_no_client(simulated, save):
    with pytest.raises(gc.InputError, match="scheduler's address, not int"):
        gc.distributed.probit("y ~ x1", save(simulated(50)), client=8786)
