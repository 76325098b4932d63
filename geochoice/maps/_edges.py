"""Where a range of numbers is cut into classes, and how those classes are labelled."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from geochoice._errors import InputError, Option
from geochoice.maps._text import number

_CROWDED = 0.6  # the share of the distinct probabilities in one class at which finer classes are sought
_RUNGS = np.outer(10.0 ** np.arange(-12, 0), (1, 2, 5)).ravel()
_SEQUENTIAL_CLASSES = 7  # about as many shades of one hue as a reader tells apart
_MOST_RUNGS = 9


def class_edges(
    x: np.ndarray, kind: str, *, scheme: str | None, k: int | None, vmin: float | None, vmax: float | None
) -> np.ndarray:
    """Ascending edges for finite values, one more than there are classes."""
    if not len(x):
        return np.empty(0)
    if scheme is not None:
        return _scheme_edges(x, scheme, k or 5)
    if (k, vmin, vmax) != (None, None, None):
        return _equal_edges(x, kind, k or 10, vmin, vmax)
    return _EDGES[kind](x)


def _round_up(value: float) -> float:
    """The first of 1, 2, 5, 10, 20, ... (times any power of ten) that is at least the value."""
    power = 10.0 ** math.floor(math.log10(value))
    return next(step * power for step in (1, 2, 5, 10) if step * power >= value * (1 - 1e-9))


def _tidy(edges: np.ndarray) -> np.ndarray:
    """Edges such that 3 * 0.1 is the 0.3 that the legend prints."""
    return np.array([float(f"{edge:.12g}") for edge in edges])


def _closed(low: float, cuts: Sequence[float], high: float) -> np.ndarray:
    """The cuts between two ends, which are rounded outward to as many decimals as the cuts have."""
    step = 10.0 ** -max(len(np.format_float_positional(cut, trim=".").partition(".")[2]) for cut in cuts)
    with np.errstate(all="ignore"):
        ends = _tidy(step * np.array([np.floor(low / step + 1e-9), np.ceil(high / step - 1e-9)]))
    ends = ends if np.isfinite(ends).all() else np.array([low, high])
    return np.array([min(low, ends[0]), *cuts, max(high, ends[1])])


def _probability_edges(x: np.ndarray) -> np.ndarray:
    """Tenths, unless most values would share one.

    Then the classes widen from 0 as 0.01, 0.02, 0.05 do, or from 1 for a common outcome, which shows the bulk
    and the tail alike. Values too close together even for that get classes of equal count.
    """
    distinct = np.unique(x.round(12))

    def crowded(edges: np.ndarray) -> bool:
        counts = np.bincount(np.searchsorted(edges[1:-1], distinct, side="right"))
        return bool(counts.max() > max(1, _CROWDED * len(distinct)))

    tenths = _tidy(np.linspace(0, 1, 11))
    if not crowded(tenths):
        return tenths
    common = np.median(distinct) > 0.5
    gaps = 1 - distinct if common else distinct
    rungs = _RUNGS[(np.quantile(gaps, 0.02) < _RUNGS) & (gaps.max() > _RUNGS)][-_MOST_RUNGS:]
    ladder = np.array([0, *rungs, min(1, _round_up(gaps.max()))])
    ladder = _tidy(1 - ladder[::-1] if common else ladder)
    # Nine rungs span a factor of 500, and what crowds below them is rightly one color.
    return (
        _sequential_edges(x) if len(rungs) < 4 or (crowded(ladder) and len(rungs) < _MOST_RUNGS) else ladder
    )


def _sequential_edges(x: np.ndarray) -> np.ndarray:
    """Seven classes of about equal count, cut at the roundest numbers that keep them so."""
    low, high = x.min(), x.max()
    # A mass at the minimum, such as zeros, gets one class and does not swallow the others.
    above = x[x > low]
    if not len(above):
        return np.array([low, high])
    distinct = np.unique(x)
    if len(distinct) <= _SEQUENTIAL_CLASSES:  # such as a few clusters' effects: a class for each
        cuts = (distinct[:-1] + distinct[1:]) / 2
    elif len(distinct) < len(x) / 5 and (distinct != np.round(distinct)).any():
        cuts = np.quantile(
            distinct, np.arange(1, _SEQUENTIAL_CLASSES) / _SEQUENTIAL_CLASSES
        )  # values shared by whole clusters count once
    elif len(above) < (_SEQUENTIAL_CLASSES - 1) / _SEQUENTIAL_CLASSES * len(x):
        cuts = np.quantile(above, np.arange(_SEQUENTIAL_CLASSES - 1) / (_SEQUENTIAL_CLASSES - 1))
    else:
        cuts = np.quantile(x, np.arange(1, _SEQUENTIAL_CLASSES) / _SEQUENTIAL_CLASSES)
    cuts = np.unique([low, *cuts, high])
    gaps = np.minimum(np.diff(cuts)[:-1], np.diff(cuts)[1:])
    digits = [-math.floor(math.log10(gap / 2)) for gap in gaps]
    if (x == np.round(x)).all():
        cuts = np.ceil(cuts) if len(distinct) <= _SEQUENTIAL_CLASSES else cuts
        digits = [min(digit, 0) for digit in digits]
    inner = {round(float(cut), digit) for cut, digit in zip(cuts[1:-1], digits, strict=True)}
    return _closed(low, sorted(cut for cut in inner if low < cut <= high) or [high], high)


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
    if not len(half):
        return np.array([-size.max(), size.max()])
    half = _tidy(half)
    return _closed(min(x.min(), -half[-1]), [*-half[::-1], *half], max(x.max(), half[-1]))


_EDGES = {"probability": _probability_edges, "sequential": _sequential_edges, "diverging": _diverging_edges}


def _equal_edges(x: np.ndarray, kind: str, k: int, vmin: float | None, vmax: float | None) -> np.ndarray:
    size = np.abs(x).max()
    low, high = {"probability": (0, 1), "sequential": (x.min(), x.max()), "diverging": (-size, size)}[kind]
    if vmin is not None:
        low = vmin
    if vmax is not None:
        high = vmax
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
            Option("scheme", scheme), f" cannot be used: {error}. Try 'quantiles' or 'fisher_jenks'."
        ) from None


def range_labels(edges: np.ndarray, x: np.ndarray) -> list[str]:
    """A label for each class, with as many digits as tell the edges apart."""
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
