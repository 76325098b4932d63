"""Project Cambridge's building for a decade from each run of past decades, beside what was built.

    python -m benchmarks.change_cambridge [PERIODS ...]

A run has so many past decades: by default 1, 2 and 3. The tax roll of 2014 dates the standing building, so a lot
that was rebuilt counts as unbuilt until then. Scores are on the parcels that are unbuilt when the projection starts.
"""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterator

import geopandas as gpd

import geochoice as gc
from benchmarks.common import REAL_DATA, print_table

FORMULA = "np.log(lot_m2) + subway_km"
STARTS = range(1940, 2001, 10)
HEADER = [
    "dates",
    "built in each decade",
    "to",
    "projected",
    "95% interval",
    "built",
    "covered",
    "AUC",
    "log loss",
]


def measure(period_counts: list[int]) -> Iterator[list[str]]:
    parcels = gpd.read_file(REAL_DATA / "cambridge" / "parcels_fy2014.gpkg")
    graph = gc.weights.contiguity(parcels, tolerance=20)

    def built_in_decade(end: int) -> int:
        return int(parcels["year_built"].between(end - 9, end).sum())

    for periods in period_counts:
        for start in STARTS:
            dates = list(range(start - 10 * periods, start + 1, 10))
            fit = gc.transitions(FORMULA, parcels, dates=dates, year_built="year_built", graph=graph)
            future = fit.project(start + 10)
            totals = future.totals.loc["built"]
            gain, low, high = totals[["units", "units_low", "units_high"]] - totals["units_start"]
            built = built_in_decade(start + 10)
            scores = future.validate("year_built", to="built").scores.loc["model"]
            yield [
                f"{dates[0]}-{start}",
                ", ".join(f"{built_in_decade(end):,}" for end in dates[1:]),
                str(start + 10),
                f"{gain:,.0f}",
                f"{low:,.0f} to {high:,.0f}",
                str(built),
                "yes" if low <= built <= high else "no",
                f"{scores['auc']:.3f}",
                f"{scores['log_loss']:.3f}",
            ]


if __name__ == "__main__":
    gc.options.progress = False
    warnings.filterwarnings("ignore", ".* (islands|components)")
    print_table(HEADER, measure([int(word) for word in sys.argv[1:]] or [1, 2, 3]))
