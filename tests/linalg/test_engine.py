"""The engine against dense algebra."""

import signal
import threading
import time

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.spatial import cKDTree
from threadpoolctl import threadpool_info, threadpool_limits

import geochoice as gc
from geochoice.linalg import NotPositiveDefinite, Pattern, run_all
from geochoice.linalg import schedule as _schedule


def precision(n, k, rho, seed, pieces=1, islands=0.0, far_links=0):
    """A'A for asymmetric weights on points in separate clouds, some of them without neighbors."""
    rng = np.random.default_rng(seed)
    points = rng.uniform(size=(n, 2)) + 10 * rng.integers(pieces, size=(n, 1))
    k = min(k, n - 1)
    near = cKDTree(points).query(points, list(range(1, k + 2)))[1][:, 1:]
    i = np.r_[np.repeat(np.arange(n), k), rng.integers(n, size=far_links)]
    j = np.r_[near.ravel(), rng.integers(n, size=far_links)]
    alone = rng.uniform(size=n) < islands
    keep = (i != j) & ~alone[i] & ~alone[j]
    w = sparse.csr_array((rng.uniform(0.1, 1, keep.sum()), (i[keep], j[keep])), (n, n))
    a = sparse.eye_array(n) - rho * sparse.diags_array(1 / np.maximum(w.sum(1), 1e-9)) @ w
    return (a.T @ a).tocsr()


def check_against_dense(q, dense, unlinked=0):
    pattern, full = Pattern(q, dense=dense, unlinked=unlinked), q.toarray()
    factor, inverse = pattern.factor(pattern.gather(q)), np.linalg.inv(full)
    b = np.random.default_rng(0).normal(size=(len(full), 3))
    close = {"rtol": 1e-9, "atol": 1e-9}
    np.testing.assert_allclose(factor.logdet, np.linalg.slogdet(full)[1], **close)
    np.testing.assert_allclose(factor.inverse(), inverse[pattern.rows, pattern.cols], **close)
    np.testing.assert_allclose(factor.inverse()[pattern.diagonal], inverse.diagonal(), **close)
    np.testing.assert_allclose(factor.solve(b), inverse @ b, **close)
    np.testing.assert_allclose(factor.solve(b[:, 1]), inverse @ b[:, 1], **close)
    np.testing.assert_allclose(pattern.trace(pattern.gather(q), factor.inverse()), len(full), **close)
    np.testing.assert_allclose(pattern.matrix(pattern.gather(q)).toarray(), full, **close)


@settings(max_examples=120, deadline=None, derandomize=True, database=None)
@given(
    n=st.integers(1, 300),
    k=st.integers(0, 12),
    rho=st.floats(-0.95, 0.95),
    seed=st.integers(0, 10**6),
    pieces=st.integers(1, 6),
    islands=st.sampled_from([0, 0.1, 0.6]),
    far_links=st.sampled_from([0, 5, 200]),
    dense=st.booleans(),
)
def test_any_graph_agrees_with_dense_algebra(n, k, rho, seed, pieces, islands, far_links, dense):
    check_against_dense(precision(n, k, rho, seed, pieces, islands, far_links), dense)


@pytest.mark.parametrize(
    "graph", [{"k": 25}, {"k": 4, "far_links": 400}, {"k": 6, "pieces": 9, "islands": 0.2}]
)
def test_wide_fronts_and_many_tasks_agree_with_dense_algebra(graph, monkeypatch, options):
    monkeypatch.setattr(_schedule, "_SMALLEST_TASK", 1)
    options.threads = 3
    check_against_dense(precision(1500, rho=0.9, seed=1, **graph), dense=False)


@pytest.mark.parametrize(("effects", "dense"), [(30, True), (30, False), (450, False)])
def test_a_diagonal_block_is_eliminated_as_dense_algebra_would(effects, dense):
    n = 500
    rng = np.random.default_rng(0)
    loadings = sparse.random_array((n, effects), density=3 / effects, rng=rng)  # some rows are empty
    e = sparse.hstack([sparse.eye_array(n), -loadings], format="csr")
    q = e.T @ e + sparse.block_diag([sparse.diags_array(rng.uniform(size=n)), precision(effects, 4, 0.5, 0)])
    check_against_dense(q.tocsr(), dense, unlinked=n)

    pattern = Pattern(q, dense=dense, unlinked=n)
    np.testing.assert_allclose(pattern.products([(e.T.tocsr(), e, 0.5)]), pattern.gather(e.T @ e), atol=1e-12)
    for row in (0, n):
        values = pattern.gather(q)
        values[pattern.diagonal[row]] = -1
        with pytest.raises(NotPositiveDefinite):
            pattern.factor(values)


