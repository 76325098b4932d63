"""The test of a spatial parameter against plans that are moved at random."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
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
    Option,
    warn,
    withheld,
)
from geochoice._options import progress_bar
from geochoice._typing import Array, Sparse
from geochoice.design.choice import SPATIAL_NAMES, ChoiceDesign
from geochoice.design.graphs import Source
from geochoice.design.multinomial.units import UnitDesign
from geochoice.design.time.graphs import in_every_period, plans_of
from geochoice.geometry.shapes import has_geometry, metric_coordinates
from geochoice.post.fitted.base import Fitted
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


def plan_test(fitted: Fitted, draws: int, seed: int) -> PlanTest:
    """See ``ChoiceResult.plan_test``."""
    draws = check_count("draws", draws)
    cuts = _cuts(fitted.design)
    name = _tested_parameter(fitted, cuts)
    seed = check_count("seed", seed, 0)
    moved_designs = _moved_designs if fitted.design.panel is None else _moved_panels
    estimates = []
    with progress_bar("Moving the plans", draws, " fits") as bar, withheld():
        for design in moved_designs(fitted.design, cuts, draws, seed):
            with suppress(GeochoiceError):
                estimates.append(fitted.model.refit(design).description.params[name])
            bar.update()
    failed = draws - len(estimates)
    if failed > draws / 2:
        raise EstimationError(
            f"Only {len(estimates)} of {draws} draws could be fitted. Test a model with fewer terms."
        )
    if failed:
        warn(f"{failed} of {draws} draws could not be fitted, and are left out.", EstimationWarning)
    estimate = float(fitted.description.params[name])
    null = pd.Series(estimates, name=name)
    as_far_out = min((null >= estimate).sum(), (null <= estimate).sum())
    p_value = min(2 * float(as_far_out + 1) / (len(null) + 1), 1.0)
    return PlanTest(name, estimate, null, p_value)


def _cuts(design: Any) -> dict[Source, Plans]:
    """The graphs that plans have cut, in the model's order. A panel's plans are among its units."""
    sources = design.weights.sources
    if design.panel is None:
        return {source: source.plans for source in sources if source.plans}
    cuts = {}
    for source, graph in zip(sources, design.timing.graphs, strict=True):
        found = plans_of(graph, design.frame, design.panel)
        if found is None:
            continue
        cuts[source], of_units = found
        if not of_units or design.timing.looks_back:
            raise InputError(
                "The plan test moves each unit's outcomes of all periods. So it needs a graph of the units, and no ",
                Option("once"),
                " or ",
                Option("neighbors_before"),
                ". Test one period instead.",
            )
    return cuts


def _tested_parameter(fitted: Fitted, cuts: Mapping[Source, Plans]) -> str:
    """The parameter of the first weights that plans have cut."""
    weights = fitted.design.weights
    if not cuts:
        raise InputError(
            "No plans have cut this model's weights. Give it the graph that drop_shared_plans returns: a copy, or a "
            "weights file, does not hold the plans."
        )
    names = [*SPATIAL_NAMES[: len(weights.lags)], "lambda"]
    name = next(name for name, source in zip(names, weights.sources, strict=False) if source in cuts)
    if name not in fitted.description.params or not isinstance(fitted.design, ChoiceDesign | UnitDesign):
        raise InputError(
            "The plan test needs one row per unit and one equation. Test a probit, or one of the splits."
        )
    return name


def _moved_designs(design: Any, cuts: Mapping[Source, Plans], draws: int, seed: int) -> Iterator[Any]:
    """The design after each move of the plans."""
    labels = design.frame.index[design.kept]
    for matrices, donors in _moves(cuts, labels, design.coordinates, draws, seed):
        weights = design.weights.with_matrices(matrices, design.weights.sources)
        yield design.with_weights(weights).with_outcomes_of(donors)


def _moved_panels(design: Any, cuts: Mapping[Source, Plans], draws: int, seed: int) -> Iterator[Any]:
    """The same for a panel. A row gets its donor's outcome in the same period, or none if that has no row then."""
    panel = design.panel
    cells = panel.unit_codes, panel.period
    row_of = np.full((len(panel.units), len(panel.periods)), -1)
    row_of[cells] = np.arange(len(panel.period))
    layer = panel.unit_layer(design.frame)
    coordinates = metric_coordinates(layer.geometry) if has_geometry(layer) else None
    for of_units, donors in _moves(cuts, layer.index, coordinates, draws, seed):
        matrices = {source: in_every_period(matrix, *cells) for source, matrix in of_units.items()}
        weights = design.weights.with_matrices(matrices, design.weights.sources)
        yield design.with_weights(weights).with_outcomes_of(row_of[donors][cells])


def _moves(
    cuts: Mapping[Source, Plans], labels: pd.Index, coordinates: Array | None, draws: int, seed: int
) -> Iterator[tuple[dict[Source, Sparse], Array]]:
    """For each draw: the graphs as the moved plans cut them, and the unit whose outcome each unit gets.

    Each plan takes its units' outcomes along, and the other units draw theirs from those that had no plan.
    """
    ranks = label_ranks(labels)  # draws go by label, so row order changes nothing
    order = np.argsort(ranks)
    coordinates = None if coordinates is None else coordinates[order]
    rng = np.random.default_rng([seed, 1])
    plans = next(iter(cuts.values())).among(order)
    real_members = _members(plans)
    unplanned = np.flatnonzero(~plans.covered)
    for moved in moved_plans(plans, coordinates, draws, seed):
        donors = rng.choice(unplanned if len(unplanned) else len(order), len(order))
        for before, after in zip(real_members, _members(moved), strict=False):
            donors[after] = np.resize(rng.permutation(before), len(after))
        member = moved.member[ranks]
        yield {source: Plans(cut.uncut, member).cut() for source, cut in cuts.items()}, order[donors[ranks]]


def _members(plans: Plans) -> list[Array]:
    """Each plan's units, the largest plan first."""
    member = plans.member.tocsc()
    return sorted(filter(len, np.split(member.indices, member.indptr[1:-1])), key=len, reverse=True)
