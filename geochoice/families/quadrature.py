"""Tilted moments of any smooth likelihood, by Gauss-Hermite quadrature.

The nodes are centered on the tilted mode and scaled by the curvature there, since a large count is far narrower than
its cavity (Liu and Pierce, "A note on Gauss-Hermite quadrature").
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple, Protocol

import numpy as np

from geochoice._typing import Array
from geochoice.families.base import Cumulants

# The tilted standard deviation up to which each number of nodes is used, for a likelihood that bends on a scale of 1.
# With one node the quadrature is Laplace's method. tests/families/test_quadrature.py measures the errors.
_WIDTHS = (1e-3, 0.1, 0.3, 0.55, 0.9, 1.5)
_NODE_COUNTS = (1, 7, 10, 16, 28, 56, 120)
_CELLS_AT_ONCE = 30_000  # nodes times units; so many stay in the processor's cache

_LONGEST_STEP = 1.0  # toward the mode; from farther away Newton's method can swing on a logistic curve
_MODE_TOLERANCE = 1e-3  # of the tilted standard deviation, for the last step
_MOST_STEPS = 100  # three or four are usual
_LEAST_VARIANCE = 1e-13  # keeps a site's precision finite where rounding would leave none


class Site(Protocol):
    """The likelihood of some units' outcomes, as a function of their latent values."""

    def log_likelihood(self, latent: Array) -> Array:
        """``latent`` has a value for each unit, or a row of them for each node."""

    def derivatives(self, latent: Array) -> tuple[Array, Array]:
        """The first and the second of ``log_likelihood``."""

    def peak(self) -> tuple[Array, Array]:
        """Roughly where each likelihood is highest, and its precision there. Both are finite."""


#: Gives the ``Site`` of the units at some positions.
Sites = Callable[[Array], Site]


class Nodes(NamedTuple):
    """The tilted distributions of the units at ``rows``, as ``masses`` on ``latent`` values, a row for each node."""

    rows: Array
    latent: Array
    masses: Array


@cache
def normal_nodes(count: int) -> tuple[Array, Array]:
    """The nodes and masses that average over a standard normal, as columns."""
    nodes, masses = np.polynomial.hermite_e.hermegauss(count)
    return nodes[:, None], masses[:, None] / masses.sum()


