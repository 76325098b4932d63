"""The product of narrow matrices against NumPy's."""

import numba
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from geochoice.linalg.jit import pointer
from geochoice.linalg.narrow import ADD, LOWER, TRANSPOSE, multiply

sizes = st.integers(0, 20) | st.sampled_from([33, 65, 70])


@numba.njit
def product(m, n, k, a, b, c, ldb, how):
    multiply(m, n, k, -2.0, pointer(a), m + 3, pointer(b), ldb, pointer(c), m + 1, how)


@settings(max_examples=200, deadline=None, derandomize=True, database=None)
@given(m=sizes, n=sizes, k=sizes, how=st.integers(0, ADD + TRANSPOSE + LOWER))
def test_any_shape_agrees_with_numpy_and_touches_nothing_else(m, n, k, how):
    rng = np.random.default_rng(0)
    a = rng.normal(size=(m + 3, k))
    b = rng.normal(size=(k + 1, n + 1))
    before = rng.normal(size=(m + 1, n + 1))
    a[m:] = b[k] = b[:, n] = np.nan
    stored = b.T if how & TRANSPOSE else b
    c = before.flatten("F")
    product(m, n, k, a.ravel("F"), stored.ravel("F"), c, len(stored), how)
    c = c.reshape(before.shape, order="F")

    expected = -2 * a[:m] @ b[:k, :n] + (before[:m, :n] if how & ADD else 0)
    needed = np.tril if how & LOWER else np.asarray
    np.testing.assert_allclose(needed(c[:m, :n]), needed(expected), atol=1e-12)
    assert np.array_equal(c[m], before[m])
    assert np.array_equal(c[:, n], before[:, n])
