"""The engine's fitter on the tiles' sums, with halos that widen until the estimates stop moving."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any

import numpy as np

from geochoice._errors import EstimationError, Message, Option
from geochoice._typing import Array, Sparse
from geochoice.distributed._fit.effects import SharedEffects, gathered
from geochoice.distributed._fit.passes import (
    Basis,
    Pass,
    Point,
    Sums,
    derivatives_pass,
    independent_sums,
    likelihood_pass,
)
from geochoice.distributed._fit.reach import Reach
from geochoice.distributed._fit.tile import Tile
from geochoice.distributed._fit.tiling import Passes, Tiles, halo_for
from geochoice.families.base import Family
from geochoice.families.dispersed import Dispersed, raise_if_dispersion_vanishes
from geochoice.inference.likelihood.dispersion import fit_dispersed
from geochoice.inference.likelihood.fit import Fitter, likelihood_estimate, ratio_test
from geochoice.inference.likelihood.objective import Objective, is_positive_definite
from geochoice.inference.likelihood.problem import Problem, Solution
from geochoice.inference.likelihood.propagation import TOLERANCE
from geochoice.inference.likelihood.widening import widen
from geochoice.inference.limits import LOG_STEP
from geochoice.inference.newton import Maximum, newton, newton_step
from geochoice.inference.ordinary import in_original_units, maximize_independent, padded, tune_smoothness
from geochoice.latent.component import Component
from geochoice.linalg import serial_blas

#: In standard errors: how far the last widening of the halos may have moved any estimate.
APPROXIMATION = 0.02

_SETTLED = 0.2  # standard errors; a Newton step this short leaves about a hundredth of itself
_SETTLED_WITH_EFFECTS = 0.1  # then it leaves about a tenth, since their variance lags one pass behind
_SETTLED_LOGARITHM = 0.1  # a variance whose logarithm steps farther may be on its way to zero
_JUDGED = 1e-3  # the gain per unit below which the gradient can be trusted to say so, as on one machine
_LAG_NOISE = 1.0  # by which that lag may falsify the rise of a step
# The effects' number, as a share of the information, up to which their log-determinant's curvature is left out.
# In trials, that put standard errors off by at most a quarter of the share.
_LACKING = 0.08
_SCALE_INFORMATION = 0.2  # of a unit, about as in a probit
_DIFFERENCE_SHARE = 0.1  # of a standard error: the step of a difference of scores, well above their noise
_LONGEST_DIFFERENCE = 0.02  # over which the information hardly changes
_STEPS = 30
_WIDENINGS = 4
_GROWTH = 1.5
# With no priors the spatial model holds the ordinary one, so its log-likelihood may be lower only by numerical error.
_LLF_TOLERANCE = 0.01
_LLF_RELATIVE_TOLERANCE = 1e-9


@dataclass
class TiledSolution(Solution):
    """A solution whose problem is the sample's.

    Attributes
    ----------
    halo, approximation
        As for ``TiledResult``.
    passes
        They ended at the estimate. None for independent units.
    """

    halo: int = 0
    approximation: float = 0.0
    passes: Passes | None = None


@serial_blas()
def fit_in_tiles(
    problem: Problem, tiles: Tiles, ids: Array, nobs: int, report: Callable[[], object]
) -> Solution:
    """``fit_full_likelihood`` for a layer with ``nobs`` outcomes, whose sample has this problem and these ``ids``."""

    def fit(problem: Problem) -> Solution:
        fitter = _TiledFitter(problem, tiles, ids, nobs, report)
        solution = fitter.best(list(problem.components))
        solution.estimate.iterations = fitter.sweeps or solution.estimate.iterations
        return solution

    solution = fit_dispersed(problem, fit) if isinstance(problem.family, Dispersed) else fit(problem)
    widen(solution)
    return solution


class _TiledFitter(Fitter):
    """It chooses among the components as on one machine, and has the tiles do the sums."""

    def __init__(
        self, problem: Problem, tiles: Tiles, ids: Array, nobs: int, report: Callable[[], object]
    ) -> None:
        self._tiles = tiles
        self._ids = ids
        self._nobs = nobs
        super().__init__(problem, False, report)

    def _maximize_independent(self, family: Family) -> Maximum:
        def summed(params: Array) -> tuple[float, Array, Array]:
            fixed = {"family": family, "transform": self._transform, "params": params}
            return self._tiles.workers.total(independent_sums, self._tiles.tiles, **fixed)

        observations = self._problem.observations
        return maximize_independent(self._x, observations, family, self._smooths, (self._nobs, summed))

    def _fit(self, components: list[Component]) -> Solution:
        problem = self._problem
        if not (components or problem.process.names):
            return super()._fit(components)
        system = problem.system(components)
        smooths = self._smooths
        smooths.log_precisions = self._ordinary_smoothness
        k = self._x.shape[1]
        objective = Objective(system, self._x, problem.observations, problem.family, smooths, self._log_det)
        start = np.r_[self._ordinary.params[:k], system.start[: system.log_precisions.stop], self._own_start]
        search = _Search(
            objective, problem, self._transform, self._tiles, self._nobs, self._count_sweep, start
        )
        found, moved = search.maximize(start)
        llf = search.log_likelihood(found.point)

        floor = self._ordinary.llf - _LLF_TOLERANCE - _LLF_RELATIVE_TOLERANCE * abs(llf)
        converged = found.converged and bool(components or problem.smooths or llf > floor)
        estimate = likelihood_estimate(found.point, found.curvature, problem.process, k, llf, converged)
        dependence_parameters = len(start) - len(self._ordinary.params)
        estimate.tests = ratio_test(problem.family.name, llf, self._ordinary.llf, dependence_parameters)
        if moved > APPROXIMATION:
            narrow = (
                f"The halos may be too narrow: their last widening still moved an estimate by {moved:.2g}"
            )
            estimate.warnings.append(
                Message(narrow, " standard errors. Use a larger ", Option("tile_size"), ".")
            )
        solution = TiledSolution(
            problem,
            in_original_units(estimate, self._transform),
            system,
            smooth_df=smooths.effective_df(search.information),
            halo=self._tiles.halo,
            approximation=moved,
            passes=search.passes,
        )
        workers = self._tiles.workers
        if search.effects is not None:
            pieces = workers.collect(_loading_products, self._tiles.tiles, search.passes.reaches)
            products = gathered(pieces, search.effects.reaches, system.loadings.shape[1])
            to_parameters = padded(self._transform, len(start))
            count = int(self._tiles.parts.starts[-1])
            solution.effects = search.effects.estimated(found.point, to_parameters, products, count)
        if isinstance(problem.family, Dispersed):  # which screens its rival by them
            solution.cavity = self._sample_cavities(search.passes)
        return solution

    def _sample_cavities(self, passes: Passes) -> tuple[Array, Array]:
        workers = self._tiles.workers
        order = np.argsort(self._ids)
        by_tile = np.split(
            self._ids[order], np.searchsorted(self._ids[order], self._tiles.parts.starts[1:-1])
        )
        asked = [
            workers.submit(_cavities, last, ids=ids) for last, ids in zip(passes.latest, by_tile, strict=True)
        ]
        mean, sd = np.hstack(workers.gather(asked))[:, np.argsort(order)]
        return mean, sd


def _loading_products(tile: Tile, reach: Reach) -> Sparse:
    return reach.loadings[tile.core].T @ reach.loadings[tile.core]


def _cavities(last: Pass, *, ids: Array) -> Array:
    return np.array(last.cavity)[:, ids - last.ids[0]]


class _Search:
    """Newton's method for one model, with a pass over the tiles for each step.

    Attributes
    ----------
    information
        The log-likelihood's own at the last pass, without the priors and penalties.
    """

    def __init__(
        self,
        objective: Objective,
        problem: Problem,
        transform: Array,
        tiles: Tiles,
        nobs: int,
        report: Callable[[], object],
        start: Array,
    ) -> None:
        self._objective = objective
        self._problem = problem
        self._tiles = tiles
        self._nobs = nobs
        self._report = report
        k = len(transform)
        self._spatial = slice(k, k + len(problem.process.names))
        self._logarithms = np.r_[objective.log_precisions, objective.dispersions]
        own = np.setdiff1d(np.arange(len(start)), objective.log_precisions)
        self._basis = Basis(transform, objective.smooths.plain, own)
        self._gain = math.inf  # that the last step promised, per unit
        self._step = np.zeros(len(start))

        components = objective.system.components
        self.passes = Passes(tiles, components)
        self.effects = SharedEffects(objective.system, k, start) if components else None
        if self.effects is not None:
            self._connect()
            self._derivatives(start, math.inf)  # the first estimate of the effects

    @property
    def _is_exact(self) -> bool:
        """Whether wider halos, and with them longer reaches of the effects, would change nothing."""
        return not self._problem.process.names or (self._tiles.whole and self.effects is None)

    def _connect(self) -> None:
        if self.effects is not None:
            meetings = self._tiles.workers.collect(attrgetter("meeting"), self.passes.reaches)
            self.effects.connect(self.passes.effects, meetings)

    def _widen(self, halo: int) -> None:
        if not self._is_exact:
            self._tiles.widen(halo)
            self.passes.find_reaches()
            self._connect()

    def _point(self, params: Array) -> Point:
        objective = self._objective
        own = params[self._basis.own]
        k = len(self._basis.transform)
        ancillary = params[objective.ancillary]
        roles = self._tiles.roles.of(self._problem.process)
        beta = self._basis.transform @ own[:k]
        point = Point(self._problem.family, roles, beta, own[k : len(own) - len(ancillary)], ancillary)
        if self.effects is None:
            return point
        mean, covariance = self.effects.foreseen(params)
        return replace(point, effects=mean, covariance=covariance)

    def _sums(self, passes: list[Any]) -> list[Sums]:
        return self._tiles.workers.collect(attrgetter("sums"), passes)

    def _derivatives(self, params: Array, tolerance: float) -> tuple[Array, Array, list[float]]:
        """The whole layer's score and observed information, and each component's effective number of parameters."""
        shared = self.effects

        def by_tile(effects: Array | None) -> dict[str, Any]:
            return {"basis": replace(self._basis, slopes=None if shared is None else shared.slopes[effects])}

        point = self._point(params)
        passes = self.passes.run(derivatives_pass, point, by_tile=by_tile, tolerance=tolerance)
        sums = self._sums(passes)
        gradient = np.array([each.gradient for each in sums]).sum(axis=0)
        information = np.array([each.information for each in sums]).sum(axis=0)
        if not (np.isfinite(gradient).all() and np.isfinite(information).all()):
            raise EstimationError("The likelihood is not finite at these parameters.")
        effective_df: list[float] = []
        if shared is not None and point.effects is not None:
            added_gradient, added_information, effective_df = shared.integrate(
                params, point.effects, sums, self._basis.is_curved
            )
            gradient += added_gradient
            information += added_information
        self.passes.latest = passes
        self._report()
        return gradient, information, effective_df

    def _evaluate(self, params: Array) -> tuple[None, Array, Array]:
        """The penalized log-likelihood, as ``newton`` takes it. On the way, smooths get their best smoothness."""
        objective = self._objective
        needed = math.ceil(halo_for(params[self._spatial]) / _GROWTH)  # one more widening follows the climb
        if needed > _GROWTH * self._tiles.halo:
            self._widen(needed)
        # Sites need be no more accurate than the parameters, whose error each step squares.
        tolerance = float(np.clip(0.02 * self._gain, TOLERANCE, 1e-2))
        gradient, self.information, self._effective_df = self._derivatives(params, tolerance)
        is_curved = self._has_many_effects(params, self.information)
        self._basis = replace(self._basis, is_curved=is_curved)

        tune_smoothness(objective.smooths, params[objective.coefficients], gradient, self.information)
        penalty = objective.smooths.precision(len(params))
        _, hyperprior_gradient, hyperprior_precision = objective.hyperprior(params)
        gradient = gradient + hyperprior_gradient - penalty @ params
        self._penalized_information = self.information + penalty + hyperprior_precision
        curvature = self._penalized_information.copy()
        logarithms = self._logarithms
        curvature[logarithms, logarithms] += np.abs(gradient[logarithms]) / LOG_STEP  # or they would leap
        self._step = newton_step(gradient, curvature)
        self._gain = gradient @ self._step / self._nobs
        if self._gain < _JUDGED:
            self._raise_if_vanishing(params, gradient)
        return None, gradient, curvature

    def _raise_if_vanishing(self, params: Array, gradient: Array) -> None:
        objective = self._objective
        own = objective.dispersions
        raise_if_dispersion_vanishes(
            self._problem.family, self._problem.observations, params[own], gradient[own]
        )
        objective.raise_if_component_vanishes(params, gradient, self._effective_df)

    def _climb(self, params: Array) -> Maximum:
        settled = _SETTLED if self.effects is None else _SETTLED_WITH_EFFECTS
        noise = 1e-5 if self.effects is None else _LAG_NOISE
        for _ in range(_STEPS):
            found = newton(
                self._evaluate,
                params,
                region=self._objective.limits,
                gain=settled**2 / 2,
                steps=_STEPS,
                noise=noise,
            )
            params = found.point
            variances_settled = np.abs(self._step[self._logarithms]).max(initial=0) < _SETTLED_LOGARITHM
            if variances_settled or not found.converged:
                return found._replace(curvature=self._penalized_information)
        return found._replace(converged=False)

    def maximize(self, start: Array) -> tuple[Maximum, float]:
        """The root of the score, and how far the last widening moved any estimate, in standard errors."""
        found = self._climb(start)
        moved = math.nan
        for _ in range(_WIDENINGS if found.converged else 0):
            self._widen(max(math.ceil(_GROWTH * self._tiles.halo), halo_for(found.point[self._spatial])))
            before = found.point
            self._gain = 0
            found = self._climb(before)
            scale = np.sqrt(np.abs(np.linalg.pinv(found.curvature, hermitian=True).diagonal())).clip(1e-300)
            moved = float(np.max(np.abs(found.point - before) / scale)) if found.converged else math.nan
            if self._is_exact or not moved >= APPROXIMATION:
                break
        if found.converged and self._basis.is_curved:
            found = self._with_exact_curvature(found)
        at_bound = self._objective.limits.at_bound(found.point).any()
        converged = bool(found.converged and is_positive_definite(found.curvature) and not at_bound)
        return found._replace(converged=converged), 0.0 if self._is_exact else moved

    def _has_many_effects(self, params: Array, information: Array) -> bool:
        """Whether the curvature of the effects' log-determinant matters, as it does on small layers or groups.

        It is about their effective number. That is set against the information on each spatial parameter, on the
        scale of its distance from the bound, and against that of the outcomes on a scale.
        """
        distance = 1 - np.abs(params[self._spatial])
        spatial_information = information.diagonal()[self._spatial] * distance**2
        least = min([*spatial_information, _SCALE_INFORMATION * self._nobs])
        return bool(self._effective_df) and sum(self._effective_df) > _LACKING * least

    def _with_exact_curvature(self, found: Maximum) -> Maximum:
        """With the information on the other parameters than β from differences of the score."""

        def score(params: Array) -> Array:
            self._derivatives(params, TOLERANCE)  # brings the effects' covariance up to date
            return self._derivatives(params, TOLERANCE)[0]

        information = self.information.copy()
        others = np.arange(self._spatial.start, len(found.point))
        errors = np.abs(found.curvature.diagonal()) ** -0.5
        steps = np.minimum(_DIFFERENCE_SHARE * errors, _LONGEST_DIFFERENCE)
        steps[self._spatial] *= np.where(found.point[self._spatial] > 0, -1, 1)  # away from the bound
        moved = [score(found.point + step) for step in np.diag(steps)[others]]
        differences = (score(found.point) - np.array(moved)) / steps[others, None]
        information[others] = differences
        information[:, others] = differences.T
        information[np.ix_(others, others)] = (differences[:, others] + differences[:, others].T) / 2
        return found._replace(curvature=found.curvature + information - self.information)

    def log_likelihood(self, params: Array) -> float:
        """With the effects and the smooths' coefficients integrated out. This is the last pass."""
        smooths = self._objective.smooths
        point = self._point(params)
        self.passes.latest = self.passes.run(likelihood_pass, point)
        sums = self._sums(self.passes.latest)
        llf = sum(each.llf for each in sums) - params @ smooths.precision(len(params)) @ params / 2
        if self.effects is not None and point.effects is not None:
            llf += self.effects.log_evidence(params, point.effects, sums)
        return float(llf + smooths.log_evidence(self.information))
