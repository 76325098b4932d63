"""Fixtures for the tests, and for the examples in the docstrings, which lie outside tests/."""

import os
import sys
from pathlib import Path

import pytest
import scipy.linalg  # noqa: F401  (loads BLAS, so that it can be limited)
from threadpoolctl import threadpool_limits

os.environ.setdefault("MPLBACKEND", "Agg")
if "PYTEST_XDIST_WORKER" in os.environ:  # workers share the cores, and waiting BLAS threads would spin
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # for subprocesses
    threadpool_limits(1)


@pytest.fixture(scope="session")
def real_data():
    """The folder of real layers, which is not part of the project."""
    default = Path(__file__).resolve().parents[1] / "shared" / "data"
    folder = Path(os.environ.get("GEOCHOICE_REAL_DATA", default))
    if not folder.is_dir():
        pytest.skip("the real layers are absent; set GEOCHOICE_REAL_DATA to their folder")
    return folder


@pytest.fixture
def options():
    """geochoice.options, restored after the test."""
    from geochoice import options

    saved = {name: getattr(options, name) for name in options.__slots__}
    yield options
    for name, value in saved.items():
        setattr(options, name, value)


@pytest.fixture(autouse=True)
def _example_sandbox(request):
    """An example runs in an empty folder, and leaves no setting or figure behind."""
    if isinstance(request.node, pytest.DoctestItem):
        request.getfixturevalue("options")
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
        request.addfinalizer(_close_figures)
        if "distributed._model" in request.node.name:  # a worker's process would take seconds to start
            request.getfixturevalue("monkeypatch").setattr(
                "geochoice.distributed._cluster._local_cluster", _in_process
            )


def _in_process():
    from distributed import LocalCluster

    loopback = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    return LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **loopback)


def _close_figures():
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
