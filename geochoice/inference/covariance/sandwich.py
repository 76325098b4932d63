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

# The default bandwidths. These are rules of thumb; docs/accuracy.md has the coverage that they give.
_MAX_MEAN_WEIGHT = 0.06  # the mean of K over all pairs that a default may reach
_LINKS_PER_BANDWIDTH = 7  # Conley's, in typical lengths of a link, on a layer of the reference size
_REFERENCE_SIZE = 2000
_GROWTH_RATE = 1 / 6  # the power of n by which it grows on other layers
_MAX_NARROWINGS = 4  # tries to bring the mean of K down,
_MEAN_WEIGHT_SLACK = 1.1  # to within this factor of its limit
_MIN_LINKS_PER_BANDWIDTH = 1.5  # a narrower window gives way to the graph's kernel,
_MAX_UNPLACED = 0.1  # as does one for which this share of the units has no coordinates
_LINK_QUANTILE = 0.75  # of the links' lengths, taken as typical
_NEAREST = 6  # with no graph, the links are those to this many nearest places
_MAX_BALL_SIZE = 130  # the most units in the graph kernel's average ball
_MAX_NETWORK_BANDWIDTH = 30  # in links
_NARROWING = 3  # the bias correction compares with a window this many times narrower
_MIN_WINDOWS = 8  # with fewer overlapping windows or groups, the errors come with a warning

# A window has ∫K / ∫K² times the degrees of freedom of disjoint groups with its mean weight. For a Bartlett
# window in two coordinates that is 9/4, here rounded down.
_TAPERED_DF_FACTOR = 2.0

_NODES = 16  # Conley's grid nodes per bandwidth; the kernel is then within 1/16 of the exact one
_MAX_NODES_PER_SIDE = 2**30  # so that a node's number fits in 64 bits
_ROWS_AT_ONCE = 2048  # balls grow in blocks of rows, so that a limit on memory is noticed early
_BYTES_PER_BALL_ENTRY = 18  # an index and a flag, for the old balls and the new

# Safety margins against rounding error.
_SINGULAR = 1e-13  # an eigenvalue of a matrix that is scaled to a unit diagonal
_ONE_WINDOW = 0.999  # a mean weight above this leaves no variance to estimate
_ROUNDING = 1e-9
_TINY = 1e-300  # stands in for a zero divisor


def sandwich(information: Array, scores: Array, variance: LongRunVariance) -> Array:
    """A⁻¹BA⁻¹.

    Parameters
    ----------
    information
        A, minus the Hessian.
    scores
        A row for each unit, zero if it has no outcome.
    variance
        Gives B, the variance of the scores' sum.
    """
    return variance(scores @ inverse_information(information))


def inverse_information(information: Array) -> Array:
    """The inverse of a positive definite matrix, and NaN throughout if a parameter is not identified."""
    with np.errstate(all="ignore"):
        inverse_root = information.diagonal() ** -0.5
        scale = np.outer(inverse_root, inverse_root)
        scaled = information * scale
    if not np.isfinite(scaled).all() or np.linalg.eigvalsh(scaled)[0] < _SINGULAR:
        return np.full(information.shape, np.nan)
    return np.linalg.inv(scaled) * scale


