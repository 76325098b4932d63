"""How often a policy that never happened is significant on real panels.

Run ``python -m benchmarks.policy_placebo [DRAWS] [tuned|others|long]``. A disc around a random row, holding 5–25% of
the rows, is "treated" from some period on. The model has an error on 6 nearest neighbors and a field. The policy is
tested as a coefficient, beside one for the disc, and by ``policy_effect``. The drift's form was chosen on the
``tuned`` panels, of two periods each. ``others`` are further outcomes, and ``long`` is Cambridge's solar permits by
year.
"""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd

import geochoice as gc
from benchmarks.common import REAL_DATA, print_table
from benchmarks.real import CAMBRIDGE, LUCAS, complete_rows


class RealPanel(NamedTuple):
    """``long`` has the columns ``y`` and ``time``. The policy starts in one of ``starts``."""

    long: gpd.GeoDataFrame
    terms: str
    starts: list[int]
    options: dict[str, Any]


def _points(layer: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    return layer.set_geometry(layer.centroid)


def counties(variable: str, *decades: int) -> RealPanel:
    """Whether a county is above the decade's median."""
    layer = _points(gpd.read_file(REAL_DATA / "ncovr/NAT.shp").to_crs(5070))
    frames = []
    for decade in decades:
        values = layer[f"{variable}{decade}"]
        columns = {
            "unit": layer.index,
            "time": decade,
            "y": values > values.median(),
            "PS": layer[f"PS{decade}"],
        }
        frames.append(layer[["geometry"]].assign(**columns))
    return RealPanel(pd.concat(frames, ignore_index=True), "PS", list(decades[1:]), {"unit": "unit"})


def _solar_years() -> gpd.GeoDataFrame:
    parcels = _points(complete_rows(CAMBRIDGE))
    permits = pd.read_csv(REAL_DATA / "cambridge_solar/first_permit.csv", dtype={"ml": str}).set_index("ml")[
        "year"
    ]
    return parcels[["geometry", "lot_m2", "year_built"]].assign(permit=parcels["ml"].map(permits))


def solar_before_and_after() -> RealPanel:
    parcels = _solar_years()
    parcels["permit"] = (parcels["permit"] > 2017).where(parcels["permit"].notna()).astype(float)
    long = gc.event_panel(parcels, "permit", start=0, end=1).rename(columns={"event": "y"})
    return RealPanel(long, "np.log(lot_m2) + year_built", [1], {"unit": "unit", "once": True})


def solar_by_year() -> RealPanel:
    long = gc.event_panel(_solar_years(), "permit", start=2012, end=2019).rename(columns={"event": "y"})
    return RealPanel(long, "np.log(lot_m2) + year_built", [2015, 2016, 2017], {"unit": "unit", "once": True})


def dear_sales() -> RealPanel:
    """Whether a sale is above its period's median price."""
    sales = complete_rows(LUCAS).copy()
    sales["time"] = (sales["syear"].astype(int) > 1995).astype(int)
    sales["y"] = sales["price"] > sales.groupby("time")["price"].transform("median")
    return RealPanel(sales, "np.log(TLA) + age", [1], {})


def _counties(*outcomes: tuple[Any, ...]) -> dict[str, Callable[[], RealPanel]]:
    return {
        f"counties: {name}, {', '.join(map(str, at))}": partial(counties, name, *at) for name, *at in outcomes
    }


PANELS = {
    "tuned": {
        **_counties(("UE", 80, 90), ("HR", 60, 90), ("DV", 70, 90), ("FH", 60, 80), ("MA", 70, 90)),
        "Cambridge: solar, to 2017 and after": solar_before_and_after,
        "Lucas County: dear sales, to 1995 and after": dear_sales,
    },
    "others": _counties(
        ("RD", 70, 90), ("BLK", 60, 90), ("UE", 60, 70), ("DV", 60, 80), ("HR", 60, 70, 80, 90)
    ),
    "long": {"Cambridge: solar, 2012 to 2019": solar_by_year},
}


def significant(panel: RealPanel, draws: int, seed: int) -> Iterator[list[bool]]:
    """For each draw: whether the coefficient is significant, whether the effect is, and whether its test warns."""
    long = panel.long.copy()
    points = long.get_coordinates().to_numpy()
    for draw in range(draws):
        rng = np.random.default_rng([seed, draw])
        distance = np.hypot(*(points - points[rng.integers(len(points))]).T)
        long[f"disc{draw}"] = distance <= np.quantile(distance, rng.uniform(0.05, 0.25))
        long[f"policy{draw}"] = (long[f"disc{draw}"] & (long["time"] >= rng.choice(panel.starts))).astype(int)
    probit = partial(gc.probit, data=long, error="knn:6", field=True, time="time", **panel.options)
    without = probit(f"y ~ {panel.terms}")
    for draw in range(draws):
        coefficient = probit(f"y ~ {panel.terms} + disc{draw} + policy{draw}").pvalues[f"policy{draw}"]
        effect = without.policy_effect(f"policy{draw}")
        # A fit with no p-value counts against us.
        yield [not coefficient >= 0.05, not effect.p_value >= 0.05, bool(effect.warnings)]


def rows(draws: int, panels: dict[str, Callable[[], RealPanel]]) -> Iterator[list[object]]:
    shares = []
    for seed, (name, make) in enumerate(panels.items()):
        shares.append(np.mean(list(significant(make(), draws, seed)), axis=0))
        yield [name, *(f"{share:.0%}" for share in shares[-1])]
    yield ["all", *(f"{share:.1%}" for share in np.mean(shares, axis=0))]


def main() -> None:
    draws = int(sys.argv[1]) if len(sys.argv) > 1 else 20
    warnings.simplefilter("ignore", gc.GeochoiceWarning)
    gc.options.progress = False
    print(f"The share of {draws} draws in which the policy is significant at 5%.\n")
    for group in sys.argv[2:] or PANELS:
        print_table([group, "coefficient", "policy_effect", "warns"], rows(draws, PANELS[group]))


if __name__ == "__main__":
    main()
