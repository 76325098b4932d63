"""Change comes in clumps, as when one subdivision takes many cells.

Counted as independent, each clump would look like strong evidence, and a field or a smooth term would bend to
fit it. So the likelihood is discounted by the clumps' size, and simulated changes come in clumps too.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.spatial import cKDTree

from geochoice._typing import Array
from geochoice.design.choice import ChoiceDesign
from geochoice.families.discounted import Discounted
from geochoice.inference.likelihood.problem import Problem, Solution
from geochoice.models.change._neighborhood import Neighborhood
from geochoice.models.tree.splits import solve_split

_RINGS = np.array(
    [2.5, 3.5]
)  # in links: how far a clump reaches, and the end of the ring that it is set against
_EVIDENT = 3.0  # standard deviations


@dataclass
class AtRisk:
    """The rows of one class's fit: a unit and a period each.

    Attributes
    ----------
    exposure
        The length of each row's period, in steps.
    lasting
        For each column of the design, whether it applies to a forecast. The periods' dummies do not.
    """

    unit: Array
    period: Array
    exposure: Array
    xy: Array | None
    lasting: Array


class Clumps(NamedTuple):
    """``size`` is the factor on the variance of a count of changes.

    A simulated unit shares its luck with some neighbors with the chance ``joining``. That gives the factor
    ``simulated``.
    """

    size: float = 1.0
    joining: float = 0.0
    simulated: float = 1.0


def solve_with_clumps(
    problem: Problem, design: ChoiceDesign, rows: AtRisk, around: Neighborhood
) -> tuple[Solution, list[str], Clumps]:
    """``solve_split``, discounted by the clumps that the fit without a field leaves."""
    ordinary, said = solve_split(replace(problem, components=()), design)
    clumps = _measured(ordinary, rows, around)
    if clumps.size == 1:
        return *(solve_split(problem, design) if problem.components else (ordinary, said)), clumps
    solution, said = solve_split(replace(problem, family=Discounted(1 / clumps.size)), design)
    solution.problem.family = problem.family
    solution.estimate.cov_type += ", discounted for clumps"
    return solution, said, clumps


def _measured(ordinary: Solution, rows: AtRisk, around: Neighborhood) -> Clumps:
    """From how much more alike the residuals are close by than just beyond. A field has much the same hold on both."""
    problem = ordinary.problem
    seen = ~np.isnan(ordinary.problem.y)
    p = special.ndtr(problem.x @ ordinary.split()[0])
    residual = np.where(seen, problem.y - p, 0)
    sd = seen * np.sqrt(p * (1 - p))
    periods = [np.flatnonzero(seen & (rows.period == t)) for t in np.unique(rows.period[seen])]
    weights = np.array([residual, sd, sd**2])
    together, possible, variance = np.sum(
        [_pair_sums(weights[:, at], rows, at, around) for at in periods], axis=0
    )
    contrast = np.array([1, -possible[0] / possible[1] if possible[1] > 1e-6 * possible[0] else 0])
    if together @ contrast <= _EVIDENT * np.sqrt(2 * variance @ contrast**2) + 1e-6:
        return Clumps()
    excess = together @ contrast / (sd @ sd)
    labels = around.clumps(np.random.default_rng(0))[rows.unit]
    whole = sum((np.bincount(labels[at], sd[at]) ** 2).sum() for at in periods) / (sd @ sd) - 1
    simulated = float(np.clip(whole, 1e-9, excess))
    return Clumps(1 + excess, float(np.sqrt(simulated / max(whole, simulated))), 1 + simulated)


def _pair_sums(weights: Array, rows: AtRisk, at: Array, around: Neighborhood) -> Array:
    """For each row of weights, the sum of their products over the close pairs, and over those just beyond."""
    if rows.xy is None or not around.link:
        links = (around.links[rows.unit[at]][:, rows.unit[at]] > 0).astype(float)
        return np.array([[w @ (links @ w), 0] for w in weights])
    tree = cKDTree(rows.xy[at])
    return np.array(
        [np.diff(tree.count_neighbors(tree, _RINGS * around.link, weights=w), prepend=w @ w) for w in weights]
    )
