"""A column's values sorted into colored, labelled classes, the same for both kinds of map."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import cycle, islice
from typing import Any

import numpy as np
import pandas as pd

from geochoice._errors import InputError, Option, listing
from geochoice.maps._edges import class_edges, range_labels
from geochoice.maps._text import levels, number, text
from geochoice.maps._theme import Theme, column_values

MISSING_COLOR = "#a9a9a9"
MISSING_LABEL = "Missing"
LEGEND_ROWS = 20
_LONGEST_LABEL = 50
_APART_COLOR = "#e9e1d3"
_PALENESS = 0.6  # the share of white in a pale color

# No palette holds a gray, which is kept for missing values. The categories are Okabe and Ito's colors,
# then Paul Tol's "muted" and "light" schemes; all were designed for color-blind readers.
_FEW = ("#e69f00", "#0072b2", "#009e73", "#f0e442", "#cc79a7", "#56b4e9", "#d55e00")
_MANY = (
    *("#cc6677", "#332288", "#ddcc77", "#117733", "#88ccee", "#882255", "#44aa99", "#999933", "#aa4499"),
    *("#77aadd", "#ee8866", "#eedd88", "#ffaabb", "#99ddff", "#44bb99", "#bbcc33", "#aaaa00"),
)
_BINARY = ("#414487", "#fde725")  # the ends of the probabilities' ramp
_CLUSTERS = {
    "High-High": "#ca0020",
    "High-Low": "#f4a582",
    "Low-High": "#92c5de",
    "Low-Low": "#0571b0",
    "Not significant": "#f5f1e6",
}
_RAMPS = {
    "probability": ("viridis", 0.08, 1.0),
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
    labels: list[str]
    edges: np.ndarray | None  # of classes of numbers
    levels: list[object]  # the categories


def classify(
    frame: pd.DataFrame,
    theme: Theme,
    *,
    cmap: Any = None,
    scheme: str | None = None,
    k: int | None = None,
    vmin: float | None = None,
    vmax: float | None = None,
    beside: Sequence[Theme] = (),
    rows: np.ndarray | slice = slice(None),
) -> Classes:
    """Sort a column into classes, colored to match the themes ``beside`` it on the same map.

    The classes are those of the whole frame, and the codes those of the ``rows``. The other options are those of
    ``GeoDataFrame.plot``.
    """
    values, kind = _read(frame, theme)
    cmap = theme.cmap if cmap is None else cmap
    others = [other for other in beside if other != theme]
    edges: np.ndarray | None = None
    found: list[object] = []
    if kind in _RAMPS:
        sharing = [other for other in others if on_one_scale(frame, theme, other)]
        x, *other_x = (_scaled_numbers(frame, each, kind) for each in (theme, *sharing))
        pooled = np.concatenate([x, *other_x])
        pooled = pooled[np.isfinite(pooled)]
        edges = class_edges(pooled, kind, scheme=scheme, k=k, vmin=vmin, vmax=vmax)
        # mapclassify's classes hold their upper edge; ours hold their lower one.
        codes = np.searchsorted(edges[1:-1], x, side="left" if scheme else "right")
        codes[~np.isfinite(x)] = -1
        labels = range_labels(edges, pooled)
        ramp, low, high = _RAMPS[kind] if cmap is None else (cmap, 0.0, 1.0)
        colors = _sample(ramp, low, high, len(labels))
        legend: list[tuple[str | None, str]] = list(zip(colors, labels, strict=True))
        if kind == "diverging" and (codes >= 0).any():  # one side may be mostly unused
            legend = legend[codes[codes >= 0].min() : codes.max() + 1]
        legend.reverse()
    else:
        if kind == "categorical" and theme.classes is None:
            for other_values, other_kind in (_read(frame, other) for other in others):
                if other_kind == kind:
                    values = _adopt_categories(values, other_values)
        codes, found, colors = _categories(values, kind, theme.classes)
        words: Mapping[Any, str] = theme.labels or {}
        labels = [text(words.get(level, level), _LONGEST_LABEL) for level in found]
        colors = colors if cmap is None else _sample(cmap, 0.0, 1.0, len(labels))
        legend = _category_legend(colors, labels)

    codes = codes[rows]
    if theme.apart is not None:
        groups, names = levels(column_values(frame, theme.apart).iloc[rows])
        if names:
            codes = np.where(groups >= 0, len(colors), codes)
            colors = [*colors, _APART_COLOR]
            legend.append((_APART_COLOR, text(", ".join(map(str, names)))))
    if (codes < 0).any():
        legend.append((MISSING_COLOR, MISSING_LABEL))
    title = text(theme.column if theme.title is None else theme.title)
    codes = np.where(codes < 0, len(colors), codes)
    return Classes(title, codes, [*colors, MISSING_COLOR], legend, labels, edges, found)


def on_one_scale(frame: pd.DataFrame, theme: Theme, other: Theme) -> bool:
    """Whether a value has the same color in both themes."""
    if theme == other:
        return True
    if theme.classes is not None:
        return theme.classes == other.classes
    if theme.kind != other.kind or theme.scale != other.scale:
        return False
    kind = _read(frame, theme)[1]
    if kind != _read(frame, other)[1]:
        return False
    return kind == "probability" or (kind in _RAMPS and theme.scale is not None)


def category_colors(count: int, *, pale: bool = False) -> list[str]:
    """The colors of so many categories, or a ``pale`` form of each."""
    from matplotlib.colors import to_hex, to_rgb

    colors = list(islice(cycle(_FEW if count <= len(_FEW) else _MANY), count))
    if not pale:
        return colors
    return [to_hex(_PALENESS + (1 - _PALENESS) * np.array(to_rgb(color))) for color in colors]


def _scaled_numbers(frame: pd.DataFrame, theme: Theme, kind: str) -> np.ndarray:
    """The theme's values, with NaN for the rows that it sets apart."""
    x = _numbers(column_values(frame, theme.column), kind)
    if theme.apart is None:
        return x
    return np.where(column_values(frame, theme.apart).notna(), np.nan, x)


