"""Simulated parcels, a fit of every kind on them, and what a user can ask of each."""

import re
import warnings
from functools import cache, partial

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

import geochoice as gc
from geochoice.models.registry import MODELS

SECRET = "Owner of a simulated parcel"


def simulated_parcels(side=15, seed=0, origin=(500_000, 4_600_000)):
    """Squares of 100 m, a little uneven so that no two neighbors are equally near."""
    rng = np.random.default_rng(seed)
    east, north = (start + np.cumsum(rng.uniform(80, 120, side + 1)) for start in origin)
    column, row = np.divmod(np.arange(side**2), side)
    n = side**2
    x = rng.normal(size=n)
    ward = np.array([f"w{number}" for number in rng.integers(0, 12, n)])
    by_ward = pd.Series(ward).map(lambda name: np.sin(3.0 * int(name[1:]))).to_numpy()
    index = 0.8 * x + 2 * np.sin(column / 3) * np.cos(row / 4) + 0.7 * by_ward
    latent = index + rng.normal(size=n)
    lots = rng.integers(5, 30, n)
    columns = {
        "x": x,
        "area": rng.uniform(1, 9, n),
        "zone": rng.choice(["farm", "mixed", "town"], n),
        "ward": ward,
        "east": column > side / 2,
        "owner": SECRET,
        "built": np.where(latent > 0, "yes", "no"),
        "grade": pd.cut(latent, [-99, -0.7, 0.7, 99], labels=["low", "middle", "high"]),
        "use": np.array(["field", "house", "shop"])[
            np.digitize(latent + 0.3 * rng.normal(size=n), [-0.5, 1])
        ],
        "value": 40 * latent,
        "floor": np.maximum(latent, 0),
        "lots": lots,
        "permits": rng.poisson(lots * np.exp(0.4 * latent - 2)),
        "vacant": rng.binomial(lots, 1 / (1 + np.exp(-0.5 * latent))),
    }
    shapes = shapely.box(east[column], north[row], east[column + 1], north[row + 1])
    labels = pd.Index([f"p{number:03}" for number in range(n)], name="pid")
    return gpd.GeoDataFrame(columns, index=labels, geometry=shapes, crs=32619)


def simulated_years(years=(2019, 2020, 2021), side=10):
    """The same parcels in each year, with other values."""
    places = simulated_parcels(side).geometry
    frames = [simulated_parcels(side, year).set_geometry(places).assign(year=year) for year in years]
    return pd.concat(frames).reset_index()


def simulated_trips():
    """Long data: three ways to travel from each parcel."""
    rng = np.random.default_rng(2)
    parcels = simulated_parcels(10).reset_index()
    trips = parcels.loc[parcels.index.repeat(3)].reset_index(drop=True)
    trips["mode"] = np.tile(["bus", "car", "walk"], len(parcels))
    trips["cost"] = rng.uniform(1, 4, len(trips))
    utility = -trips["cost"] + (trips["mode"] == "car") * trips["x"] + rng.gumbel(size=len(trips))
    return trips.assign(chosen=utility == utility.groupby(trips["pid"]).transform("max"))


_OUTCOMES = {
    "probit": "built",
    "logit": "built",
    "mlogit": "use",
    "sequential_probit": "use",
    "ordered_probit": "grade",
    "tobit": "floor",
    "poisson": "permits",
    "binomial": "vacant",
}
_OWN_OPTIONS = {"poisson": {"exposure": "lots"}, "binomial": {"trials": "lots"}}


def _of_registry(name):
    """The model with a lag, and with a field and groups where it takes them."""
    model = MODELS[name]
    formula = f"{_OUTCOMES.get(name, 'value')} ~ x + np.log(area) + C(zone)"
    if model.is_panel:
        return simulated_years, partial(model.function, formula, unit="pid", time="year", graph="rook")
    options = {"lag": "rook", **_OWN_OPTIONS.get(name, {})}
    if "error" in model.options:
        options |= {"field": 300, "random": "ward"}
    return simulated_parcels, partial(model.function, formula, **options)


def _with_gaps():
    parcels = simulated_parcels()
    parcels.loc[parcels.index[5:8], "x"] = np.nan
    parcels.loc[parcels.index[40:50], "built"] = None
    return parcels


