"""A fitted model of one latent index, of any family."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from geochoice._typing import Array
from geochoice.design.choice import ChoiceDesign
from geochoice.design.sampling import sampling_facts, weighted
from geochoice.families.base import Family, Misfit
from geochoice.families.counts.reading import warn_if_resized
from geochoice.inference.likelihood.fit import fit_full_likelihood
from geochoice.inference.likelihood.problem import Problem, Solution
from geochoice.inference.prediction.forecast import Forecast, Kind
from geochoice.inference.prediction.surface import FamilyLink, Surface
from geochoice.latent.autoregressive import Process
from geochoice.latent.component import Component
from geochoice.post.description import Description, has_full_likelihood
from geochoice.post.fitted.base import Fitted, Guess, Model, model_title, outcome_fact, sampling_remarks
from geochoice.post.fitted.reported import level_directions, reported_estimate, smooth_terms
from geochoice.post.fitted.variables import UnitVariables

SMOOTHS_HIDDEN = "The smooth terms' coefficients are not shown. The report and plot_effect draw their shapes."


class LatentFit(Fitted):
    """A ``Fitted`` whose outcome follows from one latent value, as its family says.

    Attributes
    ----------
    solution
        What the estimator found.
    family, process
        Those of the solution's problem.
    """

    design: ChoiceDesign

    def __init__(self, solution: Solution, design: ChoiceDesign, model: Model) -> None:
        problem = solution.problem
        self.solution = solution
        self.family = problem.family
        self.process = problem.process
        self._forecast = Forecast(solution, problem, design.lagged, design.weights.lagging)

        self.design = design
        self.model = model
        self.layer = design.frame
        self.size_columns = self.family.size_columns
        self.variables = UnitVariables(design, self.size_columns)
        self.observations = problem.observations
        self.cov = solution.estimate.cov
        self.converged = bool(solution.estimate.converged)
        self.independent = design.weights.first is None and not problem.components
        self.stable = self._forecast.is_stable
        self.outcome_type = self.family.outcome_type
        self.outputs = self.family.outputs
        self.classes = self.family.classes
        self.components = problem.components
        if problem.is_weighted:
            self.takes_components = not self.process.names
        else:
            self.takes_components = self.family.gaussian and has_full_likelihood(solution.estimate)

        kinds: list[Kind] = ["marginal"]
        if problem.components:
            kinds.append("regional")
        if self._forecast.has_conditional:
            kinds.append("conditional")
        self.kinds = kinds

    # Predictions.

    def build_surface(self, kind: Kind, design: ChoiceDesign | None) -> Surface:
        if design is None and not _has_unfitted_periods(self.design):
            return self._forecast.surface(kind)
        design = self.design if design is None else design
        problem = self.problem_on(design, kind)
        if kind == "conditional" and kind in self.kinds:
            warn_if_resized(self.observations, problem.observations)
        surface = Forecast(self.solution, problem, design.lagged, design.weights.lagging).surface(kind)
        return self.with_period_variance(surface, design)

    def problem_on(self, design: ChoiceDesign, kind: Kind) -> Problem:
        """The fitted model on changed or further units, for predictions of this kind."""
        # Only conditional predictions read the outcomes, so for the others they need not be valid.
        observed = design if kind == "conditional" else design.without_outcomes(np.ones(len(design.x), bool))
        if kind == "marginal":
            for component in self.components:
                design = component.completed(design)
        return replace(
            self.solution.problem,
            x=design.x,
            observations=weighted(self.family.observations(observed), design),
            process=self._process_on(design),
            components=self._components_on(design),
        )

    def with_period_variance(self, surface: Surface, design: ChoiceDesign) -> Surface:
        """Add to a design's surface the uncertainty of the level in periods that were not fitted."""
        if design.panel is not None and _has_unfitted_periods(design):
            (block,) = surface.blocks
            multiplier = block.latent.solve_s(np.ones(len(design.x)))
            level_variance = self._period_step_variance * design.panel.horizon * multiplier**2
            block.effects_variance = block.effects_variance + level_variance
        return surface

    @cached_property
    def _period_step_variance(self) -> float:
        """The mean square of the change in the periods' level from one step to the next.

        A later period is predicted at the last one's level. Its intervals allow for a random walk with this
        variance.
        """
        panel = self.design.panel
        assert panel is not None
        beta, _, _ = self.solution.split()
        columns = np.isin(self.design.names, panel.effect_names)
        index = self.design.x[:, columns] @ beta[columns]
        effects = self.solution.effects
        system = self.solution.system
        for component in system.components:
            if effects is not None and component.role == "change":
                index += system.loadings_of(component)[0] @ effects.mean
        is_fitted = panel.horizon == 0
        levels = np.bincount(panel.anchor[is_fitted], index[is_fitted]) / np.bincount(panel.anchor[is_fitted])
        return float(np.mean(np.diff(levels) ** 2 / panel.gaps)) if len(levels) > 1 else 0.0

    def _components_on(self, design: ChoiceDesign) -> list[Component]:
        """The fitted ones if only outcomes differ, since their system has its ordering already."""
        same_units = design.x is self.design.x and design.frame is self.design.frame
        if same_units and design.panel is None:  # a period without outcomes needs effects of its own
            return self.solution.system.components
        return self.solution.components_on(design)

    def _process_on(self, design: ChoiceDesign) -> Process:
        """The fitted process if the units and weights are the same, since it has its factors already."""
        weights = design.weights
        if weights is self.design.weights and len(design.x) == len(self.y):
            return self.process
        return self.process.like(len(design.x), weights.lags, self.family.error_weights(design))

    def log_scores(self, surface: Surface, y: Array) -> Array:
        return family_link(surface).log_scores(surface.mean, y)

    def constant_guess(self, held_out: Array) -> Guess:
        if self.classes is not None:
            return super().constant_guess(held_out)
        n = len(held_out)
        problem = Problem(
            np.ones((n, 1)), self.observations.without_outcomes(held_out), self.family, Process(n)
        )
        solution = fit_full_likelihood(problem)
        surface = Forecast(solution, solution.problem, (), None).surface("marginal")
        return Guess(surface.values[:, :1], self.log_scores(surface, self.y))

    def misfits(self) -> dict[str, Misfit]:
        if self.is_weighted:
            return {}  # the families' tests take the rows for a random sample
        if type(self.family).misfits is Family.misfits:
            return {}  # and spare a fit's review the predictions
        surface = self.surface(self.kinds[-1])
        link = family_link(surface)
        return link.likelihood.misfits(surface.mean[:, 0], link.sd)

    @cached_property
    def component_estimates(self) -> dict[str, Array]:
        """By column, each unit's estimate of each component, and under the ending ``_se`` its standard error."""
        columns = {}
        for component in self.components:
            estimate, error = self._estimate_of(component)
            columns[component.column] = estimate
            columns[f"{component.column}_se"] = error
        return columns

    def _estimate_of(self, component: Component) -> tuple[Array, Array]:
        """Both are zero for a component that the data did not show."""
        system = self.solution.system
        effects = self.solution.effects
        if effects is None or component not in system.components:
            return np.zeros(system.n), np.zeros(system.n)
        loadings, level_loadings = system.loadings_of(component)
        is_reported = level_directions(self.solution).any(axis=0)  # as a part of the coefficients
        return effects.at_units(loadings, sparse.csr_array(level_loadings * is_reported), self.cov)

    # The summary.

    def describe(self) -> Description:
        design = self.design
        estimate, names = reported_estimate(self.solution, design)
        hidden = [design.names[j] for columns in smooth_terms(design, whole=True).values() for j in columns]
        # A smooth's penalized coefficients are integrated out, and its variance counts as one parameter.
        integrated_out = len(self.solution.problem.penalized) - len(self.solution.problem.smooths)
        outcome = outcome_fact(self.family.describe(self.observations), self.seen)
        facts = {"Outcome": outcome, **sampling_facts(design, self.observations), **self.family.facts(design)}
        remarks = sampling_remarks(design, self.is_weighted, bool(self.process.names))
        return Description(
            estimate,
            names,
            title=model_title(self.family.name, self.independent),
            equation=self._equation(),
            formula=str(design.formula),
            nobs=self.nobs,
            facts=facts | design.facts | self.term_facts(),
            notes=design.notes,
            hidden=hidden,
            ranges=self._ranges(),
            parameter_count=len(self.cov) - integrated_out,
            cutpoint_count=0 if self.classes is None else len(self.classes) - 1,
            remarks=[*remarks, SMOOTHS_HIDDEN] if hidden else remarks,
        )

    def _equation(self) -> str:
        terms = ["X b"]
        if self.design.lagged:
            terms.append("W X g" if self.process.lags else "M X g")
        terms += [component.column for component in self.components]
        return f"{self.process.equation(' + '.join(terms))},  {self.family.equation}"

    def _ranges(self) -> dict[str, tuple[float, float]]:
        standard_deviations = [component.parameter for component in self.components if component.parameter]
        return self.process.ranges | dict.fromkeys(standard_deviations, (0.0, np.inf)) | self.family.ranges

    def term_facts(self) -> dict[str, object]:
        """The summary's lines on the components and the smooth terms."""
        facts: dict[str, object] = {
            component.title: self._component_fact(component) for component in self.components
        }
        for name, effective_df in zip(smooth_terms(self.design), self.solution.smooth_df, strict=True):
            facts[f"Smooth {name}"] = f"{effective_df:.1f} effective parameters beyond a straight line"
        return facts

    def _component_fact(self, component: Component) -> str:
        found = self.solution.system.components
        effects = self.solution.effects
        if effects is None or component not in found:
            return f"none found ({component.describe()}), so the fit is the one without it"
        effective_df = effects.effective_df[found.index(component)]
        psi = self.solution.split()[1][self.solution.system.parameter_slices[found.index(component)]]
        fact = f"{component.describe_estimate(psi)}, {effective_df:,.1f} effective parameters"
        if component.intrinsic:  # it has no standard deviation among the parameters
            return f"standard deviation {effects.sd[found.index(component)]:.3g} on the latent scale; {fact}"
        return fact


def _has_unfitted_periods(design: ChoiceDesign) -> bool:
    """Whether some rows are in periods with no outcomes, which are predicted from the fitted ones."""
    return design.panel is not None and bool(design.panel.horizon.any())


def family_link(surface: Surface) -> FamilyLink:
    """The link of a surface that a ``LatentFit`` made."""
    assert isinstance(surface.link, FamilyLink)
    return surface.link
