"""Change comes in clumps, as when one subdivision takes many cells.

Counted as independent, each clump would look like strong evidence, and a field or a smooth term would bend to
fit it. So the likelihood is discounted by the clumps' size, and simulated changes come in clumps too.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.spatial import cKDTree

from geochoice._typing import Array
from geochoice.inference.likelihood.problem import Solution
from geochoice.models.change._neighborhood import Neighborhood

# In usual lengths of a link: how far a clump is taken to reach, and where the ring just beyond it ends.
_RADII = np.array([2.5, 3.5])
_EVIDENT_Z = 3.0  # standard errors; the usual three-sigma rule, so that chance seldom discounts a fit
_ROUNDING = 1e-6  # a sum over pairs that is smaller, relatively or outright, is rounding error


@dataclass(frozen=True, eq=False)
class AtRisk:
    """The rows of one class's fit: each is a unit that had the class at the start of a period.

    Attributes
    ----------
    unit, period
        Each row's positions among the history's units and periods.
    exposure
        The length of each row's period, in steps of a projection.
    xy
        Each row's place in meters, if the layer has geometry.
    """

    unit: Array
    period: Array
    exposure: Array
    xy: Array | None


class Clumps(NamedTuple):
    """How much one transition's changes cluster. The defaults are those of independent units.

    Attributes
    ----------
    size
        The factor on the variance of a count of changes: the dispersion of a quasi-likelihood.
    join_probability
        The probability that a simulated unit shares its noise with a clump of neighbors.
    simulated_size
        The factor on the variance that this sharing gives. It falls short of ``size`` if real clumps are larger
        than a unit's neighborhood.
    """

    size: float = 1.0
    join_probability: float = 0.0
    simulated_size: float = 1.0


def measure_clumps(ordinary: Solution, rows: AtRisk, neighborhood: Neighborhood) -> Clumps:
    """The clumps that are left in the residuals of an ``ordinary`` probit, which has no field."""
    problem = ordinary.problem
    seen = ~np.isnan(problem.y)
    beta = ordinary.split()[0]
    probability = special.ndtr(problem.x @ beta)
    residual = np.where(seen, problem.y - probability, 0)
    sd = seen * np.sqrt(probability * (1 - probability))
    independent_variance = sd @ sd  # of the count of changes
    periods = [np.flatnonzero(seen & (rows.period == period)) for period in np.unique(rows.period[seen])]

    covariance, standard_error = _close_covariance(residual, sd, periods, rows, neighborhood)
    if covariance <= _EVIDENT_Z * standard_error + _ROUNDING:
        return Clumps()
    excess = covariance / independent_variance

    # The excess variance if every unit joined its clump, and so was perfectly correlated with the others in it.
    labels = neighborhood.random_clumps(np.random.default_rng(0))[rows.unit]
    joined_variance = sum((np.bincount(labels[period], sd[period]) ** 2).sum() for period in periods)
    greatest_excess = joined_variance / independent_variance - 1
    simulated_excess = float(np.clip(greatest_excess, 1e-9, excess))
    # A pair shares its noise if both units join, so the excess grows with the square of that probability.
    join_probability = float(np.sqrt(simulated_excess / max(greatest_excess, simulated_excess)))
    return Clumps(1 + excess, join_probability, 1 + simulated_excess)


def _close_covariance(
    residual: Array, sd: Array, periods: list[Array], rows: AtRisk, neighborhood: Neighborhood
) -> tuple[float, float]:
    """The residuals' covariance summed over close pairs, and its standard error if they are independent.

    A regional field correlates close pairs and those just beyond about equally. So the correlation of the
    latter is taken off, and what remains is due to clumps.

    Parameters
    ----------
    residual, sd
        Each row's residual, and its standard deviation.
    periods
        The rows of each period. A pair is within one.
    """
    values = np.array([residual, sd, sd**2])
    by_period = [_pair_sums(values[:, period], period, rows, neighborhood) for period in periods]
    residual_products, sd_products, variance_products = np.sum(by_period, axis=0)
    close, beyond = sd_products
    contrast = np.array([1, -close / beyond if beyond > _ROUNDING * close else 0])
    variance = 2 * variance_products @ contrast**2  # each pair is counted in both orders
    return residual_products @ contrast, np.sqrt(variance)


def _pair_sums(values: Array, chosen: Array, rows: AtRisk, neighborhood: Neighborhood) -> Array:
    """For each row v of ``values``, the sum of vᵢvⱼ over the close pairs, and over those just beyond.

    The pairs are of the ``chosen`` rows. Without distances, neighbors are close and no pair is beyond.
    """
    if rows.xy is None or not neighborhood.link_length:
        units = rows.unit[chosen]
        linked = (neighborhood.links[units][:, units] > 0).astype(float)
        return np.array([[v @ (linked @ v), 0] for v in values])
    tree = cKDTree(rows.xy[chosen])
    sums = []
    for v in values:
        within_radii = tree.count_neighbors(tree, _RADII * neighborhood.link_length, weights=v)
        sums.append(np.diff(within_radii, prepend=v @ v))  # a unit is no pair with itself
    return np.array(sums)
