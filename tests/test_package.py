"""The package as a whole: its import and its first use."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from layers_for_tests import probit_layer

import geochoice as gc
from geochoice.linalg import numeric as _numeric
from geochoice.linalg import schedule as _schedule

SOURCE = Path(gc.__file__).parent


def python(code, **settings):
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=False, **settings
    )
    assert done.returncode == 0, done.stderr
    return done


def test_slow_libraries_wait_until_they_are_needed():
    code = """
import sys, numpy as np, pandas as pd, geochoice as gc
slow = {"numba", "libpysal", "esda", "folium", "matplotlib", "formulaic", "scipy", "dask", "linearmodels"}
assert not slow & set(sys.modules), slow & set(sys.modules)
data = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 2)), columns=["y", "x"])
gc.probit("I(y > 0) ~ x", data, lag=np.eye(200, k=1))
assert "numba" not in sys.modules
"""
    python(code)


def test_compiles_once_and_says_so_where_the_install_cannot_be_written(tmp_path):
    shutil.copytree(SOURCE, tmp_path / "geochoice", ignore=shutil.ignore_patterns("__pycache__"))
    (
        tmp_path / "geochoice" / "linalg" / "__pycache__"
    ).touch()  # a file in the folder's place stops even root
    home = {"HOME": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path / "cache")}
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"} | home
    code = (
        "from geochoice.linalg import Pattern; from scipy import sparse; Pattern(sparse.eye_array(999, k=1))"
    )
    first, second = (python(code, cwd=tmp_path, env=environment).stderr for _ in range(2))
    assert first.count("compiling") == 1
    assert second == ""


def test_a_fit_is_the_same_on_any_number_of_threads_and_can_be_interrupted(options, monkeypatch):
    monkeypatch.setattr(_schedule, "_SMALLEST_TASK", 1)
    layer = probit_layer(1000, rho=0.5)[0]
    fits = []
    for options.threads in (1, 3):
        fits.append(gc.probit("y ~ x + z", layer, lag="knn:5"))
    np.testing.assert_array_equal(fits[0].tidy(), fits[1].tidy())

    calls, kernel = [], _numeric.invert_nodes

    def interrupting(*args):
        calls.append(kernel(*args))
        if len(calls) == 50:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(_numeric, "invert_nodes", interrupting)
    with pytest.raises(KeyboardInterrupt):
        gc.probit("y ~ x + z", layer, lag="knn:5")
    assert len(calls) < 100
    np.testing.assert_array_equal(gc.probit("y ~ x + z", layer, lag="knn:5").tidy(), fits[0].tidy())
