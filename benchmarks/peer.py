"""The lag probit beside R's ProbitSpatial, where R has it. Part of ``benchmarks.speed``."""

from __future__ import annotations

import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from scipy.io import mmwrite

import geochoice as gc
from benchmarks.common import print_table, standard_design, timed, yardstick

# Its fastest setting. The fit alone is timed; standard errors would come later, in summary().
_FIT = """
suppressMessages(library(ProbitSpatial))
d <- read.csv("data.csv")
W <- as(readMM("w.mtx"), "CsparseMatrix")
time <- system.time(
  fit <- ProbitSpatialFit(y ~ x1 + x2, d, W, DGP = "SAR", method = "conditional", varcov = "precision")
)
cat("", time[["elapsed"]], tail(coef(fit), 1))
"""


def _r(code: str, folder: str | None = None) -> subprocess.CompletedProcess[str]:
    return subprocess.run(
        ["Rscript", "-"], input=code, cwd=folder, capture_output=True, text=True, check=False
    )


def _rows() -> Iterator[list[str]]:
    for n in (1_000, 10_000, 100_000):
        layer, w = standard_design(n, rho=0.5)
        with tempfile.TemporaryDirectory() as folder:
            layer[["y", "x1", "x2"]].to_csv(Path(folder, "data.csv"))
            mmwrite(Path(folder, "w.mtx"), w)
            done = _r(_FIT, folder)
        done.check_returncode()
        seconds, rho = map(float, done.stdout.split()[-2:])
        ours = min(
            (timed(partial(gc.probit, "y ~ x1 + x2", layer, lag=w)) for _ in range(2)), key=lambda t: t.wall
        )
        times = [f"{t / yardstick():.2f}" for t in (seconds, ours.wall)]
        gains = [f"{seconds / t:.0f}×" for t in (ours.wall, ours.cpu)]
        yield [f"{n:,}", *times, *gains, f"{rho:.3f}", f"{ours.value.params['rho']:.3f}"]


def report() -> None:
    if not shutil.which("Rscript") or _r("library(ProbitSpatial)").returncode:
        print("R with ProbitSpatial was not found, so it is left out.\n")
        return
    print("The lag probit at rho = 0.5, in yardsticks. Only geochoice's time includes standard errors.\n")
    print_table(
        ["units", "ProbitSpatial", "geochoice", "faster", "by CPU time", "its rho", "our rho"], _rows()
    )
