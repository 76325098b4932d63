"""The test of a spatial parameter against plans that are moved at random."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from geochoice._errors import (
    EstimationError,
    EstimationWarning,
    GeochoiceError,
    InputError,
    warn,
    withheld,
)
from geochoice._options import progress_bar
from geochoice._typing import Array
from geochoice.design.choice import SPATIAL_NAMES, ChoiceDesign
from geochoice.design.held_out import with_outcomes_of, with_weights
from geochoice.design.multinomial.units import UnitDesign
from geochoice.results.base import Result
from geochoice.weights._checks import check_count
from geochoice.weights._geometric.points import label_ranks
from geochoice.weights._regional.plans import Plans, moved_plans


@dataclass(repr=False)
class PlanTest:
    """A spatial parameter beside those that plans dropped at random give.

    Attributes
    ----------
    parameter, estimate
        Its name and its value in the fit.
    null : pandas.Series
        Its estimate in each draw that could be fitted.
    p_value : float
        Twice the share of the draws, counting the fit as one, that are as far out on the estimate's side.
    """

    parameter: str
    estimate: float
    null: pd.Series
    p_value: float

    def __repr__(self) -> str:
        low, middle, high = self.null.quantile([0.025, 0.5, 0.975])
        return (
            f"{self.parameter} = {self.estimate:.3f}. With the plans moved at random it is {middle:.3f} "
            f"({low:.3f} to {high:.3f} in 95% of {len(self.null):,} draws), p = {self.p_value:.3f}"
        )


def plan_test(
    params: pd.Series, design: Any, refit: Callable[[Any], Result], draws: int, seed: int
) -> PlanTest:
    """For a fit with these ``params``."""
    weights = design.weights
    draws = check_count("draws", draws)
    null = []
    if weights.plans is None:
        raise InputError(
            "No plans have cut this model's weights. Give it the graph that drop_shared_plans returns: a copy, or a "
            "weights file, does not hold the plans."
        )
    names = [*SPATIAL_NAMES[: len(weights.lags)], "lambda"]
    name = next(name for name, source in zip(names, weights.sources, strict=False) if source.plans)
    if name not in params or not isinstance(design, ChoiceDesign | UnitDesign):
        raise InputError(
            "The plan test needs one row per unit and one equation. Test a probit, or one of the splits."
        )
    with progress_bar("Moving the plans", draws, " fits") as bar, withheld():
        for moved in _moved_designs(design, draws, check_count("seed", seed, 0)):
            with suppress(GeochoiceError):
                null.append(refit(moved).params[name])
            bar.update()
    if 2 * len(null) < draws:
        raise EstimationError(
            f"Only {len(null)} of {draws} draws could be fitted. Test a model with fewer terms."
        )
    if len(null) < draws:
        warn(
            f"{draws - len(null)} of {draws} draws could not be fitted, and are left out.", EstimationWarning
        )
    estimate = float(params[name])
    values = pd.Series(null, name=name)
    beyond = min((values >= estimate).sum(), (values <= estimate).sum())
    return PlanTest(name, estimate, values, min(2 * float(beyond + 1) / (len(null) + 1), 1.0))


def _moved_designs(design: ChoiceDesign | UnitDesign, draws: int, seed: int) -> Iterator[Any]:
    """Each plan takes its units' outcomes along, and the other units draw theirs from those that had no plan."""
    assert design.weights.plans is not None
    ranks = label_ranks(design.frame.index[design.kept])  # draws go by label, so row order changes nothing
    order = np.argsort(ranks)
    xy = design.coordinates
    rng = np.random.default_rng([seed, 1])
    plans = design.weights.plans.among(order)
    real = _members(plans)
    outside = np.flatnonzero(~plans.covered)
    for moved in moved_plans(plans, None if xy is None else xy[order], draws, seed):
        giver = rng.choice(outside if len(outside) else len(order), len(order))
        for before, after in zip(real, _members(moved), strict=False):
            giver[after] = np.resize(rng.permutation(before), len(after))
        weights = design.weights.with_plans(moved.among(ranks))
        yield with_outcomes_of(with_weights(design, weights), order[giver[ranks]])


def _members(plans: Plans) -> list[Array]:
    """Each plan's units, the largest plan first."""
    member = plans.member.tocsc()
    return sorted(filter(len, np.split(member.indices, member.indptr[1:-1])), key=len, reverse=True)
