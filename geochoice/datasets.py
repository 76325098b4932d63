"""Example layers that load with no network: a simulated town, and real data that ships with libpysal.

Each call reads its file again, so a returned layer is yours to change.
"""

from __future__ import annotations

import json
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import geopandas as gpd
import pandas as pd

from geochoice._errors import GeochoiceError

__all__ = [
    "baltimore",
    "columbus",
    "mexico",
    "sids",
    "st_louis",
    "town",
    "town_districts",
    "town_plans",
    "town_truth",
    "us_income",
]


def town() -> gpd.GeoDataFrame:
    """The parcels of a simulated town: about 2,500 polygons in blocks, with streets between the blocks.

    Streets are under 20 m wide, so ``contiguity(parcels, tolerance=20)`` joins the whole town.

    - ``parcel``: an id
    - ``district``: the district that holds the parcel; ``ward`` is the district's parent
    - ``area``: square meters
    - ``station_km``: distance to the nearer of two stations
    - ``slope``: percent
    - ``zoning``: ``"business"``, ``"mixed"`` or ``"residential"``
    - ``built``: 0 or 1, from a spatial lag probit
    - ``land_use``: ``"condo"``, ``"house"``, ``"industry"`` or ``"retail"``, from a spatial multinomial
      logit: the use that the lot is assessed for, whether or not it is built on
    - ``year_built``: missing where ``built`` is 0

    `town_truth` gives the models that the outcomes were drawn from.

    Examples
    --------
    >>> import geochoice as gc
    >>> sorted(gc.datasets.town()["land_use"].unique())
    ['condo', 'house', 'industry', 'retail']
    """
    return gpd.read_file(_own_file("town.gpkg"), layer="parcels")


def town_districts() -> gpd.GeoDataFrame:
    """The districts of the simulated town, which tile it without gaps.

    - ``district``, ``ward``: the district's name and its parent's
    - ``area_ha``, ``station_km``: hectares, and distance from its center to the nearer station
    - ``owners``: the share of households that own their home
    - ``adopted``: 0 or 1: whether it adopted design rules, from a spatial lag probit
    - ``price2000`` ...: a land price index every five years to 2020, with clustered effects
    - ``jobs2000`` ...: jobs per hectare in the same years
    - ``submarket``: the true cluster of the price effects

    Examples
    --------
    >>> import geochoice as gc
    >>> len(gc.datasets.town_districts())
    83
    """
    return gpd.read_file(_own_file("town.gpkg"), layer="districts")


def town_plans() -> gpd.GeoDataFrame:
    """The simulated town's plan areas, named in ``plan``. They cross district borders, and some overlap.

    Examples
    --------
    >>> import geochoice as gc
    >>> gc.datasets.town_plans()["plan"].is_unique
    True
    """
    return gpd.read_file(_own_file("town.gpkg"), layer="plans")


def town_truth() -> dict[str, dict[str, Any]]:
    """The models that the simulated town's outcomes were drawn from.

    Returns
    -------
    dict
        For each of ``"built"``, ``"land_use"``, ``"adopted"`` and ``"price"``, a dict with the ``model``
        (a function of geochoice), its ``layer``, its ``formula``, its ``weights`` (the ``tolerance`` of
        queen contiguity, and whether to ``drop_shared_plans``) and the true ``params``, named as a fit
        names them. ``"land_use"`` also has its ``classes`` and their ``base``; ``"price"`` has the
        ``effects`` of the submarkets and the errors' standard deviation ``sigma``.

    Examples
    --------
    >>> import geochoice as gc
    >>> gc.datasets.town_truth()["built"]["params"]["rho"]
    0.6
    """
    return json.loads(_own_file("town_truth.json").read_text(encoding="utf-8"))


def baltimore() -> gpd.GeoDataFrame:
    """211 house sales in Baltimore, 1978: points on a map grid, with no CRS.

    ``AC``, ``FIREPL``, ``PATIO`` and ``DWELL`` are 0 or 1. From Dubin (1992), "Spatial autocorrelation
    and neighborhood quality".

    Examples
    --------
    >>> import geochoice as gc
    >>> gc.datasets.baltimore()["AC"].value_counts().to_dict()
    {0.0: 160, 1.0: 51}
    """
    return gpd.read_file(_libpysal_file("baltim/baltim.shp"))


