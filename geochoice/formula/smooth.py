"""Smooth terms, ``s(x)`` and ``s(x, z)``, in the form of a mixed model.

A smooth is a line, whose slope is free, plus a wiggle. The wiggle is a cubic spline on a warped scale, whose
neighboring coefficients are correlated. What the line and simpler smooths can fit is taken out of it, and only
its leading principal components over the data are kept. Their coefficients have the prior N(0, variance * I).
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from geochoice._errors import InputError
from geochoice._typing import Array
from geochoice.values.plain_data import from_plain, to_plain

DEFAULT_COLUMNS = {1: 10, 2: 32}  # by the number of arguments

# Chosen by held-out log loss on real parcels: see benchmarks/smooth_basis.py.
_TAILS = np.array([0.002, 0.01, 0.03])  # shares of the rows beyond the warp's outer nodes
_STRETCH = 0.6  # 0 spaces the knots by rank, and 1 by value
_MOST_STRETCH = 25.0  # sparse values count as at most so much sparser than usual, so outliers take few knots
_REACH = 0.5  # the distance on the warped scale over which the coefficients' correlation falls by 1/e

_ROWS_AT_ONCE = 50_000  # bounds the memory of the splines' products
_NODES = 16  # pieces of the warp between its tails
_ROUNDING = 1e-7  # of a wide gap between nodes: closer values are ties
_SPANNED = 1e-6  # a line of which other columns leave less than this share is among them already
_EQUAL = 1e-6  # variances of components that differ by a smaller share have no order
_NO_VARIANCE = 1e-9  # what rounding leaves of a component that the simpler columns span

_STEP = 1e-6  # of a difference quotient, relative to the argument's interquartile range
_LEAST_STEP = 1e-12  # relative to the value, so that rounding does not swallow the step
_HEAP_WIDTH = 1e-4  # of an argument's range without its tails: wide enough for the slivers of an overlay
_HEAP_SHARE = 0.005  # of the rows; over ten times what a normal variable has within that width
_LEAST_HEAP = 10  # rows; fewer ties are usual wherever values are rounded
_LEAST_PASSED = 4  # values that a chord passes; a heap then has some eight times the rows of those beside it
# A tight cluster, such as shares that are nearly zero, is a heap too. It is looked for at these widths.
_CLUSTER_WIDTHS = (1e-3, 1e-2, 3e-2)
_CLUSTER_APART = 5  # its chord is this many times its own range; where the density is even, it is twice
_LEAST_CLUSTER = 30  # rows, so that chance hardly ever sets them so far apart
_CLUSTER_SHARE = 0.02  # of the rows; fewer add little noise to an average


class SmoothTerm(NamedTuple):
    """A smooth as written: its name, its arguments' code, and the most penalized columns that it may have."""

    name: str
    arguments: tuple[str, ...]
    k: int


