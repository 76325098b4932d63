"""Mistakes and warnings, as someone who typed flags reads them."""

import re
import warnings

import pytest

import geochoice as gc
from geochoice._errors import Advice, Message, Option
from geochoice.cli.console import Console

FIT = "fit districts.shp 'adopted ~ owners'"
PANEL = "fit districts.shp 'price ~ jobs' --model clustered-effects"
PYTHON = re.compile(
    r"(?<![\w:,])[a-z_]+=(?!=)|layer\.\w|geochoice\.\w|pandas|GeoDataFrame|set_crs|\bNone\b|NaN"
)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("frobnicate", "invalid choice"),
        ("fit districts.shp", "required: FORMULA"),
        ("fit districts.shp adopted ~ owners", "Put quotes around a formula"),
        (f"{FIT} --lagg queen", "the nearest is --lag"),
        (f"{FIT} --lag knn", "'knn' is not a graph"),
        (f"{FIT} --lag knn:2.5", "is not a graph"),
        (f"{FIT} --lag band:0", "is not a graph"),
        (f"{FIT} --error queen --error rook", "--error is given twice"),
        (f"{FIT} --lag queen --lag rook --lag knn:3", "at most twice"),
        (f"{FIT} --model logit --error queen", "--error applies to --model probit, sequential-probit"),
        (f"{FIT} --no-contiguous", "--no-contiguous applies to --model clustered-effects"),
        (f"{FIT} --error queen --plans ward", "needs --lag"),
        (f"{FIT} --lag queen --min-share 0.1", "needs --plans"),
        (f"{FIT} --lag queen --binary", "only to a .gwt file"),
        (f"{FIT} --drop-hubs", "needs weights"),
        (f"{FIT} --join table.csv", "--on KEY"),
        (f"{FIT} --tile-size 10", "with --scheduler"),
        (f"{FIT} --scheduler local --model logit", "only the probit"),
        (f"{FIT} --scheduler local --map map.html", "--map cannot be used with --scheduler"),
        (f"{FIT} --scheduler local --lag w.gal", "builds its own weights"),
        (f"{FIT} --scheduler local --out fit.gpkg", "names a folder"),
        (f"{FIT} --scheduler local --out . --report report.html", "the folder of --out"),
        (PANEL, "needs --unit and --time"),
        (f"{PANEL} --wide price jobs --lag queen", "A panel takes --graph"),
        (f"{PANEL} --wide price jobs --draws 5", "needs --cov bootstrap"),
        (f"{PANEL} --wide price jobs:2000", "Cannot read --wide"),
        ("weights w.gal queen", "The layer comes first"),
        ("weights w.gal --map map.html", "--map needs a layer"),
    ],
)
def test_a_wrong_command(run, line, words):
    done = run(line)
    assert words in done.error and done.status == 2 and len(done.err.splitlines()) == 1


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("fit district.shp 'a ~ b'", "Did you mean"),
        ("fit town.gpkg 'a ~ b'", "as in --layer districts"),
        ("fit districts.shp 'adopted ~ ownrs'", "Did you mean 'owners'"),
        ("fit districts.shp 'ward ~ owners'", "--model mlogit"),
        (
            "fit districts.shp 'ward ~ owners' --model mlogit --chooser district",
            "--chooser and --alternative",
        ),
        ("fit table.csv 'adopted ~ owners' --lag queen", "with --join and --on."),
        ("fit table.csv 'adopted ~ owners' --cov hac", "--groups"),
        ("fit table.csv 'adopted ~ owners' --decimal x", "--decimal x"),
        ("fit points.parquet 'adopted ~ owners' --lag queen", "Use knn:6 or band:300"),
        (f"{FIT} --crs nowhere", "as in --crs EPSG:4326"),
        (f"{FIT} --lag knn:500", "only 83 units"),
        (f"{FIT} --lag band:1", "--lag has no links"),
        (f"{FIT} --lag queen --method bayes", "--method bayes is not known"),
        (f"{FIT} --lag queen --pairs disjoint", "only to --method pairwise"),
        (f"{FIT} --lag queen --cov hac", "--cov bootstrap"),
        (f"{FIT} --lag queen --draws 5", "leave --draws out"),
        (f"{FIT} --lag queen --plans town.gpkg", "as in --plans-layer"),
        (f"{FIT} --lag queen --plans table.csv", "has no polygons"),
        (f"{FIT} --lag queen --plans wards", "Did you mean 'ward'"),
        (f"{FIT} --lag queen --memory-limit 1e-6", "raise --memory-limit"),
        (f"{FIT} --id ward", "repeats 'W1'"),
        (f"{FIT} --where 'owners = 1'", "=="),
        (f"{FIT} --where 'ownrs > 1'", "'owners'"),
        (f"{FIT} --where 'owners > 1'", "none of the 83 rows"),
        (f"{FIT} --scheduler local", "GeoParquet"),
        (f"{PANEL} --wide price", "add jobs to --wide"),
        (f"{PANEL} --wide price jobs --unit ward", "with --unit"),
        (f"{PANEL} --unit district --time year", "--time names 'year'"),
        ("demo table.csv", "Choose another folder"),
    ],
)
def test_refused_input(run, line, words):
    limit, done = gc.options.memory_limit_gb, run(line)
    assert words in done.error and done.status == 1
    assert not PYTHON.search(done.err.replace("'owners = 1'", ""))
    assert gc.options.memory_limit_gb == limit


@pytest.mark.parametrize(
    ("part", "words"),
    [
        ("the column 'x=1' in C(zone, base='x')", "the column 'x=1' in C(zone, base='x')"),
        (Option("text", ["my zone", "code"]), "--text 'my zone' code"),
        (Option("sep", ","), "--sep ','"),
        (Option("n_jobs"), "--n-jobs"),
        (Option("binary", True), "--binary"),
        (Option("binary", False), "--no-binary"),
        (Option("key", "pid"), "--id pid"),
        (Option("alpha", 2), "alpha=2"),
        (Advice("use knn", command="use knn:6"), "use knn:6"),
    ],
)
def test_only_options_and_advice_are_reworded(part, words):
    console = Console()
    console.learn(["x", "base", "text", "sep", "n_jobs", "binary"])
    assert console.words(Message("See ", part, ".")) == f"See {words}."


def test_each_warning_is_one_plain_line(run, districts):
    gc.write_layer(districts.assign(owners=districts["owners"].mask(districts.index < 3)), "gaps.gpkg")
    done = run(
        "fit gaps.gpkg 'adopted ~ owners' --lag band:170 --error band:170 --method marginal --report r.html"
    )
    lines = done.err.splitlines()
    assert done.status == 0 and "Warning" not in done.out
    assert all(line.startswith("Warning: ") for line in lines) and len(set(lines)) == len(lines)
    assert lines[0].startswith("Warning: 3 of 83 rows are left out")
    assert done.err.count("are islands") == 1 and "lambda" in done.err and not PYTHON.search(done.err)


def test_a_bug_is_one_message_unless_debugging(run, monkeypatch):
    def broken(*args, **options):
        warnings.warn("for programmers", DeprecationWarning, stacklevel=1)
        raise ZeroDivisionError("oops")

    monkeypatch.setattr("geochoice.io.read.read_layer", broken)
    done = run(FIT)
    assert done.status == 1 and done.err.startswith("Error: Unexpected ZeroDivisionError: oops")
    with pytest.raises(ZeroDivisionError):
        run(f"{FIT} --debug")
