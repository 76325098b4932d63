"""Coverage of 95% intervals when the rare outcome was oversampled, on simulated populations.

Each draw makes a population, and samples 80% of its ones and 15% of its zeros. The unsampled units stay in the layer,
with no outcome and no weight. The case ``real`` samples Cambridge's parcels, and weights the states of ``castle``.

    python -m benchmarks.sampling [--draws 300] [CASE ...]
"""

from __future__ import annotations

import argparse
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import spsolve

import geochoice as gc
from benchmarks.common import REAL_DATA

SIDE = 50  # of the square of cells, which are 100 m apart
RATES = np.array([0.15, 0.8])  # at which zeros and ones are sampled
SLOPES = {"x": 0.8, "z": -0.4}
PERIODS = 4


class Population(NamedTuple):
    """The rows with their outcome ``y``, the model's options, the true parameters, and the sampled units."""

    layer: gpd.GeoDataFrame
    options: dict[str, Any]
    truth: dict[str, float]
    units: np.ndarray | None = None


def cells(rng: np.random.Generator, side: int = SIDE) -> gpd.GeoDataFrame:
    north, east = np.divmod(np.arange(side**2), side)
    geometry = gpd.points_from_xy(100.0 * east, 100.0 * north)
    return with_regressors(gpd.GeoDataFrame(geometry=geometry, crs=32619), rng)


def with_regressors(layer: gpd.GeoDataFrame, rng: np.random.Generator) -> gpd.GeoDataFrame:
    return layer.assign(x=rng.normal(size=len(layer)), z=rng.integers(2, size=len(layer)))


def index(layer: gpd.GeoDataFrame, intercept: float) -> np.ndarray:
    return intercept + layer[list(SLOPES)].to_numpy() @ list(SLOPES.values())


def spread(values: np.ndarray, strength: float) -> np.ndarray:
    """(I − strength W)⁻¹ values, where W averages the four adjacent cells."""
    line = sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(SIDE, SIDE))
    links = sparse.kronsum(line, line)
    w = sparse.diags_array(1 / links.sum(axis=1)) @ links
    return spsolve(sparse.csc_array(sparse.eye_array(SIDE**2) - strength * w), values)


def plain(rng: np.random.Generator) -> Population:
    layer = cells(rng)
    latent = index(layer, -1.5) + rng.normal(size=len(layer))
    return Population(layer.assign(y=latent > 0), {}, {"Intercept": -1.5})


def field(rng: np.random.Generator) -> Population:
    """The field is a sum of random waves, with a mean of 0 and a standard deviation of 0.6."""
    layer = cells(rng)
    phases = layer.get_coordinates().to_numpy() @ rng.normal(0, 1 / 1000, (2, 30))
    waves = np.cos(phases + rng.uniform(0, 2 * np.pi, 30)).sum(axis=1)
    latent = index(layer, -1.6) + 0.6 * (waves - waves.mean()) / waves.std() + rng.normal(size=len(layer))
    return Population(layer.assign(y=latent > 0), {"field": True}, {"Intercept": -1.6})


def groups(rng: np.random.Generator) -> Population:
    layer = cells(rng)
    layer["ward"] = rng.integers(40, size=len(layer))
    latent = index(layer, -1.6) + rng.normal(0, 0.5, 40)[layer["ward"]] + rng.normal(size=len(layer))
    return Population(layer.assign(y=latent > 0), {"random": "ward"}, {"Intercept": -1.6, "sd_ward": 0.5})


def lag(rng: np.random.Generator) -> Population:
    layer = cells(rng)
    latent = spread(index(layer, -0.8) + rng.normal(size=len(layer)), 0.5)
    return Population(layer.assign(y=latent > 0), {"lag": "band:101"}, {"Intercept": -0.8, "rho": 0.5})


def error(rng: np.random.Generator) -> Population:
    layer = cells(rng)
    latent = index(layer, -1.6) + spread(rng.normal(size=len(layer)), 0.5)
    return Population(layer.assign(y=latent > 0), {"error": "band:101"}, {"Intercept": -1.6, "lambda": 0.5})


