"""Strokes drawn on matplotlib axes, as few paths as a large layer needs."""

from __future__ import annotations

from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from geochoice.maps._shapes import LINES, POINTS, POLYGONS, Strokes, take_apart

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.path import Path

BORDER_COLOR = "#1a1a1a"
_SEPARATE = 20_000  # up to this many units, each has a path of its own
_BATCH = 500  # beyond it, units of one color share a path within batches of about this many


def paint(
    ax: Axes,
    strokes: dict[int, Strokes],
    codes: np.ndarray,
    colors: list[str],
    *,
    markersize: Any = None,
    **style: Any,
) -> None:
    """Draw row i in ``colors[codes[i]]``; ``style`` holds properties of a matplotlib collection."""
    from matplotlib.cbook import normalize_kwargs
    from matplotlib.collections import Collection, PathCollection
    from matplotlib.colors import to_rgba_array

    palette = to_rgba_array(colors)
    count = len(codes)
    style = normalize_kwargs(style, Collection)
    line_width = min(0.5, 9 / count**0.5) if count <= _SEPARATE else 0.0
    hairline: dict[str, Any] = {"edgecolor": "#00000059", "linewidth": line_width}
    for dimension, part in strokes.items():
        if dimension == POINTS:
            size = np.clip(20_000 / count, 0.3, 40) if markersize is None else markersize
            ax.scatter(part.xy[:, 0], part.xy[:, 1], s=size, c=palette[codes[part.rows]], **hairline | style)
            continue
        paths, shades = _paths(part, codes, closed=dimension == POLYGONS)
        look: dict[str, Any]
        if dimension == LINES:
            look = {
                "facecolor": "none",
                "edgecolor": palette[shades],
                "linewidth": 1.5 if count < 5000 else 0.5,
            }
        elif count <= _SEPARATE:
            look = {"facecolor": palette[shades], **hairline}
        else:  # smoothing would let the background show between units no larger than a pixel
            look = {"facecolor": palette[shades], "linewidth": 0, "antialiased": False, "rasterized": True}
            look["snap"] = False  # matplotlib snaps only short paths, which would shrink the rarer colors
        ax.add_collection(PathCollection(paths, **look | style), autolim=False)
        ax.update_datalim([part.xy.min(axis=0), part.xy.max(axis=0)])


def paint_borders(ax: Axes, borders: np.ndarray) -> None:
    """Draw outlines over what is there."""
    style = {
        "facecolor": "none",
        "edgecolor": BORDER_COLOR,
        "linewidth": 1.0,
        "zorder": 3,
        "antialiased": True,
    }
    if len(borders):
        paint(ax, take_apart(borders), np.zeros(len(borders), dtype=int), [BORDER_COLOR], **style)


def paint_outlined(
    ax: Axes, shapes: np.ndarray, marked: np.ndarray, codes: np.ndarray, colors: list[str], **style: Any
) -> None:
    """Draw the ``marked`` shapes with a wide dark edge, and then again as they were, which leaves their outer edge."""
    strokes = take_apart(np.where(marked, shapes, np.array(None)))
    for dimension, part in strokes.items():
        width = 3.5 if dimension == LINES else 2.4
        edge: dict[str, Any] = {"edgecolor": BORDER_COLOR, "linewidth": width, "antialiased": True}
        paint(
            ax,
            {dimension: part},
            codes,
            colors,
            markersize=style.get("markersize"),
            joinstyle="round",
            **edge,
        )
    if POLYGONS in strokes:  # without smoothing, through which the dark edges between them would show
        solid: dict[str, Any] = {"linewidth": 0.3, "edgecolor": "face", "antialiased": False}
        paint(ax, {POLYGONS: strokes[POLYGONS]}, codes, colors, **solid)
    paint(ax, strokes, codes, colors, **style)


def _paths(part: Strokes, codes: np.ndarray, *, closed: bool) -> tuple[list[Path], np.ndarray]:
    """Paths of one color each, and their codes."""
    from matplotlib.path import Path

    xy = part.xy
    starts = part.starts
    rows = part.rows
    groups = rows
    if len(codes) > _SEPARATE:
        # Where units share a pixel the last one drawn wins. Random batches keep that from favoring a color.
        batches = np.random.default_rng(0).integers(len(codes) // _BATCH, size=len(codes))
        groups = (batches * (codes.max() + 1) + codes)[rows]
        order = np.argsort(groups, kind="stable")
        counts = np.diff(starts)[order]
        moved = np.append(0, np.cumsum(counts))
        xy = xy[np.repeat(starts[order] - moved[:-1], counts) + np.arange(len(xy))]
        starts = moved
        rows = rows[order]
        groups = groups[order]
    first = np.flatnonzero(np.diff(groups, prepend=-1))
    moves = np.full(len(xy), Path.LINETO, dtype=Path.code_type)
    moves[starts[:-1]] = Path.MOVETO
    if closed:
        moves[starts[1:] - 1] = Path.CLOSEPOLY
    cuts = np.append(starts[first], len(xy))
    return [Path(xy[a:b], moves[a:b]) for a, b in pairwise(cuts)], codes[rows[first]]
