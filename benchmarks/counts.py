"""The Poisson and binomial models: held-out scores on real layers, and coverage in simulation.

Run ``python -m benchmarks.counts [real] [coverage] [DRAWS]``. With ``pip install gpboost``, the counties are fitted by
that too, on one thread like ours. Times cover the fit and the held-out predictions, and for us the weights, the
standard errors and the checks.
"""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
from scipy import sparse, special
from scipy.sparse.linalg import spsolve

import geochoice as gc
from benchmarks.common import REAL_DATA, print_table, standard_design, timed

COUNTY_TERMS = ["RD90", "PS90", "UE90", "DV90", "MA90"]
TRACT_TERMS = ["mean_inc", "per_mnrty", "col_degree", "np.log(1 + popdens)"]
SPATIAL: dict[str, dict[str, Any]] = {
    "none": {},
    "field": {"field": True},
    "error and field": {"error": "queen", "field": True},
}

#: For each design: the model, the spatial term, and the true parameters after the coefficients.
DESIGNS = {
    "Poisson, lag, normal": ("poisson", "lag", {"rho": 0.5, "sigma": 0.4}),
    "Poisson, error, normal": ("poisson", "error", {"lambda": 0.6, "sigma": 0.4}),
    "Poisson, lag, gamma": ("poisson", "lag", {"rho": 0.5, "alpha": 0.3}),
    "Poisson, lag, none": ("poisson", "lag", {"rho": 0.5}),
    "binomial, error, normal": ("binomial", "error", {"lambda": 0.6, "sigma": 0.5}),
    "binomial, lag, beta": ("binomial", "lag", {"rho": 0.5, "icc": 0.1}),
}
BETA = {"Intercept": -0.5, "x1": 0.3, "x2": -0.3}


def held_out(layer: gpd.GeoDataFrame) -> np.ndarray:
    return np.random.default_rng(0).random(len(layer)) < 0.2


def ours(model: Any, layer: gpd.GeoDataFrame, terms: list[str], **options: Any) -> tuple[str, float]:
    """The dispersion that was chosen, and the mean held-out log loss."""
    held = held_out(layer)
    fit = model(f"y ~ {' + '.join(terms)}", layer.assign(y=layer["y"].mask(held)), **options)
    fitted = fit._fitted
    scores = fitted.log_scores(fitted.surface(fitted.kinds[-1]), layer["y"].to_numpy(float))
    return fit.dispersion, -scores[held].mean()


def by_gpboost(counties: gpd.GeoDataFrame) -> tuple[str, float]:
    """A negative binomial with a Gaussian process, by Vecchia's approximation with GPBoost's defaults."""
    import gpboost
    from scipy.stats import nbinom

    held = held_out(counties)
    regressors = counties[COUNTY_TERMS]
    x = np.c_[np.ones(len(held)), (regressors - regressors.mean()) / regressors.std()]
    places = counties.to_crs(5070).centroid.get_coordinates().to_numpy()
    offset = np.log(counties["PO90"].to_numpy(float))
    y = counties["y"].to_numpy()
    model = gpboost.GPModel(
        gp_coords=places[~held],
        cov_function="exponential",
        likelihood="negative_binomial",
        gp_approx="vecchia",
        num_parallel_threads=1,
    )
    model.fit(y=y[~held], X=x[~held], offset=offset[~held])
    latent = model.predict(
        gp_coords_pred=places[held],
        X_pred=x[held],
        offset=offset[~held],
        offset_pred=offset[held],
        predict_response=False,
        predict_var=True,
    )
    shape = float(np.ravel(model.get_aux_pars())[0])
    nodes, masses = np.polynomial.hermite_e.hermegauss(200)
    mean = np.exp(latent["mu"] + np.sqrt(latent["var"]) * nodes[:, None])
    return "gamma", -np.log(masses @ nbinom.pmf(y[held], shape, shape / (shape + mean)) / masses.sum()).mean()


