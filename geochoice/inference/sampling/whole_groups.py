"""The weighted likelihood of groups that were sampled whole, as a panel's units are.

    Σ_g w_g log ∫ Πᵢ p(yᵢ | a)^(wᵢ/w_g) N(a; 0, τ²) da

Here w_g is the mean weight of the group's rows. Raising each row's likelihood to its weight would not do: a group that
stands for ten would be one group with ten times the evidence, and not ten groups. The integral over the group's effect
a is by Gauss-Hermite quadrature around its mode.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from geochoice._typing import Array
from geochoice.design.observations import Observations
from geochoice.families.base import Family
from geochoice.families.dispersed import raise_if_dispersion_vanishes
from geochoice.families.likelihood import Likelihood
from geochoice.families.quadrature import normal_nodes
from geochoice.inference.sampling.differences import STEP, central_differences
from geochoice.inference.sampling.weighted import own_steps
from geochoice.latent.component import Component

_FEWEST_GROUPS = 30  # fewer say too little for a sandwich over groups
_LARGEST_RATIO = 2.0  # of two weights in a group; it allows for a population's growth
# Of the log-weights' variance. Where rows were sampled, nearly all of it lies within the groups.
_MOST_WITHIN = 0.1
_NODES = 12
_MODE_STEPS = 100  # three or four are usual
_MODE_TOLERANCE = 1e-6  # of the effect's posterior standard deviation


def whole_groups(components: Sequence[Component], observations: Observations) -> Array | None:
    """The group of each unit with an outcome, numbered from 0, if the one component's groups were sampled whole.

    Where rows were sampled by their outcome, a group's mean weight follows its effect. To take that for the group's
    own weight would bias the intercept, however little the weights differ.
    """
    if observations.weight is None or [component.role for component in components] != ["group"]:
        return None
    seen = observations.seen
    _, groups = np.unique(components[0].loadings.argmax(axis=1)[seen], return_inverse=True)
    sizes = np.bincount(groups)
    if len(sizes) < _FEWEST_GROUPS:
        return None
    return groups if _share_their_weight(groups, sizes, observations.weight[seen]) else None


def _share_their_weight(groups: Array, sizes: Array, weights: Array) -> bool:
    least = np.full(len(sizes), np.inf)
    np.minimum.at(least, groups, weights)
    if (weights > _LARGEST_RATIO * least[groups]).any():
        return False
    log_ratios = np.log(weights / least[groups])
    deviations = log_ratios - (np.bincount(groups, log_ratios) / sizes)[groups]
    within_variance = deviations @ deviations / max(len(groups) - len(sizes), 1)
    return bool(within_variance <= _MOST_WITHIN * np.log(weights).var())


class EffectsVanished(Exception):
    """The effects' variance is on its way to zero."""


class _Nodes(NamedTuple):
    """The effects and their log-masses, by node and group; and each effect's posterior variance."""

    effects: Array
    log_masses: Array
    variance: Array


class _Values(NamedTuple):
    """Each group's log-likelihood, and by node: the groups' posterior masses and the rows' slopes and information."""

    log_likelihood: Array
    masses: Array
    slopes: Array
    information: Array


