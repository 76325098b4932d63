"""A simulated town whose outcomes are drawn from known models."""

from __future__ import annotations

import copy
import json
from numbers import Integral
from pathlib import Path
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy import special
from scipy.sparse.csgraph import dijkstra

from geochoice import weights
from geochoice._errors import InputError
from geochoice.io.atomic import replacing
from geochoice.simulate._choice import mlogit, probit
from geochoice.simulate._town_layout import REACH, Layout, lay_out

# Open sea in the North Atlantic, so that the town is never mistaken for a real place.
_CRS = "EPSG:32626"
_CENTER = (500_000, 5_000_000)
_YEARS = range(2000, 2021, 5)
_ACROSS_STREETS = {"tolerance": REACH, "drop_shared_plans": False}
_TRUTH: dict[str, dict[str, Any]] = {
    "built": {
        "model": "probit",
        "layer": "parcels",
        "formula": "built ~ np.log(area) + C(zoning) + station_km + slope",
        "weights": _ACROSS_STREETS,
        "params": {
            "Intercept": -2.9,
            "np.log(area)": 0.6,
            "C(zoning)[T.mixed]": -0.15,
            "C(zoning)[T.residential]": -0.3,
            "station_km": -0.9,
            "slope": -0.06,
            "rho": 0.6,
        },
    },
    "land_use": {
        "model": "mlogit",
        "layer": "parcels",
        "formula": "land_use ~ np.log(area) + station_km",
        "weights": _ACROSS_STREETS,
        "base": "house",
        "classes": ["house", "condo", "industry", "retail"],
        "params": {
            "condo:Intercept": -2.6,
            "condo:np.log(area)": 0.5,
            "condo:station_km": -2.2,
            "industry:Intercept": -13.0,
            "industry:np.log(area)": 1.8,
            "industry:station_km": -0.4,
            "retail:Intercept": 2.8,
            "retail:np.log(area)": -0.3,
            "retail:station_km": -4.0,
            "rho": 0.5,
        },
    },
    "adopted": {
        "model": "probit",
        "layer": "districts",
        "formula": "adopted ~ owners + station_km",
        "weights": {"tolerance": 0, "drop_shared_plans": True},
        "params": {"Intercept": -1.6, "owners": 4.0, "station_km": -1.5, "rho": 0.4},
    },
    "price": {
        "model": "clustered_effects",
        "layer": "districts",
        "formula": "price ~ jobs",
        "weights": {"tolerance": 0, "drop_shared_plans": False},
        "params": {"jobs": 0.8},
        "effects": {"A": 60.0, "B": 75.0, "C": 90.0},
        "sigma": 5.0,
    },
}


class Town(NamedTuple):
    """The layers of a simulated town, and the models that its outcomes were drawn from."""

    parcels: gpd.GeoDataFrame
    districts: gpd.GeoDataFrame
    plans: gpd.GeoDataFrame
    truth: dict[str, dict[str, Any]]


def town(*, size: int = 2500, seed: int | np.random.Generator | None = None) -> Town:
    """Simulate a town: parcels in blocks between streets, districts, plans, and outcomes with known truth.

    Parameters
    ----------
    size : int
        About how many parcels; at least 500. There is a district for every 30 or so.
    seed : int or numpy.random.Generator, optional
        The same seed gives the same town. ``geochoice.datasets`` stores that of seed 0.

    Returns
    -------
    Town
        A named tuple of ``parcels``, ``districts``, ``plans`` and ``truth``, as described in
        ``geochoice.datasets.town``, ``town_districts``, ``town_plans`` and ``town_truth``.

    Examples
    --------
    >>> import geochoice as gc
    >>> gc.simulate.town(size=500, seed=1).truth["built"]["params"]["rho"]
    0.6
    """
    if not isinstance(size, Integral) or size < 500:
        raise InputError(f"size is the number of parcels, a whole number of at least 500, not {size!r}.")
    ground, attributes, outcomes = np.random.default_rng(seed).spawn(3)
    layout = lay_out(size, ground)
    plans = _layer({"plan": _names("P", len(layout.plans))}, layout.plans)
    districts = _districts(layout, attributes)
    parcels = _parcels(layout, districts, attributes)

    across = weights.contiguity(parcels, tolerance=REACH)
    touching = weights.contiguity(districts)
    unshared = weights.drop_shared_plans(touching, districts, plans)
    built = _TRUTH["built"]
    use = _TRUTH["land_use"]
    adopted = _TRUTH["adopted"]
    parcels["built"] = probit(built["formula"], parcels, built["params"], lag=across, seed=outcomes)
    parcels["land_use"] = mlogit(
        use["formula"], parcels, use["params"], lag=across, classes=use["classes"], seed=outcomes
    ).astype(str)
    parcels["year_built"] = _years_built(parcels, layout, outcomes)
    districts["adopted"] = probit(
        adopted["formula"], districts, adopted["params"], lag=unshared, seed=outcomes
    )
    districts = districts.assign(**_panel(districts, touching.sparse, outcomes))
    return Town(_geometry_last(parcels), _geometry_last(districts), plans, copy.deepcopy(_TRUTH))


