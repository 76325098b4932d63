"""A fitted latent index on another layer.

Its marginal and regional predictions are the fit's own for those units, on their own graph. A conditional prediction
knows the layer's other outcomes, and all fitted outcomes that the layer has not superseded. So no outcome counts
twice, and a field is not forgotten where the layer has no outcomes. For that the two layers stand side by side in
one system: they share the components' effects, and no link.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import fields, replace

import numpy as np
from scipy import sparse

from geochoice._typing import Array, Sparse
from geochoice.design.choice import ChoiceDesign
from geochoice.design.observations import Observations
from geochoice.design.sampling import require_weights
from geochoice.inference.likelihood.problem import Problem, Solution
from geochoice.inference.prediction.forecast import Forecast, Kind
from geochoice.inference.prediction.surface import FamilyLink, Nudge, Surface
from geochoice.keeping.applied.places import DesignElsewhere, superseded
from geochoice.latent.component import Component
from geochoice.post.fitted.latent import LatentFit, family_link


class AppliedLatentFit(LatentFit):
    """A ``LatentFit`` whose parameters and effects are those of the ``source``."""

    design: DesignElsewhere

    def __init__(self, source: LatentFit, design: DesignElsewhere) -> None:
        self.source = source
        fitted = source.solution
        problem = source.problem_on(design, "conditional")
        require_weights(design, problem.observations.seen)
        forecast = Forecast(fitted, problem, design.lagged, design.weights.lagging)
        forecast.prior  # noqa: B018  # refuses an estimate that is not stable on these weights
        shown = dict(zip(fitted.system.components, problem.components, strict=True))
        components = [shown.get(each) or each.on(design) for each in source.components]
        solution = Solution(
            replace(problem, components=components),
            fitted.estimate,
            problem.system(problem.components),
            effects=forecast.effects,
            absent=fitted.absent,
            smooth_df=fitted.smooth_df,
        )
        super().__init__(solution, design, source.model)
        self.description = source.description
        if not self.seen.any():
            self.kinds = [kind for kind in self.kinds if kind != "conditional"]

    def build_surface(self, kind: Kind, design: ChoiceDesign | None) -> Surface:
        source = self.source
        design = self.design if design is None else design
        if kind != "conditional" or kind not in source.kinds:
            return source.build_surface(kind, design)
        if design.outcome.isna().all():
            return source.build_surface("regional", design)
        assert isinstance(design, DesignElsewhere)
        forecast = self._given_outcomes(design, source.problem_on(design, kind))
        return source.with_period_variance(_of_last_units(forecast.surface(kind), design), design)

    def _given_outcomes(self, design: DesignElsewhere, problem: Problem) -> Forecast:
        """The forecast whose last units are the design's, and which knows all outcomes that count."""
        fitted = self.source.solution
        if fitted.effects is not None and self.source.seen.any():  # a fit in tiles keeps no outcomes
            earlier = fitted.problem.observations.without_outcomes(superseded(self.source.design, design))
            if earlier.seen.any():
                return Forecast(fitted, _side_by_side(fitted, earlier, problem), (), None)
        return Forecast(replace(fitted, sites=None), problem, (), None)  # its sites are of other units


def _side_by_side(fitted: Solution, earlier: Observations, problem: Problem) -> Problem:
    """The fitted units with these observations, followed by those of the ``problem``."""
    old = fitted.problem.process
    new = problem.process
    lags = [_apart(*pair) for pair in zip(old.lags, new.lags, strict=True)]
    error = None if new.error is None else _apart(old.error, new.error)
    observed = {}
    for each in fields(Observations):
        before = getattr(earlier, each.name)
        after = getattr(problem.observations, each.name)
        if before is not None:  # only weights can be lacking in the other units
            observed[each.name] = np.r_[before, np.zeros(new.n) if after is None else after]
    return replace(
        problem,
        x=np.vstack([fitted.problem.x, problem.x]),
        observations=Observations(**observed),
        process=new.like(old.n + new.n, lags, error),
        components=[
            _Stacked(*pair) for pair in zip(fitted.system.components, problem.components, strict=True)
        ],
    )


def _apart(first: Sparse, second: Sparse) -> Sparse:
    return sparse.csr_array(sparse.block_diag([first, second], format="csr"))


class _Stacked(Component):
    """A component on the fitted units and then on the others, which may have further effects."""

    def __init__(self, old: Component, new: Component) -> None:
        self._new = new
        for name in ("role", "column", "title", "parameter", "penalties", "start", "hyperprior_precision"):
            setattr(self, name, getattr(new, name))
        old_count = old.loadings.shape[0]
        further = sparse.csr_array((old_count, new.size - old.size))
        self.loadings = sparse.vstack([sparse.hstack([old.loadings, further]), new.loadings], format="csr")
        if new.level_loadings is not None:
            self.level_loadings = sparse.vstack([old.level_loadings, new.level_loadings], format="csr")
            self.carried = np.r_[np.ones(old_count), np.broadcast_to(new.carried, new.loadings.shape[0])]

    def penalty_weights(self, psi: Array) -> tuple[Array, Array]:
        return self._new.penalty_weights(psi)

    def on(self, design: ChoiceDesign) -> Component:
        return self._new.on(design)

    def loading_slopes(self) -> dict[int, Sparse]:
        """Those of the other units alone."""
        return self._new.loading_slopes()

    def describe(self) -> str:
        return self._new.describe()


def _of_last_units(surface: Surface, design: ChoiceDesign) -> Surface:
    """A conditional surface for the design's units, which are its last."""
    own = slice(len(surface.mean) - len(design.x), None)
    (block,) = surface.blocks
    link = family_link(surface)
    likelihood = link.likelihood._replace(observations=link.likelihood.observations.take(own))

    def slopes() -> Array:
        return block.slopes[own]

    def nudges() -> Iterator[Nudge]:
        for place, moved, step in surface.nudges():
            yield Nudge(place, _of_last_units(moved, design), step)

    own_block = replace(
        block, x=design.x, lagged=design.lagged, lagging=design.weights.lagging, derivative=slopes
    )
    return Surface([own_block], surface.mean[own], FamilyLink(likelihood, link.sd[own]), surface.size, nudges)