class Quadrature:
    """Integrates each unit's likelihood over a normal latent value. Call that integral Z.

    Parameters
    ----------
    sites
        The likelihoods, by which the nodes are placed.
    mean, sd
        Of each unit's latent value. ``sd`` may be zero.
    seen
        Which units have an outcome. For the others Z is 1.
    """

    def __init__(self, sites: Sites, mean: Array, sd: Array, seen: Array) -> None:
        self._sites = sites
        self._mean = mean
        self._sd = sd
        self._seen = seen
        self._mode = mean.astype(float)
        self._shrinkage = np.ones(len(mean))  # the tilted standard deviation over the normal's
        self._find_modes(np.flatnonzero(seen))

    def _find_modes(self, rows: Array) -> None:
        """By Newton's method, from the mean of the normal and the likelihood's peak, weighted by precision."""
        peak, precision = self._sites(rows).peak()
        odds = self._sd[rows] ** 2 * precision
        self._mode[rows] += (peak - self._mean[rows]) * odds / (1 + odds)
        for _ in range(_MOST_STEPS):
            mode = self._mode[rows]
            variance = self._sd[rows] ** 2
            first, second = self._sites(rows).derivatives(mode)
            curvature = 1 - variance * second.clip(max=0)
            step = (variance * first - (mode - self._mean[rows])) / curvature
            self._mode[rows] = mode + step.clip(-_LONGEST_STEP, _LONGEST_STEP)
            self._shrinkage[rows] = 1 / np.sqrt(curvature)
            rows = rows[step**2 * curvature > _MODE_TOLERANCE**2 * variance]
            if not len(rows):
                return

    def _blocks(self, chosen: Array) -> Iterator[tuple[Array, int]]:
        """The positions of the ``chosen`` units, a few at a time, with the number of nodes that they need."""
        tiers = np.searchsorted(_WIDTHS, self._sd * self._shrinkage)
        for tier, count in enumerate(_NODE_COUNTS):
            rows = np.flatnonzero(chosen & (tiers == tier))
            size = _CELLS_AT_ONCE // count
            for first in range(0, len(rows), size):
                yield rows[first : first + size], count

    def _masses(self, site: Site, rows: Array, count: int) -> tuple[Array, Array]:
        """log Z, and the tilted distribution's mass at each node."""
        nodes, masses = normal_nodes(count)
        sd = self._sd[rows]
        shrinkage = self._shrinkage[rows]
        standard_mode = (self._mode[rows] - self._mean[rows]) / sd
        log_masses = site.log_likelihood(self._mode[rows] + sd * shrinkage * nodes)
        # Each node's own mass, times the normal's density there over the standard normal's. As one product of
        # matrices this is several times quicker.
        by_node = np.hstack([np.log(masses), nodes, nodes**2])
        by_unit = [np.ones(len(rows)), -standard_mode * shrinkage, (1 - shrinkage**2) / 2]
        log_masses += by_node @ np.array(by_unit)
        highest = log_masses.max(axis=0)
        log_masses -= highest
        masses = np.exp(log_masses, out=log_masses)
        total = masses.sum(axis=0)
        masses *= 1 / total
        return highest - standard_mode**2 / 2 + np.log(total * shrinkage), masses

    def _by_nodes(self, site: Site, rows: Array, count: int) -> list[Array]:
        """log Z and four derivatives, which follow from the tilted cumulants."""
        log_z, masses = self._masses(site, rows, count)
        nodes, _ = normal_nodes(count)
        m1, m2, m3, m4 = (nodes ** np.arange(1, 5)).T @ masses
        variance = m2 - m1**2
        third = m3 - m1 * (3 * variance + m1**2)
        fourth = m4 - m1 * (4 * third + m1 * (6 * variance + m1**2)) - 3 * variance**2
        sd = self._sd[rows]
        shrinkage = self._shrinkage[rows]
        ratio = shrinkage / sd
        return [
            log_z,
            (self._mode[rows] - self._mean[rows]) / sd**2 + ratio * m1,
            (shrinkage**2 * variance - 1) / sd**2,
            ratio * ratio**2 * third,
            (ratio**2) ** 2 * fourth,
        ]

    def _by_laplace(self, site: Site, rows: Array) -> list[Array]:
        """log Z and two derivatives, for a log-likelihood that is a parabola around the mode."""
        mode = self._mode[rows]
        variance = self._sd[rows] ** 2
        first, second = site.derivatives(mode)
        curvature = 1 - variance * second
        distance = self._mean[rows] - mode
        slope = (first + second * distance) / curvature
        gain = (distance * (2 * first + second * distance) + variance * first**2) / curvature
        return [site.log_likelihood(mode) + (gain - np.log(curvature)) / 2, slope, second / curvature]

    def derivatives(self, sites: Sites | None = None) -> Array:
        """log Z and its first four derivatives by the mean, a row each.

        Parameters
        ----------
        sites
            Slightly different likelihoods, to integrate on the same nodes.
        """
        sites = sites or self._sites
        found = np.zeros((5, len(self._mean)))
        for rows, count in self._blocks(self._seen):
            if count == 1:
                found[:3, rows] = self._by_laplace(sites(rows), rows)
            else:
                found[:, rows] = self._by_nodes(sites(rows), rows, count)
        return found

    def nodes(self) -> Iterator[Nodes]:
        """The tilted distributions of all units, a few at a time. With no outcome it is the normal itself."""
        for seen in (True, False):
            for rows, count in self._blocks(self._seen == seen):
                nodes, masses = normal_nodes(max(count, 3))  # the fewest that have a variance and a skewness
                latent = self._mode[rows] + self._sd[rows] * self._shrinkage[rows] * nodes
                if seen and count > 1:
                    _, masses = self._masses(self._sites(rows), rows, count)
                yield Nodes(rows, latent, np.broadcast_to(masses, latent.shape))


def cumulants(derivatives: Array, sd: Array) -> Cumulants:
    """The tilted distribution in units of ``sd``, from log Z and its derivatives by the mean."""
    log_z, first, second, third, fourth = derivatives
    variance = sd**2
    return Cumulants(
        log_z=log_z,
        mean=sd * first,
        variance=np.maximum(1 + variance * second, _LEAST_VARIANCE),
        third=sd * variance * third,
        fourth=variance**2 * fourth,
    )
