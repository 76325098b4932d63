import os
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
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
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
