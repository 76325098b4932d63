"""The variance of a sum of correlated scores, Σᵢⱼ Kᵢⱼ sᵢsⱼ', and the sandwich built on it.

Every kernel K here is an average of "in the same window" indicators, so the variance is a sum of outer
products of window totals: positive semi-definite, and found in linear time.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from geochoice._errors import Message, Option
from geochoice._options import require_memory
from geochoice._typing import Array, Sparse

if TYPE_CHECKING:
    from geochoice.design.covariance import CovarianceRequest

_NODES = 16  # grid nodes per bandwidth
_WIDEST = 0.06  # the mean of K that a default bandwidth may reach
_FEWEST_WINDOWS = 8
_ROWS_AT_ONCE = 2048


class LongRunVariance:
    """The kernel of independent units, and the base of the others.

    Attributes
    ----------
    name
        For ``Estimate.cov_type``.
    degrees_of_freedom
        About how many independent totals the variance rests on.
    warnings
        Sentences for ``Estimate.warnings``.
    """

    name = "robust to heteroskedasticity"
    degrees_of_freedom = np.inf
    _correction = 1.0
    warnings: Sequence[str] = ()
    _narrow: tuple[LongRunVariance, float] | None = None

    def __call__(self, scores: Array) -> Array:
        """The variance of the column sums of ``scores``, which has a row per unit (zero if it has no outcome)."""
        wide = self.plain(scores)
        if self._narrow is None or not np.isfinite(wide).all():
            return wide
        return wide + _excess(wide, self._narrow[0].plain(scores)) / (self._narrow[1] - 1)

    def plain(self, scores: Array) -> Array:
        """The same with no bias correction, and so with less noise: for a matrix that is to be inverted."""
        return self._correction * self._products(scores)

    def corrected_by(self, narrow: LongRunVariance, ratio: float) -> LongRunVariance:
        """Extrapolate from a kernel ``ratio`` times narrower, in the directions in which the variance grows.

        A tapered window misses a part of the variance that is inversely proportional to its width.
        """
        self._narrow, self.name = (narrow, ratio), self.name + ", bias-corrected"
        return self

    def _products(self, scores: Array) -> Array:
        return scores.T @ scores

    def _share(self, seen: Array) -> float:
        """The mean of K over the pairs of units that have an outcome."""
        return float(self._products(seen[:, None] / seen.sum())[0, 0])

    def _calibrate(self, share: float, advice: str, overlap: float = 2.0) -> None:
        """Estimated scores sum to zero, which removes about ``share`` of the variance: put it back."""
        self._correction = 1 / (1 - share) if share < 0.999 else np.nan
        self.degrees_of_freedom = overlap * (1 / share - 1)
        if share * _FEWEST_WINDOWS > overlap + 1e-9:
            self.warnings = [
                Message(
                    f"The standard errors rest on only about {1 / share:.0f} independent parts of the layer, which "
                    f"is too few to trust them. {advice}, or ",
                    Option("cov", "bootstrap"),
                    ".",
                )
            ]


class Clustered(LongRunVariance):
    """Any correlation within groups, and none between them."""

    def __init__(self, groups: Array, seen: Array) -> None:
        self._members = _summing(groups)[1]
        count = len(np.unique(groups[seen]))
        self.name = f"clustered, {count:,} groups"
        self._calibrate(1 / count, "Use smaller groups", overlap=1.0)

    def _products(self, scores: Array) -> Array:
        totals = self._members @ scores
        return totals.T @ totals


class Conley(LongRunVariance):
    """Conley's HAC: a Bartlett window in each coordinate, K = (1 − |Δx|/L)₊(1 − |Δy|/L)₊.

    That is the share of all L-by-L squares around one unit that also hold the other. Scores are spread
    bilinearly over a fine grid, which reproduces K except within a cell of its kinks. A unit with no
    coordinates is independent of the rest.
    """

    def __init__(self, coordinates: Array, bandwidth: float, seen: Array, unit: str = "m") -> None:
        known = np.flatnonzero(np.isfinite(coordinates).all(axis=1))
        place = coordinates[known] - coordinates[known].min(axis=0)
        place /= max(bandwidth / _NODES, place.max() / 2**30)  # so that a node's number fits in 64 bits
        corner = place.astype(np.int64)
        part = place % 1
        self._height = _NODES * (corner[:, 1].max() // _NODES + 3)
        steps = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])[:, None]
        weights = np.where(steps, part, 1 - part).prod(axis=2)
        self._nodes, rows = np.unique(((corner + steps) @ [self._height, 1]).ravel(), return_inverse=True)
        self._spread = sparse.csr_array(
            (weights.ravel(), (rows, np.tile(known, 4))), (len(self._nodes), len(coordinates))
        )
        self._lost = np.ones(len(coordinates))  # what the grid takes from Kᵢᵢ = 1
        self._lost[known] -= (1 - 2 * part * (1 - part) / _NODES).prod(axis=1)
        self.bandwidth, self.share = bandwidth, self._share(seen)
        self.name = f"spatial HAC (Conley), bandwidth {float(f'{bandwidth:.3g}'):,.10g} {unit}"
        self._calibrate(self.share, "Use a smaller bandwidth")

    def _products(self, scores: Array) -> Array:
        at_nodes = self._spread @ scores
        total = (scores.T * self._lost) @ scores
        column, row = np.divmod(self._nodes, self._height)
        for east in range(_NODES):
            keys, adding = _summing((column + east) // _NODES * self._height + row)
            strips = adding @ at_nodes
            for north in range(_NODES):
                starts = np.flatnonzero(np.diff((keys + north) // _NODES, prepend=-1))
                squares = np.add.reduceat(strips, starts)
                total += squares.T @ squares / _NODES**2
        return total


class Network(LongRunVariance):
    """The HAC for a graph: Kᵢⱼ is the overlap of the balls of r links around i and j, |Bᵢ∩Bⱼ|/√(|Bᵢ||Bⱼ|).

    The bandwidth is 2r, past which K is zero. By default the balls grow while they stay small.
    """

    def __init__(self, graphs: Sequence[Sparse], bandwidth: float | None, seen: Array) -> None:
        n = len(seen)
        step = sparse.csr_array(sum((w + w.T for w in graphs), sparse.eye_array(n)), dtype=bool)
        self._order = reverse_cuthill_mckee(step, symmetric_mode=True)  # neighbors near each other in memory
        step = step[self._order][:, self._order]
        budget = n * min(_WIDEST * n, 2 * np.sqrt(n), 130) if bandwidth is None else np.inf
        self._balls = [step[i : i + _ROWS_AT_ONCE] for i in range(0, n, _ROWS_AT_ONCE)]
        radius = 1
        while 2 * radius < (bandwidth or 30) and (wider := self._grown(step, budget)):
            self._balls = wider
            radius = radius + 1
        self._scale = np.concatenate([np.diff(ball.indptr) for ball in self._balls])[:, None] ** -0.5
        self.radius = radius
        self.name = f"spatial HAC on the graph, bandwidth {2 * radius} links"
        self._calibrate(self._share(seen), "Use a smaller bandwidth or sparser weights")

    def _grown(self, step: Sparse, budget: float) -> list[Sparse]:
        """The balls one link wider; none if they would pass the budget of entries, or be no larger."""
        wider = []
        entries = 0
        for ball in self._balls:
            wider.append(ball @ step)
            entries += wider[-1].nnz
            if entries > budget:
                return []
            require_memory(18 * entries, "The spatial HAC's neighborhoods", "Use a smaller bandwidth.")
        return wider if entries > sum(ball.nnz for ball in self._balls) else []

    def _products(self, scores: Array) -> Array:
        scaled = scores[self._order] * self._scale
        return np.asarray(sum(totals.T @ totals for totals in (ball @ scaled for ball in self._balls)))


def _summing(keys: Array) -> tuple[Array, Sparse]:
    """The distinct keys in order, and the matrix that adds up the rows of each."""
    distinct, codes = np.unique(keys, return_inverse=True)
    return distinct, sparse.csc_array((np.ones(len(keys)), codes, np.arange(len(keys) + 1)))


def _excess(wide: Array, narrow: Array) -> Array:
    """The positive part of ``wide - narrow``, taken in the metric of ``wide`` so that no basis is favored."""
    scale = np.sqrt(wide.diagonal().clip(1e-300))
    values, vectors = np.linalg.eigh(wide / scale / scale[:, None])
    lengths = np.sqrt(values[values > 1e-13])
    vectors = vectors[:, values > 1e-13]
    whiten = vectors / lengths / scale[:, None]
    ratios, turn = np.linalg.eigh(whiten.T @ narrow @ whiten)
    root = (vectors * lengths * scale[:, None]) @ turn
    return (root * np.maximum(1 - ratios, 0)) @ root.T


def long_run_variance(request: CovarianceRequest, seen: Array) -> LongRunVariance:
    """The kernel that was asked for. ``seen`` marks the units with an outcome.

    A spatial model's bootstrap gets the default HAC, for tests and weight matrices.
    """
    xy = request.coordinates
    graphs = request.graphs
    if request.groups is not None:
        return Clustered(request.groups, seen)
    if request.kind not in ("hac", "bootstrap") or (xy is None and not graphs):
        return LongRunVariance()
    if (bandwidth := request.bandwidth) is not None:
        return Network(graphs, bandwidth, seen) if xy is None else Conley(xy, bandwidth, seen, request.unit)
    if xy is not None:
        reach = _reach(xy, graphs)
        kernel = Conley(xy, 7 * reach * (len(xy) / 2000) ** (1 / 6) or 1.0, seen, request.unit)
        for _ in range(4):
            if kernel.share > 1.1 * _WIDEST:
                kernel = Conley(xy, kernel.bandwidth * np.sqrt(_WIDEST / kernel.share), seen, request.unit)
        # Links that cross the layer, or that have no length, say more about dependence than distance does.
        if not graphs or (kernel.bandwidth > 1.5 * reach > 0 and np.isnan(xy).mean() < 0.1):
            return kernel.corrected_by(Conley(xy, kernel.bandwidth / 3, seen), 3)
    network = Network(graphs, None, seen)
    radius = network.radius // 3
    narrow = Network(graphs, 2 * radius, seen) if radius else LongRunVariance()
    return network.corrected_by(narrow, (2 * network.radius + 1) / (2 * radius + 1))


def _reach(xy: Array, graphs: Sequence[Sparse]) -> float:
    """The upper quartile of the length of links in the longest-reaching graph, or to 6 nearest places."""
    if graphs:
        points = xy @ [1, 1j]
        lengths = [np.abs(np.repeat(points, np.diff(w.indptr)) - points[w.indices]) for w in graphs]
    else:
        from scipy.spatial import cKDTree

        places = np.unique(xy[np.isfinite(xy).all(axis=1)], axis=0)
        lengths = [cKDTree(places).query(places, 7)[0]]
    positive = [length[(length > 0) & np.isfinite(length)] for length in lengths]
    return max((float(np.quantile(length, 0.75)) for length in positive if length.size), default=0.0)


def inverse_information(information: Array) -> Array:
    """The inverse of a positive definite matrix, and NaN throughout if a parameter is not identified."""
    with np.errstate(all="ignore"):
        scale = np.outer(*[information.diagonal() ** -0.5] * 2)
        scaled = information * scale
    if not np.isfinite(scaled).all() or np.linalg.eigvalsh(scaled)[0] < 1e-13:
        return np.full(information.shape, np.nan)
    return np.linalg.inv(scaled) * scale


def sandwich(information: Array, scores: Array, variance: LongRunVariance) -> Array:
    """A⁻¹BA⁻¹, where A is minus the Hessian and B the variance of the summed scores."""
    return variance(scores @ inverse_information(information))
