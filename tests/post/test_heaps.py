"""Impacts of a smooth whose argument has heaps of ties."""

import numpy as np
import pandas as pd
import pytest

import geochoice as gc

HEAPED = {
    "mostly zero": lambda rng, n: rng.exponential(size=n) * (rng.random(n) < 0.15),
    "capped": lambda rng, n: np.minimum(rng.exponential(3, n), 2),
    "share with slivers": lambda rng, n: rng.normal(0.5, 1.5, n).clip(0, 1) + 1e-6 * rng.random(n),
    **{
        f"within {blur} of zero": lambda rng, n, blur=blur: (
            HEAPED["mostly zero"](rng, n) + blur * rng.random(n)
        )
        for blur in (1e-3, 1e-2, 5e-2)
    },
    "filled with the median": lambda rng, n: rng.normal(size=n) * (rng.random(n) < 0.5),
}


@pytest.mark.parametrize("kind", HEAPED)
@pytest.mark.parametrize("seed", range(3))
def test_a_smooth_of_a_line_has_the_impact_of_the_line(kind, seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=3000), "w": HEAPED[kind](rng, 3000)})
    data["y"] = data["x"] + data["w"] - data["w"].mean() + rng.normal(size=3000) > 0
    line = gc.probit("y ~ x + w", data).impacts().loc["w", "total"]
    fit = gc.probit("y ~ x + s(w)", data)
    curve = fit.impacts().loc["w"]
    assert curve["total_se"] < line / 2
    assert abs(curve["total"] - line) < 3 * curve["total_se"]
    assert fit.impacts(by="variable").loc["w", "total"] == pytest.approx(curve["total"], rel=1e-4)


@pytest.mark.parametrize("argument", ["np.log1p(w)", "np.sqrt(w)", "np.exp(-w / 4)", "np.log1p(w / size)"])
def test_a_heap_under_a_transform_has_the_chord_of_the_variable(argument):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"w": rng.uniform(0, 10, 1500) * (rng.random(1500) < 0.1)})
    data["size"] = rng.uniform(0.9, 1.1, 1500)
    data["y"] = 0.2 * data["w"] + 0.1 * rng.normal(size=1500)
    impacts = gc.linear(f"y ~ s({argument})", data).impacts(by="variable")
    assert impacts.loc["w", "total"] == pytest.approx(0.2, rel=0.1)
