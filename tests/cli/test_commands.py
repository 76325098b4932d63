"""The command as a whole: help, weights, demo, the manual's examples, and real processes."""

import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import geochoice as gc

ROOT = Path(__file__).resolve().parents[2]
MANUAL = (ROOT / "docs" / "cli.md").read_text("utf-8")
CAPPED = """
import resource, runpy
resource.setrlimit(resource.RLIMIT_AS, (4_000_000_000,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
runpy.run_module("geochoice", run_name="__main__")
"""


def process(*words, start=("-m", "geochoice"), env=None, **options):
    settings = {**os.environ, "OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", **(env or {})}
    settings.pop("GEOCHOICE_MEMORY_LIMIT_GB", None)
    settings["PYTHONPATH"] = os.pathsep.join(
        [str(Path(gc.__file__).parents[1]), settings.get("PYTHONPATH", "")]
    )
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **options}
    return subprocess.run([sys.executable, *start, *map(str, words)], text=True, env=settings, **streams)


def test_version_and_help(cli):
    assert cli("--version") == (0, f"geochoice {gc.__version__}\n", "")
    assert cli("").status == 2
    for command in ("", "fit", "weights"):
        done = cli(f"{command} --help")
        assert done.status == 0 and "examples:" in done.out


def test_help_loads_no_slow_library():
    done = process("fit", "--help", start=("-X", "importtime", "-m", "geochoice"))
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert done.returncode == 0 and "argparse" in loaded
    assert not loaded & {"geopandas", "scipy", "formulaic", "libpysal", "numba", "matplotlib", "folium"}


def test_every_option_has_a_flag_and_every_flag_is_in_the_manual(cli):
    flags = set(re.findall(r"--[a-z-]+", cli("fit --help").out + cli("weights --help").out))
    assert not flags - set(re.findall(r"--[a-z-]+", MANUAL))
    functions = (gc.probit, gc.logit, gc.mlogit, gc.clustered_effects, gc.car_effects, gc.read_layer)
    names = {name for function in functions for name in inspect.signature(function).parameters}
    covered = {flag.removeprefix("--").removeprefix("no-").replace("-", "_") for flag in flags}
    assert names - covered == {"formula", "data", "path", "areas"}


def test_the_manual(cli):
    commands = []
    for kind, block in re.findall(r"```(python|sh)\n(.*?)```", MANUAL, re.DOTALL):
        if kind == "python":
            exec(block, {})
        else:
            commands += block.replace("\\\n", "").splitlines()
    assert len(commands) > 10
    for command in commands:
        done = cli(command.removeprefix("geochoice "))
        assert (done.status, done.err) == (0, ""), command
        for name in re.findall(r"--(?:out|map|report|table) (\S+)", command):
            assert os.path.getsize(name) and f"Wrote {name}" in done.out


def test_weights_describes_and_exports(run, districts):
    areas = districts.set_index("district")
    graph = gc.weights.contiguity(areas, rook=True)
    done = run("weights districts.shp rook --id district --out w.gal")
    assert done.out == f"{gc.weights.describe(graph)}\nWrote w.gal.\n"
    assert Path("w.gal").read_text().split("\n")[0].endswith("district")
    assert gc.weights.read("w.gal").adjacency.sort_index().index.equals(graph.adjacency.sort_index().index)
    assert run("weights w.gal").out == f"{gc.weights.describe(graph)}\n"


def test_demo(cli):
    done = cli("demo")
    assert (done.status, done.err) == (0, "") and "truth" in done.out
    assert sorted(os.listdir("geochoice-demo")) == ["town.gpkg", "town.html"]


def test_a_saved_summary_keeps_its_warnings_in_any_encoding(run, districts):
    gc.write_layer(districts.assign(größe=districts["owners"].mask(districts.index < 3)), "gaps.parquet")
    with open("summary.txt", "w") as file:
        done = process(
            "fit", "gaps.parquet", "adopted ~ größe", stdout=file, env={"PYTHONIOENCODING": "ascii"}
        )
    assert done.returncode == 0
    assert done.stderr.count("3 of 83 rows") == Path("summary.txt").read_text().count("3 of 83 rows") == 1


def test_a_reader_that_leaves_does_not_stop_the_outputs(run):
    read, write = os.pipe()
    os.close(read)
    done = process("fit", "table.csv", "adopted ~ owners", "--out", "fit.csv", stdout=write)
    os.close(write)
    assert (done.returncode, done.stderr) == (0, "") and "prob" in pd.read_csv("fit.csv")


@pytest.fixture(scope="module")
def street(tmp_path_factory):
    """12,000 simulated lots along one road."""
    x = 10.0 * np.arange(12_000)
    shapes = np.r_[shapely.box(x, 0, x + 10, 30), shapely.box(0, -10, x[-1] + 10, 0)]
    values = np.random.default_rng(0).normal(size=(2, len(shapes)))
    path = tmp_path_factory.mktemp("street") / "street.parquet"
    gpd.GeoDataFrame({"x": values[0], "y": values.sum(axis=0) > 0}, geometry=shapes, crs=32626).to_parquet(
        path
    )
    return path


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces a cap on the address space")
@pytest.mark.parametrize(("graph", "advice"), [("queen", "--drop-hubs"), ("band:1000000", "smaller radius")])
def test_a_hub_or_a_huge_radius_is_refused_under_a_4_gb_cap(street, graph, advice):
    done = process("fit", street, "y ~ x", "--lag", graph, start=("-c", CAPPED))
    error = done.stderr.splitlines()[-1]
    assert done.returncode == 1 and "Traceback" not in done.stderr
    assert "past the memory limit" in error and advice in error


def test_drop_hubs(cli, street):
    done = cli(f"fit {street} 'y ~ x' --lag queen --drop-hubs --out fit.parquet")
    assert (done.status, done.err) == (0, "") and "Hubs left out: 1 (12000)" in done.out
    assert len(pd.read_parquet("fit.parquet")) == 12_000


def test_the_raw_cambridge_layer_leads_to_a_fit(cli, real_data):
    """Each step adds only what the message before it advises."""
    raw = real_data / "cambridge" / "ASSESSING_ParcelsFY2014.topojson"
    line = f"fit {raw} 'I(UYEAR > 0) ~ 1' --lag queen:20 --memory-limit 2"
    line += " " + re.search(r"--crs \S+", cli(line).error)[0]
    done = cli(line)
    assert "6785" in done.error and "--drop-hubs" in done.error
    assert not re.search(r"\w=|layer\.\w", done.err)
    drop_empty = re.search(r"--where '.*?'", done.err)[0]
    done = cli(f"{line} --drop-hubs {drop_empty} --out fit.parquet")
    assert done.status == 0 and re.search(r"Converged +yes", done.out)
    assert gpd.read_parquet("fit.parquet")["prob"].between(0, 1).sum() == 13_116 - 4 - 1
