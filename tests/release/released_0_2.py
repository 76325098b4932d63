"""What release 0.2.0 (commit 8443529) offered: its interface, its numbers, and the files that it wrote.

The tests call these functions on today's code. Run as ``python -m release.released_0_2`` with that release on the
path, this file wrote ``record_0_2.json`` and ``files_0_2/``, which never change.

A *case* is one fit or one module. It has *entries*, each the result of one call, stored by column and row.
"""

import contextlib
import inspect
import io
import json
import re
import sqlite3
import tempfile
import warnings
from functools import cache, partial
from importlib import import_module
from pathlib import Path
from xml.etree import ElementTree

import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from release import released

import geochoice as gc
from geochoice.cli import main

RECORD = released.HERE / "record_0_2.json"
FILES = released.HERE / "files_0_2"
ROWS_KEPT = 6  # of a table with a row for each unit, beside each column's mean
SHORT_TABLE = 30  # rows; such a table is kept whole

RESULTS = (
    "Result ChoiceResult BinaryResult OrderedResult TobitResult SequentialResult MultinomialResult PanelResult "
    "FixedResult ClusteredResult CarResult Scenario CrossValidation PlanTest Summary"
)
CLASSES = [
    *(f"geochoice.results.{name}" for name in RESULTS.split()),
    *(f"geochoice.models.change.{name}" for name in ("TransitionResult", "Projection", "Validation")),
    "geochoice.adoption.LinearProbabilityResult",
    "geochoice.adoption.Investment",
    "geochoice.distributed.TiledResult",
]
ERRORS = [name for name in gc.__all__ if name.endswith(("Error", "Warning"))]


# The interface


def imported(path):
    module, name = path.rsplit(".", 1)
    return getattr(import_module(module), name)


def functions():
    """The arguments of the public functions. Users do not construct results, so those have none."""
    found = released.functions()
    for name in gc.covariates.__all__:
        found[f"covariates.{name}"] = released.arguments(getattr(gc.covariates, name))
    return {name: arguments for name, arguments in found.items() if not name.endswith("Result")}


def members(owner):
    """The public members of a class or an object, with the arguments of its methods."""
    kind = owner if inspect.isclass(owner) else type(owner)
    found = {}
    for name in dir(owner):
        if name.startswith("_"):
            continue
        member = getattr(kind, name, None)
        arguments = released.arguments(member) if inspect.isfunction(member) else []
        found[name] = [argument for argument in arguments if argument[0] != "wording"]  # never documented
    return found


def ancestors(kind):
    """The public classes and built-in exceptions that ``kind`` is a subclass of."""
    known = [*map(imported, CLASSES), *(getattr(gc, name) for name in ERRORS)]
    known += [ValueError, RuntimeError, MemoryError, UserWarning, str]
    return [other.__name__ for other in known if issubclass(kind, other)]


def families():
    kinds = [*map(imported, CLASSES), *(getattr(gc, name) for name in ERRORS)]
    return {kind.__name__: ancestors(kind) for kind in kinds}


# The data


@cache
def parcels():
    """The 400 parcels of the simulated town that are stored with further simulated outcomes."""
    outcomes = pd.read_csv(FILES / "outcomes.csv", index_col=0)
    layer = gc.datasets.town().loc[outcomes.index].drop(columns=["built", "land_use"]).join(outcomes)
    layer["grade"] = pd.Categorical(layer["grade"], ["low", "mid", "high"], ordered=True)
    layer["age"] = (2020 - layer["year_built"].fillna(2020)) // 10 * 10  # heaped on decades
    return layer.rename_axis(None)


