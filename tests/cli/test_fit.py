"""Each model from the command line gives what its function gives."""

from fnmatch import fnmatchcase

import numpy as np
import pandas as pd
import pytest

import geochoice as gc
from geochoice.models.registry import MODELS

pytestmark = pytest.mark.filterwarnings("ignore::geochoice.GeochoiceWarning")
FORMULA = "adopted ~ owners + station_km"
FIT = f"fit districts.shp '{FORMULA}'"
PANEL = {"unit": "district", "time": "period", "graph": "queen"}


@pytest.fixture
def same(run):
    def check(line, fit):
        done = run(f"{line} --table estimates.csv --overwrite")
        assert done.status == 0, done.err
        table = pd.read_csv("estimates.csv", index_col="term")
        table = table.loc[table["estimate"].notna(), :"conf_high"] if "--impacts" in line else table
        pd.testing.assert_frame_equal(table, fit.tidy(), rtol=1e-6, check_index_type=False)
        return done

    return check


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("", {}),
        ("--lag QUEEN --error knn:4", {"lag": "queen", "error": "knn:4"}),
        ("--lag rook:5m --lag band:400", {"lag": ["rook:5", "band:400"]}),
        ("--lag knn:4 --durbin", {"lag": "knn:4", "durbin": True}),
        (
            "--lag knn:4 --durbin owners --no-standardize",
            {"lag": "knn:4", "durbin": ["owners"], "standardize": False},
        ),
        (
            "--lag queen --method pairwise --pairs disjoint",
            {"lag": "queen", "method": "pairwise", "pairs": "disjoint"},
        ),
        (
            "--error queen --method pairwise --error-process ma",
            {"error": "queen", "method": "pairwise", "error_process": "ma"},
        ),
        (
            "--lag queen --method marginal --bandwidth 300",
            {"lag": "queen", "method": "marginal", "bandwidth": 300},
        ),
        ("--lag queen --method gmm --gmm two-step", {"lag": "queen", "method": "gmm", "gmm": "two-step"}),
        (
            "--lag queen --method lgmm --instrument-lags 1",
            {"lag": "queen", "method": "lgmm", "instrument_lags": 1},
        ),
        ("--lag queen --method algmm --groups ward", {"lag": "queen", "method": "algmm", "groups": "ward"}),
        ("--cov bootstrap --draws 20 --seed 3 --n-jobs 1", {"cov": "bootstrap", "draws": 20, "seed": 3}),
    ],
)
def test_probit(same, districts, flags, options):
    same(f"{FIT} {flags}", gc.probit(FORMULA, districts, **options))


def test_logit(same, districts):
    same(f"{FIT} --model logit --lag queen", gc.logit(FORMULA, districts, lag="queen"))


@pytest.mark.parametrize(
    ("model", "formula", "flags", "options"),
    [
        ("probit", FORMULA, "--field --random ward", {"field": True, "random": "ward"}),
        (
            "sequential_probit",
            "submarket ~ owners",
            "--tree '(B, (A, C))' --random ward",
            {"tree": ("B", ("A", "C")), "random": "ward"},
        ),
        ("ordered_probit", "np.digitize(owners, [0.4, 0.6]) ~ station_km", "--field 600", {"field": 600}),
        (
            "tobit",
            "np.minimum(owners, 0.6) ~ station_km",
            "--left none --right 0.6 --random ward",
            {"left": None, "right": 0.6, "random": "ward"},
        ),
    ],
)
def test_fields_groups_and_other_outcomes(same, districts, model, formula, flags, options):
    fit = getattr(districts.geochoice, model)(formula, lag="knn:4", **options)
    outputs = "--impacts --out fit.gpkg --report fit.html"
    same(f"fit districts.shp '{formula}' --model {model} --lag knn:4 {flags} {outputs}", fit)
    shown = {theme.column for theme in fit._themes()} | set(fit.to_geodataframe()) - set(districts)
    assert all(any(fnmatchcase(name, known) for known in MODELS[model].shows.split()) for name in shown)


def test_the_summary_and_impacts_are_printed(run, districts):
    fit, done = gc.probit(FORMULA, districts, lag="queen"), run(f"{FIT} --lag queen --impacts variable")
    summary, impacts = done.out.split("\nAverage impacts\n")
    assert (summary, done.err) == (fit.summary(), "")
    assert float(impacts.splitlines()[1].split()[5]) == pytest.approx(
        fit.impacts()["total"]["owners"], rel=1e-3
    )


