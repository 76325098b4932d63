"""A solution's three kinds of prediction, for the fitted units or for changed and further ones."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Literal, TypeAlias, cast

import numpy as np

from geochoice._errors import EstimationError, InputError, Option
from geochoice._typing import Array, Sparse
from geochoice.families.base import Family, Observed
from geochoice.inference.likelihood.fit import Problem, Solution
from geochoice.inference.likelihood.information import nudged_posterior
from geochoice.inference.likelihood.propagation import Posterior, converge
from geochoice.inference.likelihood.random_effects import Regional
from geochoice.inference.prediction.effects import Block, Hidden, Surface
from geochoice.latent.system import Prior

Kind: TypeAlias = Literal["marginal", "regional", "conditional"]
#: The regional prediction if the estimated effects were the true ones. Its intervals are built around this.
AS_IF_KNOWN = cast(Kind, "as if known")

_NUDGE = 1e-5
_PINNED = 1e13  # a precision at which effects are zero to rounding


@dataclass
class FamilyLink:
    """The family's predictions for one index, where y* has the standard deviation ``sd`` around it."""

    family: Family
    sd: Array
    cuts: Array

    def __post_init__(self) -> None:
        self.width = float(self.sd.mean())

    def __call__(self, mean: Array) -> Array:
        return self.family.expected(mean[:, 0], self.sd, self.cuts)

    def slopes(self, mean: Array) -> Array:
        return self.family.slopes(mean[:, 0], self.sd, self.cuts)[:, :, None]