def _category_legend(colors: list[str], labels: list[str]) -> list[tuple[str | None, str]]:
    legend: list[tuple[str | None, str]] = list(zip(colors, labels, strict=True))
    if len(legend) > LEGEND_ROWS:
        legend = [*legend[: LEGEND_ROWS - 3], (None, f"and {len(legend) - LEGEND_ROWS + 3:,} more")]
    if len(set(colors)) < len(colors):
        legend.append((None, "(colors repeat)"))
    return legend


def _read(frame: pd.DataFrame, theme: Theme) -> tuple[pd.Series, str]:
    values = column_values(frame, theme.column)
    return values, _guess_kind(values) if theme.kind == "auto" else theme.kind


def _adopt_categories(values: pd.Series, other: pd.Series) -> pd.Series:
    """A class that is never predicted must not shift the colors of those that are."""
    (codes, ours) = _category_levels(values)
    theirs = _category_levels(other)[1]
    if len(theirs) > len(_MANY) or not set(ours) < set(theirs):
        return values
    places = np.array([*map(theirs.index, ours), -1])
    return pd.Series(pd.Categorical.from_codes(places[codes], theirs), name=values.name)


def _category_levels(values: pd.Series) -> tuple[np.ndarray, list[object]]:
    """As ``levels``, but a short list of declared categories is kept whole, so that maps share colors."""
    if isinstance(values.dtype, pd.CategoricalDtype) and len(values.cat.categories) <= len(_MANY):
        return values.cat.codes.to_numpy().astype(np.intp), list(values.cat.categories)
    return levels(values)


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
            f"Column {values.name!r} holds {listing(values.dropna().astype(str).unique(), 3)}, but a {kind} "
            'scale needs numbers. Convert it, or use kind="categorical".'
        ) from None
    x = np.where(np.isfinite(x), x, np.nan)
    if kind == "probability" and ((x < -1e-9) | (x > 1 + 1e-9)).any():
        raise InputError(
            f"Column {values.name!r} runs from {number(np.nanmin(x))} to {number(np.nanmax(x))}, so it is "
            'not a probability. Use kind="sequential".'
        )
    return x


def _categories(
    values: pd.Series, kind: str, declared: Sequence[object] | None
) -> tuple[np.ndarray, list[object], list[str]]:
    codes, found = _category_levels(values) if kind == "categorical" and declared is None else levels(values)
    if declared is not None:
        if unknown := [level for level in found if level not in declared]:
            raise InputError(
                f"Column {values.name!r} holds {listing(unknown)}, which its theme's classes lack. Add them there."
            )
        codes = np.array([*map(declared.index, found), -1])[codes]
        found = list(declared)
    labels = [text(level, 40) for level in found]
    if kind == "clusters":
        names = list(_CLUSTERS)
        if unknown := [label for label in labels if label not in names]:
            raise InputError(
                f"Column {values.name!r} holds {listing(unknown)}, but local clusters are {listing(names)}. "
                'Use kind="categorical" for other groups.'
            )
        return np.array([*map(names.index, labels), -1])[codes], [*names], list(_CLUSTERS.values())
    if kind == "binary":
        if len(labels) > 2:
            raise InputError(
                f"Column {values.name!r} holds {len(labels):,} values ({listing(labels)}), so it is not binary. "
                'Use kind="categorical".'
            )
        yes = [label.lower() in ("1", "true", "yes") for label in labels]
        shades = yes if any(yes) and yes.count(True) == 1 else range(len(labels))
        return codes, found, [_BINARY[shade] for shade in shades]
    return codes, found, category_colors(len(found))


def _sample(cmap: Any, low: float, high: float, count: int) -> list[str]:
    from matplotlib import colormaps
    from matplotlib.colors import ListedColormap, to_hex

    try:
        ramp = ListedColormap(cmap) if isinstance(cmap, list | tuple) else colormaps.get_cmap(cmap)
        ramp(0.0)  # a list's colors are read only now
    except (TypeError, ValueError):
        raise InputError(
            Option("cmap", cmap), " is not a matplotlib colormap. Try 'viridis' or 'cividis'."
        ) from None
    if isinstance(cmap, list | tuple) and len(cmap) == count:
        return [to_hex(color) for color in cmap]
    places = np.linspace(low, high, count) if count != 1 else [(low + high) / 2]
    return [to_hex(ramp(place)) for place in places]