def real_rows() -> Iterator[list[object]]:
    counties = gpd.read_file(REAL_DATA / "ncovr" / "NAT.shp")
    counties["y"] = (3 * counties["HC90"]).round()
    tracts = gpd.read_file(REAL_DATA / "nyc_dropout" / "tracts.gpkg").query("pop1619 > 0")
    tracts["y"] = tracts["dropout"]
    poisson = partial(ours, gc.poisson, counties, exposure="PO90")
    binomial = partial(ours, gc.binomial, tracts, trials="pop1619")
    poisson(COUNTY_TERMS, **SPATIAL["error and field"])  # loads the compiled kernels
    runs = {("counties", name): partial(poisson, COUNTY_TERMS, **terms) for name, terms in SPATIAL.items()}
    smooths = [f"s({term})" for term in COUNTY_TERMS]
    runs["counties", "error, field and smooths"] = partial(poisson, smooths, **SPATIAL["error and field"])
    if find_spec("gpboost"):
        runs["counties", "GPBoost"] = partial(by_gpboost, counties)
    runs |= {("New York", name): partial(binomial, TRACT_TERMS, **terms) for name, terms in SPATIAL.items()}
    for labels, work in runs.items():
        run = timed(work)
        yield [*labels, *run.value, f"{run.cpu:.2f}"]


def simulated(n: int, model: str, truth: dict[str, float], seed: int) -> tuple[gpd.GeoDataFrame, Any]:
    """A layer with the counts ``y`` out of ``size`` and their true ``rate``, drawn apart from the code under test."""
    layer, w = standard_design(n, seed=seed)
    rng = np.random.default_rng([seed, 1])

    def filtered(values: np.ndarray, name: str) -> np.ndarray:
        return spsolve((sparse.eye_array(n) - truth[name] * w).tocsc(), values) if name in truth else values

    errors = filtered(truth.get("sigma", 0) * rng.standard_normal(n), "lambda")
    latent = filtered(np.c_[np.ones(n), layer[["x1", "x2"]]] @ list(BETA.values()) + errors, "rho")
    size = np.ceil(rng.lognormal(2.3, 0.8, n)).astype(int)
    rate = np.exp(latent) if model == "poisson" else special.expit(latent)
    if "alpha" in truth:
        rate = rate * rng.gamma(1 / truth["alpha"], truth["alpha"], n)
    if "icc" in truth:
        precision = 1 / truth["icc"] - 1
        rate = rng.beta(precision * rate, precision * (1 - rate))
    y = rng.poisson(size * rate) if model == "poisson" else rng.binomial(size, rate)
    return layer.assign(y=y, size=size, rate=rate), w


def fitted(model: str, term: str, layer: gpd.GeoDataFrame, w: Any) -> Any:
    size = {"exposure" if model == "poisson" else "trials": "size"}
    return getattr(gc, model)("y ~ x1 + x2", layer, **size, **{term: w})


def coverage_rows(draws: int, n: int = 400) -> Iterator[list[object]]:
    for name, (model, term, own) in DESIGNS.items():
        truth = pd.Series(BETA | own)
        records = []
        for seed in range(draws):
            layer, w = simulated(n, model, own, seed)
            fit = fitted(model, term, layer, w)
            limits = fit.conf_int().reindex(truth.index)
            covered = truth.between(limits[0], limits[1])
            rates = fit.rates()
            is_true_kind = fit.dispersion == name.split()[-1]
            records.append(
                [
                    covered[["x1", "x2"]].mean(),
                    covered["Intercept"],
                    covered["Intercept"] if is_true_kind else np.nan,
                    covered.iloc[len(BETA)],
                    layer["rate"].between(rates["rate_low"], rates["rate_high"]).mean(),
                    is_true_kind,
                    fit.converged,
                ]
            )
        yield [name, *(f"{share:.1%}" for share in np.nanmean(records, axis=0))]


if __name__ == "__main__":
    warnings.simplefilter("ignore", gc.GeochoiceWarning)
    gc.options.progress = False
    gc.options.threads = 1
    parts = {"real", "coverage"} & set(sys.argv) or {"real", "coverage"}
    if "real" in parts:
        print_table(["layer", "spatial terms", "dispersion", "log loss", "CPU seconds"], real_rows())
    if "coverage" in parts:
        count = next((int(word) for word in sys.argv if word.isdigit()), 300)
        header = [
            "design",
            "slopes",
            "intercept",
            "intercept, true dispersion",
            "rho or lambda",
            "rates",
            "true dispersion chosen",
            "converged",
        ]
        print_table(header, coverage_rows(count))
