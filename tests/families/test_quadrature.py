"""The tilted moments of counts, and each unit's rate, against sums over a fine grid with SciPy's distributions."""

from itertools import product

import numpy as np
import pytest
from scipy import special, stats

from geochoice.design.observations import Observations
from geochoice.families.counts import Binomial, Poisson

MIXING = 0.3
CASES = {
    "poisson": (Poisson(found=["normal"]), lambda y, n, x: stats.poisson.logpmf(y, n * np.exp(x))),
    "gamma": (
        Poisson(found=["normal", "gamma"]),
        lambda y, n, x: stats.nbinom.logpmf(y, 1 / MIXING, 1 / (1 + MIXING * n * np.exp(x))),
    ),
    "binomial": (Binomial(1, found=["normal"]), lambda y, n, x: stats.binom.logpmf(y, n, special.expit(x))),
    "beta": (
        Binomial(1, found=["normal", "beta"]),
        lambda y, n, x: stats.betabinom.logpmf(y, n, special.expit(x) / MIXING, special.expit(-x) / MIXING),
    ),
}


def tilted_on_grid(log_pmf, y, size, mean, sd):
    """log Z, and the mean and variance in units of ``sd``. Each grid covers where the last one found mass."""
    t = np.linspace(-14, 14, 1001)
    for _ in range(3):
        log_density = log_pmf(y, size, mean + sd * t) + stats.norm.logpdf(t)
        grid = t
        step = t[1] - t[0]
        near = t[log_density > np.nanmax(log_density) - 40]
        t = np.linspace(near[0] - step, near[-1] + step, 1001)
    masses = special.softmax(log_density)
    first = masses @ grid
    return special.logsumexp(log_density) + np.log(step), first, masses @ (grid - first) ** 2


@pytest.mark.parametrize("name", CASES)
def test_moments_equal_those_on_a_fine_grid(name):
    family, log_pmf = CASES[name]
    outcomes = [(0, 1), (0, 30), (1, 3), (9, 9), (40, 200), (1_000_000, 5_000_000)]
    y, size, mean, sd = np.array(
        [(*outcome, mean, sd) for outcome, mean, sd in product(outcomes, [-2.5, 0], [0.15, 0.5, 1, 2])]
    ).T
    ancillary = np.log([MIXING])[: int(family.mixed)]
    found = family.tilted(Observations(y, trials=size), mean, sd, ancillary)
    log_z, first, variance = np.array(
        [tilted_on_grid(log_pmf, *row) for row in zip(y, size, mean, sd, strict=True)]
    ).T
    np.testing.assert_allclose(found.log_z, log_z, rtol=0, atol=1e-5)
    np.testing.assert_allclose(found.mean, first, rtol=0, atol=1e-5)
    np.testing.assert_allclose(found.variance, variance, rtol=1e-4)


@pytest.mark.parametrize("name", CASES)
def test_the_fixed_noise_is_taken_off_again(name):
    family, log_pmf = CASES[name]
    family = family.without(0)
    y = np.array([0.0, 3, 7, np.nan])
    size = np.array([5.0, 8, 7, 4])
    mean = np.array([-1, 0.2, 1, 0])
    ancillary = np.log([MIXING])[: int(family.mixed)]
    found = family.tilted(Observations(y, trials=size), mean, np.full(4, family.fixed_scale), ancillary)
    np.testing.assert_allclose(found.log_z, np.nan_to_num(log_pmf(y, size, mean)), rtol=1e-12)