def test_a_large_factor_agrees_with_superlu_for_any_number_of_threads(options):
    q = precision(30_000, 6, 0.8, 2)
    pattern, b = Pattern(q), np.zeros(30_000)
    b[7] = 1
    many = np.random.default_rng(0).normal(size=(30_000, 5))
    results = []
    for options.threads in (1, 4):
        factor = pattern.factor(pattern.gather(q))
        results.append(np.r_[factor.logdet, factor.solve(b), factor.solve(many).ravel(), factor.inverse()])
        assert pattern.log_determinant(pattern.gather(q)) == factor.logdet
    np.testing.assert_array_equal(*results)
    lu = splu(q.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    assert factor.logdet == pytest.approx(np.log(np.abs(lu.U.diagonal())).sum(), rel=1e-10)
    np.testing.assert_allclose(factor.solve(many), lu.solve(many), atol=1e-9)
    near = q[[7]].indices
    where = pattern.locate(np.full(len(near), 7), near)
    np.testing.assert_allclose(factor.inverse()[where], lu.solve(b)[near], rtol=1e-9)


@pytest.mark.parametrize("dense", [True, False])
@pytest.mark.parametrize("bad", [-1.0, np.nan])
def test_a_matrix_without_a_factor_is_refused(dense, bad):
    q = precision(200, 5, 0.5, 3)
    pattern = Pattern(q, dense=dense)
    values = pattern.gather(q)
    values[pattern.diagonal[11]] = bad
    with pytest.raises(NotPositiveDefinite):
        pattern.factor(values)


@pytest.mark.parametrize("dense", [True, False])
def test_a_diagonal_matrix_has_a_factor_like_any_other(dense):
    pattern, diagonal = Pattern(precision(200, 5, 0.5, 3), dense=dense), np.arange(1.0, 201)
    values = pattern.gather(sparse.diags_array(diagonal))
    factor = pattern.factor(values)
    assert factor.logdet == pytest.approx(pattern.log_determinant(values))
    values[pattern.diagonal[11]] = np.inf  # the factor keeps no hold on them
    np.testing.assert_allclose(factor.solve(np.c_[diagonal, -diagonal]), np.tile([1, -1], (200, 1)))
    np.testing.assert_allclose(factor.inverse(), pattern.gather(sparse.diags_array(1 / diagonal)))
    with pytest.raises(NotPositiveDefinite):
        pattern.factor(values)


def test_a_factor_past_the_memory_limit_is_refused(options):
    q = precision(5000, 3, 0.5, 4, far_links=10_000)
    options.memory_limit_gb = 0.02
    with pytest.raises(gc.MemoryLimitError, match=r"Cholesky factor for these 5,000 units.*memory_limit_gb"):
        Pattern(q)


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="needs POSIX signals")
def test_an_interrupt_waits_for_the_task_that_another_thread_is_in(options):
    options.threads, main, both, finished = 2, threading.current_thread(), threading.Barrier(2), []

    def work(item):
        both.wait()
        if threading.current_thread() is not main:
            time.sleep(0.1)  # the main thread runs out of work
            signal.pthread_kill(main.ident, signal.SIGINT)
            time.sleep(0.1)
            finished.append(item)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs ignore it
    try:
        with pytest.raises(KeyboardInterrupt):
            run_all(work, range(2))
    finally:
        signal.signal(signal.SIGINT, before)
    assert finished


@pytest.mark.parametrize("in_main", [True, False])
def test_an_error_on_any_thread_reaches_the_caller(options, in_main):
    options.threads, main, both = 2, threading.current_thread(), threading.Barrier(2)

    def work(item):
        both.wait()
        if (threading.current_thread() is main) == in_main:
            raise NotPositiveDefinite

    with pytest.raises(NotPositiveDefinite):
        run_all(work, range(2))


def test_the_users_own_blas_threads_come_back(options):
    options.threads = 2
    q = precision(20_000, 6, 0.5, 5)
    with threadpool_limits(2, user_api="blas"):
        pattern, before = Pattern(q), threadpool_info()
        pattern.factor(pattern.gather(q)).inverse()
        assert threadpool_info() == before
