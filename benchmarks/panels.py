"""Simulated panels whose regional change is not drawn from the model's prior."""

from __future__ import annotations

from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu

from benchmarks.common import nearest, pattern

TRUTH = {"x1": 1.0, "x2": -0.5, "rho": 0.4}


class SimulatedPanel(NamedTuple):
    """``index`` is each row's part of the latent value, ``noise`` the rest, and ``solve`` applies a period's lag."""

    long: gpd.GeoDataFrame
    index: np.ndarray
    noise: np.ndarray
    solve: Any

    def outcomes(self, added: np.ndarray | float = 0.0, noise: np.ndarray | None = None) -> np.ndarray:
        """The yes/no outcomes, with something added to each row's index."""
        total = self.index + added + (self.noise if noise is None else noise)
        periods = self.long["year"].nunique()
        return (self.solve(total.reshape(periods, -1).T).T.ravel() > 0).astype(int)


def simulated_panel(n: int, periods: int, seed: int = 0, *, drift: float = 0.35) -> SimulatedPanel:
    """n points with a lag on 6 neighbors, unit effects, a lasting pattern, and one of which 70% persists.

    The patterns are Matérn fields, made of random waves. x1 is noise, and half of x2's variance is regional.
    """
    rng = np.random.default_rng(seed)
    points = rng.uniform(0, 30 * np.sqrt(n), (n, 2))
    solve = splu((sparse.eye_array(n) - TRUTH["rho"] * nearest(points)).tocsc()).solve
    lasting = 0.5 * pattern(points, "rough", rng) + 0.5 * rng.standard_normal(n)
    regional_x = pattern(points, "smooth", rng)
    changing = pattern(points, "rough", rng)
    frames = []
    indexes = []
    for period in range(periods):
        x1 = rng.standard_normal(n)
        x2 = (regional_x + rng.standard_normal(n)) / np.sqrt(2)
        indexes.append(0.05 * period - 0.3 + TRUTH["x1"] * x1 + TRUTH["x2"] * x2 + lasting + drift * changing)
        frames.append(pd.DataFrame({"parcel": np.arange(n), "year": 2000 + period, "x1": x1, "x2": x2}))
        changing = 0.7 * changing + np.sqrt(1 - 0.7**2) * pattern(points, "rough", rng)
    geometry = gpd.points_from_xy(*np.tile(points, (periods, 1)).T, crs=32619)
    long = gpd.GeoDataFrame(pd.concat(frames, ignore_index=True), geometry=geometry)
    panel = SimulatedPanel(long, np.concatenate(indexes), rng.standard_normal(len(long)), solve)
    long["y"] = panel.outcomes()
    return panel
