"""A column's values sorted into colored, labelled classes, the same for both kinds of map."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import cycle, islice, pairwise
from typing import Any

import numpy as np
import pandas as pd

from geochoice._errors import InputError, some
from geochoice.maps._text import levels, number, text
from geochoice.maps._theme import Theme, column_values

MISSING_COLOR = "#a9a9a9"
MISSING_LABEL = "Missing"
LEGEND_ROWS = 20

# No palette holds a gray, which is kept for missing values. The categories are Okabe and Ito's colors,
# then Paul Tol's "muted" and "light" schemes; all were designed for color-blind readers.
_FEW = ("#e69f00", "#0072b2", "#009e73", "#f0e442", "#cc79a7", "#56b4e9", "#d55e00")
_MANY = (
    *("#cc6677", "#332288", "#ddcc77", "#117733", "#88ccee", "#882255", "#44aa99", "#999933", "#aa4499"),
    *("#77aadd", "#ee8866", "#eedd88", "#ffaabb", "#99ddff", "#44bb99", "#bbcc33", "#aaaa00"),
)
_BINARY = ("#f6e3a1", "#2c4f8c")
_CLUSTERS = {
    "High-High": "#ca0020",
    "High-Low": "#f4a582",
    "Low-High": "#92c5de",
    "Low-Low": "#0571b0",
    "Not significant": "#f5f1e6",
}
_RAMPS = {
    "probability": ("viridis_r", 0.0, 1.0),
    "sequential": ("YlGnBu", 0.08, 0.95),
    "diverging": ("RdBu_r", 0.05, 0.95),
}


@dataclass(frozen=True)
class Classes:
    """Row i has ``colors[codes[i]]``. The last color is that of missing values."""

    title: str
    codes: np.ndarray
    colors: list[str]
    legend: list[tuple[str | None, str]]  # color (None for a note) and label, from the top down


def classify(
    frame: pd.DataFrame,
    theme: Theme,
    *,
    cmap: Any = None,
    scheme: str | None = None,
    k: int | None = None,
    vmin: float | None = None,
    vmax: float | None = None,
) -> Classes:
    """Sort a column into classes. The options are those of ``GeoDataFrame.plot``."""
    values = column_values(frame, theme.column)
    kind = _guess_kind(values) if theme.kind == "auto" else theme.kind
    if kind in _RAMPS:
        x = _numbers(values, kind)
        finite = x[np.isfinite(x)]
        if not len(finite):
            edges = np.empty(0)
        elif scheme is not None:
            edges = _scheme_edges(finite, scheme, k or 5)
        elif (k, vmin, vmax) != (None, None, None):
            edges = _equal_edges(finite, kind, k or 10, vmin, vmax)
        else:
            edges = _EDGES[kind](finite)
        # mapclassify's classes hold their upper edge; ours hold their lower one.
        codes = np.searchsorted(edges[1:-1], x, side="left" if scheme else "right")
        codes[~np.isfinite(x)] = -1
        labels = _range_labels(edges, finite)
        colors = _sample(*(_RAMPS[kind] if cmap is None else (cmap, 0.0, 1.0)), len(labels))
        legend: list[tuple[str | None, str]] = list(zip(colors, labels, strict=True))[::-1]
    else:
        codes, labels, colors = _categories(values, kind)
        colors = colors if cmap is None else _sample(cmap, 0.0, 1.0, len(labels))
        legend = list(zip(colors, labels, strict=True))
        if len(legend) > LEGEND_ROWS:
            legend = [*legend[: LEGEND_ROWS - 3], (None, f"and {len(legend) - LEGEND_ROWS + 3:,} more")]
        if len(set(colors)) < len(colors):
            legend.append((None, "(colors repeat)"))
    if (codes < 0).any():
        legend.append((MISSING_COLOR, MISSING_LABEL))
    title = text(theme.column if theme.title is None else theme.title)
    return Classes(title, np.where(codes < 0, len(colors), codes), [*colors, MISSING_COLOR], legend)


def _guess_kind(values: pd.Series) -> str:
    known = values.dropna().infer_objects()
    if pd.api.types.is_bool_dtype(known):
        return "binary"
    if not pd.api.types.is_numeric_dtype(known):
        found = {str(level) for level in levels(known)[1]}
        if found and found <= set(_CLUSTERS):
            return "clusters"
        return "binary" if {level.lower() for level in found} == {"yes", "no"} else "categorical"
    x = known.to_numpy(dtype=float)
    x = x[np.isfinite(x)]
    if not len(x):
        return "sequential"
    if np.isin(x, (0, 1)).all():
        return "binary"
    if (x == np.round(x)).all() and len(np.unique(x)) <= len(_FEW):
        return "categorical"
    if x.min() < 0 < x.max():
        return "diverging"
    return "probability" if x.min() >= 0 and x.max() <= 1 else "sequential"


def _numbers(values: pd.Series, kind: str) -> np.ndarray:
    try:
        x = values.to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError):
        raise InputError(
            f"Column {values.name!r} holds {some(values.dropna().astype(str).unique(), 3)}, but a {kind} "
            'scale needs numbers. Convert it, or use kind="categorical".'
        ) from None
    if kind == "probability" and ((x < -1e-9) | (x > 1 + 1e-9)).any():
        raise InputError(
            f"Column {values.name!r} runs from {number(np.nanmin(x))} to {number(np.nanmax(x))}, so it is "
            'not a probability. Use kind="sequential".'
        )
    return x


def _categories(values: pd.Series, kind: str) -> tuple[np.ndarray, list[str], list[str]]:
    codes, found = levels(values)
    labels = [text(level, 40) for level in found]
    if kind == "clusters":
        names = list(_CLUSTERS)
        if unknown := [label for label in labels if label not in names]:
            raise InputError(
                f"Column {values.name!r} holds {some(unknown)}, but local clusters are {some(names)}. "
                'Use kind="categorical" for other groups.'
            )
        return np.array([*map(names.index, labels), -1])[codes], names, list(_CLUSTERS.values())
    if kind == "binary":
        if len(labels) > 2:
            raise InputError(
                f"Column {values.name!r} holds {len(labels):,} values ({some(labels)}), so it is not binary. "
                'Use kind="categorical".'
            )
        yes = [label.lower() in ("1", "true", "yes") for label in labels]
        shades = yes if any(yes) and yes.count(True) == 1 else range(len(labels))
        return codes, labels, [_BINARY[shade] for shade in shades]
    if isinstance(values.dtype, pd.CategoricalDtype) and len(values.cat.categories) <= len(_FEW):
        # Unused categories keep their place, so that observed and predicted classes share their colors.
        codes = values.cat.codes.to_numpy().astype(np.intp)
        labels = [text(level, 40) for level in values.cat.categories]
    return codes, labels, list(islice(cycle(_FEW if len(labels) <= len(_FEW) else _MANY), len(labels)))


def _sample(cmap: Any, low: float, high: float, count: int) -> list[str]:
    from matplotlib import colormaps
    from matplotlib.colors import to_hex

    try:
        ramp = colormaps.get_cmap(cmap)
    except (TypeError, ValueError):
        raise InputError(f"cmap={cmap!r} is not a matplotlib colormap. Try 'viridis' or 'cividis'.") from None
    places = np.linspace(low, high, count) if count != 1 else [(low + high) / 2]
    return [to_hex(ramp(place)) for place in places]


def _round_up(value: float) -> float:
    """The first of 1, 2, 5, 10, 20, ... (times any power of ten) that is at least the value."""
    power = 10.0 ** math.floor(math.log10(value))
    return next(step * power for step in (1, 2, 5, 10) if step * power >= value * (1 - 1e-9))


def _tidy(edges: np.ndarray) -> np.ndarray:
    """Edges such that 3 * 0.1 is the 0.3 that the legend prints."""
    return np.array([float(f"{edge:.12g}") for edge in edges])


def _probability_edges(x: np.ndarray) -> np.ndarray:
    """Tenths, or finer classes when the event is so rare that tenths would show nothing."""
    top = _round_up(x.max()) if 1e-300 < x.max() <= 0.2 else 1.0
    return _tidy(np.linspace(0, top, 11))


def _sequential_edges(x: np.ndarray) -> np.ndarray:
    """Seven classes of about equal count, cut at the roundest numbers that keep them so."""
    low, high = x.min(), x.max()
    # A mass at the minimum, such as zeros, gets one class and does not swallow the others.
    above = x[x > low]
    if not len(above):
        return np.array([low, high])
    heaped = len(above) < 6 / 7 * len(x)
    cuts = np.quantile(above, np.arange(6) / 6) if heaped else np.quantile(x, np.arange(1, 7) / 7)
    cuts = np.unique([low, *cuts, high])
    gaps = np.minimum(np.diff(cuts)[:-1], np.diff(cuts)[1:])
    digits = [-math.floor(math.log10(gap / 2)) for gap in gaps]
    if (x == np.round(x)).all():
        digits = [min(digit, 0) for digit in digits]
    inner = {round(float(cut), digit) for cut, digit in zip(cuts[1:-1], digits, strict=True)}
    return np.array([low, *(sorted(cut for cut in inner if low < cut <= high) or [high]), high])


def _diverging_edges(x: np.ndarray) -> np.ndarray:
    """Classes that mirror each other around one that holds zero."""
    size = np.abs(x)
    if size.max() < 1e-300:
        return np.zeros(2)
    if np.quantile(size, 0.75) < size.max() / 30:
        # A few large values among many small ones, as with spillovers: each class is three times the last.
        power = math.floor(math.log10(size.max()))
        ladder = np.outer(10.0 ** np.arange(power - 3, power + 1), (1, 3)).ravel()
        half = ladder[ladder < size.max()][-5:]
    else:
        top = np.quantile(size, 0.99)
        half = _round_up(top / 11) * np.arange(1, 11, 2)
        half = half[half < top]
    half = _tidy(np.append(half, size.max()))
    return np.concatenate([-half[::-1], half])


_EDGES = {"probability": _probability_edges, "sequential": _sequential_edges, "diverging": _diverging_edges}


def _equal_edges(x: np.ndarray, kind: str, k: int, vmin: float | None, vmax: float | None) -> np.ndarray:
    size = np.abs(x).max()
    low, high = {"probability": (0, 1), "sequential": (x.min(), x.max()), "diverging": (-size, size)}[kind]
    low, high = low if vmin is None else vmin, high if vmax is None else vmax
    if low > high or k < 1:
        raise InputError(
            f"Cannot cut {k} classes from {number(low)} to {number(high)}. Check k, vmin and vmax."
        )
    return _tidy(np.linspace(low, high, k + 1))


def _scheme_edges(x: np.ndarray, scheme: str, k: int) -> np.ndarray:
    import mapclassify

    try:
        return np.append(x.min(), mapclassify.classify(x, scheme, k=k).bins)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"scheme={scheme!r} cannot be used: {error}. Try 'quantiles' or 'fisher_jenks'."
        ) from None


def _range_labels(edges: np.ndarray, x: np.ndarray) -> list[str]:
    if not len(edges):
        return []
    shown = [number(edge) for edge in edges]
    for digits in range(5, 17):
        if len(set(shown)) >= len(set(edges)):
            break
        shown = [f"{edge:.{digits}g}" for edge in edges]
    labels = [low if low == high else f"{low} to {high}" for low, high in pairwise(shown)]
    slack = 1e-9 * np.abs(edges).max()
    if len(labels) > 1 and x.min() < edges[0] - slack:
        labels[0] = f"under {shown[1]}"
    if len(labels) > 1 and x.max() > edges[-1] + slack:
        labels[-1] = f"{shown[-2]} and over"
    return labels