@pytest.mark.parametrize(
    ("graph", "build"),
    [
        ("queen", gc.weights.contiguity),
        ("rook:3", lambda layer, **more: gc.weights.contiguity(layer, rook=True, tolerance=3, **more)),
        ("knn:3", lambda layer, **more: gc.weights.knn(layer, 3, **more)),
        ("band:350", lambda layer, **more: gc.weights.distance_band(layer, 350, **more)),
    ],
)
def test_plans_cut_the_lag_and_not_the_error(same, districts, graph, build):
    whole = build(districts, inverse_distance=True)
    cut = gc.weights.drop_shared_plans(whole, districts, gc.datasets.town_plans())
    flags = f"--lag {graph} --error {graph} --inverse-distance --plans plans.geojson"
    done = same(f"{FIT} {flags}", gc.probit(FORMULA, districts, lag=cut, error=whole))
    before, after = (gc.weights.describe(each).pairs for each in (whole, cut))
    assert f"cut {before - after} of the {before} pairs" in done.out


def test_plans_as_a_column_or_a_layer_of_the_same_file(same, districts):
    whole, plans = gc.weights.contiguity(districts), gc.datasets.town_plans()
    by_ward = gc.weights.drop_shared_plans(whole, districts, "ward")
    same(f"{FIT} --lag queen --plans ward", gc.probit(FORMULA, districts, lag=by_ward))
    mostly = gc.weights.drop_shared_plans(whole, districts, plans, min_share=0.1)
    flags = "--layer districts --lag queen --plans town.gpkg --plans-layer plans --min-share 0.1"
    same(f"fit town.gpkg '{FORMULA}' {flags}", gc.probit(FORMULA, districts, lag=mostly))


def test_a_weights_file_is_matched_by_id_to_a_shuffled_table(run, same, districts):
    assert run("weights districts.shp knn:4 --inverse-distance --id district --out w.gwt").status == 0
    table = pd.read_csv("table.csv").sample(frac=1, random_state=0).rename(columns={"district": "code"})
    table.to_csv("shuffled.csv", index=False, sep="\t")
    weighted = gc.probit(FORMULA, districts, lag=gc.weights.knn(districts, 4, inverse_distance=True))
    line = f"fit shuffled.csv '{FORMULA}' --sep tab --lag w.gwt"
    assert "Pass --id with" in run(line).error
    same(f"{line} --id code --out fit.parquet", weighted)
    written = pd.read_parquet("fit.parquet").set_index("code")["prob"]
    np.testing.assert_allclose(written[districts["district"]], weighted.predict(), atol=1e-6)
    same(f"{line} --id code --binary", gc.probit(FORMULA, districts, lag="knn:4"))


def test_where_and_join(same, districts):
    gc.write_layer(districts[["district", "geometry"]].rename(columns={"district": "code"}), "shapes.shp")
    chosen = districts[(districts["ward"] != "W1") & (districts["owners"] < 0.8)]
    flags = "--join shapes.shp --on district code --lag knn:4 --where \"ward != 'W1' and owners < 0.8\""
    same(f"fit table.csv '{FORMULA}' {flags} --out fit.gpkg", gc.probit(FORMULA, chosen, lag="knn:4"))
    written = gc.read_layer("fit.gpkg")
    assert written["district"].tolist() == chosen["district"].tolist()
    assert list(written) == [
        *districts.columns.drop("geometry"),
        "code",
        "prob",
        "prob_cond",
        "pred",
        "resid",
        "geometry",
    ]


def test_mlogit_with_one_row_per_unit(same, districts):
    fit = gc.mlogit("submarket ~ owners", districts, lag="knn:4", base="B", scale="own")
    flags = "--model mlogit --lag knn:4 --base B --scale own --map p.svg --show p_A"
    same(f"fit districts.shp 'submarket ~ owners' {flags}", fit)


def test_where_can_leave_out_a_class(same, districts):
    gc.write_layer(districts.astype({"submarket": "category"}), "classes.parquet")
    fit = gc.mlogit("submarket ~ owners", districts[districts["submarket"] != "A"])
    same("fit classes.parquet 'submarket ~ owners' --model mlogit --where \"submarket != 'A'\"", fit)


