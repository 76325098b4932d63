"""The cost of importing geochoice and of its first use. Part of ``benchmarks.speed``."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile

from benchmarks.common import print_table, yardstick

_IMPORT = """
import time
start = time.perf_counter()
import geopandas
middle = time.perf_counter()
import geochoice
print((time.perf_counter() - middle) / (middle - start))
"""

_FIRST_FIT = """
import geochoice as gc
from benchmarks.common import standard_design, timed
layer, w = standard_design(1000, rho=0.5)
print(timed(lambda: gc.probit("y ~ x1 + x2", layer, lag=w)).wall)
"""


def _run(code: str, **environment: str) -> tuple[float, str]:
    done = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | environment, capture_output=True, text=True, check=True
    )
    return float(done.stdout), done.stderr


def report() -> None:
    share = sorted(_run(_IMPORT)[0] for _ in range(5))[2]
    with tempfile.TemporaryDirectory() as empty:
        (first, said), (second, again) = (_run(_FIRST_FIT, NUMBA_CACHE_DIR=empty) for _ in range(2))
    once = "compiling" in said and "compiling" not in again
    rows = [
        ["import geochoice, as a share of import geopandas", f"{share:.1%}", "20%"],
        ["first fit ever, with compilation (yardsticks)", f"{first / yardstick():.1f}", "15"],
        ["first fit of a later process (yardsticks)", f"{second / yardstick():.1f}", ""],
        ["compiles once, and says so", "yes" if once else "NO", ""],
    ]
    print_table(["start-up", "measured", "target"], rows)