class LongRunVariance:
    """The kernel of independent units, K = I, and the base of the others.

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
    warnings: Sequence[str] = ()
    _small_sample_factor = 1.0
    _narrow: LongRunVariance | None = None
    _width_ratio = 1.0

    def __call__(self, scores: Array) -> Array:
        """The variance of the column sums of ``scores``, which has a row per unit (zero if it has no outcome)."""
        variance = self.plain(scores)
        if self._narrow is None or not np.isfinite(variance).all():
            return variance
        growth = _positive_difference(variance, self._narrow.plain(scores))
        return variance + growth / (self._width_ratio - 1)

    def plain(self, scores: Array) -> Array:
        """The same with no bias correction, and so with less noise: for a matrix that is to be inverted."""
        return self._small_sample_factor * self._kernel_sum(scores)

    def correct_bias(self, narrow: LongRunVariance, width_ratio: float) -> None:
        """From now on, extrapolate to an infinite width: V + (V − V_narrow)₊ / (width_ratio − 1).

        A tapered window misses a part of the variance that is inversely proportional to its width.

        Parameters
        ----------
        narrow, width_ratio
            A kernel of the same kind, and how many times narrower it is.
        """
        self._narrow = narrow
        self._width_ratio = width_ratio
        self.name += ", bias-corrected"

    def _kernel_sum(self, scores: Array) -> Array:
        """Σᵢⱼ Kᵢⱼ sᵢsⱼ'."""
        return scores.T @ scores

    def _mean_weight(self, observed: Array) -> float:
        """The mean of K over the pairs of units that have an outcome."""
        return float(self._kernel_sum(observed[:, None] / observed.sum())[0, 0])

    def _calibrate(self, mean_weight: float, advice: str, df_factor: float = _TAPERED_DF_FACTOR) -> None:
        """Set the small-sample factor, the degrees of freedom, and any warning, which ends with ``advice``.

        Estimated scores sum to zero, which removes about ``mean_weight`` of the variance. The factor puts
        that back; for G groups it is G / (G − 1).
        """
        self._small_sample_factor = 1 / (1 - mean_weight) if mean_weight < _ONE_WINDOW else np.nan
        self.degrees_of_freedom = df_factor * (1 / mean_weight - 1)
        if mean_weight * _MIN_WINDOWS > df_factor + _ROUNDING:
            self.warnings = [
                Message(
                    f"The standard errors rest on only about {1 / mean_weight:.0f} independent parts of the layer, "
                    f"which is too few to trust them. {advice}, or ",
                    Option("cov", "bootstrap"),
                    ".",
                )
            ]


class Clustered(LongRunVariance):
    """Any correlation within groups, and none between them.

    Parameters
    ----------
    groups
        Each unit's group.
    observed
        The units that have an outcome.
    """

    def __init__(self, groups: Array, observed: Array) -> None:
        _, self._sum_by_group = _summation_matrix(groups)
        n_groups = len(np.unique(groups[observed]))
        self.name = f"clustered, {n_groups:,} groups"
        self._calibrate(1 / n_groups, "Use smaller groups", df_factor=1.0)

    def _kernel_sum(self, scores: Array) -> Array:
        totals = self._sum_by_group @ scores
        return totals.T @ totals