def test_mlogit_with_long_rows_and_a_graph_of_choosers(run, same, districts):
    rng = np.random.default_rng(0)
    long = districts[["district", "owners", "geometry"]].merge(
        pd.DataFrame({"mode": ["bus", "car", "foot"]}), "cross"
    )
    long["cost"] = rng.normal(size=len(long))
    utility = pd.Series(rng.gumbel(size=len(long))) - long["cost"]
    long["chosen"] = (utility == utility.groupby(long["district"]).transform("max")).astype(int)
    gc.write_layer(long.sample(frac=1, random_state=0).reset_index(drop=True), "long.gpkg")
    areas = districts.set_index("district")
    cut = gc.weights.drop_shared_plans(gc.weights.contiguity(areas), areas, gc.datasets.town_plans())
    fit = gc.mlogit("chosen ~ cost | owners", long, chooser="district", alternative="mode", lag=cut)
    line = "fit long.gpkg 'chosen ~ cost | owners' --model mlogit --chooser district --alternative mode"
    same(f"{line} --lag queen --plans plans.geojson --out fit.csv", fit)
    assert pd.read_csv("fit.csv").groupby("district")["prob"].sum().to_numpy() == pytest.approx(1)
    run("weights districts.shp --plans plans.geojson --id district --out cut.gal")
    same(f"{line} --lag cut.gal", fit)


@pytest.fixture(scope="module")
def panel(districts):
    return gc.wide_to_long(districts, ["price", "jobs"], unit="district")


def test_a_panel_has_impacts_by_variable(run, panel):
    formula = "price ~ jobs + I(jobs**2)"
    flags = "--model car-effects --wide price jobs --unit district --impacts variable --table t.csv"
    run(f"fit districts.shp '{formula}' {flags}")
    total = gc.car_effects(formula, panel, **PANEL).impacts(by="variable")["total"]
    np.testing.assert_allclose(pd.read_csv("t.csv")["total"].dropna(), total)


def test_clustered_effects_on_wide_columns(same, panel):
    fit = gc.clustered_effects("price ~ jobs", panel, **PANEL, criterion="bic", period_effects=True)
    line = "fit districts.shp 'price ~ jobs' --model clustered-effects --criterion bic"
    same(f"{line} --period-effects --wide price jobs --unit district --out fit.shp --impacts", fit)
    written = gc.read_layer("fit.shp").set_index("district")
    np.testing.assert_allclose(written["effect"], fit.effects["effect"][written.index])

    fit = gc.clustered_effects(
        "price ~ jobs", panel, **PANEL, n_clusters=3, search="backward", contiguous=False
    )
    flags = "--wide price,jobs --n-clusters 3 --search backward --no-contiguous --cov bootstrap --draws 3 --seed 1"
    same(f"fit districts.shp 'price ~ jobs' --model clustered_effects {flags}", fit.bootstrap(3, seed=1))


def test_car_effects_on_a_long_table_or_spelled_out_columns(run, same, districts, panel):
    fit = gc.car_effects("price ~ jobs", panel, **PANEL)
    panel[["district", "period", "price", "jobs"]].to_csv("panel.csv", index=False)
    line = "fit panel.csv 'price ~ jobs' --model car-effects --unit district --time period"
    same(f"{line} --join districts.shp --on district", fit)
    run("weights districts.shp --id district --out w.gal")
    same(f"{line} --graph w.gal", fit)

    stubs = {"y": {1: "price2000", 2: "price2020"}, "x": {1: "jobs2000", 2: "jobs2020"}}
    fit = gc.car_effects("y ~ x", gc.wide_to_long(districts, stubs, unit="district"), **PANEL)
    wide = "y:1=price2000,2=price2020 x:1=jobs2000,2=jobs2020"
    same(f"fit districts.shp 'y ~ x' --model car-effects --wide {wide}", fit)


def test_on_a_scheduler(run, same, districts):
    distributed = pytest.importorskip("distributed")
    gc.write_layer(districts, "districts.parquet")
    settings = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **settings) as cluster:
        line = f"fit districts.parquet '{FORMULA}' --scheduler {cluster.scheduler_address}"
        done = run(f"{line} --lag knn:4 --tile-size 50 --out fitted --table tiled.csv --report report.html")
        assert done.status == 0, done.err
        assert "--overwrite" in run(f"{line} --lag knn:4 --out fitted").error
        others = "--model linear --field --check"
        linear = run(
            f"fit districts.parquet 'owners ~ station_km' --scheduler {cluster.scheduler_address} {others}"
        )
        assert "Regional field" in linear.out and "regional_pattern" in linear.out, linear.err
        bootstrap = gc.probit(FORMULA, districts, cov="bootstrap", draws=10)
        same(f"{line} --cov bootstrap --draws 10", bootstrap)
    whole = gc.probit(FORMULA, districts, lag="knn:4")
    assert "Tiles" in done.out
    np.testing.assert_allclose(pd.read_csv("tiled.csv")["estimate"], whole.params, atol=0.02)
    np.testing.assert_allclose(pd.read_parquet("fitted")["prob"], whole.predict(), atol=0.01)
    with open("report.html", encoding="utf-8") as file:
        page = file.read()
    assert 'id="impacts"' in page and "Not available" not in page
