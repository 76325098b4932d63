"""The probit methods side by side on the standard simulated design: error of lambda, and coverage.

Run ``python -m benchmarks.binary_methods [draws]``.
"""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import geochoice as gc
from benchmarks.common import print_table, standard_design

FORMULA = "y ~ x1 + x2"
VARIANTS: dict[str, dict[str, Any]] = {
    "ml": {"method": "ml"},
    "pairwise": {"method": "pairwise"},
    "pairwise, disjoint": {"method": "pairwise", "pairs": "disjoint"},
    "marginal": {"method": "marginal"},
    "marginal, no geometry": {"method": "marginal"},
    "marginal, robust": {"method": "marginal", "cov": "robust"},
    "gmm": {"method": "gmm"},
    "gmm, two-step": {"method": "gmm", "gmm": "two-step"},
}


def quiet() -> None:
    """Warnings are counted from the fits instead."""
    gc.options.progress = False
    warnings.simplefilter("ignore", gc.GeochoiceWarning)


def is_weak(fit: Any) -> bool:
    return any(warning.startswith("lambda") for warning in fit.warnings)


def error_model(draws: int, lam: float = 0.5) -> Iterator[list[object]]:
    samples = [standard_design(1000, lam=lam, seed=seed) for seed in range(draws)]
    for name in ("ml", "pairwise", "pairwise, disjoint", "marginal", "gmm"):
        found = []
        for layer, w in samples:
            fit = gc.probit(FORMULA, layer, error=w, **VARIANTS[name])
            found.append([fit.params["lambda"], fit.params["x1"], fit.bse["lambda"], is_weak(fit)])
        estimate, slope, error, warned = np.transpose(found)
        rmse = [np.sqrt(np.mean(miss**2)) for miss in (estimate - lam, slope - 1)]
        covered = np.mean(np.abs(estimate - lam) < 1.96 * error)
        yield [name, estimate.mean(), *rmse, f"{covered:.0%}", f"{warned.mean():.0%}"]


def coverage(rho: float, names: list[str], draws: int) -> Iterator[list[object]]:
    samples = [standard_design(2000, rho=rho, seed=seed) for seed in range(draws)]
    for name in names:
        misses, covered, rejected = [], [], []
        for layer, w in samples:
            data = pd.DataFrame(layer.drop(columns="geometry")) if "no geometry" in name else layer
            fit, truth = gc.probit(FORMULA, data, lag=w, **VARIANTS[name]), np.array([0, 1, -1, rho])
            low, high = fit.conf_int().to_numpy().T
            covered.append((low < truth) & (truth < high))
            misses.append(fit.params["rho"] - rho)
            rejected += [test.pvalue < 0.05 for test in fit.tests.values()]
        shares = [f"{share:.1%}" for share in np.mean(covered, axis=0)]
        size = f"{np.mean(rejected):.1%}" if rejected else ""
        yield [f"{rho:g}", name, draws, np.sqrt(np.mean(np.square(misses))), *shares, size]


def main(draws: int = 300) -> None:
    quiet()
    names = ["marginal", "marginal, no geometry", "marginal, robust", "gmm", "gmm, two-step", "pairwise"]
    header = ["rho", "method", "draws", "RMSE of rho", "Intercept", "x1", "x2", "rho", "J rejects at 5%"]
    print_table(header, coverage(0.5, names, draws))
    print_table(header, coverage(0.8, ["marginal", "marginal, robust", "pairwise"], draws // 2))
    header = ["method", "mean lambda", "RMSE of lambda", "RMSE of slope", "lambda covered", "warned"]
    print_table(header, error_model(draws // 3))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