def simulate_outcomes():
    """Outcomes with a lag, a regional pattern, group effects and a curve, so that every term has work to do."""
    town = gc.datasets.town()
    centers = town.centroid
    town = town.loc[centers.distance(centers.union_all().centroid).nsmallest(400).index].sort_index()
    generator = np.random.default_rng(0)
    districts = town["district"].unique()
    effects = pd.Series(generator.normal(0, 0.4, len(districts)), districts)
    regional = np.sin(town.centroid.x / 90) + np.cos(town.centroid.y / 110)
    size = np.log(town["area"]) - np.log(town["area"]).mean()
    signal = 0.35 * regional + town["district"].map(effects) + 0.7 * size + 0.8 * np.sin(town["slope"] / 1.2)
    weights = gc.weights.knn(town, 5).transform("r").sparse.toarray()

    def latent(mean):
        shocks = generator.normal(size=len(town))
        values = np.linalg.solve(np.eye(len(town)) - 0.15 * weights, mean + shocks)
        return pd.Series(values - np.median(values), town.index)

    use = np.where(latent(signal) > 0.6, "shop", np.where(latent(-signal) > -0.5, "house", "condo"))
    outcomes = {
        "built": (latent(signal) > 0).astype(int),
        "grade": pd.qcut(latent(signal), 3, ["low", "mid", "high"]),
        "floor": (latent(signal) + 0.7).clip(0, 3).round(3),
        "land_use": use,
        "use2000": np.where(latent(-signal) > 1, "built", np.where(latent(size) > 0, "farm", "forest")),
    }
    outcomes = pd.DataFrame(outcomes)
    for before, after in (("use2000", "use2005"), ("use2005", "use2010"), ("use2010", "use2015")):
        use = outcomes[before].mask((outcomes[before] == "forest") & (latent(size) > 1.2), "farm")
        outcomes[after] = use.mask(latent(signal) > 1.9, "built")
    outcomes["sold"] = (latent(signal + 0.8 * regional) > 0).astype(int)
    return outcomes


@cache
def districts():
    return gc.datasets.town_districts()


@cache
def prices():
    return gc.wide_to_long(districts(), ["price", "jobs"], unit="district")


def further_units(shift):
    """Five parcels that the fit did not see, ``shift`` meters east of fitted ones."""
    units = parcels().iloc[::80].drop(columns=["built", "sold", "grade", "floor", "land_use"])
    return units.set_geometry(units.translate(shift, 3)).set_axis(range(9000, 9005))


# Results as plain values


def cells(value):
    """Any result as ``{column: {row: number or text}}``."""
    if hasattr(value, "adjacency"):
        value = value.adjacency.sort_index()
    if isinstance(value, dict):
        value = pd.Series(value, dtype=object)
    if not isinstance(value, pd.Series | pd.DataFrame):
        value = pd.Series(list(value) if isinstance(value, list | tuple | np.ndarray | pd.Index) else [value])
    frame = value.to_frame("value") if isinstance(value, pd.Series) else pd.DataFrame(value)
    return {str(name): column_cells(column) for name, column in frame.items() if name != "geometry"}