class Forecast:
    """``problem`` has the units to predict for, and their outcomes as far as they are known.

    ``lagged`` and ``lagging`` describe its Durbin terms, as for a ``Block``.
    """

    def __init__(
        self, solution: Solution, problem: Problem, lagged: Sequence[int], lagging: Sparse | None
    ) -> None:
        self._solution = solution
        self._problem = problem
        self._durbin = (lagged, lagging)
        self._fitted = problem is solution.problem
        self._system = solution.system if self._fitted else problem.system(problem.components)
        self._beta, self._params, self._cuts = solution.split()
        self._size = len(solution.estimate.params)

    @property
    def is_stable(self) -> bool:
        process = self._system.process
        return process.is_stable(self._params[: len(process.names)])

    @property
    def has_conditional(self) -> bool:
        """Whether other units' outcomes say anything. That needs a Gaussian model with a sparse precision."""
        process = self._system.process
        return (
            bool(process.names or self._system.components)
            and self._problem.family.gaussian
            and process.has_precision
        )

    @cached_property
    def prior(self) -> Prior:
        if not self.is_stable:
            values = ", ".join(
                f"{name} = {value:.3f}"
                for name, value in zip(self._system.process.names, self._params, strict=False)
            )
            raise EstimationError(
                f"The estimate ({values}) is outside the stable range, where the model implies no probabilities. ",
                "Fit it again with an exact method: ",
                Option("method", "ml"),
                " for a probit, or 'marginal' or 'gmm'.",
            )
        return self._system.at(self._params)

    @cached_property
    def regional(self) -> Regional | None:
        regional = self._solution.regional
        return regional if self._fitted or regional is None else regional.under(self.prior)

    @cached_property
    def _posterior(self) -> Posterior:
        if self._fitted:
            return self._solution.posterior
        problem = self._problem
        sites = self._solution.sites
        start = None if sites is None else np.pad(sites, [(0, 0), (0, len(problem.y) - sites.shape[1])])
        if start is not None:  # a site that stood for an outcome which is now unknown would take long to fade
            start[:, np.isnan(problem.y)] = 0
        return converge(
            self.prior, problem.x @ self._beta, Observed(problem.family, problem.y, self._cuts), start
        )

    def surface(self, kind: Kind) -> Surface:
        """``"marginal"`` knows the regressors, ``"regional"`` also the estimated field and group effects, and
        ``"conditional"`` also the other units' outcomes."""
        if kind == "conditional" and self.has_conditional:
            cavity = self._solution.cavity if self._fitted else None
            surface = self._surface(self.prior, *(cavity or self._cavity(self._posterior)))
            surface.blocks[0].derivative = self._cavity_slopes
            surface.nudges = self._nudged_cavities
            return surface
        if kind == "conditional" and self._system.process.names:
            raise InputError(
                "Conditional probabilities need a probit whose errors are independent or autoregressive."
            )
        in_place = kind in ("regional", AS_IF_KNOWN) and self.regional is not None
        moments = partial(self._regional, known=kind == AS_IF_KNOWN) if in_place else self._marginal
        surface = self._surface(self.prior, *moments(self.prior, np.zeros(self._size)))

        def nudges() -> Iterator[tuple[int, Surface, float]]:
            for j, along in enumerate(np.eye(self._size)[len(self._beta) :]):
                prior, step = self.prior.nudged(j, _NUDGE) if j < len(self._params) else (self.prior, _NUDGE)
                yield (
                    len(self._beta) + j,
                    self._surface(prior, *moments(prior, step * along), step * along),
                    step,
                )

        surface.nudges = nudges
        if self.regional:
            self._with_effects(surface.blocks[0], self.regional, in_place)
        return surface

    def _surface(self, prior: Prior, mean: Array, sd: Array, change: Array | None = None) -> Surface:
        k = len(self._beta)
        cuts = self._cuts + (0 if change is None else self._solution.split(change)[2])
        block = Block(
            prior.latent, self._problem.x, self._beta[:, None], np.arange(k)[:, None], [0], *self._durbin
        )
        return Surface([block], mean[:, None], FamilyLink(self._problem.family, sd, cuts), self._size)

    def _marginal(self, prior: Prior, change: Array) -> tuple[Array, Array]:
        """The mean and standard deviation of y*. ``change`` is how far the parameters are from the estimates.

        A field counts with its mean and its variance over the fitted units, and groups with their distribution.
        """
        latent = prior.latent
        regional = self.regional
        system = self._system
        index = self._problem.x @ self._beta
        variance = (prior.scale * latent.sd) ** 2
        if regional is None:
            return latent.solve_s(index), np.sqrt(variance)
        if self._grouped.any():
            variance = self._variance(prior, _PINNED * ~self._grouped)
        constant = latent.solve_s(np.ones(system.n))
        level = regional.level @ (regional.z + regional.slopes @ change)
        return latent.solve_s(index) + level * constant, np.sqrt(variance + (regional.size * constant) ** 2)

    def _regional(self, prior: Prior, change: Array, *, known: bool) -> tuple[Array, Array]:
        assert self.regional is not None
        offset = self._system.loadings @ (self.regional.z + self.regional.slopes @ change)
        mean = prior.latent.solve_s(self._problem.x @ self._beta + offset)
        return mean, np.hypot(prior.scale * prior.latent.sd, 0 if known else self._unsure(prior))

    @cached_property
    def _grouped(self) -> Array:
        """Which effects are those of groups."""
        components = self._system.components
        return np.repeat([not c.centered for c in components], [c.loadings.shape[1] for c in components])

    def _variance(self, prior: Prior, added: Array) -> Array:
        """Of each y*, with so much added to each effect's precision."""
        pattern = self._system.pattern
        n = self._system.n
        values = prior.precision()
        values[pattern.diagonal[n:]] += added
        return pattern.factor(values).inverse()[pattern.diagonal[:n]]

    def _unsure(self, prior: Prior) -> Array:
        """The standard deviation of S⁻¹Kz, given the outcomes."""
        sd, correction = self._effects_sd
        return prior.latent.solve_s(sd) * correction

    @cached_property
    def _effects_sd(self) -> tuple[Array, Array | float]:
        """Of Kz, and a correction for after it is spread like an index.

        Spreading takes neighbors' effects to err alike. A field's nearly do, but those of different groups do not.
        """
        assert self.regional is not None
        regional = self.regional
        prior = self.prior
        loadings = self._system.loadings
        grouped = self._grouped
        sd = np.sqrt(regional.variance(loadings))
        if not (self._system.process.lags and grouped.any()):
            return sd, 1.0
        before = np.concatenate([effects.covariance.diagonal() for effects in prior.effects])
        added = np.where(grouped, 1 / regional.covariance.diagonal() - 1 / before, _PINNED)
        exact = np.maximum(self._variance(prior, added) - (prior.scale * prior.latent.sd) ** 2, 0)
        whole, alike = prior.latent.solve_s(np.c_[sd, np.sqrt(regional.variance(loadings * grouped))]).T ** 2
        return sd, np.sqrt(1 + (exact - alike) / np.maximum(whole, alike))

    def _with_effects(self, block: Block, regional: Regional, in_place: bool) -> None:
        """Estimated effects move with the coefficients, and are uncertain even where those are known."""
        spread = block.latent.solve_s
        loadings = self._system.loadings
        by_beta = regional.slopes[:, : len(self._beta)]
        block.derivative = lambda: spread(
            block.x + (loadings @ by_beta if in_place else regional.level @ by_beta)
        )
        level_variance = regional.level @ regional.with_level

        def of_sums(weights: Array) -> Array:
            back = spread(weights, transpose=True)
            if in_place:
                return regional.variance_of_sums(loadings.T @ back, self._solution.posterior)
            return level_variance * back.sum(axis=0) ** 2

        sd = self._unsure(self.prior) if in_place else spread(np.full(len(block.x), np.sqrt(level_variance)))
        block.hidden = Hidden(sd**2, of_sums)

    @staticmethod
    def _cavity(posterior: Posterior) -> tuple[Array, Array]:
        return posterior.cavity_mean, posterior.cavity_sd

    def _cavity_slopes(self) -> Array:
        at = self._posterior
        x = self._problem.x
        return (
            at.factor.solve(at.prior.pull(at.prior.whitened(x)))[: len(x)]
            * (at.cavity_variance / at.variance)[:, None]
        )

    def _nudged_cavities(self) -> Iterator[tuple[int, Surface, float]]:
        at = self._posterior
        for own, j in enumerate(range(len(self._beta), self._size)):
            moved, step = nudged_posterior(at, own) if own < len(self._params) else (at, _NUDGE)
            yield j, self._surface(moved.prior, *self._cavity(moved), step * np.eye(self._size)[j]), step

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("prior", "_posterior")}