def write_town(folder: str | Path) -> None:
    """Write the files that ``geochoice.datasets`` reads."""
    *layers, truth = town(seed=0)
    with replacing(Path(folder) / "town.gpkg", overwrite=True) as draft:
        for name, layer in zip(Town._fields, layers, strict=False):
            layer.to_file(draft, layer=name, SPATIAL_INDEX="NO")
    (Path(folder) / "town_truth.json").write_text(json.dumps(truth, indent=2) + "\n", encoding="utf-8")


def _layer(columns: dict[str, Any], shapes: np.ndarray) -> gpd.GeoDataFrame:
    return gpd.GeoDataFrame(columns, geometry=shapely.transform(shapes, lambda xy: xy + _CENTER), crs=_CRS)


def _geometry_last(layer: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    return layer[[*layer.columns.drop("geometry"), "geometry"]]


def _names(prefix: str, count: int) -> np.ndarray:
    return np.array([f"{prefix}{number:0{len(str(count))}}" for number in range(1, count + 1)])


def _centers(shapes: np.ndarray) -> np.ndarray:
    return shapely.get_coordinates(shapely.centroid(shapes))


def _station_km(shapes: np.ndarray, layout: Layout) -> np.ndarray:
    return np.round(
        shapely.distance(shapely.centroid(shapes)[:, None], layout.stations).min(axis=1) / 1000, 3
    )


def _districts(layout: Layout, rng: np.random.Generator) -> gpd.GeoDataFrame:
    shapes = layout.districts
    columns = {
        "district": _names("D", len(shapes)),
        "ward": _names("W", layout.ward.max() + 1)[layout.ward],
        "area_ha": np.round(shapely.area(shapes) / 10_000, 2),
        "station_km": _station_km(shapes, layout),
        "owners": np.round(special.expit(rng.normal(0.2, 0.9, len(shapes))), 2),
    }
    return _layer(columns, shapes)


def _parcels(layout: Layout, districts: gpd.GeoDataFrame, rng: np.random.Generator) -> gpd.GeoDataFrame:
    shapes = layout.parcels
    station_km = _station_km(shapes, layout)

    # Rolling ground: a sum of waves a few hundred meters long, and each lot's own unevenness.
    waves = np.cos(_centers(shapes) @ rng.normal(0, 1 / 170, (2, 12)) + rng.uniform(0, 2 * np.pi, 12))
    slope = 3 * np.exp(0.22 * waves.sum(axis=1) + rng.normal(0, 0.3, len(shapes)))

    # Whole blocks are zoned, for business mostly near the stations.
    rank = pd.Series(station_km).groupby(layout.block).mean()
    rank = (rank + rng.normal(0, 0.15, len(rank))).rank(pct=True)[layout.block]
    columns = {
        "parcel": np.arange(1, len(shapes) + 1),
        "district": districts["district"].to_numpy()[layout.district],
        "ward": districts["ward"].to_numpy()[layout.district],
        "area": np.round(shapely.area(shapes), 1),
        "station_km": station_km,
        "slope": np.round(slope, 1),
        "zoning": np.array(["business", "mixed", "residential"])[np.searchsorted([0.18, 0.45], rank)],
    }
    return _layer(columns, shapes)


def _years_built(parcels: gpd.GeoDataFrame, layout: Layout, rng: np.random.Generator) -> pd.Series:
    """The town grew outward from its stations, a block at a time."""
    lateness = 1.6 * parcels["station_km"] / parcels["station_km"].mean() - 1.2
    lateness += rng.normal(0, 0.5, layout.block.max() + 1)[layout.block] + rng.normal(0, 0.6, len(parcels))
    return np.round(1890 + 130 * special.expit(lateness)).where(parcels["built"] == 1)


def _panel(districts: gpd.GeoDataFrame, links: Any, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Prices and jobs in wide columns. Submarkets spread from three districts, so each is in one piece."""
    truth = _TRUTH["price"]
    count = len(districts)
    x, y = _centers(districts.geometry.to_numpy()).T
    cores = np.unique([x.argmin(), (np.abs(x - x.mean()) + y).argmin(), (x + y).argmax()])
    submarket = np.array(list(truth["effects"]))[
        dijkstra(links, indices=cores, unweighted=True).argmin(axis=0)
    ]
    effect = np.array([truth["effects"][name] for name in submarket])
    jobs = np.round(rng.lognormal(3.3, 0.3, count) * rng.lognormal(0, 0.25, (len(_YEARS), count)), 1)
    prices = np.round(effect + truth["params"]["jobs"] * jobs + rng.normal(0, truth["sigma"], jobs.shape), 1)
    return {
        **{f"price{year}": values for year, values in zip(_YEARS, prices, strict=True)},
        **{f"jobs{year}": values for year, values in zip(_YEARS, jobs, strict=True)},
        "submarket": submarket,
    }
