"""One real two-worker cluster, and a stand-in that runs the same tasks in this process, for the many cases."""

from contextlib import nullcontext
from types import SimpleNamespace

import geopandas as gpd
import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve
from scipy.spatial import cKDTree

import geochoice as gc

pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def client():
    from geochoice.distributed._cluster import opened

    threads, gc.options.threads = gc.options.threads, 2
    with opened(None) as live:
        gc.options.threads = threads
        yield live


class Inline:
    def submit(self, work, *inputs, **placement):
        value = work(*map(self.gather, inputs))
        return SimpleNamespace(result=lambda: value)

    def map(self, work, *inputs, **placement):
        return [self.submit(work, *row) for row in zip(*inputs, strict=True)]

    def gather(self, item):
        if type(item) is list:
            return [self.gather(each) for each in item]
        return item.result() if isinstance(item, SimpleNamespace) else item

    def nthreads(self):
        return {}

    def cancel(self, futures):
        pass


@pytest.fixture
def inline(monkeypatch):
    for module in ("_fitting", "_result"):
        monkeypatch.setattr(f"geochoice.distributed.{module}.opened", lambda client: nullcontext(Inline()))
    return Inline()


@pytest.fixture(scope="session")
def simulated():
    """Uniform points with 6 nearest neighbors, drawn with SciPy alone."""

    def make(n, rho=0.5, lam=0.0, seed=0):
        rng = np.random.default_rng(seed)
        xy = rng.uniform(0, 30 * np.sqrt(n), (n, 2))
        neighbors = cKDTree(xy).query(xy, 7)[1][:, 1:].ravel()
        w = sparse.csc_array((np.full(6 * n, 1 / 6), (np.repeat(np.arange(n), 6), neighbors)), (n, n))
        x1, x2, noise = rng.standard_normal((3, n))
        eye = sparse.eye_array(n, format="csc")
        y = spsolve(eye - rho * w, x1 - x2 + spsolve(eye - lam * w, noise)) > 0
        points = gpd.points_from_xy(*(xy + np.array([400_000, 4_600_000])).T, crs=32619)
        return gpd.GeoDataFrame({"y": y.astype(int), "x1": x1, "x2": x2}, geometry=points)

    return make


@pytest.fixture
def save(tmp_path):
    """Write a layer as one file of several row groups, or as a folder of so many files."""

    def write(layer, files=0, **options):
        path = tmp_path / f"layer{len(list(tmp_path.iterdir()))}.parquet"
        if not files:
            layer.to_parquet(path, row_group_size=len(layer) // 3 + 1, **options)
            return path
        path.mkdir()
        for i, rows in enumerate(np.array_split(np.arange(len(layer)), files)):
            layer.iloc[rows].to_parquet(path / f"{i}.parquet", **options)
        return path

    return write


@pytest.fixture(scope="session")
def assert_same():
    """Far closer than the tenth of a standard error that is promised."""

    def check(tiled, single):
        assert list(tiled.params.index) == list(single.params.index)
        assert tiled.converged
        assert tiled.nobs == single.nobs
        assert ((tiled.params - single.params) / single.bse).abs().max() < 0.02
        np.testing.assert_allclose(tiled.bse, single.bse, rtol=0.005)
        assert tiled.llf == pytest.approx(single.llf, abs=0.01)
        assert tiled.approximation < 0.02

    return check
