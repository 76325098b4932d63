"""A simulated panel of square areas with known effects."""

from __future__ import annotations

from collections.abc import Sequence

import geopandas as gpd
import numpy as np
import shapely
from scipy import fft

from geochoice._errors import InputError, check_choice
from geochoice._options import require_memory
from geochoice.weights._checks import check_count

_CRS = "EPSG:32626"
_CORNER = (500_000, 5_000_000)  # open sea, so that it is no real place
_CELL = 1_000  # meters


def panel(
    side: int = 6,
    periods: int = 3,
    *,
    effects: str = "clustered",
    beta: float = 2.0,
    levels: Sequence[float] = (2.0, 5.0, 10.0),
    lam: float = 0.2,
    sigma2_u: float = 4.0,
    sigma2_v: float = 4.0,
    seed: int | np.random.Generator | None = 0,
) -> gpd.GeoDataFrame:
    """y[i, t] = β x[i, t] + u[i] + v[i, t] on a square lattice, with x ~ N(3, 9) and v ~ N(0, σv²).

    The defaults are the experiment of Yoshida and Shichijo. Neighbors share an edge: ``graph="rook"``.

    Parameters
    ----------
    side, periods : int
        There are ``side`` × ``side`` areas, numbered from 0 by rows from the upper left.
    effects : {"clustered", "car"}
        ``"clustered"`` gives the upper left quarter, the upper right quarter and the lower half the three
        ``levels``. ``"car"`` draws u ~ N(0, σu² (I − λC)⁻¹), where ``lam`` lies within about ±0.25.
    beta, levels, lam, sigma2_u, sigma2_v
        The true parameters.
    seed : int or numpy.random.Generator

    Returns
    -------
    GeoDataFrame
        One row per area and period: ``unit``, ``period``, ``y``, ``x``, the true effect ``u`` and, for
        clustered effects, the true cluster ``zone``.

    Examples
    --------
    >>> import geochoice as gc
    >>> gc.simulate.panel(side=4, periods=2)["zone"].value_counts().sort_index().tolist()
    [8, 8, 16]
    """
    side = check_count("side", side)
    periods = check_count("periods", periods)
    check_choice("effects", effects, ["clustered", "car"])
    if np.shape(levels) != (3,) or not min(sigma2_u, sigma2_v) >= 0:
        raise InputError("levels must be three numbers, and sigma2_u and sigma2_v zero or more.")
    require_memory(side**2 * (400.0 + 150 * periods), f"A panel of {side**2:,} areas")
    rng = np.random.default_rng(seed)
    row, column = np.divmod(np.arange(side**2), side)
    if effects == "clustered":
        zone = np.where(row >= side // 2, 2, column >= side // 2)
        truth = {"u": np.asarray(levels, float)[zone], "zone": zone}
    else:
        # The sine transform diagonalizes the lattice's adjacency.
        along = 2 * np.cos(np.pi * np.arange(1, side + 1) / (side + 1))
        precision = 1 - lam * np.add.outer(along, along)
        if not precision.min() > 0:
            raise InputError(
                f"lam must lie strictly within ±{0.5 / along[0]:.4f} on this lattice, not {lam!r}."
            )
        waves = rng.standard_normal((side, side)) * np.sqrt(sigma2_u / precision)
        truth = {"u": fft.dstn(waves, type=1, norm="ortho").ravel()}
    unit, period = np.divmod(np.arange(side**2 * periods), periods)
    x = rng.normal(3, 3, len(unit))
    y = beta * x + truth["u"][unit] + rng.normal(0, np.sqrt(sigma2_v), len(unit))
    west = _CORNER[0] + _CELL * column
    north = _CORNER[1] - _CELL * row
    return gpd.GeoDataFrame(
        {"unit": unit, "period": period + 1, "y": y, "x": x, **{k: v[unit] for k, v in truth.items()}},
        geometry=shapely.box(west, north - _CELL, west + _CELL, north)[unit],
        crs=_CRS,
    )