def column_cells(column):
    kept = column
    found = {}
    if len(column) > SHORT_TABLE:
        kept = column.iloc[:: len(column) // ROWS_KEPT + 1]
        found["count"] = int(column.count())
        if pd.api.types.is_numeric_dtype(column):
            found["mean size"] = released._plain(column.astype(float).abs().mean())
    return found | {str(row): released._plain(value) for row, value in kept.items()}


def attributes(owner, names):
    return {name: getattr(owner, name) for name in names.split()}


def added_columns(result):
    return result.to_geodataframe().drop(columns=[*parcels(), *prices()], errors="ignore")


def printed_numbers(text):
    """The decimal numbers of a text, whose words may change."""
    return {"printed": " ".join(sorted(set(re.findall(r"(?<![\w.])-?\d+\.\d+(?![\w.])", str(text)))))}


def curves(axes):
    lines = [line.get_ydata() for ax in np.ravel(axes) for line in ax.lines if len(line.get_ydata()) > 2]
    plt.close("all")
    return np.concatenate(lines)


def table_of_tests(tests):
    return pd.DataFrame({name: attributes(test, "statistic df pvalue") for name, test in tests.items()})


def styles(path):
    """Each QGIS style of a GeoPackage: whether it is the default, its column, and its classes' limits and colors."""
    with contextlib.closing(
        sqlite3.connect(f"{Path(path).as_uri()}?mode=ro&immutable=1", uri=True)
    ) as database:
        rows = database.execute("SELECT styleName, useAsDefault, styleQML FROM layer_styles").fetchall()
    found = {}
    for name, is_default, qml in rows:
        renderer = ElementTree.fromstring(qml).find("renderer-v2")
        labels = [node.get("label") for node in renderer.iter() if node.get("label")]
        colors = re.findall(r"\d+,\d+,\d+,\d+", ElementTree.tostring(renderer, encoding="unicode"))
        found[name] = {
            "default": int(is_default),
            "type": renderer.get("type"),
            "classes": " | ".join(labels),
            "colors": " ".join(dict.fromkeys(colors)),
        }
    return pd.DataFrame(found)


def written_styles(result):
    with tempfile.TemporaryDirectory() as folder:
        result.to_file(Path(folder) / "result.gpkg")
        return styles(Path(folder) / "result.gpkg")


def reported_numbers(fit):
    with tempfile.TemporaryDirectory() as folder:
        fit.report(Path(folder) / "report.html")
        page = (Path(folder) / "report.html").read_text(encoding="utf-8")
    return printed_numbers(" ".join(re.findall(r"<td[^>]*>([^<]*)", page)))


# The entries of each kind of fit


def any_fit(fit):
    names = list(fit.params.index)
    return {
        "tidy": lambda: fit.tidy(0.1),
        "series": lambda: pd.DataFrame(attributes(fit, "params bse tvalues pvalues")).iloc[-2:],
        "conf_int": lambda: fit.conf_int().iloc[-2:],
        "cov_params": lambda: fit.cov_params().iloc[:, -1],
        "measures": lambda: attributes(fit, "llf aic bic nobs converged formula df_resid df_model"),
        "tests": lambda: table_of_tests(fit.tests),
        "wald_test": lambda: attributes(fit.wald_test(np.eye(len(names))[:2]), "statistic df pvalue"),
        "summary": lambda: printed_numbers(fit.summary()),
        "impacts": fit.impacts,
        "layer": lambda: added_columns(fit),
    }


def choice_fit(fit):
    return any_fit(fit) | {"predict": fit.predict, "interval": fit.predict_interval}


def whole_choice_fit(fit, kinds=("marginal", "regional", "conditional")):
    """Also the predictions of each kind, impacts by variable and a scenario."""
    mixed = parcels()["slope"] > 3
    scenario = cache(lambda: fit.scenario({"area": lambda area: 1.5 * area, "slope": 2.0}, where=mixed))
    entries = any_fit(fit) | {
        "fittedvalues": lambda: fit.fittedvalues,
        "impacts by variable": lambda: fit.impacts(0.1, by="variable", where=mixed),
        "scenario": lambda: scenario().summary(),
        "scenario table": lambda: scenario().table,
    }
    for kind in kinds:
        entries[f"predict {kind}"] = partial(fit.predict, kind=kind)
        entries[f"interval {kind}"] = partial(fit.predict_interval, kind=kind, alpha=0.1)
        entries[f"predict {kind} changed"] = partial(fit.predict, parcels().assign(slope=2.0), kind=kind)
        entries[f"predict {kind} new"] = partial(fit.predict, further_units(7), kind=kind, new=True)
    return entries


def beyond_the_field(fit):
    return {
        "interval new": partial(fit.predict_interval, further_units(7), kind="regional", new=True),
        "interval far": partial(fit.predict_interval, further_units(3000), kind="regional", new=True),
        "predict far": partial(fit.predict, further_units(3000), kind="conditional", new=True),
    }


def checks(fit, **options):
    held_out = cache(lambda: fit.cross_validate(2, **options))
    return {
        "check": fit.check,
        "held-out scores": lambda: held_out().scores,
        "held-out predictions": lambda: held_out().predictions,
        "folds": lambda: held_out().folds,
    }


def residual_checks(fit):
    return {
        "diagnostics": lambda: fit.diagnostics("knn:4"),
        "moran": lambda: attributes(fit.moran("knn:4"), "I EI z_norm"),
        "local_clusters": lambda: fit.local_clusters("knn:4").filter(like="lisa"),
    }


def classes(fit):
    return {
        "classes": lambda: list(fit.classes),
        "class_columns": lambda: fit.class_columns,
        "confusion": fit.confusion,
    }


def effect(fit):
    return {"plot_effect": lambda: curves(fit.plot_effect("slope"))}


def styled(fit):
    return {"styles": lambda: written_styles(fit)}


def outputs(fit):
    return styled(fit) | {
        "report": lambda: reported_numbers(fit),
        "explore": lambda: type(fit.explore()).__module__.split(".")[0] in ("folium", "geochoice"),
    }


def binary_extras(fit):
    return {
        "confusion": lambda: fit.confusion(kind="conditional"),
        "wald_test text": lambda: attributes(
            fit.wald_test("slope = 0.1, rho = 2 * Intercept"), "statistic df"
        ),
    }


def plan_test(fit):
    test = cache(lambda: fit.plan_test(19))
    return {
        "plan_test": lambda: attributes(test(), "parameter estimate p_value"),
        "plan_test null": lambda: np.asarray(test().null),
    }


def tiled_fit(fit):
    return {
        "tidy": fit.tidy,
        "measures": lambda: attributes(fit, "llf aic nobs converged"),
    }


def tobit_extras(fit):
    return {f"impacts on {on}": partial(fit.impacts, on=on) for on in ("expected", "uncensored")}


def sequential_extras(fit):
    return {
        "tree": lambda: str(fit.tree),
        "splits": lambda: list(fit.splits),
        "diagnostics": fit.diagnostics,
    }


def panel_fit(fit):
    return any_fit(fit) | {
        "predict": fit.predict,
        "resid": lambda: fit.resid,
        "effects": lambda: fit.effects,
        "fit": lambda: attributes(fit, "rsquared rsquared_adj loo"),
        "pooled": lambda: fit.pooled.tidy(),
        "within": lambda: fit.within.tidy(),
    }


def clustered_extras(fit):
    return {
        "n_clusters": lambda: fit.n_clusters,
        "path": lambda: fit.path,
        "plot_path": lambda: curves(fit.plot_path()),
        "clusters": fit.clusters,
        "borders": lambda: fit.borders().length.sum(),
        "bootstrap": lambda: fit.bootstrap(20, n_jobs=1).bse,
    }


def car_extras(fit):
    return {
        "variance_share": lambda: attributes(fit, "variance_share variance_share_se"),
        "variance_share_interval": fit.variance_share_interval,
        "lambda_range": lambda: fit.lambda_range,
    }


def linear_fit(fit):
    return any_fit(fit) | {
        "predict": fit.predict,
        "resid": lambda: fit.resid,
        "fit": lambda: attributes(fit, "rsquared rsquared_adj"),
        "first_stage": lambda: fit.first_stage,
        "first_stage_f": lambda: fit.first_stage_f,
        "first_stage_rsquared_adj": lambda: fit.first_stage_rsquared_adj,
    }


def projection(name, project, observed):
    future = cache(project)
    judged = cache(lambda: future().validate(observed))
    return {
        f"{name} probabilities": lambda: future().probabilities,
        f"{name} most_likely": lambda: future().most_likely,
        f"{name} totals": lambda: future().totals,
        f"{name} layer": lambda: added_columns(future()),
        f"{name} validation table": lambda: judged().table,
        f"{name} validation scores": lambda: judged().scores,
        f"{name} verdicts": lambda: judged().verdicts,
    }


def transition_fit(fit, observed):
    area = parcels().area.sum()
    plan = {"frozen": parcels()["slope"] > 8, "changes": {"slope": lambda slope: slope / 2}}
    demand = fit.project(2015, draws=5).totals.loc["built", "area_start"].round(-3) + round(0.03 * area, -3)
    entries = any_fit(fit) | {
        "classes": lambda: list(fit.classes),
        "years": lambda: list(fit.years),
        "carry": lambda: fit.carry,
        "models": lambda: pd.concat({name: model.params for name, model in fit.models.items()}),
    }
    entries |= {f"matrix {kind}": partial(fit.matrix, kind) for kind in ("units", "area", "rate")}
    entries |= projection("trend", partial(fit.project, 2015, draws=10), observed)
    entries |= projection(
        "plan", partial(fit.project, 2015, draws=5, demand={"built": demand}, **plan), observed
    )
    return entries


# The cases

TERMS = "np.log(area) + slope"
CURVED = "np.log(area) + s(slope)"
TREE = ("shop", ("house", "condo"))
USES = {2000: "use2000", 2005: "use2005", 2010: "use2010"}


def model(name, formula, **options):
    return lambda: getattr(gc, name)(formula, parcels(), **options)


def binary(name="probit", **options):
    return model(name, f"built ~ {TERMS}", **options)


def panel(name, **options):
    where = {"unit": "district", "time": "period", "graph": "queen"}
    return lambda: getattr(gc, name)("price ~ jobs", prices(), **where, **options)


def with_gaps():
    layer = parcels().assign(built=parcels()["built"].mask(parcels().index % 7 == 0))
    return layer.geochoice.probit(f"built ~ {TERMS} + C(zoning)", lag="queen:20")


def cut_by_plans():
    graph = gc.weights.drop_shared_plans(gc.weights.knn(parcels(), 5), parcels(), "district")
    return gc.probit(f"built ~ {TERMS}", parcels(), lag=graph)


def tiled():
    from distributed import Client

    with Client(processes=False, n_workers=1, threads_per_worker=1, dashboard_address=None) as client:
        return gc.distributed.probit("built ~ slope", FILES / "parcels.parquet", lag="knn:5", client=client)


def regional_change():
    """Building that a regional pattern drives in both periods."""
    even = parcels().index % 2 == 0
    layer = parcels().assign(
        early=np.where(parcels()["use2000"] == "built", "built", "open"),
        middle=lambda frame: frame["early"].mask((frame["sold"] == 1) & even, "built"),
        last=lambda frame: frame["middle"].mask(frame["sold"] == 1, "built"),
        late=lambda frame: frame["last"].mask(frame["floor"] > 2, "built"),
    )
    dates = {2000: "early", 2005: "middle", 2010: "last"}
    return gc.transitions("slope", layer, dates=dates, graph="knn:3", distances=[])


def long_mlogit():
    wide = parcels().reset_index(names="chooser")
    rows = []
    for position, use in enumerate(["condo", "house", "shop"]):
        chosen = (wide["land_use"] == use).astype(int)
        rows.append(wide.assign(use=use, chosen=chosen, cost=np.cos(wide["slope"] + position)))
    long = pd.concat(rows, ignore_index=True)
    return gc.mlogit("chosen ~ cost", long, chooser="chooser", alternative="use")


def two_stages():
    layer = parcels().assign(nearby=gc.weights.neighbor_mean(parcels(), parcels(), "floor", 80))
    options = {"endogenous": ["nearby"], "instruments": ["station_km"], "cluster": "district"}
    return gc.adoption.linear_probability("built ~ slope + nearby", layer, **options)


MARGINAL = partial(whole_choice_fit, kinds=["marginal"])
FITS = {
    "probit": (binary(), choice_fit, checks, residual_checks),
    "probit lag": (binary(lag="knn:5"), whole_choice_fit, checks, residual_checks, binary_extras, styled),
    "probit error": (binary(error="queen:20"), whole_choice_fit),
    "probit lag error": (binary(lag="knn:3", error="knn:8"), choice_fit),
    "probit two lags": (binary(lag=["knn:3", "band:120"]), choice_fit),
    "probit raw weights": (binary(lag="knn:5", standardize=False), choice_fit),
    "probit durbin": (binary(lag="knn:5", durbin=True), whole_choice_fit),
    "probit gaps": (with_gaps, choice_fit),
    "probit plans": (cut_by_plans, plan_test),
    "probit tiled": (tiled, tiled_fit),
    "probit field": (binary(field=True), whole_choice_fit, beyond_the_field, partial(checks, blocks=150)),
    "probit random": (binary(random="district"), whole_choice_fit, partial(checks, blocks="district")),
    "probit smooth": (model("probit", f"built ~ {CURVED}"), MARGINAL, effect),
    "probit heaps": (model("probit", "built ~ s(slope) + s(age)"), choice_fit),
    "probit surface": (model("probit", "built ~ s(np.log(area), slope)"), choice_fit),
    "probit formula": (
        model("probit", "built ~ scale(area) * C(zoning) + I(slope**2) + I(slope > 4)"),
        MARGINAL,
    ),
    "probit all": (
        model("probit", f"sold ~ {CURVED}", lag="knn:5", field=80, random="district", durbin="np.log(area)"),
        whole_choice_fit,
        beyond_the_field,
        effect,
        outputs,
    ),
    "probit bootstrap": (binary(lag="knn:5", cov="bootstrap", draws=20, n_jobs=1), any_fit),
    "probit cluster": (binary(cov="cluster", groups="district"), any_fit),
    "marginal hac": (binary(lag="knn:5", method="marginal", cov="hac", bandwidth=100), choice_fit),
    "pairwise": (binary(lag="knn:5", method="pairwise"), MARGINAL),
    "pairwise ma": (binary(error="knn:5", method="pairwise", error_process="ma"), choice_fit),
    "gmm": (binary(lag="knn:5", method="gmm", gmm="two-step", instrument_lags=1), choice_fit),
    "lgmm": (binary(lag="knn:5", method="lgmm"), any_fit),
    "algmm": (binary("logit", lag="knn:5", method="algmm"), any_fit),
    "logit": (binary("logit"), choice_fit, residual_checks),
    "logit lag": (binary("logit", lag="knn:5"), MARGINAL, checks),
    "ordered": (model("ordered_probit", f"grade ~ {TERMS}"), choice_fit, residual_checks),
    "ordered lag": (
        model("ordered_probit", f"grade ~ {TERMS}", lag="knn:5", durbin="slope"),
        choice_fit,
        classes,
        checks,
        styled,
    ),
    "ordered all": (
        model("ordered_probit", f"grade ~ {CURVED}", error="knn:5", field=True, random="district"),
        whole_choice_fit,
        effect,
    ),
    "tobit": (model("tobit", f"floor ~ {TERMS}"), choice_fit, residual_checks),
    "tobit lag": (
        model("tobit", f"floor ~ {TERMS}", right=3, lag="knn:5", durbin="slope"),
        choice_fit,
        tobit_extras,
        checks,
        outputs,
    ),
    "tobit all": (
        model("tobit", f"floor ~ {CURVED}", right=3, error="knn:5", field=True, random="district"),
        whole_choice_fit,
        effect,
    ),
    "sequential lag": (
        model("sequential_probit", f"land_use ~ {TERMS}", lag="knn:5", durbin="slope"),
        choice_fit,
        classes,
        sequential_extras,
        checks,
        outputs,
    ),
    "sequential all": (
        model(
            "sequential_probit",
            f"land_use ~ {CURVED}",
            tree=TREE,
            error="knn:5",
            field=True,
            random="district",
        ),
        whole_choice_fit,
    ),
    "mlogit": (model("mlogit", f"land_use ~ {TERMS}", base="shop"), choice_fit, classes, checks),
    "mlogit lag": (model("mlogit", f"land_use ~ {TERMS}", lag="knn:5", durbin="slope"), MARGINAL),
    "mlogit long": (long_mlogit, any_fit),
    "clustered": (panel("clustered_effects", criterion="bic"), panel_fit, clustered_extras),
    "clustered backward": (panel("clustered_effects", search="backward", period_effects=True), panel_fit),
    "car": (panel("car_effects"), panel_fit, car_extras, outputs),
    "two stages": (two_stages, linear_fit),
    "transitions": (
        lambda: gc.transitions("slope", parcels(), dates=USES, graph="knn:5"),
        partial(transition_fit, observed="use2015"),
    ),
    "transitions field": (regional_change, partial(transition_fit, observed="late")),
    "transitions by year": (
        lambda: gc.transitions(
            "slope", parcels(), dates=[1980, 2000], year_built="year_built", graph="queen:20", field=False
        ),
        partial(transition_fit, observed="year_built"),
    ),
}


@cache
def fitted(case):
    return FITS[case][0]()


def table_entries():
    fits = [fitted("probit"), fitted("probit lag"), fitted("logit")]
    entries = {
        "compare": lambda: gc.compare(*fits, names=list("abc")),
        "compare held out": lambda: gc.compare(*fits[:2], folds=2),
        "impacts": lambda: gc.table(*fits, what="impacts", digits=2, labels={"slope": "Slope"}).splitlines(),
    }
    for format in ("text", "markdown", "latex", "html"):
        entries[format] = lambda format=format: " ".join(gc.table(*fits, format=format, digits=2).split())
    return entries


def layer_entries():
    layer = parcels()
    plans = gc.datasets.town_plans()
    weights = gc.weights
    zonal = partial(gc.covariates.zonal, released.small_layer().set_crs(None, allow_override=True))
    entries = {
        "contiguity": lambda: weights.contiguity(layer, rook=True, tolerance=20, inverse_distance=True),
        "knn": lambda: layer.geochoice.knn(3, by="zoning"),
        "distance_band": lambda: weights.distance_band(layer, 60, inverse_distance=True),
        "drop_shared_plans": lambda: weights.drop_shared_plans(
            weights.contiguity(districts()), districts(), plans
        ),
        "between_regions": lambda: weights.between_regions(layer, "district", similar=["area"], k=2),
        "neighbor_mean": lambda: weights.neighbor_mean(layer, layer, "slope", 100),
        "describe": lambda: weights.describe(weights.contiguity(layer)).neighbors,
        "distance_to": lambda: gc.covariates.distance_to(layer, plans.iloc[:2]),
        "distance_to centroid": lambda: layer.geochoice.distance_to(plans.iloc[:2], centroid=True),
        "share": lambda: gc.covariates.share(districts(), plans),
        "wide_to_long": lambda: prices()[["district", "period", "price", "jobs"]],
        "town_truth": lambda: gc.datasets.town_truth()["built"]["params"],
        "options": lambda: [hasattr(gc.options, name) for name in ("memory_limit", "threads", "progress")],
    }
    for stat in ("mean", "min", "max"):
        entries[f"zonal {stat}"] = partial(zonal, FILES / "raster.asc", stat)
    for name in gc.datasets.__all__:
        if name != "town_truth":
            entries[name] = lambda name=name: (
                getattr(gc.datasets, name)().select_dtypes("number").iloc[:, :8].mean()
            )
    return entries


def adoption_entries():
    terms = {"cost": 1, "rate": 0.1, "volatility": 0.2, "drift": 0.02, "horizon": 10, "drift_variance": 0.005}
    farm = gc.adoption.Investment(**terms, signal_variance=0.01)
    return {
        "trigger": lambda: gc.adoption.trigger(**terms),
        "option_value": lambda: farm.option_value(1.2),
        "after_signals": lambda: farm.after_signals(2).trigger(),
        "earlier_adopters": lambda: gc.adoption.earlier_adopters(parcels(), "knn:4", "year_built"),
        "diffusion_curve": lambda: gc.adoption.diffusion_curve(parcels(), "year_built"),
        "unit_triggers": lambda: gc.adoption.unit_triggers(parcels(), "knn:1", "year_built", farm),
    }


def simulation_entries():
    def drawn(name, params, **options):
        return lambda: getattr(gc.simulate, name)("slope", parcels().iloc[:30], params, seed=1, **options)

    changes = {("house", "condo"): {"Intercept": -1.5, "slope": -0.1, "neighbors": 1}}
    return {
        "probit": drawn("probit", [0.3, -0.1, 0.5], lag="knn:3"),
        "logit": drawn("logit", [0.3, -0.1]),
        "ordered_probit": drawn("ordered_probit", [-0.1, -1, 0], classes=list("abc")),
        "tobit": drawn("tobit", [1, -0.1, 0.5, 2], error="knn:3"),
        "sequential_probit": drawn("sequential_probit", [-0.3, 0.1, 0, 0.1], tree=("a", ("b", "c"))),
        "mlogit": drawn("mlogit", [0.5, -0.1, 0, 0], classes=list("abc")),
        "history": drawn("history", changes, start="land_use", dates=[2000, 2005], graph="knn:3"),
        "panel": lambda: gc.simulate.panel(4, 2, effects="car"),
        "town": lambda: gc.simulate.town(size=500, seed=1).parcels[["area", "slope", "built"]],
    }


def run(*arguments):
    """What a command prints."""
    with contextlib.redirect_stdout(io.StringIO()) as output, contextlib.redirect_stderr(io.StringIO()):
        status = main([str(argument) for argument in arguments])
    assert not status
    return output.getvalue()


def command_entries():
    def printed(command, *arguments):
        return lambda: printed_numbers(run(command, FILES / "parcels.parquet", *arguments))

    dates = ["--dates", "2000=use2000", "2010=use2010"]
    return {
        "probit": printed("fit", "built ~ slope", "--lag", "knn:5", "--impacts", "--where", "area < 3000"),
        "tobit": printed("fit", "floor ~ slope", "--model", "tobit", "--right", "3", "--random", "district"),
        "weights": printed("weights", "queen:20"),
        "change": printed("change", "slope", *dates, "--graph", "knn:5", "--no-field"),
    }


MODULES = {
    "tables": table_entries,
    "layers": layer_entries,
    "adoption": adoption_entries,
    "simulate": simulation_entries,
    "commands": command_entries,
}


@cache
def entries(case):
    """A case's calls by name, not yet made."""
    if case in MODULES:
        return MODULES[case]()
    found = {}
    for group in FITS[case][1:]:
        found |= group(fitted(case))
    return found


@contextlib.contextmanager
def quiet():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gc.GeochoiceWarning)
        yield


