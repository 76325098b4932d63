"""How often the checks of misfit fire on true models and on real layers, what they cost, and the plan test's level.

Run with ``python -m benchmarks.checks [level] [power] [real] [cost] [plans] [--draws N]``.
"""

from __future__ import annotations

import argparse
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import product
from typing import Any
from unittest import mock

import geopandas as gpd
import numpy as np
import shapely
from scipy import sparse
from scipy.sparse.linalg import splu

import geochoice as gc
from benchmarks.common import REAL_DATA, nearest, print_table, standard_design, timed
from geochoice._errors import withheld
from geochoice.post.checks.review import NAMES, misfit_warnings
from geochoice.results import _factory

#: The function, its options, and the truth: rho, lambda, a Durbin coefficient, the sizes of a field, of group effects
#: and of a bend, the intercept, and the number of villages in which the units gather.
Model = tuple[str, dict[str, Any], dict[str, float]]
TRUE_MODELS: dict[str, Model] = {
    "ordinary probit": ("probit", {}, {}),
    "lag 0.4": ("probit", {"lag": "knn:6"}, {"rho": 0.4}),
    "lag 0.8": ("probit", {"lag": "knn:6"}, {"rho": 0.8}),
    "lag 0.5, few ones": ("probit", {"lag": "knn:6"}, {"rho": 0.5, "constant": -1.3}),
    "error 0.8": ("probit", {"error": "knn:6"}, {"lam": 0.8}),
    "lag and error": ("probit", {"lag": "knn:6", "error": "knn:6"}, {"rho": 0.4, "lam": 0.4}),
    "Durbin": ("probit", {"lag": "knn:6", "durbin": True}, {"rho": 0.5, "durbin": -0.7}),
    "lag and field": ("probit", {"lag": "knn:6", "field": True}, {"rho": 0.4, "field": 0.5}),
    "error, groups, curve": (
        "probit",
        {"error": "knn:6", "random": "g"},
        {"lam": 0.5, "g": 0.5, "bend": 0.7},
    ),
    "lag 0.6, villages": ("probit", {"lag": "knn:6"}, {"rho": 0.6, "villages": 12}),
    "ordered, lag": ("ordered_probit", {"lag": "knn:6"}, {"rho": 0.6}),
    "Tobit, error": ("tobit", {"error": "knn:6"}, {"lam": 0.6}),
    "pairwise, error": ("probit", {"error": "knn:6", "method": "pairwise"}, {"lam": 0.7}),
    "marginal, lag": ("probit", {"lag": "knn:6", "method": "marginal"}, {"rho": 0.7}),
    "gmm, lag": ("probit", {"lag": "knn:6", "method": "gmm"}, {"rho": 0.5}),
    "lgmm, lag": ("probit", {"lag": "knn:6", "method": "lgmm"}, {"rho": 0.3}),
    "mlogit, lag": ("mlogit", {"lag": "knn:6"}, {"rho": 0.5}),
    "sequential, error": ("sequential_probit", {"error": "knn:6", "tree": (2, (1, 0))}, {"lam": 0.5}),
}
FALSE_MODELS: dict[str, Model] = {
    "lag, no field": ("probit", {"lag": "knn:6"}, {"field": 0.7}),
    "error, no field": ("probit", {"error": "knn:6"}, {"lam": 0.4, "field": 0.7}),
    "marginal, no field": ("probit", {"lag": "knn:6", "method": "marginal"}, {"rho": 0.3, "field": 0.7}),
    "mlogit, no field": ("mlogit", {"lag": "knn:6"}, {"rho": 0.3, "field": 0.7}),
    "lag, no Durbin term": ("probit", {"lag": "knn:6"}, {"rho": 0.5, "durbin": -0.7}),
}


def simulated(model: str, n: int, seed: int, truth: dict[str, float]) -> gpd.GeoDataFrame:
    """Points with a skewed regressor, a dummy, and a distance, which varies smoothly."""
    rng = np.random.default_rng([seed, n])
    points = rng.uniform(size=(n, 2))
    if villages := int(truth.get("villages", 0)):
        points = points[rng.integers(villages, size=n)] + rng.laplace(0, 0.02, (n, 2))
    w, columns = nearest(points), 3 if model == "mlogit" else 1
    data = {
        "size": rng.lognormal(0, 0.5, n) - 1.1,
        "dummy": rng.random(n) < 0.3,
        "distance": 2 * np.hypot(*(points - rng.uniform(size=2)).T) - 1,
    }
    index = truth.get("constant", 0) + 1.3 * data["size"] + 0.4 * data["dummy"] - 0.4 * data["distance"]
    waves = np.cos(points @ rng.normal(0, 6, (2, 40)) + rng.uniform(0, 7, 40)).sum(axis=1) / np.sqrt(20)
    index = index + truth.get("durbin", 0) * (w @ data["size"]) + truth.get("field", 0) * waves
    data["g"] = (6 * points).astype(int) @ [1, 6] % 36
    index += truth.get("bend", 0) * np.sin(3 * data["size"])
    if "g" in truth:
        index += truth["g"] * rng.normal(size=36)[data["g"]]
    lag, error = (splu((sparse.eye_array(n) - truth.get(name, 0) * w).tocsc()) for name in ("rho", "lam"))
    if model == "mlogit":
        y = lag.solve(np.outer(index, [0, 1, -0.5]) + rng.gumbel(size=(n, columns))).argmax(axis=1)
    elif model == "sequential_probit":
        first, second = (index[:, None] + [-1.2, 0] + error.solve(rng.normal(size=(n, 2))) > 0).T
        y = np.where(first, 2, second)
    else:
        latent = lag.solve(index + error.solve(rng.normal(size=n)))
        y = {"tobit": latent.clip(0), "ordered_probit": np.digitize(latent, [-1, 0, 1.5])}.get(
            model, latent > 0
        )
    return gpd.GeoDataFrame(data | {"y": y}, geometry=gpd.points_from_xy(*points.T * 30 * n**0.5, crs=32619))


