"""A solution's three kinds of prediction, for the fitted units or for changed and further ones.

Each kind is a normal distribution of every unit's y*, which the family turns into a prediction:

=============== ==========================================================
``marginal``    given the regressors
``regional``    given the estimated field and group effects too
``conditional`` given all other units' outcomes too: the unit's cavity
=============== ==========================================================
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from functools import cached_property, partial
from typing import Any, Literal, TypeAlias, cast

import numpy as np

from geochoice._errors import EstimationError, InputError, Option
from geochoice._typing import Array, Sparse
from geochoice.inference.likelihood.problem import Problem, Solution
from geochoice.inference.likelihood.propagation import NUDGE, Posterior, converge
from geochoice.inference.likelihood.random_effects import RandomEffects
from geochoice.inference.prediction.surface import Block, EffectsInIndex, FamilyLink, Nudge, Surface
from geochoice.inference.sampling.weighted import Weighted
from geochoice.latent.autoregressive import Latent
from geochoice.latent.system import Prior

Kind: TypeAlias = Literal["marginal", "regional", "conditional"]
#: The regional prediction if the estimated effects were the true ones. Its intervals are built around this.
AS_IF_KNOWN = cast(Kind, "as if known")  # not in ``Kind``, which users see

_PINNED = 1e13  # a precision at which effects are zero to rounding


class Forecast:
    """Makes the ``Surface`` of each kind of prediction.

    Below, ``change`` is how far the parameters have been nudged from the estimates, and ``prior`` is the
    system at those parameters.

    Parameters
    ----------
    problem
        The units to predict for, with their outcomes as far as they are known.
    lagged, lagging
        Its Durbin terms, as for a ``Block``.
    """

    def __init__(
        self, solution: Solution, problem: Problem, lagged: Sequence[int], lagging: Sparse | None
    ) -> None:
        self._solution = solution
        self._problem = problem
        self._lagged = lagged
        self._lagging = lagging
        self._on_fitted_units = problem is solution.problem
        self._system = solution.system if self._on_fitted_units else problem.system(problem.components)
        self._beta, self._of_system, self._ancillary = solution.split()
        self._size = len(solution.estimate.params)

    @property
    def is_stable(self) -> bool:
        return self._system.process.is_stable(self._of_system[self._system.spatial])

    @property
    def has_conditional(self) -> bool:
        """Whether other units' outcomes say anything. That needs a Gaussian model with a sparse precision."""
        process = self._system.process
        dependent = bool(process.names or self._system.components)
        return dependent and self._problem.family.gaussian and process.has_precision

    @cached_property
    def prior(self) -> Prior:
        """The system at the estimates."""
        if not self.is_stable:
            named = zip(self._system.process.names, self._of_system, strict=False)
            values = ", ".join(f"{name} = {value:.3f}" for name, value in named)
            raise EstimationError(
                f"The estimate ({values}) is outside the stable range, where the model implies no probabilities. ",
                "Fit it again with an exact method: ",
                Option("method", "ml"),
                " for a probit, or 'marginal' or 'gmm'.",
            )
        return self._system.at(self._of_system)

    @cached_property
    def effects(self) -> RandomEffects | None:
        """The estimated effects, with any that only these units need."""
        effects = self._solution.effects
        return effects if self._on_fitted_units or effects is None else effects.under(self.prior)

    def surface(self, kind: Kind) -> Surface:
        """The predictions of this kind. Where a kind would know nothing more, it is the one before it."""
        if kind == "conditional" and self.has_conditional:
            return self._conditional()
        if kind == "conditional" and self._system.process.names:
            raise InputError(
                "Conditional probabilities need a probit whose errors are independent or autoregressive."
            )
        if kind in ("regional", AS_IF_KNOWN) and self.effects is not None:
            return self._with_nudges(partial(self._regional, as_if_known=kind == AS_IF_KNOWN))
        return self._with_nudges(self._marginal)

    def _surface(self, prior: Prior, change: Array, mean: Array, sd: Array) -> Surface:
        """The surface on which y* has this mean and standard deviation."""
        positions = np.arange(len(self._beta))[:, None]
        block = Block(
            prior.latent, self._problem.x, self._beta[:, None], positions, [0], self._lagged, self._lagging
        )
        _, _, ancillary_change = self._solution.split(change)
        link = FamilyLink(self._problem.likelihood(self._ancillary + ancillary_change), sd)
        return Surface([block], mean[:, None], link, self._size)

    def _with_nudges(self, surface_at: Callable[[Prior, Array], Surface]) -> Surface:
        """The surface at the estimates, able to make those at nudged parameters."""

        def nudges() -> Iterator[Nudge]:
            for j, place in enumerate(range(len(self._beta), self._size)):
                of_system = j < len(self._of_system)
                prior, step = self.prior.nudged(j, NUDGE) if of_system else (self.prior, NUDGE)
                yield Nudge(place, surface_at(prior, self._change(place, step)), step)

        surface = surface_at(self.prior, np.zeros(self._size))
        surface.nudges = nudges
        return surface

    def _change(self, place: int, step: float) -> Array:
        change = np.zeros(self._size)
        change[place] = step
        return change

    # Marginal predictions.

    def _marginal(self, prior: Prior, change: Array) -> Surface:
        """An intrinsic component counts with its levels and its variance over the fitted units, and any other with
        its prior."""
        latent = prior.latent
        effects = self.effects
        x = self._problem.x
        mean = latent.solve_s(x @ self._beta)
        if effects is None:
            return self._surface(prior, change, mean, prior.scale * latent.sd)
        if self._intrinsic.all():
            variance = (prior.scale * latent.sd) ** 2
        else:
            variance = self._latent_variance(prior, np.where(self._intrinsic, _PINNED, 0))
        system = self._system
        for component, sd in zip(system.components, effects.sd, strict=True):
            if component.level_loadings is not None:  # it is smooth, so neighbors share its value
                variance = variance + (sd * latent.solve_s(component.level_loadings.sum(axis=1))) ** 2
        by_level = latent.solve_s(system.level_loadings.toarray())
        levels = effects.level_weights @ effects.mean_after(change)
        surface = self._surface(prior, change, mean + by_level @ levels, np.sqrt(variance))
        (block,) = surface.blocks
        level_slopes = effects.level_weights @ effects.slopes[:, : len(self._beta)]
        block.derivative = lambda: latent.solve_s(x + system.level_loadings @ level_slopes)
        block.effects_variance = ((by_level @ effects.level_cov) * by_level).sum(axis=1)
        return surface

    @cached_property
    def _intrinsic(self) -> Array:
        """Which effects belong to intrinsic components."""
        return self._system.for_each_effect([component.intrinsic for component in self._system.components])

    def _latent_variance(self, prior: Prior, added_precision: Array) -> Array:
        """Of each y*, with so much added to each effect's prior precision."""
        pattern = self._system.pattern
        n = self._system.n
        values = prior.precision()
        values[pattern.diagonal[n:]] += added_precision
        return pattern.factor(values).inverse()[pattern.diagonal[:n]]

    # Regional predictions.

    def _regional(self, prior: Prior, change: Array, *, as_if_known: bool) -> Surface:
        effects = self.effects
        assert effects is not None
        latent = prior.latent
        system = self._system
        x = self._problem.x
        z = effects.mean_after(change)
        mean = latent.solve_s(x @ self._beta + system.loadings @ z + self._uncarried(z))
        effects_sd = self._effects_sd(latent)
        noise_sd = prior.scale * latent.sd
        surface = self._surface(
            prior, change, mean, noise_sd if as_if_known else np.hypot(noise_sd, effects_sd)
        )
        (block,) = surface.blocks
        by_beta = effects.slopes[:, : len(self._beta)]
        block.derivative = lambda: latent.solve_s(x + system.loadings @ by_beta + self._uncarried(by_beta))
        block.effects = EffectsInIndex(
            z, by_beta, system.loadings, system.loading_slopes, self._variance_of_sums, self._added_variance
        )
        block.effects_variance = effects_sd**2
        return surface

    def _uncarried(self, z: Array) -> Array:
        """The part of the levels that Kz lacks, at units beyond the fitted effects. ``z`` may have columns."""
        assert self.effects is not None
        return self._system.uncarried_loadings @ (self.effects.level_weights @ z)

    def _effects_sd(self, latent: Latent) -> Array:
        """The standard deviation of S⁻¹Kz, given the outcomes."""
        return latent.solve_s(self._unlagged_effects_sd) * self._lag_correction

    def _added_variance(self, added: Sparse) -> Array:
        """See ``EffectsInIndex``. A unit's change alone leaves out how its neighbors' effects err with its own."""
        effects = self.effects
        assert effects is not None
        latent = self.prior.latent
        loadings = self._system.loadings
        changed = copy(self)
        changed._system = copy(self._system)
        changed._system.loadings = loadings + added
        for cached in ("_unlagged_effects_sd", "_lag_correction"):
            vars(changed).pop(cached, None)
        before = self._effects_sd(latent) ** 2
        together = changed._effects_sd(latent) ** 2 - before
        alone = latent.own_multipliers() ** 2 * (
            effects.variance(loadings + added) - effects.variance(loadings)
        )
        return np.array([np.maximum(alone, -before), together])

    def _variance_of_sums(self, weights: Array) -> Array:
        assert self.effects is not None
        return self.effects.variance_of_sums(weights, self._solution.posterior)

    @cached_property
    def _unlagged_effects_sd(self) -> Array:
        """The standard deviation of Kz, given the outcomes."""
        assert self.effects is not None
        return np.sqrt(self.effects.variance(self._system.loadings))

    @cached_property
    def _lag_correction(self) -> Array | float:
        """The standard deviation of S⁻¹Kz, over S⁻¹ times that of Kz.

        The two are equal if neighbors' effects err alike. A field's nearly do, but those of different groups do not.
        So for those the variance is computed exactly, taking their errors to be independent.
        """
        effects = self.effects
        assert effects is not None
        proper = ~self._intrinsic
        if not (self._system.process.lags and proper.any()):
            return 1.0
        prior = self.prior
        prior_variances = np.concatenate([component.covariance.diagonal() for component in prior.components])
        learned_precision = 1 / effects.covariance.diagonal() - 1 / prior_variances
        with_noise = self._latent_variance(prior, np.where(proper, learned_precision, _PINNED))
        exact = np.maximum(with_noise - (prior.scale * prior.latent.sd) ** 2, 0)
        proper_sd = np.sqrt(effects.variance(self._system.loadings * proper))
        all_alike, proper_alike = prior.latent.solve_s(np.c_[self._unlagged_effects_sd, proper_sd]).T ** 2
        # The whole variance is all_alike − proper_alike + exact. The floor keeps the ratio finite and positive.
        floor = np.maximum(proper_alike, 1e-300)
        return np.sqrt(1 + (exact - proper_alike) / np.maximum(all_alike, floor))

    # Conditional predictions.

    @cached_property
    def _posterior(self) -> Posterior:
        if self._on_fitted_units:
            return self._solution.posterior
        problem = self._problem
        sites = self._solution.sites
        if sites is not None:
            sites = np.pad(sites, [(0, 0), (0, len(problem.y) - sites.shape[1])])
            sites[:, ~problem.observations.seen] = (
                0  # the site of an outcome that is now unknown would fade slowly
            )
        index = problem.x @ self._beta
        if self.effects is not None:
            index += self._uncarried(self.effects.mean)
        prior, likelihood = self._solution.site_model(problem, self._system)
        return converge(prior, index, likelihood, sites)

    def _cavity_sd(self, posterior: Posterior, change: Array) -> Array:
        """That of y*, with the unit's own noise even if the sites act on the latent value without it."""
        family, _, own = posterior.likelihood
        if not isinstance(family, Weighted):
            return posterior.cavity_sd
        return family.with_noise(posterior.cavity_sd, own + change[self._size - len(own) :])

    def _conditional(self) -> Surface:
        cavity = self._solution.cavity if self._on_fitted_units else None
        no_change = np.zeros(self._size)
        mean, sd = cavity or (self._posterior.cavity_mean, self._cavity_sd(self._posterior, no_change))
        surface = self._surface(self.prior, no_change, mean, sd)
        surface.blocks[0].derivative = self._cavity_slopes
        surface.blocks[0].posterior = lambda: self._posterior
        surface.nudges = self._nudged_cavities
        return surface

    def _cavity_slopes(self) -> Array:
        """The derivative of each cavity's mean by β, at fixed sites."""
        at = self._posterior
        x = self._problem.x
        mean_slopes = at.solve(at.prior.adjoint(at.prior.whitened(x)))[: len(x)]
        return mean_slopes * (at.cavity_variance / at.variance)[:, None]

    def _nudged_cavities(self) -> Iterator[Nudge]:
        at = self._posterior
        for j, place in enumerate(range(len(self._beta), self._size)):
            moved, step = at.nudged(j) if j < len(at.prior.params) else (at, NUDGE)
            change = self._change(place, step)
            surface = self._surface(moved.prior, change, moved.cavity_mean, self._cavity_sd(moved, change))
            yield Nudge(place, surface, step)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("prior", "_posterior")}
