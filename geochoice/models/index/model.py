"""A specification with one latent index, as a model that can be fitted and fitted again."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from geochoice._errors import InputError
from geochoice._options import require_memory
from geochoice.design.choice import ChoiceDesign
from geochoice.design.covariance import CovarianceRequest
from geochoice.design.sampling import require_weights, weighted
from geochoice.families.base import Family
from geochoice.formula.factors import smooths_refused
from geochoice.inference.likelihood.problem import Problem, Solution
from geochoice.inference.likelihood.warm_start import Waypoint
from geochoice.inference.likelihood.weak_prior import weak_prior
from geochoice.latent.autoregressive import Process
from geochoice.latent.component import Component
from geochoice.latent.varying import refuse_repeats
from geochoice.models.index.cost import review_cost
from geochoice.models.index.identification import Identification, period_prior
from geochoice.models.index.method import check_method, default_covariance, latent_process
from geochoice.models.index.sampling import check_weighted, review_small_groups
from geochoice.models.index.solving import solve
from geochoice.models.inputs import Inputs, index_design, requested_covariance
from geochoice.models.specification import Method, Part, Specification
from geochoice.post.fitted.latent import LatentFit
from geochoice.post.fitted.reported import smooth_terms

_BYTES_PER_CELL = 56.0  # of the design: a search holds about seven arrays of its size


def fit_index(specification: Specification, inputs: Inputs) -> LatentFit:
    """The fit that a user asked for. Data for which a coefficient does not exist are refused."""
    check_method(specification)
    design = index_design(specification, inputs)
    problem = LatentModel(specification).problem(design)
    check_weighted(specification, problem)
    review_small_groups(specification, problem, design)
    graphs = problem.process.weights
    default = default_covariance(specification.method, problem.is_weighted) if graphs else None
    request = requested_covariance(specification.covariance, inputs.groups, design, graphs, default)
    Identification(problem, design.regressors, design.names).check(problem.y)
    review_cost(problem, design)
    solution = solve(problem, design, specification.method, request, keep=request.kind is None)
    return LatentFit(solution, design, LatentModel(specification, Template(design, problem, solution)))


class Template(NamedTuple):
    """A fitted design and its problem.

    Refits on the same units, such as folds, share its process and components, and with them the costly ordering.
    They start from its ``solution``, if it has one.
    """

    design: ChoiceDesign
    problem: Problem
    solution: Solution | None = None

    def start_for(self, design: ChoiceDesign) -> Waypoint | None:
        """Where the fit ended, if the design has its units and weights."""
        is_alike = design.weights is self.design.weights and design.kept is self.design.kept
        return self.solution.waypoint() if self.solution and is_alike else None

    def suits(self, design: ChoiceDesign) -> bool:
        """Whether the design differs from the fitted one in its outcomes at most."""
        fitted = self.design
        return design.weights is fitted.weights and design.kept is fitted.kept and design.x is fitted.x


@dataclass(frozen=True, eq=False)
class LatentModel:
    """What a fit keeps so that it can fit again. The ``template`` only saves time."""

    specification: Specification
    template: Template | None = None

    def problem(self, design: ChoiceDesign) -> Problem:
        """The specification's family, process and components on this design."""
        specification = self.specification
        method = specification.method
        known = self.template.problem if self.template and self.template.suits(design) else None
        family = Family.named(specification.family.key).learn(design, **specification.family.options)
        if known:
            process = known.process
        else:
            weights = replace(design.weights, error=family.error_weights(design))
            process = latent_process(method, len(design.x), weights)
        # The ordinary logit has no other method to name, so it alone takes smooth terms without "ml".
        if method.name != "ml" and (process.names or family.gaussian):
            _refuse_smooths(design)
        if known and known.family.noise_size == family.noise_size:
            components = known.components
        else:
            components = build_components(specification.components, design, family.noise_size)
        problem = build_problem(design, family, components, process)
        problem.uses_pairs = method.name != "marginal"
        return problem

    def refit(self, design: ChoiceDesign) -> LatentFit:
        """Coefficients that these data alone would send to infinity get a weak prior, where the method has one."""
        method = self.specification.method
        problem = self.problem(design)
        problem.start = self.template.start_for(design) if self.template else None
        try:
            Identification(problem, design.regressors, design.names).check(problem.y)
        except InputError:
            if method.name != "ml" and problem.process.names:
                raise
            problem.prior = weak_prior(problem)
        return LatentFit(solve(problem, design, method, CovarianceRequest(None)), design, self)

    def ordinary(self) -> LatentModel:
        return LatentModel(without_dependence(self.specification))

    def as_learned(self, fitted: LatentFit) -> Specification:
        """The specification with all that this fit of it learned from its layer."""
        return with_learned(
            self.specification, fitted.design, fitted.family.learned_options, fitted.components
        )


def build_components(parts: Sequence[Part], design: ChoiceDesign, noise_size: float = 1.0) -> list[Component]:
    """The components that a specification names. ``noise_size`` is the usual size of the family's noise."""
    components = [Component.named(part.key).learn(design, noise_size, **part.options) for part in parts]
    refuse_repeats(components)
    return components


def build_problem(
    design: ChoiceDesign, family: Family, components: Sequence[Component] = (), process: Process | None = None
) -> Problem:
    """The design's arrays for the estimators. By default the ``process`` is autoregressive in its weights."""
    if process is None:
        process = latent_process(Method(), len(design.x), design.weights)
    if process.names or components:
        what = f"A fit with {len(design.names):,} columns on {len(design.x):,} units"
        require_memory(_BYTES_PER_CELL * design.x.size, what, "Use fewer terms, or merge some levels.")
    smooths = list(smooth_terms(design).values())
    observations = weighted(family.observations(design), design)
    require_weights(design, observations.seen)
    prior = period_prior(design, observations, family.noise_size)
    return Problem(design.x, observations, family, process, components, smooths, prior)


def without_dependence(specification: Specification) -> Specification:
    """The model of independent units with the same formula and family."""
    return Specification(
        specification.formula,
        specification.family,
        codings=specification.codings,
        sample_weight=specification.sample_weight,
    )


def with_learned(
    specification: Specification,
    design: ChoiceDesign,
    family_options: dict[str, Any],
    components: Sequence[Component],
) -> Specification:
    """The specification with the design's codings, and with the options that its family and components learned."""
    pairs = zip(specification.components, components, strict=True)
    return replace(
        specification,
        family=specification.family.with_options(family_options),
        components=tuple(part.with_options(component.learned_options) for part, component in pairs),
        codings=design.codings,
    )


def _refuse_smooths(design: ChoiceDesign) -> None:
    for term in design.regressors.terms:
        if term.penalized:
            raise smooths_refused(term.name)