def _history():
    parcels = simulated_parcels(24)
    first = np.random.default_rng(3).uniform(size=len(parcels)) < 0.1
    second = first | (parcels["value"] > 40)
    third = second | (simulated_parcels(24, 1)["value"] > 30)
    built = {"use0": first, "use1": second, "use2": third}
    classes = {name: np.where(is_built, "built", "open") for name, is_built in built.items()}
    return parcels.assign(**classes, later_x=parcels["x"] + 0.3 * simulated_parcels(24, 2)["x"])


def _probit(formula="built ~ x", **options):
    return partial(gc.probit, formula, **options)


_IN_TIME = {"time": "year", "unit": "pid"}
_DATES = {2000: "use0", 2010: "use1", 2020: "use2"}

#: By name: what makes the data, and what fits the model to it.
CASES = {name: _of_registry(name) for name in MODELS} | {
    "ordinary": (simulated_parcels, _probit("built ~ scale(x) + bs(area, df=4)", groups="ward")),
    "smooth": (_with_gaps, _probit("built ~ s(x) + area", error="knn:4", durbin="area")),
    "two lags": (simulated_parcels, _probit(lag=["rook", "knn:12"], method="marginal")),
    "linearized": (simulated_parcels, _probit(lag="rook", method="algmm")),
    "gmm": (simulated_parcels, _probit(lag="rook", method="gmm")),
    "pairwise": (simulated_parcels, _probit(error="rook", method="pairwise", error_process="ma")),
    "marginal": (simulated_parcels, _probit(lag="rook", method="marginal")),
    "groupings": (simulated_parcels, _probit(random=["ward", "lots"])),
    "varying": (
        simulated_parcels,
        partial(gc.linear, "I(value + 60 * x * east) ~ x", varying=["x"]),
    ),
    "slopes": (
        simulated_parcels,
        partial(gc.linear, "I(value + 60 * x * (ward < 'w5')) ~ x", varying={"x": "ward"}),
    ),
    "drift": (simulated_years, partial(gc.linear, "value ~ x", error="rook", field=250, **_IN_TIME)),
    "history": (simulated_years, _probit(neighbors_before="rook", **_IN_TIME)),
    "once": (simulated_years, _probit(lag="rook", once=True, **_IN_TIME)),
    "long": (
        simulated_trips,
        partial(gc.mlogit, "chosen ~ cost | x", chooser="pid", alternative="mode", lag="rook"),
    ),
    "periods": (
        simulated_years,
        partial(gc.car_effects, "value ~ x", graph="rook", period_effects=True, **_IN_TIME),
    ),
    "linear probability": (
        simulated_parcels,
        partial(gc.adoption.linear_probability, "built ~ x + area", endogenous="x", instruments="value"),
    ),
    "transitions": (
        _history,
        partial(gc.transitions, "s(x) + C(zone)", dates=_DATES, graph="rook", distances=[], field=400),
    ),
    "changing": (
        _history,
        partial(gc.transitions, "z", dates=_DATES, changing={"z": {2000: "x", 2010: "later_x", 2020: "x"}}),
    ),
}


@cache
def fitted(name):
    """A case's data and its fit."""
    make_data, fit = CASES[name]
    data = make_data()
    with warnings.catch_warnings(action="ignore"):
        return data, fit(data)


def answers(fit, *, brief=False):
    """What a user can ask of a fit, by name: text, frames and Series. ``brief`` leaves out what is slow."""
    with warnings.catch_warnings(action="ignore"):
        found = {"summary": str(fit.summary()), "estimates": fit.tidy()}
        if hasattr(fit, "project"):
            future = fit.project(2030, draws=4)
            return found | {"projection": future.probabilities, "totals": future.totals}
        found["predictions"] = fit.predict()
        if brief:
            return found
        found["impacts"] = fit.impacts()
        found["map"] = re.sub("[0-9a-f]{32}", "", fit.explore().get_root().render())
        if hasattr(fit, "scenario"):
            for kind in fit._fitted.kinds:
                found[kind] = fit.predict_interval(kind=kind)
            found["scenario"] = fit.scenario({"x": lambda x: x + 0.5}).summary()
    return found


def assert_same_answers(found, expected, tolerance=1e-9):
    assert list(found) == list(expected)
    for name, answer in expected.items():
        if isinstance(answer, str):
            assert found[name] == answer, name
        else:
            compare = pd.testing.assert_series_equal if answer.ndim == 1 else pd.testing.assert_frame_equal
            compare(found[name], answer, rtol=tolerance, atol=tolerance, obj=name)
