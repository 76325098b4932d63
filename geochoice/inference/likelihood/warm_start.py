"""Starting a search where a like one has been: in a fold, or in the model that lacks a vanished variance.

Only the start is taken over. The search has its own outcomes and its usual end, so its result is the same within the
search's tolerance. Small layers always start afresh, which costs little and makes a fold exactly blind to the outcomes
that it holds out.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from geochoice._typing import Array
from geochoice.families.base import Family
from geochoice.inference.likelihood.objective import Objective
from geochoice.inference.likelihood.propagation import Posterior, matching_sites
from geochoice.latent.autoregressive import LARGE
from geochoice.latent.system import System


def _keys(system: System, family: Family, count: int) -> list[Hashable]:
    """What each of the ``count`` parameters after β is. A family's own mean the same only among the same others."""
    keys: list[Hashable] = list(system.process.names)
    for component in system.components:
        keys += [(component.column, j) for j in range(len(component.start))]
    return keys + [(tuple(family.parameter_names), j) for j in range(count - len(keys))]


class Waypoint(NamedTuple):
    """A state of a search, in terms that suit other regressors, components and outcomes of the same units.

    Attributes
    ----------
    fitted_index
        Xβ.
    params
        All others, by what they are.
    cavity
        Each unit's latent mean and standard deviation, without its own outcome.
    """

    fitted_index: Array
    params: dict[Hashable, float]
    cavity: tuple[Array, Array]

    @classmethod
    def of(
        cls, system: System, family: Family, index: Array, params: Array, cavity: tuple[Array, Array]
    ) -> Waypoint:
        """``params`` are the system's and then the ancillary ones."""
        return cls(index, dict(zip(_keys(system, family, len(params)), params, strict=True)), cavity)


@dataclass
class Trail:
    """The last waypoint of the searches for one fit."""

    last: Waypoint | None = None

    def mark(self, objective: Objective, params: Array, posterior: Posterior) -> None:
        others = params[objective.coefficients.stop :]
        cavity = posterior.cavity_mean, posterior.cavity_sd
        self.last = Waypoint.of(
            objective.system, posterior.likelihood.family, posterior.index, others, cavity
        )

    def resume(self, objective: Objective, afresh: Array) -> tuple[Array, Array] | None:
        """Parameters and sites to start with, if there are any. What the waypoint lacks is taken from ``afresh``."""
        x = objective.x
        if self.last is None or len(x) < LARGE or len(x) != len(self.last.fitted_index):
            return None
        others = afresh[objective.coefficients.stop :]
        keys = _keys(objective.system, objective.family, len(others))
        beta = np.linalg.lstsq(x.T @ x, self.last.fitted_index @ x, rcond=None)[0]
        params = np.r_[beta, [self.last.params.get(*pair) for pair in zip(keys, others, strict=True)]]
        _, _, likelihood = objective.model(params)
        return params, matching_sites(likelihood, *self.last.cavity)
