"""The full-likelihood probit."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

import geochoice as gc
from benchmarks.cases import Case
from benchmarks.common import standard_design
from benchmarks.contiguity import voronoi
from benchmarks.real import CAMBRIDGE, complete_rows


def _fit(n: int, *, threads: int | None = None, field: bool = False, **design: Any) -> Callable[[], Any]:
    layer, w = standard_design(n, **design)
    gc.options.threads = threads or gc.options.threads
    lag, error = (w if name in design else None for name in ("rho", "lam"))
    return partial(gc.probit, "y ~ x1 + x2", layer, lag=lag, error=error, field=field)


def _whole_path(n: int) -> Callable[[], Any]:
    """Voronoi cells in no spatial order, with an outcome at rho = 0.5 from a converged power series."""
    layer, rng = voronoi(n), np.random.default_rng(1)
    links = gc.weights.contiguity(layer).sparse
    w = sparse.diags_array(1 / np.asarray(links.sum(axis=1)).ravel()) @ links
    layer["x1"], layer["x2"], noise = rng.standard_normal((3, n))
    latent = shock = (layer.x1 - layer.x2).to_numpy() + noise
    for _ in range(40):
        latent = shock + 0.5 * (w @ latent)
    layer["y"] = (latent > 0).astype(int)

    def work() -> Any:
        fit = gc.probit("y ~ x1 + x2", layer, lag=gc.weights.contiguity(layer))
        fit.impacts()
        fit.to_geodataframe()
        return fit

    return work


def _cambridge(n: int) -> Callable[[], Any]:
    """The model that the manual recommends, from the polygons."""
    formula = "single ~ " + " + ".join(f"s({term})" for term in CAMBRIDGE.regressors)
    return partial(gc.probit, formula, complete_rows(CAMBRIDGE).iloc[:n], lag="queen:20", field=True)


_SIZES = (100_000, 1_000_000)

CASES = [
    Case("probit ml, rho = 0.5", partial(_fit, rho=0.5), _SIZES, yardsticks=3, gb=1.5),
    Case("probit ml, rho = 0.5, one thread", partial(_fit, rho=0.5, threads=1), _SIZES[:1]),
    Case("probit ml, rho = 0.85", partial(_fit, rho=0.85), _SIZES[:1], yardsticks=25),
    Case("probit ml, lambda = 0.5", partial(_fit, lam=0.5), _SIZES[:1]),
    Case("probit ml, 15 neighbors", partial(_fit, rho=0.5, k=15), _SIZES[:1], yardsticks=12),
    Case("probit ml, rho = lambda = 0.4", partial(_fit, rho=0.4, lam=0.4), _SIZES[:1], yardsticks=15),
    Case("probit ml, a field alone", partial(_fit, regional=0.7, field=True), _SIZES[:1], yardsticks=2),
    Case("probit ml, lag and field", partial(_fit, rho=0.5, regional=0.7, field=True), _SIZES, yardsticks=13),
    Case(
        "probit ml, lag and field, no pattern", partial(_fit, rho=0.5, field=True), _SIZES[:1], yardsticks=13
    ),
    Case("polygons to queen, fit, impacts, write-back", _whole_path, _SIZES[::-1], yardsticks=100, gb=4),
    Case(
        "Cambridge: three smooths, queen:20, a field",
        _cambridge,
        (12_340,),
        4_000,
        yardsticks=2,
        real_data=True,
    ),
]
