"""The full-likelihood probit against known truth: ``python -m benchmarks.probit_accuracy [draws]``."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse, special

import geochoice as gc
from benchmarks.common import print_table, standard_design

_NAMES = {"rho": "lag", "lam": "error"}


def _fit(n: int, kind: str, value: float, seed: int) -> tuple[Any, Any, sparse.csr_array]:
    layer, w = standard_design(n, seed=seed, **{kind: value})
    return gc.probit("y ~ x1 + x2", layer, **{_NAMES[kind]: w}), layer, w


def _replicate(n: int, kind: str, value: float, draws: int) -> tuple[list[Any], np.ndarray, np.ndarray]:
    """The fits, their errors, and whether each 95% interval covers the truth."""
    fits = [_fit(n, kind, value, seed)[0] for seed in range(draws)]
    errors = np.array([fit.params for fit in fits]) - [0, 1, -1, value]
    return fits, errors, np.abs(errors) < special.ndtri(0.975) * np.array([fit.bse for fit in fits])


def coverage(draws: int) -> Iterator[list[object]]:
    for kind, model in _NAMES.items():
        fits, errors, covered = _replicate(1_000, kind, 0.5, draws)
        for j, name in enumerate(fits[0].params.index):
            spread = [np.sqrt(np.mean(errors[:, j] ** 2)), np.mean([fit.bse[name] for fit in fits])]
            yield [model, name, errors[:, j].mean(), *spread, f"{covered[:, j].mean():.1%}"]


def convergence(draws: int) -> Iterator[list[object]]:
    for kind, model in _NAMES.items():
        for value in (-0.8, -0.4, 0.0, 0.7, 0.85, 0.95):
            fits, errors, covered = _replicate(1_000, kind, value, draws)
            done = sum(fit.converged for fit in fits)
            bound = sum(any("at the bound" in note for note in fit.warnings) for fit in fits)
            steps = int(np.median([fit._estimate.iterations for fit in fits]))
            accuracy = [
                errors[:, -1].mean(),
                np.sqrt(np.mean(errors[:, -1] ** 2)),
                f"{covered[:, -1].mean():.0%}",
            ]
            yield [model, f"{value:g}", done, bound, draws - done - bound, steps, *accuracy]


def _sampled_log_likelihood(mean: np.ndarray, cov: np.ndarray, q: np.ndarray, seed: int) -> float:
    """The orthant probability by sequential Monte Carlo: the GHK simulator with resampling."""
    rng, particles = np.random.default_rng(seed), 20_000
    root, shocks, total = np.linalg.cholesky(cov * np.outer(q, q)), np.zeros((particles, len(q))), 0.0
    log_weights = np.zeros(particles)
    for i in range(len(q)):
        log_inside = special.log_ndtr((q[i] * mean[i] + shocks[:, :i] @ root[i, :i]) / root[i, i])
        shocks[:, i] = -special.ndtri_exp(log_inside + np.log(rng.uniform(size=particles)))
        log_weights += log_inside
        weights = special.softmax(log_weights)
        if weights @ weights > 2 / particles or i == len(q) - 1:
            total += special.logsumexp(log_weights) - np.log(particles)
            shocks, log_weights = shocks[rng.choice(particles, particles, p=weights)], np.zeros(particles)
    return total


def integral() -> Iterator[list[object]]:
    for rho in (0.3, 0.6, 0.9):
        gaps, noise = [], []
        for seed in range(5):
            fit, layer, w = _fit(100, "rho", rho, seed)
            inverse = np.linalg.inv(np.eye(100) - fit.params["rho"] * w.toarray())
            mean, q = (
                inverse @ np.c_[np.ones(100), layer.x1, layer.x2] @ fit.params[:3],
                2 * layer.y.to_numpy() - 1,
            )
            runs = [_sampled_log_likelihood(mean, inverse @ inverse.T, q, run) for run in range(6)]
            gaps.append(abs(fit.llf - np.mean(runs)))
            noise.append(np.std(runs, ddof=1) / np.sqrt(len(runs)))
        yield [f"{rho:g}", np.mean(gaps), np.max(gaps), np.mean(noise)]


def main() -> None:
    draws = int(sys.argv[1]) if len(sys.argv) > 1 else 500
    warnings.simplefilter("ignore", gc.EstimationWarning)  # counted in the table
    gc.options.progress = False
    print(f"n = 1,000, spatial parameter 0.5, {draws} draws. The target for coverage is 92-97.5%.\n")
    print_table(["model", "parameter", "bias", "RMSE", "mean std err", "95% coverage"], coverage(draws))
    print(f"n = 1,000, {draws // 5} draws; the last three columns are for the spatial parameter.\n")
    header = ["model", "truth", "converged", "at bound", "failed", "iterations", "bias", "RMSE", "coverage"]
    print_table(header, convergence(draws // 5))
    print("The log-likelihood at the estimate against sequential Monte Carlo, n = 100, 5 draws.\n")
    print_table(["rho", "mean gap", "largest gap", "Monte Carlo error"], integral())


if __name__ == "__main__":
    main()
