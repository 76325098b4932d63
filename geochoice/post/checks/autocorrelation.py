"""Moran's I of residuals, global and local."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from geochoice._typing import Array, Sparse
from geochoice.post.intervals import critical_value
from geochoice.weights._checks import check_count
from geochoice.weights._convert import to_graph

if TYPE_CHECKING:
    import esda

_QUADRANTS = np.array([["Low-Low", "Low-High"], ["High-Low", "High-High"]], object)  # own, then neighbors'
_DEFAULT_PERMUTATIONS = 999  # as in GeoDa and esda
_TIE_TOLERANCE = 1e-9  # in standard deviations; two lags that are closer differ only by rounding


def global_moran(values: Array, w: Sparse) -> esda.Moran:
    """Moran's I with two-sided p-values."""
    import esda

    return esda.Moran(values, to_graph(w, pd.RangeIndex(len(values))), permutations=0, two_tailed=True)


def local_moran(
    values: Array, w: Sparse, *, alpha: float, permutations: int, seed: int, prob: Array | None = None
) -> pd.DataFrame:
    """Each unit's local I on row-standardized weights, its two-sided p-value, and its kind of cluster.

    Where ``values`` are yes/no outcomes less their probabilities ``prob``, the p-values are exact for
    independent outcomes with those probabilities. The sum of a few such residuals is far from normal if the
    outcome is rare, and they are not exchangeable if the probabilities vary over the map. Without ``prob``, or
    if ``permutations`` are asked for, the p-values come from conditional permutations.

    Ties count half (the mid-p value), or a unit with few neighbors could hardly be significant. Islands have
    no p-value.

    Parameters
    ----------
    values
        A residual for each unit.
    w
        The row-standardized weights.
    alpha
        The level below which a p-value makes a unit part of a cluster.
    permutations, seed
        The number of permutations, or 0 for the default, and their seed.
    prob
        The fitted probabilities, if the outcome is yes or no.

    Returns
    -------
    pandas.DataFrame
        ``lisa`` (such as "High-Low": a high value among low neighbors), ``lisa_i`` and ``lisa_p``.
    """
    critical_value(alpha)  # refuses a level outside (0, 1)
    permutations = check_count("permutations", permutations, 0)
    seed = check_count("seed", seed, 0)
    z = values - values.mean()
    lag = w @ z
    local_i = (len(z) - 1) * z * lag / (z @ z)

    if prob is None or permutations:
        tail = _permuted_tail(z, w, permutations or _DEFAULT_PERMUTATIONS, np.random.default_rng(seed))
    else:
        from geochoice.post.checks.exact_tail import exact_tail  # compiled, so loaded only now

        is_one = values + prob > 0.5  # the sum is the outcome, up to rounding
        tail = exact_tail(w.indptr, w.data, prob[w.indices], is_one[w.indices])
    has_neighbors = np.diff(w.indptr) > 0
    p_value = np.where(has_neighbors, np.minimum(2 * tail, 1), np.nan)

    quadrant = _QUADRANTS[(z > 0).astype(int), (lag > 0).astype(int)]
    cluster = np.where(p_value < alpha, quadrant, "Not significant")
    return pd.DataFrame({"lisa": cluster, "lisa_i": local_i, "lisa_p": p_value})


def _permuted_tail(z: Array, w: Sparse, draws: int, rng: np.random.Generator) -> Array:
    """The smaller tail of each unit's lag when the other units' values are shuffled."""
    n = len(z)
    rows = np.repeat(np.arange(n), np.diff(w.indptr))
    observed_lag = w @ z
    tolerance = _TIE_TOLERANCE * z.std()
    draws_above = np.zeros(n)
    for _ in range(draws):
        permutation = rng.permutation(n)
        sources = permutation[w.indices]
        # A unit keeps its value, so a neighbor that drew it takes the one drawn for the unit.
        drew_own = sources == rows
        sources[drew_own] = permutation[rows[drew_own]]
        excess = np.bincount(rows, w.data * z[sources], n) - observed_lag
        draws_above += excess > tolerance
        draws_above += 0.5 * (np.abs(excess) <= tolerance)
    return (np.minimum(draws_above, draws - draws_above) + 1) / (draws + 1)
