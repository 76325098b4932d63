"""The scale bar of a static map."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from geochoice._typing import Axes

_LONGEST_SHARE = 0.3  # of the layer's width
_MOST_DISTORTION = 1.6  # of the scale between the layer's south and north; the contiguous US has 1.4


def add_scale_bar(ax: Axes, crs: Any, bounds: np.ndarray) -> None:
    """Put a bar under the map, true from west to east at its center. Without one scale there is no bar.

    ``bounds`` are the layer's west, south, east and north, in its CRS.
    """
    from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

    west, south, east, north = bounds
    if crs is None or east == west:
        return
    scales = _meters_per_unit(crs, (west + east) / 2, np.linspace(south, north, 3), (east - west) / 1000)
    if not np.isfinite(scales).all() or scales.max() > _MOST_DISTORTION * scales.min():
        return
    meters = _round_down(_LONGEST_SHARE * (east - west) * scales[1])
    label = f"{meters / 1000:,g} km" if meters >= 1000 else f"{meters:g} m"
    bar = AnchoredSizeBar(
        ax.transData,
        meters / scales[1],
        label,
        loc="upper left",
        sep=3,
        borderpad=0.2,
        frameon=False,
        fontproperties={"size": 9},
        bbox_to_anchor=(0.01, 0),
        bbox_transform=ax.transAxes,
    )
    bar.size_bar.get_children()[0].set_linewidth(2)
    ax.add_artist(bar)


def _meters_per_unit(crs: Any, x: float, y: np.ndarray, step: float) -> np.ndarray:
    """The distance on the ground for a unit of x, measured over a short ``step`` at each y."""
    from pyproj import Geod, Transformer
    from pyproj.exceptions import ProjError

    try:
        to_degrees = Transformer.from_crs(crs, "EPSG:4326", always_xy=True).transform
    except ProjError:  # a local survey grid states only its unit
        return np.full(len(y), crs.axis_info[0].unit_conversion_factor if crs.axis_info else np.nan)
    start = to_degrees(np.full(len(y), x), y)
    end = to_degrees(np.full(len(y), x + step), y)
    return Geod(ellps="WGS84").inv(*start, *end)[2] / step


def _round_down(length: float) -> float:
    """The last of 1, 2, 5, 10, 20, ... (times any power of ten) that is at most the length."""
    power = 10.0 ** math.floor(math.log10(length))
    return max(step * power for step in (1, 2, 5) if step * power <= length * (1 + 1e-9))
