"""Are explanations right, and quick?

    python -m benchmarks.explaining [impacts] [tests] [speed] [--draws 400]

``impacts`` compares ``unit_impacts`` with single-unit scenarios, ``tests`` counts how often ``test_terms`` rejects
on simulated layers, and ``speed`` times ``explain`` and ``unit_impacts`` beside the fit, on one thread.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

import geochoice as gc
from benchmarks.common import print_table, standard_design, timed

_SAMPLED_UNITS = 100


def impact_errors() -> Iterator[list[object]]:
    for rho in (0.5, 0.85):
        layer, w = standard_design(4_000, rho=rho)
        fit = gc.probit("y ~ x1 + x2", layer, lag=w)
        for step in (0.25, 1, 3):
            changes = {"x1": layer["x1"] + step}
            units = layer.index[:_SAMPLED_UNITS]
            found = fit.unit_impacts(changes).loc[units, "total"]
            exact = np.array([fit.scenario(changes, where=[unit]).table["change"].sum() for unit in units])
            errors = np.abs(found - exact) / exact.mean()
            yield [rho, step, exact.mean(), f"{errors.mean():.2%}", f"{errors.max():.2%}"]


def rejections(draws: int) -> Iterator[list[object]]:
    """``u``, ``v`` and ``kind`` have no effect, ``u`` is correlated with ``x1``, and ``c`` has a slight curve."""
    for n, rho in ((300, 0.0), (2_000, 0.0), (1_000, 0.5)):
        layer, w = standard_design(n, rho=rho)
        p_values = []
        for seed in range(draws):
            rng = np.random.default_rng([1, seed])
            layer["u"] = layer["x1"] + rng.standard_normal(n)
            layer["v"], layer["t"], layer["c"] = rng.uniform(-1, 1, (3, n))
            layer["kind"] = rng.integers(0, 5, n)
            shock = 0.5 * layer["x1"].to_numpy() + 0.2 * np.cos(np.pi * layer["c"].to_numpy())
            shock += rng.standard_normal(n)
            latent = shock
            for _ in range(40):
                latent = shock + rho * (w @ latent)
            layer["y"] = latent > 0
            fit = gc.probit("y ~ x1 + C(kind) + s(u) + s(c) + s(v, t)", layer, lag=w if rho else None)
            p_values.append(fit.test_terms()["p_value"][["C(kind)", "s(u)", "s(v, t)", "s(c)"]])
        yield [n, rho, *(f"{share:.1%}" for share in (pd.DataFrame(p_values) < 0.05).mean())]


def speeds() -> Iterator[list[object]]:
    gc.options.threads = 1
    for rho, field in ((0.5, False), (0.85, False), (0.5, True)):
        for n in (2_000, 100_000):  # the first loads the compiled code
            layer, w = standard_design(n, rho=rho, regional=0.7 * field)
            fitting = timed(partial(gc.probit, "y ~ x1 + x2", layer, lag=w, field=field))
            explaining = timed(fitting.value.explain)
            acting = timed(partial(fitting.value.unit_impacts, {"x1": layer["x1"] + 1}))
        yield [rho, field, fitting.cpu, explaining.cpu, acting.cpu]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["impacts", "tests", "speed"])
    parser.add_argument("--draws", type=int, default=400)
    args = parser.parse_args()
    warnings.simplefilter("ignore", gc.GeochoiceWarning)
    if "impacts" in args.parts:
        print_table(["rho", "change", "mean total", "mean error", "largest error"], impact_errors())
    if "tests" in args.parts:
        print_table(["units", "rho", "category", "s(u)", "s(v, t)", "slight curve"], rejections(args.draws))
    if "speed" in args.parts:
        print_table(["rho", "field", "fit, CPU s", "explain", "unit_impacts"], speeds())


if __name__ == "__main__":
    main()
