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
_PERMUTATIONS = 999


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
    """
    critical_value(alpha)
    permutations = check_count("permutations", permutations, 0)
    seed = check_count("seed", seed, 0)
    z = values - values.mean()
    lag = w @ z
    if prob is None or permutations:
        tail = _permuted_tail(z, w, permutations or _PERMUTATIONS, np.random.default_rng(seed))
    else:
        from geochoice.post.checks.exact_tail import exact_tail  # compiled, so loaded only now

        tail = exact_tail(w.indptr, w.data, prob[w.indices], (values + prob > 0.5)[w.indices])
    p = np.where(np.diff(w.indptr) > 0, np.minimum(2 * tail, 1), np.nan)
    kinds = np.where(p < alpha, _QUADRANTS[1 * (z > 0), 1 * (lag > 0)], "Not significant")
    return pd.DataFrame({"lisa": kinds, "lisa_i": (len(z) - 1) * z * lag / (z @ z), "lisa_p": p})


def _permuted_tail(z: Array, w: Sparse, draws: int, rng: np.random.Generator) -> Array:
    """The smaller tail of each unit's lag when the other units' values are shuffled."""
    n = len(z)
    rows = np.repeat(np.arange(n), np.diff(w.indptr))
    observed = w @ z
    rounding = 1e-9 * z.std()
    above = np.zeros(n)
    for _ in range(draws):
        shuffle = rng.permutation(n)
        sources = shuffle[w.indices]
        own = sources == rows  # a unit keeps its value, and that neighbor takes the one drawn for the unit
        sources[own] = shuffle[rows[own]]
        gap = np.bincount(rows, w.data * z[sources], n) - observed
        above += (gap > rounding) + 0.5 * (np.abs(gap) <= rounding)
    return (np.minimum(above, draws - above) + 1) / (draws + 1)