def panel(rng: np.random.Generator) -> Population:
    """Whole units are sampled, by whether they ever have the outcome."""
    places = cells(rng, 35).reset_index(names="parcel")
    layer = pd.concat([places.assign(year=year) for year in range(PERIODS)], ignore_index=True)
    layer = with_regressors(layer, rng)
    units = layer["parcel"].to_numpy()
    latent = index(layer, -2.2) + rng.normal(0, 0.7, len(places))[units] + rng.normal(size=len(layer))
    options = {"time": "year", "unit": "parcel", "period_effects": False}
    return Population(layer.assign(y=latent > 0), options, {"Intercept": -2.2, "sd_parcel": 0.7}, units)


CASES: dict[str, Callable[[np.random.Generator], Population]] = {
    case.__name__: case for case in (plain, field, groups, lag, error, panel)
}


def sampled(population: Population, rng: np.random.Generator) -> gpd.GeoDataFrame:
    layer = population.layer
    units = np.arange(len(layer)) if population.units is None else population.units
    rates = RATES[(np.bincount(units, layer["y"]) > 0).astype(int)]
    chosen = (rng.random(len(rates)) < rates)[units]
    return layer.assign(
        y=layer["y"].astype(float).where(chosen), w=np.where(chosen, 1 / rates[units], np.nan)
    )


def run(name: str, draws: int) -> None:
    started = time.process_time()
    estimates = []
    errors = []
    covered = []
    shares = []
    for seed in range(draws):
        rng = np.random.default_rng(seed)
        population = CASES[name](rng)
        sample = sampled(population, rng)
        fit = gc.probit("y ~ x + z", sample, sample_weight="w", **population.options)
        truth = pd.Series(population.truth | SLOPES)
        low, high = fit.conf_int().reindex(truth.index).to_numpy().T
        estimates.append(fit.params.reindex(truth.index))
        errors.append(fit.bse.reindex(truth.index))
        covered.append((low < truth) & (truth < high))
        predicted = [fit.predict(kind=kind).mean() for kind in ("marginal", "conditional")]
        shares.append([population.layer["y"].mean(), sample["y"].mean(), *predicted, fit.converged])
    table = {
        "truth": truth,
        "mean": pd.DataFrame(estimates).mean(),
        "sd": pd.DataFrame(estimates).std(),
        "mean error": pd.DataFrame(errors).mean(),
        "coverage": pd.DataFrame(covered).mean(),
    }
    true, in_sample, marginal, conditional, converged = np.mean(shares, axis=0)
    print(
        f"\n{name}: {draws} draws, {converged:.1%} converged, {time.process_time() - started:.0f} CPU seconds"
    )
    print(
        f"ones: {true:.1%}, in the sample {in_sample:.1%}, predicted {marginal:.1%}, conditional {conditional:.1%}"
    )
    print(pd.DataFrame(table).round(3).to_string(), flush=True)


def real() -> None:
    """Cambridge's apartment buildings: all parcels, against one sample with and without its weights."""
    parcels = gpd.read_file(REAL_DATA / "cambridge" / "parcels_fy2014.gpkg").dropna(subset="year_built")
    parcels = parcels.assign(y=(parcels["land_use"] == "apartment").astype(int))
    sample = sampled(Population(parcels, {}, {}), np.random.default_rng(0))
    print(f"\nones: {parcels['y'].mean():.1%}; of {sample['y'].count():,} sampled {sample['y'].mean():.1%}")
    fits = {"all": (parcels, None), "unweighted": (sample, None), "weighted": (sample, "w")}
    models: list[dict[str, Any]] = [{}, {"field": True}, {"lag": "knn:6"}]
    for options in models:
        for name, (layer, weight) in fits.items():
            fit = gc.probit("y ~ np.log(lot_m2) + subway_km", layer, sample_weight=weight, **options)
            estimates = ", ".join(
                f"{term} {fit.params[term]:.3f} ({fit.bse[term]:.3f})" for term in fit.bse.index
            )
            print(f"{options} {name}: predicted {fit.predict().mean():.1%}; {estimates}", flush=True)

    states = pd.read_csv(REAL_DATA / "castle" / "castle.csv")
    fit = gc.linear("l_homicide ~ 1", states, time="year", unit="state", sample_weight="popwt")
    effect = fit.policy_effect("post")
    print(
        f"castle: {effect.estimate:.5f} ({(effect.high - effect.low) / 3.92:.4f}); published 0.07514 (0.0354)"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join([*CASES, "real"]))
    parser.add_argument("--draws", type=int, default=300)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in args.cases or CASES:
        if name == "real":
            real()
        else:
            run(name, args.draws)


if __name__ == "__main__":
    main()
