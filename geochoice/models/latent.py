"""The wiring of every model with one latent index: a family, components and a method to a result."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from dataclasses import field as attribute
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from geochoice._errors import Advice, InputError, Option
from geochoice._options import require_memory
from geochoice._typing import Array
from geochoice.design.choice import ChoiceDesign
from geochoice.design.covariance import CovarianceRequest, covariance_request
from geochoice.design.identification import check_rank
from geochoice.design.observations import Observations
from geochoice.families.base import Family
from geochoice.families.links import PROBIT
from geochoice.inference.covariance.bootstrap import bootstrapped
from geochoice.inference.covariance.resample import Redraw
from geochoice.inference.covariance.sandwich import LongRunVariance, long_run_variance
from geochoice.inference.estimate import Estimate
from geochoice.inference.likelihood.fit import fit_full_likelihood
from geochoice.inference.likelihood.problem import Problem, Solution
from geochoice.inference.likelihood.weak_prior import weak_prior
from geochoice.inference.ordinary import independent_derivatives
from geochoice.latent.component import Component
from geochoice.latent.field import Field
from geochoice.latent.groups import Groups
from geochoice.models.arguments import refuse_smooths
from geochoice.models.binary_method import Method
from geochoice.post.fitted.latent import LatentFit
from geochoice.post.fitted.reported import smooth_terms
from geochoice.results._factory import result_of
from geochoice.weights._geometric.points import label_ranks

_FULL_LIKELIHOOD = Method(PROBIT, "ml")
_FEW = 5000  # units


@dataclass(frozen=True)
class LatentModel:
    """A model apart from its data. ``learn`` makes the family from a design's outcome."""

    learn: Callable[[ChoiceDesign], Family]
    field: bool | float | None = False
    random: str | None = None
    method: Method = _FULL_LIKELIHOOD
    # The first design and problem. Refits on the same units share its process, and with that its ordering.
    _first: list[tuple[ChoiceDesign, Problem]] = attribute(
        default_factory=list, init=False, compare=False, repr=False
    )

    def fit(self, design: ChoiceDesign, cov: str | None, options: Mapping[str, Any]) -> Any:
        """The fit that a user asked for. ``options`` are those of the covariance."""
        problem = self.problem(design)
        spatial = problem.process.weights
        default = self.method.default_cov if spatial else None
        request = covariance_request(cov, design.frame, design.kept, spatial, default=default, **options)
        check = _check(design, problem)
        check(problem.y)
        fitted = LatentFit(
            self._solve(design, problem, request, check, keep=request.kind is None), design, self
        )
        # A linearized fit is chosen for its speed, and its probabilities take far longer than it does.
        for_speed = self.method.name.endswith("lgmm") and len(design.x) > _FEW
        return result_of(fitted, review=not for_speed)

    def refit(self, design: ChoiceDesign) -> LatentFit:
        """Coefficients that these data alone would send to infinity get a weak prior, where the method has one."""
        problem = self.problem(design)
        check = _check(design, problem)
        try:
            check(problem.y)
        except InputError:
            if self.method.name != "ml" and problem.process.names:
                raise
            problem.prior = weak_prior(problem)
        return LatentFit(self._solve(design, problem, CovarianceRequest(None), check), design, self)

    def ordinary(self) -> LatentModel:
        return LatentModel(self.learn)

    def problem(self, design: ChoiceDesign) -> Problem:
        known = next(
            (p for d, p in self._first if d.weights is design.weights and d.kept is design.kept), None
        )
        process = known.process if known else self.method.process(len(design.x), design.weights)
        family = self.learn(design)
        if self.method.name != "ml" and (process.names or family.gaussian):
            refuse_smooths(design.regressors)
        alike = known and known.family.unit == family.unit
        components = known.components if known and alike else self._components(design, family.unit)
        smooths = list(smooth_terms(design).values())
        if process.names or components:
            what = f"A fit with {len(design.names):,} columns on {len(design.x):,} units"
            require_memory(56.0 * design.x.size, what, "Use fewer terms, or merge some levels.")
        problem = Problem(design.x, family.observations(design), family, process, components, smooths)
        if not self._first:
            self._first.append((design, problem))
        return problem

    def _components(self, design: ChoiceDesign, unit: float) -> list[Component]:
        """Each further kind of component is a line here."""
        field = self.field
        asked = dict[str, Callable[[float], Component]]()
        if isinstance(field, bool | np.bool_) or field is None:
            asked |= {"field": partial(Field, design)} if field else {}
        elif isinstance(field, Real) and 0 < field < np.inf:
            asked["field"] = partial(Field, design, spacing=float(field))
        else:
            raise InputError(Option("field", field), " must be True, False, or a spacing of knots in meters.")
        if self.random is not None:
            asked["random"] = partial(Groups, design, by=self.random)
        if asked and self.method.name != "ml":
            raise InputError(
                Option("method", self.method.name),
                " cannot take ",
                Option(next(iter(asked))),
                ". Use ",
                Option("method", "ml"),
                ".",
            )
        return [make(unit) for make in asked.values()]

    def _solve(
        self,
        design: ChoiceDesign,
        problem: Problem,
        request: CovarianceRequest,
        check: Callable[[Array], None],
        keep: bool = False,
    ) -> Solution:
        seen = ~np.isnan(problem.y)
        dependent = bool(problem.process.names or problem.components)
        variance = LongRunVariance()
        if self.method.name != "ml" and dependent:
            variance = long_run_variance(request, seen)
            estimator = self.method.estimator(problem.process, design, seen, request.kind)
            solution = Solution(problem, estimator(problem.y, variance=variance), problem.system(()))
            # A replicate needs no standard errors, so it takes the cheapest unless its weight matrix uses them.
            again = partial(
                estimator, variance=variance if self.method.gmm == "two-step" else LongRunVariance()
            )
        else:
            check_cov(request.kind, problem)
            solution = fit_full_likelihood(problem, keep=keep)
            again = partial(refitted, problem)
            if request.kind not in (None, "bootstrap"):
                solution.estimate = _with_sandwich(solution, long_run_variance(request, seen))
        if request.kind == "bootstrap":
            estimate = solution.estimate
            estimate.warnings = [warning for warning in estimate.warnings if warning not in variance.warnings]
            replicate = Redraw(
                partial(_checked_fit, check, again), solution, label_ranks(design.outcome.index)
            )
            solution.estimate = bootstrapped(estimate, replicate, request.draws, request.seed, request.n_jobs)
        return solution