def columbus() -> gpd.GeoDataFrame:
    """49 neighborhoods of Columbus, Ohio, 1980: polygons in digitizing units, with no CRS.

    It holds ``CRIME``, ``INC`` (income) and ``HOVAL`` (house value). From Anselin (1988), *Spatial
    Econometrics*.

    Examples
    --------
    >>> import geochoice as gc
    >>> len(gc.datasets.columbus())
    49
    """
    return gpd.read_file(_libpysal_file("columbus/columbus.shp"))


def sids() -> gpd.GeoDataFrame:
    """The 100 counties of North Carolina, with births and sudden infant deaths.

    ``BIR74``, ``NWBIR74`` and ``SID74`` count births, non-white births and deaths in 1974-78, and the columns that
    end in ``79`` those in 1979-84. From Cressie (1993), *Statistics for Spatial Data*.

    Examples
    --------
    >>> import geochoice as gc
    >>> int(gc.datasets.sids()["SID74"].sum())
    667
    """
    return _read_degrees("sids2/sids2.shp")


def st_louis() -> gpd.GeoDataFrame:
    """78 counties around St Louis, with three periods in wide columns.

    It holds homicide rates (``HR7984``, ``HR8488``, ``HR8893``), police spending (``PE77``, ``PE82``,
    ``PE87``) and deprivation (``RDAC80``, ``RDAC85``, ``RDAC90``). From Messner and others (2000), *An
    Atlas of the Spatial Patterning of County-Level Homicide, 1960-1990*.

    Examples
    --------
    >>> import geochoice as gc
    >>> gc.datasets.st_louis().filter(like="HR").columns.tolist()
    ['HR7984', 'HR8488', 'HR8893']
    """
    return _read_degrees("stl/stl_hom.shp")


def mexico() -> gpd.GeoDataFrame:
    """The 32 states of Mexico, with income per head by decade in ``PCGDP1940`` to ``PCGDP2000``.

    From Rey and Sastré Gutiérrez (2010), "Interregional inequality dynamics in Mexico".

    Examples
    --------
    >>> import geochoice as gc
    >>> len(gc.datasets.mexico())
    32
    """
    return _read_degrees("mexico/mexicojoin.shp")


def us_income() -> gpd.GeoDataFrame:
    """The 48 contiguous US states, with income per head in dollars in ``inc1929`` to ``inc2009``.

    The states are named in ``STATE_NAME`` and ``STATE_ABBR``, and grouped in ``SUB_REGION``.

    Examples
    --------
    >>> import geochoice as gc
    >>> gc.datasets.us_income().filter(regex="^inc").shape
    (48, 81)
    """
    states = _read_degrees("us_income/us48.shp")
    states = states[["STATE_NAME", "STATE_ABBR", "STATE_FIPS", "SUB_REGION", "geometry"]]
    income = pd.read_csv(_libpysal_file("us_income/usjoin.csv"), index_col="Name").drop(columns="STATE_FIPS")
    return states.join(income.add_prefix("inc"), on="STATE_NAME")


def _own_file(name: str) -> Path:
    package = Path(__file__).resolve().parent
    # A wheel holds the data inside the package; a checkout holds it beside the package.
    for folder in (package / "_data", package.parent / "data"):
        if (folder / name).is_file():
            return folder / name
    raise GeochoiceError(f"The example file {name} is missing from this installation. Reinstall geochoice.")


def _libpysal_file(name: str) -> Path:
    """Found without importing libpysal, whose example manager may go to the network."""
    spec = find_spec("libpysal")
    if (
        spec is None
        or spec.origin is None
        or not (path := Path(spec.origin).parent / "examples" / name).is_file()
    ):
        raise GeochoiceError(f"The installed libpysal does not ship the example {name}. Reinstall libpysal.")
    return path


def _read_degrees(name: str) -> gpd.GeoDataFrame:
    """These files hold longitude and latitude, but no CRS that can be read. WGS 84 is near enough."""
    return gpd.read_file(_libpysal_file(name)).set_crs("EPSG:4326", allow_override=True)
