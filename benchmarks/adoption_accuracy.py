"""The trigger against a formula and a lattice, the effect of signals, and 2SLS against simulated truth.

Run ``python -m benchmarks.adoption_accuracy``.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from benchmarks.common import nearest, print_table
from geochoice.adoption import Investment, earlier_adopters, linear_probability, trigger

BASE = Investment(cost=1, rate=0.1, volatility=0.2, drift=0.02, horizon=10, signal_variance=0.004)
EFFECT = 0.05


def mcdonald_siegel(rate: float, volatility: float, drift: float) -> float:
    """The trigger over the cost, for a known drift and no horizon."""
    power = np.roots([volatility**2 / 2, drift - volatility**2 / 2, -rate]).max()
    return float(power / (power - 1))


def lattice(case: Investment, value: float, steps: int, most: int = 0) -> float:
    """The value of waiting one step on a binomial tree, which shares nothing with the library's method.

    Its state is log V, the number of signals (up to ``most``) and their sum; Bayes' rule gives each node's
    belief. Scheduled signals come at the nearest step.
    """
    dt, noise, prior = case.horizon / steps, case.volatility**2, case.drift_variance
    jump, error = np.sqrt(noise * dt), case.signal_variance or 1.0
    counts = np.arange(most + 1)[:, None]
    spread = np.sqrt(counts**2 * prior + counts * error)
    sums = counts * case.drift + spread * (np.linspace(-4.5, 4.5, 41) if most else 0)
    due = [round(t / dt) for t in case.signal_times]

    def belief(k: int) -> tuple[Any, Any, Any]:
        x = jump * np.arange(-k, k + 1, 2)[:, None, None]
        shrink = 1 / (1 + prior * (k * dt / noise + counts / error))
        return x, shrink * (case.drift + prior * (x / noise + k * dt / 2 + sums / error)), shrink * prior

    def with_one_more(worth: Any, k: int) -> Any:
        _, mean, variance = belief(k)
        heard = worth.copy()
        for n in range(most):
            gap = sums[n + 1] - (sums[n] + mean[:, n])[..., None]
            weights = np.exp(-np.minimum(gap**2 / (2 * (variance[n] + error)), 500))
            heard[:, n] = np.einsum("xij,xj->xi", weights, worth[:, n + 1]) / weights.sum(axis=2)
        return heard

    worth = np.maximum(value * np.exp(belief(steps)[0]) - case.cost, 0) + 0 * sums
    for k in range(steps - 1, -1, -1):
        for _ in range(due.count(k + 1)):
            worth = with_one_more(worth, k + 1)
        if case.signal_rate:
            worth = worth + case.signal_rate * dt * (with_one_more(worth, k + 1) - worth)
        x, mean, variance = belief(k)
        up = np.clip((np.exp(mean * dt + variance * dt**2 / 2) - np.exp(-jump)) / (2 * np.sinh(jump)), 0, 1)
        waiting = np.exp(-case.rate * dt) * (up * worth[1:] + (1 - up) * worth[:-1])
        worth = np.maximum(waiting, value * np.exp(x) - case.cost)
    return float(waiting[0, 0, 0])


def lattice_trigger(case: Investment, steps: int, most: int = 0) -> float:
    """The tree's trigger is low by order sqrt(step), so extrapolate from a tree with a quarter of the steps."""
    coarse, fine = (
        brentq(lambda v, n=n: lattice(case, v, n, most) - v + case.cost, case.cost, 9 * case.cost, xtol=1e-5)
        for n in (steps // 4, steps)
    )
    return float(2 * fine - coarse)


def confounded(n: int, seed: int) -> pd.DataFrame:
    """Simulated farms that had not adopted after a first wave; each earlier neighbor adds ``EFFECT``.

    Unobserved soil, shared by a village, drives both waves. Demonstration plots and visits, offered at
    random, drive the first alone; the numbers of neighbors offered each are the instruments.
    """
    rng = np.random.default_rng(seed)
    points = rng.uniform(0, 1, (n, 2))
    graph = (nearest(points) > 0).astype(float)
    village = (points * 10).astype(int) @ [10, 1]
    soil, size = rng.uniform(-1, 1, 100)[village], rng.uniform(-1, 1, n)
    plot, visit = rng.random((2, n)) < 0.3
    first = rng.random(n) < 0.2 + 0.2 * soil + 0.4 * plot + 0.2 * visit
    farms = pd.DataFrame({"year": np.where(first, 2000, np.nan), "size": size, "village": village})
    farms = farms.assign(
        earlier=earlier_adopters(farms, graph, "year"), plots=graph @ plot, visits=graph @ visit
    )
    farms["adopted"] = rng.random(n) < 0.35 + EFFECT * farms["earlier"] + 0.25 * soil + 0.1 * size
    return farms[~first]


def known_drift() -> None:
    errors = [
        trigger(cost=1, rate=r, volatility=s, drift=share * r, horizon=20 / (r - max(share, 0) * r))
        / mcdonald_siegel(r, s, share * r)
        - 1
        for r, s, share in product([0.03, 0.1, 0.2], [0.02, 0.1, 0.2, 0.4, 0.8], [-1, 0, 0.2, 0.5, 0.9])
    ]
    sizes = 100 * np.abs(errors)
    print_table(
        ["cases", "median error, %", "largest error, %"], [[len(sizes), np.median(sizes), sizes.max()]]
    )


def uncertain_drift() -> None:
    cases: list[tuple[str, dict[str, Any], int, int]] = [
        *((f"variance {g}", {"drift_variance": g}, 8000, 0) for g in (0, 0.001, 0.002, 0.005)),
        ("0.002, signals in years 1, 2, 3", {"drift_variance": 0.002, "signal_times": (1, 2, 3)}, 1600, 3),
        ("0.002, 0.3 signals a year", {"drift_variance": 0.002, "signal_rate": 0.3}, 320, 7),
    ]
    rows = []
    for name, changes, steps, most in cases:
        case = replace(BASE, **changes)
        triggers = [replace(case, refine=refine).trigger() for refine in (0.5, 1, 2, 4)]
        figures = [
            *triggers,
            lattice_trigger(case, steps, most),
            case.option_value(1),
            lattice(case, 1, steps, most),
        ]
        rows.append([name, *(f"{figure:.4f}" for figure in figures)])
    print_table(["belief", "trigger, refine 0.5", "1", "2", "4", "tree", "value at V = 1", "tree"], rows)


def more_signals() -> None:
    counts = (0, 1, 2, 5, 10, 50)
    rows = (
        [drift, horizon, *(case.after_signals(n).trigger() for n in counts)]
        for drift, horizon in [(0.02, 10), (0.02, 3), (0.05, 10), (-0.02, 10)]
        for case in [replace(BASE, drift=drift, horizon=horizon, drift_variance=0.005, signal_variance=0.01)]
    )
    print_table(["drift", "horizon", *(f"{n} signals" for n in counts)], rows)


def neighbor_effect(draws: int = 300) -> None:
    found: dict[str, list[list[float]]] = {"OLS": [], "2SLS": []}
    for seed in range(draws):
        farms = confounded(5000, seed)
        iv = {"endogenous": "earlier", "instruments": "plots + visits + I(plots * size)", "suspect": "plots"}
        for name, options in [("OLS", {}), ("2SLS", iv)]:
            fit = linear_probability("adopted ~ earlier + size", farms, cluster="village", **options)
            low, high = fit.conf_int().loc["earlier"]
            rejects = [float(test.pvalue < 0.05) for test in fit.tests.values()] or [np.nan] * 3
            found[name].append([fit.params["earlier"], low < EFFECT < high, *rejects])
    rows = ([name, np.std(f, axis=0)[0], *np.mean(f, axis=0)] for name, f in found.items())
    print_table(["method", "s.d.", "mean", "coverage", "DWH rejects", "J rejects", "C rejects"], rows)


if __name__ == "__main__":
    known_drift()
    more_signals()
    neighbor_effect()
    uncertain_drift()
