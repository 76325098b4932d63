"""Local clusters against enumeration and esda, and their level and power."""

from itertools import permutations, product

import esda
import numpy as np
import pandas as pd
import pytest
from libpysal.weights import lat2SW
from scipy import sparse, special

from geochoice.design.graphs import row_standardized
from geochoice.post.checks.autocorrelation import global_moran, local_moran
from geochoice.weights._convert import to_graph


def lattice(side, criterion="rook"):
    return row_standardized(sparse.csr_array(lat2SW(side, side, criterion), dtype=float))


def clusters(y, prob, w, permutations=0):
    return local_moran(y - prob, w, alpha=0.05, permutations=permutations, seed=0, prob=prob)


def mid_p(values, chances, observed):
    tied = np.isclose(values, observed)
    above = chances[(values > observed) & ~tied].sum() + chances[tied].sum() / 2
    return 2 * min(above, 1 - above)


@pytest.mark.parametrize("sizes", [[1], [1, 2, 4, 8]])
def test_exact_p_values_equal_enumeration(sizes):
    rng = np.random.default_rng(0)
    dense = rng.choice(sizes, (10, 10)) * (rng.random((10, 10)) < 0.6) * (1 - np.eye(10))
    dense[3] = 0
    w, prob, y = row_standardized(sparse.csr_array(dense)), rng.random(10), rng.integers(2, size=10)
    outcomes = np.array(list(product([0, 1], repeat=10)))
    chances = np.where(outcomes, prob, 1 - prob).prod(axis=1)
    expected = [mid_p(outcomes @ row, chances, y @ row) if row.any() else np.nan for row in dense]
    np.testing.assert_allclose(clusters(y, prob, w)["lisa_p"], expected)


def test_islands_draw_no_further_warning():
    w = sparse.block_diag([lattice(4), sparse.csr_array((1, 1))], "csr")
    assert np.isfinite(global_moran(np.arange(17.0), w).p_norm)


def test_permutations_keep_the_units_own_value_and_count_ties_half():
    w, values = lattice(3), np.array([0, 0, 0, 0, 3, 0, 1, 0, 1.5])
    found = local_moran(values, w, alpha=0.05, permutations=9999, seed=0)["lisa_p"]
    for unit, row in enumerate(w.toarray()):
        lags = np.mean(list(permutations(np.delete(values, unit), int(np.count_nonzero(row)))), axis=1)
        assert found[unit] == pytest.approx(
            mid_p(lags, np.full(len(lags), 1 / len(lags)), row @ values), abs=0.03
        )


def test_the_statistics_are_esdas_and_the_global_test_is_two_sided():
    w, values = lattice(8), np.random.default_rng(0).normal(size=64)
    theirs = esda.Moran_Local(values, to_graph(w, pd.RangeIndex(64)), permutations=0)
    ours = local_moran(values, w, alpha=0.999, permutations=99, seed=0).assign(q=theirs.q)
    np.testing.assert_allclose(ours["lisa_i"], theirs.Is)
    named = ours[ours["lisa"] != "Not significant"]
    assert named["lisa"].map({"High-High": 1, "Low-High": 2, "Low-Low": 3, "High-Low": 4}).tolist() == list(
        named["q"]
    )
    moran = global_moran(values, w)
    assert moran.p_norm == pytest.approx(2 * special.ndtr(-abs(moran.z_norm)))


@pytest.mark.parametrize("criterion", ["rook", "queen"])
@pytest.mark.parametrize(
    ("center", "noise", "trend"), [(-2.1, 0.3, 0), (-2, 0, 0), (-3, 0.2, 2.5), (0, 1, 0)]
)
def test_the_level_holds_everywhere_on_the_map(center, noise, trend, criterion):
    rng, north = np.random.default_rng(0), np.linspace(0, 1, 40_000)
    prob = special.ndtr(center + noise * rng.normal(size=len(north)) + trend * north)
    flagged = (
        clusters(rng.random(len(prob)) < prob, prob, lattice(200, criterion))["lisa"] != "Not significant"
    )
    assert flagged.mean() > 0.001 and flagged.to_numpy().reshape(4, -1).mean(axis=1).max() < 0.06


@pytest.mark.parametrize("draws", [0, 199])
def test_a_patch_of_a_rare_outcome_is_found_and_its_empty_surroundings_are_not(draws):
    y = np.zeros((30, 30))
    y[10:14, 10:14] = 1
    found = clusters(y.ravel(), np.full(900, y.mean()), lattice(30), draws)["lisa"].to_numpy().reshape(30, 30)
    assert (found[y == 1] == "High-High").all() and (found[16:] == "Not significant").all()