def refuse_components(field: bool | float | None, random: str | None, instead: str) -> None:
    """For the logits, which have no joint likelihood. ``instead`` is the model that has."""
    if field or random is not None:
        model = Advice(instead, "--model " + instead.replace("_", "-"))
        raise InputError("A logit cannot take ", Option("field" if field else "random"), ". Use ", model, ".")


def _check(design: ChoiceDesign, problem: Problem) -> Callable[[Array], None]:
    """A function that refuses outcomes for which some coefficient does not exist."""
    plain = np.ones(len(design.names), bool)
    plain[[j for columns in problem.smooths for j in columns]] = False
    return partial(_identified, design.x, plain, design.regressors, design.names, problem.family)


def _identified(x: Array, plain: Array, regressors: Any, names: list[str], family: Family, y: Array) -> None:
    check_rank(
        x[np.ix_(~np.isnan(y), plain)], [name for name, kept in zip(names, plain, strict=True) if kept]
    )
    family.check(x if plain.all() else x * plain, Observations(y), regressors, names)


def _checked_fit(check: Callable[[Array], None], fit: Callable[[Array], Estimate], y: Array) -> Estimate:
    check(y)
    return fit(y)


def refitted(problem: Problem, y: Array) -> Estimate:
    return fit_full_likelihood(problem.with_outcomes(y)).estimate


def check_cov(kind: str | None, problem: Problem) -> None:
    if kind is not None and (
        problem.components or (problem.smooths and (kind == "bootstrap" or problem.process.names))
    ):
        raise InputError(
            "With a field, groups or smooth terms the errors come from the likelihood, which allows for them. "
            "Leave out ",
            Option("cov", kind),
            ".",
        )
    if problem.process.names and kind not in (None, "bootstrap"):
        raise InputError(
            "The full likelihood is not a sum over units, so ",
            Option("method", "ml"),
            " has no ",
            Option("cov", kind),
            ". Leave that out, use ",
            Option("cov", "bootstrap"),
            ", or for a probit use ",
            Option("method", "pairwise"),
            ".",
        )


def influence(solution: Solution) -> Array:
    """Each independent unit's part of the estimate's error."""
    problem = solution.problem
    estimate = solution.estimate
    scores = independent_derivatives(
        problem.x, problem.observations, problem.family, estimate.params, by_unit=True
    )[1]
    return scores @ estimate.cov


def _with_sandwich(solution: Solution, variance: LongRunVariance) -> Estimate:
    """The estimate for independent units, with errors that do not take them to be so."""
    estimate = solution.estimate
    cov = variance(influence(solution))
    return replace(
        estimate, cov=cov, cov_type=variance.name, warnings=[*estimate.warnings, *variance.warnings]
    )
