"""The simulated data and the outside results that lie in ``results/``."""

import json
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd

FOLDER = Path(__file__).parent / "results"


def points():
    """The simulated points that ``make_data.py`` drew."""
    table = pd.read_csv(FOLDER / "simulated.csv")
    table["grade"] = pd.Categorical(table["grade"], ["low", "mid", "high"], ordered=True)
    return gpd.GeoDataFrame(table, geometry=gpd.points_from_xy(table["east"], table["north"], crs=32619))


def nearest(table, k=5):
    """Row-standardized weights on each point's k nearest, as a dense array."""
    east = table["east"].to_numpy()
    north = table["north"].to_numpy()
    distances = np.hypot(east[:, None] - east, north[:, None] - north)
    weights = np.zeros_like(distances)
    np.put_along_axis(weights, distances.argsort(axis=1)[:, 1 : k + 1], 1 / k, axis=1)
    return weights


def results(source):
    """One source's results by name. Each holds the ``call`` that made it."""
    return json.loads((FOLDER / f"{source}.json").read_text())["results"]
