"""Tables, checks, and the flags whose values need parsing."""

import os
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import geochoice as gc
from geochoice._errors import Message, Option
from geochoice.models.registry import MODELS, Model

pytestmark = pytest.mark.filterwarnings("ignore::geochoice.GeochoiceWarning")
FORMULA = "adopted ~ owners"
FIT = f"fit districts.shp '{FORMULA}'"


@pytest.fixture
def seen(monkeypatch):
    """Registers a model that notes the options given to it and to its result's cross-validation."""
    calls = []

    class Spy(gc.results.BinaryResult):
        def check(self):
            advice = ["", Message("Add ", Option("field", True), "."), None]
            columns = {"statistic": [0.5, 9, np.nan], "p_value": 0.25, "passed": [True, False, None]}
            table = pd.DataFrame(columns, ["linear", "regional", "durbin"])
            return table.assign(advice=pd.Series(advice, table.index, dtype=object))

        def cross_validate(self, folds=5, *, blocks=None, seed=0):
            calls.append((folds, blocks, seed))
            return SimpleNamespace(scores=pd.DataFrame({"log_loss": [0.4321]}, ["model"]))

    def spy(formula, data, *, field=False, random=None, left=0, right=None, tree=None, seed=0) -> "Spy":
        calls.append(
            {"field": field, "random": random, "left": left, "right": right, "tree": tree, "seed": seed}
        )
        fit = gc.probit(formula, data)
        fit.__class__ = Spy
        return fit

    monkeypatch.setitem(sys.modules, "geochoice.models.spy", SimpleNamespace(spy=spy))
    monkeypatch.setitem(globals(), "Spy", Spy)
    monkeypatch.setitem(MODELS, "spy", Model("spy", "spy"))
    return calls


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--field --random ward", {"field": True, "random": ["ward"]}),
        ("--random ward --random submarket", {"random": ["ward", "submarket"]}),
        ("--field 250 --left none --right -2.5e3", {"field": 250, "left": None, "right": -2500}),
        ("--tree '(vacant lot, (1, 07))'", {"tree": ("vacant lot", (1, "07"))}),
        ("--tree \"[('a, b', '2'), None]\"", {"tree": [("a, b", "2"), "None"]}),
    ],
)
def test_values_reach_the_model(run, seen, flags, options):
    assert run(f"{FIT} --model spy {flags}").status == 0
    assert {name: seen[0][name] for name in options} == options


def test_checks_and_scores_are_printed(run, seen):
    done = run(f"{FIT} --model spy --check --cross-validate --folds 3 --blocks 400 --seed 7")
    checks, scores = done.out.split("\nChecks\n")[1].split("\nHeld-out scores\n")
    assert [line.split()[-1] for line in checks.splitlines()[1:4]] == ["yes", "NO", "untested"]
    assert checks.splitlines()[4:] == ["regional: Add --field."] and "0.4321" in scores
    assert seen[0]["seed"] == 0 and seen[1] == (3, 400, 7)
    run(f"{FIT} --model spy --cross-validate --blocks ward")
    assert seen[-1] == (5, "ward", 0)


def test_a_probit_is_checked_and_cross_validated(run, districts):
    fit = gc.probit(FORMULA, districts, lag="knn:4")
    done = run(f"{FIT} --lag knn:4 --check --cross-validate --folds 3 --blocks ward --seed 2")
    checks, scores = done.out.split("\nChecks\n")[1].split("\nHeld-out scores\n")
    assert all(name in checks for name in fit.check().index)
    loss = fit.cross_validate(3, blocks="ward", seed=2).scores["log_loss"]["model"]
    assert float(scores.splitlines()[1].split()[1]) == pytest.approx(loss, rel=1e-3)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--model spy --blocks 400", "needs --cross-validate"),
        ("--model spy --cross-validate --blocks wards", "Did you mean 'ward'"),
        ("--model spy --random wards", "Did you mean 'ward'"),
        ("--model spy --tree '(a, b'", "not nested pairs"),
        ("--model spy --left low", "neither a number"),
        ("--model spy --field 0", "above zero"),
        ("--model car-effects --wide price --cross-validate", "not to car-effects"),
        ("--by ward", "needs a graph"),
    ],
)
def test_refusals_come_before_the_fit(run, seen, flags, words):
    assert words in run(f"{FIT} {flags}").error and not seen