class Conley(LongRunVariance):
    """Conley's HAC: a Bartlett window in each coordinate, K = (1 − |Δx|/L)₊(1 − |Δy|/L)₊.

    That is the share of all L-by-L squares around one unit that also hold the other. Scores are shared out
    bilinearly over a fine grid, which reproduces K except within a cell of its kinks.

    Parameters
    ----------
    coordinates
        Shaped (units, 2). A unit with NaN is independent of the rest.
    bandwidth, unit
        L, and the name of its unit of length.
    observed
        The units that have an outcome.
    """

    def __init__(self, coordinates: Array, bandwidth: float, observed: Array, unit: str = "m") -> None:
        placed = np.flatnonzero(np.isfinite(coordinates).all(axis=1))
        position = coordinates[placed] - coordinates[placed].min(axis=0)
        cell_size = max(bandwidth / _NODES, position.max() / _MAX_NODES_PER_SIDE)
        position /= cell_size
        cell = position.astype(np.int64)
        fraction = position % 1

        # A node's number is column * height + row. The height leaves room for no window to span two columns.
        self._height = _NODES * (cell[:, 1].max() // _NODES + 3)
        corners = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])[:, None]
        corner_nodes = (cell + corners) @ [self._height, 1]
        corner_weights = np.where(corners, fraction, 1 - fraction).prod(axis=2)
        self._nodes, rows = np.unique(corner_nodes.ravel(), return_inverse=True)
        self._to_nodes = sparse.csr_array(
            (corner_weights.ravel(), (rows, np.tile(placed, len(corners)))),
            (len(self._nodes), len(coordinates)),
        )
        # On the grid a unit's weight with itself falls short of one. The rest is added separately.
        self._diagonal_shortfall = np.ones(len(coordinates))
        self._diagonal_shortfall[placed] -= (1 - 2 * fraction * (1 - fraction) / _NODES).prod(axis=1)

        self.bandwidth = bandwidth
        self.mean_weight = self._mean_weight(observed)
        rounded = float(f"{bandwidth:.3g}")
        self.name = f"spatial HAC (Conley), bandwidth {rounded:,.10g} {unit}"
        self._calibrate(self.mean_weight, "Use a smaller bandwidth")

    def _kernel_sum(self, scores: Array) -> Array:
        """The mean, over every shift of a tiling by L-by-L squares, of the sum clustered by square."""
        node_scores = self._to_nodes @ scores
        total = (scores.T * self._diagonal_shortfall) @ scores
        column, row = np.divmod(self._nodes, self._height)
        for east in range(_NODES):
            # A strip is one row of nodes in one square. Sorted, those of a square are consecutive.
            strips, sum_by_strip = _summation_matrix((column + east) // _NODES * self._height + row)
            strip_totals = sum_by_strip @ node_scores
            for north in range(_NODES):
                square = (strips + north) // _NODES
                first_strips = np.flatnonzero(np.diff(square, prepend=-1))
                square_totals = np.add.reduceat(strip_totals, first_strips)
                total += square_totals.T @ square_totals / _NODES**2
        return total


class Network(LongRunVariance):
    """The HAC for a graph: Kᵢⱼ is the overlap of the balls of r links around i and j, |Bᵢ∩Bⱼ|/√(|Bᵢ||Bⱼ|).

    Parameters
    ----------
    graphs
        A link of any of them counts, in both directions.
    bandwidth
        2r, the number of links past which K is zero. With None the balls grow while they stay small.
    observed
        The units that have an outcome.
    """

    def __init__(self, graphs: Sequence[Sparse], bandwidth: float | None, observed: Array) -> None:
        n = len(observed)
        one_link = sparse.csr_array(sum((w + w.T for w in graphs), sparse.eye_array(n)), dtype=bool)
        self._order = reverse_cuthill_mckee(one_link, symmetric_mode=True)  # neighbors near in memory
        one_link = one_link[self._order][:, self._order]
        max_entries = np.inf
        if bandwidth is None:
            bandwidth = _MAX_NETWORK_BANDWIDTH
            max_entries = n * min(_MAX_MEAN_WEIGHT * n, 2 * np.sqrt(n), _MAX_BALL_SIZE)

        self._balls = [one_link[i : i + _ROWS_AT_ONCE] for i in range(0, n, _ROWS_AT_ONCE)]
        self.radius = 1
        while 2 * self.radius < bandwidth:
            wider = _grown(self._balls, one_link, max_entries)
            if wider is None:
                break
            self._balls = wider
            self.radius += 1
        ball_sizes = np.concatenate([np.diff(block.indptr) for block in self._balls])
        self._scale = ball_sizes[:, None] ** -0.5
        self.name = f"spatial HAC on the graph, bandwidth {2 * self.radius} links"
        self._calibrate(self._mean_weight(observed), "Use a smaller bandwidth or sparser weights")

    def _kernel_sum(self, scores: Array) -> Array:
        scaled = scores[self._order] * self._scale
        total = np.zeros((scores.shape[1], scores.shape[1]))
        for block in self._balls:
            ball_totals = block @ scaled
            total += ball_totals.T @ ball_totals
        return total


def _grown(balls: list[Sparse], one_link: Sparse, max_entries: float) -> list[Sparse] | None:
    """The balls, in blocks of rows, one link wider; None if they would pass ``max_entries``, or be no larger."""
    wider = []
    n_entries = 0
    for block in balls:
        wider.append(block @ one_link)
        n_entries += wider[-1].nnz
        if n_entries > max_entries:
            return None
        require_memory(
            _BYTES_PER_BALL_ENTRY * n_entries, "The spatial HAC's neighborhoods", "Use a smaller bandwidth."
        )
    has_grown = n_entries > sum(block.nnz for block in balls)
    return wider if has_grown else None


def _summation_matrix(keys: Array) -> tuple[Array, Sparse]:
    """The distinct keys in order, and the matrix that adds up the rows of each."""
    distinct, codes = np.unique(keys, return_inverse=True)
    return distinct, sparse.csc_array((np.ones(len(keys)), codes, np.arange(len(keys) + 1)))


def _positive_difference(wide: Array, narrow: Array) -> Array:
    """The positive part of ``wide - narrow``, taken in the metric of ``wide`` so that no basis is favored.

    With R such that wide = RR' and narrow = R diag(d) R', it is R diag((1 − d)₊) R'.
    """
    sd = np.sqrt(wide.diagonal().clip(_TINY))
    eigenvalues, eigenvectors = np.linalg.eigh(wide / sd / sd[:, None])
    kept = eigenvalues > _SINGULAR
    root_values = np.sqrt(eigenvalues[kept])
    eigenvectors = eigenvectors[:, kept]
    whitener = eigenvectors / root_values / sd[:, None]
    ratios, rotation = np.linalg.eigh(whitener.T @ narrow @ whitener)
    root = (eigenvectors * root_values * sd[:, None]) @ rotation
    return (root * np.maximum(1 - ratios, 0)) @ root.T


def long_run_variance(request: CovarianceRequest, observed: Array) -> LongRunVariance:
    """The kernel that was asked for. ``observed`` marks the units with an outcome.

    A spatial model's bootstrap gets the default HAC, for tests and weight matrices.
    """
    coordinates = request.coordinates
    graphs = request.graphs
    if request.groups is not None:
        return Clustered(request.groups, observed)
    if request.kind not in ("hac", "bootstrap") or (coordinates is None and not graphs):
        return LongRunVariance()
    if request.bandwidth is not None:
        if coordinates is None:
            return Network(graphs, request.bandwidth, observed)
        return Conley(coordinates, request.bandwidth, observed, request.unit)
    if coordinates is not None:
        conley = _default_conley(coordinates, graphs, observed, request.unit)
        if conley is not None:
            return conley
    return _default_network(graphs, observed)


def _default_conley(
    coordinates: Array, graphs: Sequence[Sparse], observed: Array, unit: str
) -> Conley | None:
    """Conley's kernel with the default bandwidth; None where the graph says more about dependence.

    That is so if the links cross the layer or have no length, or if many units have no coordinates.
    """
    link_length = _typical_link_length(coordinates, graphs)
    bandwidth = _LINKS_PER_BANDWIDTH * link_length * (len(coordinates) / _REFERENCE_SIZE) ** _GROWTH_RATE
    if bandwidth == 0:  # the units share one place, so any will do
        bandwidth = 1.0
    kernel = Conley(coordinates, bandwidth, observed, unit)
    for _ in range(_MAX_NARROWINGS):
        if kernel.mean_weight <= _MEAN_WEIGHT_SLACK * _MAX_MEAN_WEIGHT:
            break
        bandwidth *= np.sqrt(_MAX_MEAN_WEIGHT / kernel.mean_weight)  # the weight grows with the window's area
        kernel = Conley(coordinates, bandwidth, observed, unit)

    spans_links = link_length > 0 and bandwidth > _MIN_LINKS_PER_BANDWIDTH * link_length
    mostly_placed = np.isnan(coordinates).mean() < _MAX_UNPLACED
    if graphs and not (spans_links and mostly_placed):
        return None
    kernel.correct_bias(Conley(coordinates, bandwidth / _NARROWING, observed), _NARROWING)
    return kernel


def _default_network(graphs: Sequence[Sparse], observed: Array) -> Network:
    kernel = Network(graphs, None, observed)
    narrow_radius = kernel.radius // _NARROWING
    narrow = Network(graphs, 2 * narrow_radius, observed) if narrow_radius else LongRunVariance()
    width_ratio = (2 * kernel.radius + 1) / (2 * narrow_radius + 1)  # a ball is 2r + 1 units across
    kernel.correct_bias(narrow, width_ratio)
    return kernel


def _typical_link_length(coordinates: Array, graphs: Sequence[Sparse]) -> float:
    """A quantile of the links' lengths, in the graph for which it is longest; zero if no link has a length."""
    if graphs:
        points = coordinates @ [1, 1j]  # as complex numbers, whose modulus is the distance
        lengths_by_graph = [np.abs(np.repeat(points, np.diff(w.indptr)) - points[w.indices]) for w in graphs]
    else:
        from scipy.spatial import cKDTree

        places = np.unique(coordinates[np.isfinite(coordinates).all(axis=1)], axis=0)
        distances, _ = cKDTree(places).query(places, _NEAREST + 1)  # the first is the place itself
        lengths_by_graph = [distances]
    longest = 0.0
    for lengths in lengths_by_graph:
        positive = lengths[(lengths > 0) & np.isfinite(lengths)]
        if positive.size:
            longest = max(longest, float(np.quantile(positive, _LINK_QUANTILE)))
    return longest