def level(models: dict[str, Model], sizes: dict[int, int]) -> Iterator[list[object]]:
    """``sizes`` has the number of draws for each number of units."""
    totals: dict[int, Counter[str]] = {n: Counter() for n in sizes}
    for name, (model, options, truth) in models.items():
        counts: dict[int, Counter[str]] = {n: Counter() for n in sizes}
        formula = f"y ~ {'s(size)' if 'bend' in truth else 'size'} + dummy + distance"
        for n, draws in sizes.items():
            for seed in range(draws):
                with suppress(gc.InputError):  # separation
                    fit = getattr(gc, model)(formula, simulated(model, n, seed, truth), **options)
                    passed = fit.check()["passed"].dropna()
                    failures = list(passed.index[~passed])
                    counts[n].update(["fits", *failures], failed=bool(failures), warned=bool(_alarms(fit)))
        totals = {n: totals[n] + counts[n] for n in sizes}
        yield _level_row(name, counts)
    yield _level_row("all", totals)


def _level_row(name: str, counts: dict[int, Counter[str]]) -> list[object]:
    failures = (sum(count[check] for count in counts.values()) for check in NAMES)
    return [name, *(f"{c['warned']:d} / {c['failed']:d} / {c['fits']}" for c in counts.values()), *failures]


def _alarms(fit: gc.results.ChoiceResult) -> list[str]:
    assert not any("could not be checked" in note for note in fit.warnings)
    return [
        topic
        for note in fit.warnings
        if (topic := getattr(note, "topic", None)) in (*NAMES, "censored_share")
    ]


def real() -> Iterator[list[object]]:
    layers = {
        "cambridge/parcels_fy2014.gpkg": "single ~ np.log(lot_m2) + subway_km + year_built",
        "lucas/house.gpkg": "I(garage == 'attached') ~ np.log(TLA) + np.log(lotsize) + age",
    }
    for (path, formula), term, field in product(layers.items(), ("lag", "error"), (False, True)):
        fit = gc.probit(formula, gpd.read_file(REAL_DATA / path), field=field, **{term: "knn:6"})
        yield [path.partition("/")[0], term, field, ", ".join(_alarms(fit))]


def cost() -> Iterator[list[object]]:
    layer, w = standard_design(100_000, rho=0.5)
    gc.probit("y ~ x1 + x2", layer.iloc[:500], lag="knn:6")  # loads the kernels
    for name, formula, options in [
        ("lag", "y ~ x1 + x2", {"lag": w}),
        ("error, which is false", "y ~ x1 + x2", {"error": w}),
        ("marginal", "y ~ x1 + x2", {"lag": w, "method": "marginal"}),
        ("ordinary", "y ~ x1 + x2", {}),
    ]:
        with mock.patch.object(_factory, "misfit_warnings", lambda fitted: []):
            fit = timed(lambda: gc.probit(formula, layer, **options))  # noqa: B023
        checks = timed(lambda: misfit_warnings(fit.value._fitted))  # noqa: B023
        yield [name, fit.cpu, checks.cpu, f"{checks.cpu / fit.cpu:.1%}", timed(fit.value.check).cpu]


def plans(draws: int) -> Iterator[list[object]]:
    """Square plans dropped at random on a grid, with no imitation. The outcome is having one."""
    rng, (row, column) = np.random.default_rng(0), np.divmod(np.arange(225), 15)
    cells = gpd.GeoDataFrame(geometry=shapely.box(column, row, column + 1, row + 1), crs=32619)
    w, found = gc.weights.contiguity(cells), []
    for seed in range(draws):
        east, north = rng.integers(0, 13, (2, 9)) + 0.5
        dropped = gpd.GeoSeries(shapely.box(east, north, east + 2, north + 2), crs=32619)
        layer = cells.assign(x=rng.normal(size=225), y=cells.intersects(dropped.union_all()))
        fit = gc.probit("y ~ x", layer, lag=gc.weights.drop_shared_plans(w, layer, dropped))
        found.append([fit.pvalues["rho"], fit.plan_test(19, seed).p_value])
    for name, p in zip(("the fit's own", "plan_test"), np.transpose(found), strict=True):
        yield [name, f"{(p <= 0.1).sum()} of {draws}", float(np.nanmean(p))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["level", "power", "real", "cost", "plans"])
    parser.add_argument("--draws", type=int, default=48)
    args, gc.options.progress = parser.parse_args(), False
    sizes, heading = {300: args.draws, 2500: args.draws // 3}, ["warned / failed / fits, n = 300", "2,500"]
    tables = {
        "level": (
            ["true model", *heading, "15,000", *NAMES],
            level(TRUE_MODELS, sizes | {15_000: args.draws // 24}),
        ),
        "power": (["misfit", *heading, *NAMES], level(FALSE_MODELS, dict.fromkeys(sizes, args.draws // 6))),
        "real": (["layer", "term", "field", "warnings"], real()),
        "cost": (["100,000 units", "fit, s", "its checks, s", "share", "check(), s"], cost()),
        "plans": (["p-value", "at most 0.1", "mean"], plans(args.draws)),
    }
    with withheld():
        for part in args.parts:
            print_table(*tables[part])


if __name__ == "__main__":
    main()
