"""Tables 1 to 3 of Yoshida and Shichijo, and the coverage of the panel models' intervals.

Run ``python -m benchmarks.panel_replication [draws]``.
"""

from __future__ import annotations

import sys
import warnings
from typing import Any

import numpy as np
import pandas as pd

import geochoice as gc
from benchmarks.common import print_table
from geochoice.simulate._panel import panel

SEARCHES: dict[str, dict[str, Any]] = {
    "forward, contiguous=False": {"contiguous": False},
    "backward, contiguous=False": {"contiguous": False, "search": "backward"},
    "forward (the default)": {},
    "forward, BIC": {"criterion": "bic"},
    "backward, BIC": {"criterion": "bic", "search": "backward"},
}
# Clusters: mean, s.d., 5th, 50th and 95th percentiles; then mean and s.d. of those across true borders.
TABLE_1 = {
    "forward, contiguous=False": (9.459, 1.897, 6, 9, 13, 0.479, 0.593),
    "backward, contiguous=False": (9.672, 1.889, 7, 10, 13, 0.485, 0.583),
}
# The mean squared error of the effects in each true cluster, averaged over the areas of Table 2.
TABLE_2 = {
    "forward, contiguous=False": (1.128, 1.192, 0.898),
    "backward, contiguous=False": (1.133, 1.192, 1.070),
    "true clusters": (0.158, 0.185, 0.112),
    "within": (1.407, 1.405, 1.401),
}
TABLE_3 = {
    "forward, contiguous=False": (2.0016, 0.0736),
    "backward, contiguous=False": (2.0016, 0.0754),
    "true clusters": (1.9995, 0.0633),
    "within": (1.9973, 0.0783),
}


def lattice(side: int) -> dict[str, Any]:
    graph = gc.weights.contiguity(panel(side, 1), rook=True)
    return {"unit": "unit", "time": "period", "graph": graph.sparse}


def plain(**options: Any) -> pd.DataFrame:
    return pd.DataFrame(panel(**options).drop(columns="geometry"))


def replicate(draws: int) -> None:
    where, truth = lattice(6), panel(periods=1)
    zone, u = truth["zone"].to_numpy(), truth["u"].to_numpy()
    counts: dict[str, list[tuple[int, int]]] = {name: [] for name in SEARCHES}
    estimates: dict[str, list[np.ndarray]] = {name: [] for name in [*SEARCHES, "true clusters", "within"]}
    for seed in range(draws):
        data = plain(seed=seed)
        for name, options in SEARCHES.items():
            fit = gc.clustered_effects("y ~ x", data, **where, **options)
            areas = fit.effects
            zones_spanned = np.bincount(np.unique(3 * areas["cluster"].to_numpy() + zone) // 3)
            counts[name].append((fit.n_clusters, int(np.sum(zones_spanned > 1))))
            estimates[name].append(np.append(areas["effect"], fit.params["x"]))
        estimates["within"].append(np.append(fit.within.effects["effect"], fit.within.params["x"]))
        known = np.linalg.lstsq(np.column_stack([np.eye(3)[data["zone"]], data["x"]]), data["y"], rcond=None)[
            0
        ]
        estimates["true clusters"].append(np.append(known[zone], known[-1]))

    rows = []
    for name, found in counts.items():
        number, across = np.transpose(found)
        spread = np.percentile(number, [5, 50, 95], method="nearest")
        rows.append(
            [
                name,
                *beside(
                    [number.mean(), number.std(), *spread, across.mean(), across.std()], TABLE_1.get(name), 2
                ),
            ]
        )
    print_table(["search", "clusters", "s.d.", "5%", "median", "95%", "across true borders", "s.d."], rows)

    rows = []
    for name, values in estimates.items():
        errors, beta = (np.array(values)[:, :-1] - u) ** 2, np.array(values)[:, -1]
        by_zone = [errors[:, zone == k].mean() for k in range(3)]
        paper = (*TABLE_2[name], np.average(TABLE_2[name], weights=[1, 1, 2])) if name in TABLE_2 else None
        rows.append(
            [
                name,
                *beside([*by_zone, errors.mean()], paper, 2),
                *beside([beta.mean(), beta.std()], TABLE_3.get(name), 3),
            ]
        )
    print_table(
        ["estimator", "effect MSE: upper left", "upper right", "lower", "all", "β: mean", "s.d."], rows
    )


def beside(ours: list[Any], paper: tuple[float, ...] | None, digits: int) -> list[str]:
    """Our figures, each with the paper's in brackets."""

    def text(value: float) -> str:
        return str(value) if isinstance(value, int | np.integer) else f"{value:.{digits}f}"

    return [text(value) + (f" ({text(paper[k])})" if paper else "") for k, value in enumerate(ours)]


def bootstrap_coverage(draws: int, resamples: int = 40) -> None:
    where, u, rows = lattice(6), panel(periods=1)["u"].to_numpy(), []
    for criterion in ("loo", "bic"):
        hits = []
        for seed in range(draws):
            fit = gc.clustered_effects("y ~ x", plain(seed=seed), **where, criterion=criterion)
            hits.append([*covered(fit, u), *covered(fit.bootstrap(resamples, seed=draws + seed), u)])
        rows.append([criterion, *np.mean(hits, axis=0)])
    print_table(["95% intervals", "classical: β", "effects", "bootstrap: β", "effects"], rows)


def covered(fit: Any, u: np.ndarray) -> tuple[float, float]:
    areas = fit.effects
    return abs(fit.params["x"] - 2) < 1.96 * fit.bse["x"], np.mean(
        abs(areas["effect"] - u) < 1.96 * areas["effect_se"]
    )


def car_coverage(draws: int, side: int = 21) -> None:
    where, truth = lattice(side), np.array([0, 2, 0.2, 4, 4])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gc.EstimationWarning)  # such a fit counts as a miss
        fits = [
            gc.car_effects("y ~ x", plain(side=side, effects="car", seed=s), **where) for s in range(draws)
        ]
    params, errors = pd.DataFrame([fit.params for fit in fits]), pd.DataFrame([fit.bse for fit in fits])
    columns = [params.mean(), params.std(), errors.mean(), ((params - truth).abs() < 1.96 * errors).mean()]
    print_table(
        ["CAR", "true", "mean", "s.d.", "mean error", "coverage"], zip(params, truth, *columns, strict=True)
    )


if __name__ == "__main__":
    n_draws = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
    replicate(n_draws)
    bootstrap_coverage(max(n_draws // 16, 1))
    car_coverage(max(n_draws // 5, 2))