def test_a_table_holds_the_impacts_that_were_asked_for(run, districts):
    formula = "adopted ~ owners + I(owners**2)"
    fit, line = gc.probit(formula, districts, lag="knn:4"), f"fit districts.shp '{formula}' --lag knn:4"
    run(f"{line} --impacts variable --table t.csv")
    table = pd.read_csv("t.csv", index_col="term")
    np.testing.assert_allclose(table["estimate"], fit.params)
    np.testing.assert_allclose(table["total"].dropna(), fit.impacts(by="variable")["total"])
    run(f"{line} --impacts --table t.tex")
    text = Path("t.tex").read_text("utf-8")
    assert all(gc.table(fit, format="latex", what=what).strip() in text for what in ("estimates", "impacts"))
    run(f"{line} --table t.md")
    assert Path("t.md").read_text("utf-8").strip() == gc.table(fit, format="markdown").strip()


def test_a_geopackage_is_styled_and_has_no_added_index(run, districts):
    assert run(f"{FIT} --where 'owners > 0.5' --out fit.gpkg").status == 0
    assert b"layer_styles" in Path("fit.gpkg").read_bytes()
    assert set(gc.read_layer("fit.gpkg")) - set(districts) == {"prob", "prob_cond", "pred", "resid"}


def test_no_data_codes(run, districts):
    coded = districts["owners"].mask(districts.index < 3, -3.4e38).mask(districts.index == 5, -1)
    gc.write_layer(districts.assign(owners=coded), "coded.gpkg")
    line = f"fit coded.gpkg '{FORMULA}'"
    assert "--na" in run(line).err
    assert "3 of 83 rows" in run(f"{line} --na -3.4e38").err
    assert "4 of 83 rows" in run(f"{line} --na owners=-3.4e38 owners=-1").err
    assert "79 " not in run(f"{line} --na station_km=-1").err


def test_rows_repeated_by_a_join_are_linked_within_each_year(run, districts):
    rows = pd.DataFrame(districts[["district", "adopted", "owners"]])
    pd.concat([rows.assign(year=year) for year in (2000, 2010)]).to_csv("years.csv", index=False)
    gc.write_layer(districts[["district", "geometry"]], "shapes.gpkg")
    line = f"fit years.csv '{FORMULA}' --join shapes.gpkg --on district --lag queen"
    assert "--by" in run(line).err
    assert "--by" not in run(f"{line} --by year --table t.csv").err
    once = gc.probit(FORMULA, districts, lag="queen")
    np.testing.assert_allclose(pd.read_csv("t.csv")["estimate"], once.params, atol=1e-3)


def test_where_never_shifts_the_rows_of_a_weights_file(run, districts):
    graph = gc.weights.contiguity(districts)
    for first in (0, 1):
        links = [
            f"{unit + first} {len(others)}\n{' '.join(str(other + first) for other in others)}\n"
            for unit, others in graph.neighbors.items()
        ]
        Path(f"from{first}.gal").write_text(f"{len(districts)}\n{''.join(links)}")
    line = f"{FIT} --where \"district != '{districts['district'][0]}'\""
    assert "--id" in run(f"{line} --lag from1.gal").error
    assert run(f"{line} --lag from0.gal --table t.csv").status == 0
    fit = gc.probit(FORMULA, districts[1:], lag=graph)
    np.testing.assert_allclose(pd.read_csv("t.csv")["estimate"], fit.params, atol=1e-6)


def test_an_id_that_competes_with_that_of_a_weights_file_draws_a_warning(run, districts):
    numbers = np.arange(1, len(districts) + 1)
    gc.write_layer(districts.assign(polyid=numbers, objectid=numbers[::-1]), "ids.gpkg")
    run("weights ids.gpkg --id polyid --out w.gal")
    assert run("weights ids.gpkg w.gal --id polyid").err == ""
    assert "Leave --id out" in run("weights ids.gpkg w.gal --id objectid").err


def test_where_keeps_the_rows_that_pass(run, districts):
    run(f"{FIT} --where 'owners.sort_values() > 0.5' --out fit.csv")
    assert pd.read_csv("fit.csv")["district"].tolist() == districts.query("owners > 0.5")["district"].tolist()
    assert "keeps all 83 rows" in run(f"{FIT} --where 'ward != 1'").err


def test_the_demo_replaces_no_file_of_the_user(run):
    before = Path("town.gpkg").read_bytes()
    assert "did not write" in run("demo .").error
    assert Path("town.gpkg").read_bytes() == before and not os.path.exists("town.html")