class WholeGroups:
    """The criterion as a function of β, the effects' log-precision and the family's own parameters.

    Parameters
    ----------
    x, observations, powers
        The basis, the observations and the scaled weights of all units.
    groups
        As from ``whole_groups``.
    negligible_df
        As for a ``Component``.
    """

    def __init__(
        self,
        x: Array,
        observations: Observations,
        powers: Array,
        family: Family,
        groups: Array,
        negligible_df: float,
    ) -> None:
        self._seen = observations.seen
        self._x = x[self._seen]
        self._observations = observations.take(self._seen)
        self._at_nodes = self._observations.take(np.tile(np.arange(len(groups)), _NODES))
        self._family = family
        self._groups = groups
        self._negligible_df = negligible_df
        self._weights = np.bincount(groups, powers[self._seen]) / np.bincount(groups)
        within = powers[self._seen] / self._weights[groups]
        self._sum_by_group = sparse.csr_array((within, (groups, np.arange(len(groups)))))
        self._row_weights = powers[self._seen]
        self._modes = np.zeros(len(self._weights))  # each search for them starts from the last

    def _rows(self, observations: Observations, index: Array, own: Array) -> Array:
        """Each row's log-likelihood, its slope and its information, by the index."""
        sd = self._family.scale(own)
        likelihood = Likelihood(self._family, observations, self._family.ancillary(own))
        tilted = likelihood.tilted(index, np.full(len(index), sd))
        return np.array([tilted.log_z, tilted.mean / sd, (1 - tilted.variance) / sd**2])

    def _precision(self, others: Array) -> float:
        return float(np.exp(others[0])) / self._family.noise_size**2

    def _nodes(self, index: Array, others: Array) -> _Nodes:
        precision = self._precision(others)
        longest = self._family.noise_size
        for _ in range(_MODE_STEPS):
            _, slopes, information = self._rows(
                self._observations, index + self._modes[self._groups], others[1:]
            )
            curvature = precision + self._sum_by_group @ information.clip(min=0)
            step = (self._sum_by_group @ slopes - precision * self._modes) / curvature
            self._modes = self._modes + step.clip(-longest, longest)
            if (step**2 * curvature).max() < _MODE_TOLERANCE**2:
                break
        nodes, masses = normal_nodes(_NODES)
        log_masses = np.log(masses) + (nodes**2 - np.log(curvature)) / 2
        return _Nodes(self._modes + nodes / np.sqrt(curvature), log_masses, 1 / curvature)

    def _values(self, index: Array, others: Array, nodes: _Nodes) -> _Values:
        latent = index + nodes.effects[:, self._groups]
        rows = self._rows(self._at_nodes, latent.ravel(), others[1:]).reshape(3, *latent.shape)
        precision = self._precision(others)
        log_prior = (np.log(precision) - precision * nodes.effects**2) / 2
        log_joint = nodes.log_masses + log_prior + rows[0] @ self._sum_by_group.T
        log_likelihood = special.logsumexp(log_joint, axis=0)
        return _Values(log_likelihood, np.exp(log_joint - log_likelihood), rows[1], rows[2])

    def _averaged(self, values: _Values, by_row: Array) -> Array:
        """Each row's mean over the nodes."""
        return (values.masses[:, self._groups] * by_row).sum(axis=0)

    def derivatives(self, params: Array, *, by_unit: bool = False) -> tuple[float, Array, Array]:
        """The value, gradient and minus the Hessian. With ``by_unit`` each group's gradient is in its first row."""
        x = self._x
        k = x.shape[1]
        beta, others = np.split(params, [k])
        index = x @ beta
        nodes = self._nodes(index, others)

        def evaluate(others: Array) -> tuple[float, Array]:
            values = self._values(index, others, nodes)
            by_beta = (self._row_weights * self._averaged(values, values.slopes)) @ x
            return float(self._weights @ values.log_likelihood), np.r_[by_beta, values.log_likelihood]

        steps = np.r_[STEP, own_steps(self._family, others[1:])]
        slopes, hessian = central_differences(evaluate, others, steps)
        cross, other_scores = np.split(np.transpose(slopes), [k])

        # Louis's identity: the mean information given the effect, less the variance of the score.
        values = self._values(index, others, nodes)
        beta_scores = self._sum_by_group @ (x * self._averaged(values, values.slopes)[:, None])
        of_beta = (x.T * (self._row_weights * self._averaged(values, values.information))) @ x
        for masses, row_slopes in zip(values.masses, values.slopes, strict=True):
            deviations = self._sum_by_group @ (x * row_slopes[:, None]) - beta_scores
            of_beta -= (deviations.T * (self._weights * masses)) @ deviations
        information = np.block([[of_beta, -cross], [-cross.T, -hessian]])

        value = float(self._weights @ values.log_likelihood)
        scores = self._weights[:, None] * np.c_[beta_scores, other_scores]
        if by_unit:
            by_row = np.zeros((len(self._seen), len(params)))
            by_row[np.flatnonzero(self._seen)[np.unique(self._groups, return_index=True)[1]]] = scores
            return value, by_row, information
        gradient = scores.sum(axis=0)
        raise_if_dispersion_vanishes(self._family, self._observations, others[1:], gradient[k + 1 :])
        effective_df = np.sum(1 - self._precision(others) * nodes.variance)
        if gradient[k] > 0 and effective_df < self._negligible_df:
            raise EffectsVanished
        return value, gradient, information