@dataclass
class _Axis:
    """Cubic B-splines in one argument, evenly spaced on a warped scale and constant beyond the fitted range."""

    nodes: Array
    places: Array
    size: int

    @classmethod
    def learn(cls, values: Array, size: int) -> _Axis:
        distinct, counts = np.unique(values, return_counts=True)
        counts = np.minimum(counts, len(values) // _NODES + 1)  # a heap of ties needs no knots within it
        ranks = np.cumsum(counts) - counts / 2
        ranks = (ranks - ranks[0]) / (ranks[-1] - ranks[0])
        shares = np.r_[np.linspace(0, 1, _NODES + 1), _TAILS, 1 - _TAILS]
        chosen = np.unique(np.interp(shares, ranks, np.arange(len(ranks))).round().astype(int))
        gaps = np.diff(distinct[chosen])
        chosen = chosen[np.r_[True, gaps > _ROUNDING * np.quantile(gaps, 0.9, method="lower")]]
        rows = np.diff(ranks[chosen])
        sparseness = np.diff(distinct[chosen]) / rows
        steps = rows * np.minimum(sparseness / np.median(sparseness), _MOST_STRETCH) ** _STRETCH
        return cls(distinct[chosen], np.r_[0, np.cumsum(steps)] / steps.sum(), size)

    def splines(self, values: Array) -> tuple[Array, Array]:
        """The four splines that are not zero in each row, and their values."""
        from scipy.interpolate import BSpline, PchipInterpolator

        warped = PchipInterpolator(self.nodes, self.places)(values.clip(self.nodes[0], self.nodes[-1]))
        knots = np.arange(-3, self.size + 1) / (self.size - 3)
        basis = BSpline.design_matrix(warped.clip(0, 1), knots, 3, extrapolate=True)
        return basis.indices.reshape(-1, 4), basis.data.reshape(-1, 4)

    def prior_root(self) -> Array:
        """A square root of the coefficients' covariance, whose inverse penalizes their differences."""
        places = np.arange(self.size) / (self.size - 3)
        return np.linalg.cholesky(np.exp(-np.abs(places[:, None] - places) / _REACH))


def _tensor(axes: Sequence[_Axis], values: Sequence[Array]) -> Iterator[tuple[slice, sparse.csr_array]]:
    """The products of the axes' splines, some rows at a time."""
    for start in range(0, len(values[0]), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        n = len(values[0][rows])
        width = 1
        columns = np.zeros((n, 1), int)
        entries = np.ones((n, 1))
        for axis, argument in zip(axes, values, strict=True):
            which, heights = axis.splines(argument[rows])
            columns = (columns[:, :, None] * axis.size + which[:, None, :]).reshape(n, -1)
            entries = (entries[:, :, None] * heights[:, None, :]).reshape(n, -1)
            width *= axis.size
        starts = np.arange(n + 1) * columns.shape[1]
        yield rows, sparse.csr_array((entries.ravel(), columns.ravel(), starts), (n, width))


@dataclass
class Smooth:
    """A smooth term with the basis that it learned.

    Attributes
    ----------
    linear
        The arguments whose line is among this term's columns, since no other term spans it.
    weights, overlap
        The penalized columns are the splines times ``weights``, less the simpler columns times ``overlap``.
    """

    term: SmoothTerm
    axes: list[_Axis]
    centers: dict[str, float]
    linear: list[str]
    weights: Array
    overlap: Array

    @property
    def size(self) -> int:
        """The number of penalized columns."""
        return int(self.weights.shape[1])

    def to_dict(self) -> dict[str, Any]:
        return {
            "name": self.term.name,
            "arguments": list(self.term.arguments),
            "k": self.term.k,
            "axes": [to_plain([axis.nodes, axis.places, axis.size]) for axis in self.axes],
            "centers": [self.centers[code] for code in self.term.arguments],
            "linear": list(self.linear),
            "weights": to_plain(self.weights),
            "overlap": to_plain(self.overlap),
        }

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Smooth:
        return cls(
            term=SmoothTerm(data["name"], tuple(data["arguments"]), data["k"]),
            axes=[_Axis(*from_plain(axis)) for axis in data["axes"]],
            centers=dict(zip(data["arguments"], data["centers"], strict=True)),
            linear=list(data["linear"]),
            weights=from_plain(data["weights"]),
            overlap=from_plain(data["overlap"]),
        )

    def simpler(self, values: Mapping[str, Array], wiggles: Mapping[SmoothTerm, Array]) -> Array:
        """A constant, the arguments' lines, and the wiggles of earlier smooths in the same arguments."""
        lines = [values[code] - center for code, center in self.centers.items()]
        nested = [block for term, block in wiggles.items() if set(term.arguments) <= set(self.centers)]
        return np.column_stack([np.ones(len(lines[0])), *lines, *nested])

    def wiggle(self, values: Mapping[str, Array], wiggles: Mapping[SmoothTerm, Array]) -> Array:
        """The penalized columns."""
        block: Array = self.simpler(values, wiggles) @ -self.overlap
        for rows, splines in _tensor(self.axes, [values[code] for code in self.term.arguments]):
            block[rows] += splines @ self.weights
        return block


def learn_smooths(terms: Sequence[SmoothTerm], values: Mapping[str, Array], others: Array) -> list[Smooth]:
    """The bases of these terms, simplest first, given their arguments' values and the formula's other columns."""
    smooths: list[Smooth] = []
    wiggles: dict[SmoothTerm, Array] = {}
    spanned = others - others.mean(axis=0)
    arguments_repeat = len({frozenset(term.arguments) for term in terms}) < len(terms)
    for term in sorted(terms, key=lambda term: len(term.arguments)):
        smooth = _learn(term, values, wiggles)
        smooths.append(smooth)
        if len(term.arguments) == 1 or arguments_repeat:  # then a later smooth may contain this one
            wiggles[term] = smooth.wiggle(values, wiggles)
        for code, center in smooth.centers.items():
            line = values[code] - center
            if np.linalg.norm(line - spanned @ _regress(spanned, line)) > _SPANNED * np.linalg.norm(line):
                smooth.linear.append(code)
                spanned = np.column_stack([spanned, line])
    return smooths


def smooth_columns(smooths: Sequence[Smooth], values: Mapping[str, Array]) -> list[Array]:
    """Blocks of columns: for each smooth, its lines and then its penalized columns."""
    blocks: list[Array] = []
    wiggles: dict[SmoothTerm, Array] = {}
    for smooth in smooths:
        wiggles[smooth.term] = smooth.wiggle(values, wiggles)
        blocks += [(values[code] - smooth.centers[code])[:, None] for code in smooth.linear]
        blocks.append(wiggles[smooth.term])
    return blocks


def smooth_slopes(smooths: Sequence[Smooth], values: Mapping[str, Array], code: str) -> Array:
    """The derivatives of all ``smooth_columns`` by one argument, whose code is given.

    A smooth may step between a heap of ties and the next value, however near that is, so its derivative there is
    noise. The rows of a heap get the slope of a chord instead: see ``chord_ends``.
    """
    here = values[code]
    lower, upper = np.quantile(np.unique(here), [0.25, 0.75])
    step = _STEP * (upper - lower) + _LEAST_STEP * np.abs(here)
    heaped, chord_start, chord_end = chord_ends(here)
    down = np.where(heaped, chord_start, np.maximum(here - step, here.min()))
    up = np.where(heaped, chord_end, np.minimum(here + step, here.max()))
    below, above = (np.hstack(smooth_columns(smooths, {**values, code: end})) for end in (down, up))
    return np.asarray((above - below) / (up - down)[:, None])


def chord_ends(values: Array) -> tuple[Array, Array, Array]:
    """Which rows lie in a heap, and the two ends of each row's chord.

    On each side a chord passes half as many rows as the heap has, and at most half of those on that side. So its
    slope is the better known, the more rows it counts for. Where it would pass few other values, as among rounded
    numbers that are about equally frequent, there is no heap. Values that are nearly tied are a heap too.
    """
    ordered = np.sort(values)
    distinct, of_rows = np.unique(values, return_inverse=True)
    low, high = np.quantile(distinct, [0.01, 0.99])

    size, _, start, end = _chords_around(ordered, distinct, _HEAP_WIDTH * (high - low))
    heaped = size >= max(_LEAST_HEAP, _HEAP_SHARE * len(values))
    for width in _CLUSTER_WIDTHS:
        size, span, longer_start, longer_end = _chords_around(ordered, distinct, width * (high - low))
        is_large = size >= max(_LEAST_CLUSTER, _CLUSTER_SHARE * len(values))
        clustered = is_large & (longer_end - longer_start > _CLUSTER_APART * span)
        heaped |= clustered
        start = np.where(clustered, longer_start, start)
        end = np.where(clustered, longer_end, end)
    return heaped[of_rows], start[of_rows], end[of_rows]


def _chords_around(ordered: Array, distinct: Array, width: float) -> tuple[Array, Array, Array, Array]:
    """For the rows within ``width`` of each distinct value: their number, their range, and their chord's ends.

    The number is 0 where the chord passes few other values.
    """
    first = np.searchsorted(ordered, distinct - width)
    last = np.searchsorted(ordered, distinct + width, side="right") - 1
    size = last - first + 1
    start = ordered[first - (np.minimum(size, first) + 1) // 2]
    end = ordered[last + (np.minimum(size, len(ordered) - 1 - last) + 1) // 2]
    passed_below = np.searchsorted(distinct, ordered[first]) - np.searchsorted(distinct, start)
    passed_above = np.searchsorted(distinct, end) - np.searchsorted(distinct, ordered[last])
    stands_out = np.maximum(passed_below, passed_above) >= _LEAST_PASSED
    return np.where(stands_out, size, 0), ordered[last] - ordered[first], start, end


def _learn(term: SmoothTerm, values: Mapping[str, Array], wiggles: Mapping[SmoothTerm, Array]) -> Smooth:
    arguments = [values[code] for code in term.arguments]
    if any(np.ptp(argument) == 0 for argument in arguments):
        raise InputError(f"An argument of {term.name} has only one value in the rows used. Remove it.")
    size = max(20, 2 * term.k) if len(arguments) == 1 else max(11, int(np.sqrt(3 * term.k)) + 1)
    axes = [_Axis.learn(argument, size) for argument in arguments]
    centers = {code: float(values[code].mean()) for code in term.arguments}
    smooth = Smooth(term, axes, centers, [], np.empty(0), np.empty(0))

    simpler = smooth.simpler(values, wiggles)
    gram = np.zeros(1)
    cross = np.zeros(1)
    for rows, splines in _tensor(axes, arguments):
        gram = gram + (splines.T @ splines).toarray()
        cross = cross + (splines.T @ simpler[rows]).T
    overlap = _solve(simpler.T @ simpler, cross)
    root = reduce(np.kron, [axis.prior_root() for axis in axes])
    variances, directions = np.linalg.eigh(root.T @ (gram - cross.T @ overlap) @ root / len(simpler))
    variances = variances[::-1]
    directions = directions[:, ::-1]

    # Components of equal variance, as on a square grid, have no order: keep all of them or none.
    kept = int((variances > max(variances[term.k] * (1 + _EQUAL), _NO_VARIANCE)).sum())
    if not kept:
        raise InputError(
            f"{term.name} has too few different values to bend, or repeats another smooth. Use a plain term."
        )
    weights = root @ directions[:, :kept] / np.sqrt(variances[:kept].sum())
    signs = np.sign(np.sqrt(np.arange(len(weights))) @ weights)  # eigh's signs are arbitrary
    smooth.weights = weights * signs
    smooth.overlap = overlap @ smooth.weights
    return smooth


def _regress(columns: Array, target: Array) -> Array:
    return _solve(columns.T @ columns, columns.T @ target[:, None])[:, 0]


def _solve(gram: Array, cross: Array) -> Array:
    """Least-squares coefficients, from the cross products of columns that may be collinear or on wild scales."""
    scale = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))[:, None]
    return np.asarray(np.linalg.lstsq(gram / scale / scale.T, cross / scale, rcond=1e-12)[0] / scale)