# The files

RESULT_FILES = ("fit.gpkg", "fit.shp", "fit.geojson", "fit.parquet", "fit.csv", "fit.xlsx")
STORED = (
    *RESULT_FILES,
    "scenario.gpkg",
    "projection.gpkg",
    "parcels.parquet",
    "command.gpkg",
    "estimates.csv",
)


def write_files():
    layer = parcels().iloc[:60][["parcel", "slope", "built", "year_built", "geometry"]]
    fit = gc.probit("built ~ slope", layer, lag="knn:3")
    for name in RESULT_FILES:
        fit.to_file(FILES / name, overwrite=True)
    fit.scenario({"slope": 0.0}).to_file(FILES / "scenario.gpkg", overwrite=True)
    change = gc.transitions(
        "1", layer, dates=[1970, 2000], year_built="year_built", graph="knn:3", field=False
    )
    change.project(2015, draws=5).to_file(FILES / "projection.gpkg", overwrite=True)
    columns = ["district", "area", "slope", "built", "floor", "use2000", "use2010", "geometry"]
    gc.write_layer(parcels()[columns], FILES / "parcels.parquet", overwrite=True)
    targets = ["--out", FILES / "command.gpkg", "--table", FILES / "estimates.csv", "--overwrite"]
    run("fit", FILES / "parcels.parquet", "built ~ slope", "--where", "index < 1000 and slope > 5", *targets)


def opened(name):
    layer = gc.read_layer(FILES / name, geometry=name != "estimates.csv")
    found = cells(layer)
    if isinstance(layer, gpd.GeoDataFrame):
        found["geometry"] = {"crs": layer.crs.to_epsg(), **column_cells(pd.Series(layer.total_bounds))}
    return found


def record():
    return {
        "functions": functions(),
        "classes": {path: members(imported(path)) for path in CLASSES},
        "families": families(),
        "accessor": members(parcels().geochoice),
        "flags": released.flags(),
        "results": {case: [ancestors(type(fitted(case))), list(members(fitted(case)))] for case in FITS},
        "cases": {
            case: {name: cells(call()) for name, call in entries(case).items()} for case in FITS | MODULES
        },
        "files": {name: opened(name) for name in STORED},
    }


if __name__ == "__main__":
    with quiet():
        simulate_outcomes().to_csv(FILES / "outcomes.csv")
        write_files()
        RECORD.write_text(json.dumps(record(), separators=(",", ":")) + "\n")
