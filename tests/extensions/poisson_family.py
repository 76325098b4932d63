"""A family from outside the package: counts that are Poisson with the mean exposure × exp(y*)."""

import numpy as np
from scipy import special

from geochoice import InputError
from geochoice.design.identification import check_binary_separation
from geochoice.design.observations import Observations
from geochoice.families.base import Cumulants, Family, Output
from geochoice.families.ranges import POSITIVE

_NODES, _WEIGHTS = special.roots_hermitenorm(32)
_START_SD = 0.5


class PoissonLognormal(Family):
    """Counts with normal latent noise. ``exposure`` names a column."""

    key = "poisson_lognormal"
    name = "Poisson model"
    equation = "u normal with sd sigma,  y Poisson with mean exposure * exp(y*)"
    outcome_type = "number"
    outputs = (Output("count", "expected count", "expected", "exp", POSITIVE),)
    scaled = True
    parameter_names = ("sigma",)

    def __init__(self, exposure):
        self.exposure = exposure

    def observations(self, design):
        y = design.outcome.to_numpy(float, na_value=np.nan)
        exposure = design.frame[self.exposure][design.kept].to_numpy(float)
        if (y < 0).any() or (y % 1 > 0).any() or not (exposure > 0).all():
            raise InputError("Counts must be whole numbers from zero, and exposures above zero.")
        return Observations(y, offset=np.log(exposure))

    def check(self, x, observations, regressors, names):
        """Every count bounds its index from above, and only a positive one from below."""
        positive = np.flatnonzero(observations.y > 0)
        seen = np.flatnonzero(observations.seen)
        sides = np.r_[np.ones(len(positive)), np.zeros(len(seen))]
        check_binary_separation(x[np.r_[positive, seen]], sides, regressors, names)

    def describe(self, observations):
        return f"mean count {np.nanmean(observations.y):.3g}"

    def start(self, observations):
        return np.log(observations.y + 0.5), np.log([_START_SD])

    def tilted(self, observations, mean, sd, ancillary):
        """By Gauss-Hermite quadrature of t = (y* − mean)/sd, around the mode of its tilted density."""
        y = np.nan_to_num(observations.y)
        # At the mode t = sd × (y − rate). Wright's omega, which solves w + log(w) = z, gives w = sd² × rate.
        omega = special.wrightomega(mean + sd**2 * y + 2 * np.log(sd))
        mode = sd * y - omega / sd
        width = 1 / np.sqrt(1 + omega)
        t = mode + width * _NODES[:, None]
        log_rate = mean + sd * t
        log_poisson = y * log_rate - np.exp(log_rate) - special.gammaln(y + 1)
        log_node_weights = np.log(_WEIGHTS / _WEIGHTS.sum()) + _NODES**2 / 2
        log_mass = log_node_weights[:, None] + np.log(width) - t**2 / 2 + log_poisson
        log_z = special.logsumexp(log_mass, axis=0)
        mass = np.exp(log_mass - log_z)
        first = (mass * t).sum(axis=0)
        second, third, fourth = ((mass * (t - first) ** power).sum(axis=0) for power in (2, 3, 4))
        seen = observations.seen
        return Cumulants(
            log_z=np.where(seen, log_z, 0),
            mean=np.where(seen, first, 0),
            variance=np.where(seen, second, 1),
            third=np.where(seen, third, 0),
            fourth=np.where(seen, fourth - 3 * second**2, 0),
        )

    def expected(self, observations, mean, sd, ancillary):
        return np.exp(mean + sd**2 / 2)[:, None]

    def slopes(self, observations, mean, sd, ancillary):
        return self.expected(observations, mean, sd, ancillary)

    def draw(self, observations, latent, ancillary, rng):
        return rng.poisson(np.exp(latent)).astype(float)
