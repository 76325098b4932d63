"""A choice model on another layer."""

from __future__ import annotations

from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from geochoice._errors import EstimationError, listing, withheld
from geochoice.design.multinomial.long import LongDesign
from geochoice.formula.evaluate import record_codings
from geochoice.formula.response import Response
from geochoice.geometry.shapes import has_geometry
from geochoice.keeping.applied.designs import index_design_on, long_design_on, unit_design_on
from geochoice.keeping.applied.latent import AppliedLatentFit
from geochoice.keeping.applied.places import DesignElsewhere, beside
from geochoice.keeping.applied.result import AppliedResult, applied_description, only_for_the_fit
from geochoice.keeping.applied.review import review_effects, review_sizes
from geochoice.maps import Theme
from geochoice.models.fitting import specification_of
from geochoice.models.index.model import LatentModel
from geochoice.models.multinomial_model import UtilityModel
from geochoice.models.specification import Part, Specification
from geochoice.post.checks.skill import skill_as_fitted
from geochoice.post.fitted.base import Fitted, Guess
from geochoice.post.fitted.latent import LatentFit
from geochoice.post.fitted.multinomial import MultinomialFit
from geochoice.post.fitted.tree import TreeFit
from geochoice.post.validation import score_table
from geochoice.report import parts
from geochoice.report.opening.skill import APPLIED, choice_skill
from geochoice.report.opening.words import Reader
from geochoice.results._base import Result
from geochoice.results._factory import result_class


def apply_choice(result: Any, layer: pd.DataFrame, lag: Any = None, error: Any = None) -> AppliedResult:
    source = result._fitted
    learned = specification_of(result, learned=True)
    fitted: Fitted
    if isinstance(source, MultinomialFit):
        design_on: Any = long_design_on if isinstance(source.design, LongDesign) else unit_design_on
        fitted = UtilityModel(learned, layer).at(
            source.estimate, design_on(layer, learned, source.design, lag, error)
        )
        _require_stable(fitted)
    else:
        design = index_design_on(layer, learned, source.design, source.design.context, lag, error)
        splits = [_applied_index(part, design) for part in source.parts.values()]
        fitted = splits[0]
        if isinstance(source, TreeFit):
            fitted = TreeFit(source.tree, splits, design, source.model, source.remarks, source.joint_cov)
        for name in source.size_columns:
            review_sizes(source.layer[name], layer[name], design.notes)
    return _result(result, type(result), fitted, layer)


def _require_stable(fitted: MultinomialFit) -> None:
    """Refuse weights on which the estimate implies no probabilities."""
    process = fitted.process
    theta = fitted.estimate.params[len(fitted.design.names) :]
    if not process.is_stable(theta):
        raise EstimationError(
            f"On this layer's weights, the estimate of {listing(process.names)} is outside the stable range, where "
            "the model implies no probabilities. Fit with standardized weights."
        )


def apply_tiled(result: Any, layer: pd.DataFrame, lag: Any = None, error: Any = None) -> AppliedResult:
    """The layer is in memory, so the result is that of the same model on one machine."""
    job = result._unopened_job()
    recipe = job.recipe
    solution = result._solution
    family = solution.problem.family
    graphs = [str(rule) for rule in job.rules]
    learned = Specification(
        recipe.formula,
        Part(family.key, job.family_options | family.learned_options),
        lags=tuple(graphs[position] for position in job.roles.lags),
        error=None if job.roles.error is None else graphs[job.roles.error],
        codings=record_codings(recipe.formula, recipe.regressors, Response(recipe.left)),
    )
    context = recipe.left.context | recipe.regressors.side.context
    design = index_design_on(layer, learned, None, context, lag, error)
    landmarks = job.space.frame  # the fit's plane is theirs
    if solution.problem.components and beside(landmarks, design.frame) is not None:
        design = replace(design, fitted_units=landmarks)
    stand_in = replace(design, x=solution.problem.x, frame=landmarks)
    source = LatentFit(solution, stand_in, LatentModel(learned))
    source.description = result._description
    fitted = _applied_index(source, design)
    return _result(result, result_class(family), fitted, layer)


def _applied_index(source: LatentFit, design: DesignElsewhere) -> AppliedLatentFit:
    fitted = AppliedLatentFit(source, design)
    is_other_region = (
        has_geometry(source.layer) and has_geometry(design.frame) and design.fitted_units is None
    )
    for pair in zip(source.solution.system.components, fitted.solution.system.components, strict=True):
        review_effects(*pair, design.outcome.index, design.notes, is_other_region=is_other_region)
    return fitted


def _result(source: Result, kind: Any, fitted: Fitted, layer: pd.DataFrame) -> AppliedResult:
    design = fitted.design
    fitted.layer = layer
    facts = getattr(design, "facts", design.weights.facts)
    fitted.description = applied_description(source._description, fitted.seen, facts, design.notes)
    result = _applied_class(kind)(fitted)
    result._source = source
    result._has_outcomes = bool(fitted.seen.any())
    return result


def _with_outcomes(name: str) -> Any:
    """Stands before a method of the fit's class that compares predictions with outcomes."""

    def method(self: _AppliedChoice) -> Any:
        found = getattr(super(_AppliedChoice, self), name)
        self._require_outcomes(name)
        return found

    return property(method)


class _AppliedChoice(AppliedResult):
    """It goes before the class of the fit's own result, whose other methods it keeps."""

    _fitted: Fitted

    boost = only_for_the_fit("boost")
    check = only_for_the_fit("check")
    cross_validate = only_for_the_fit("cross_validate")
    importance = only_for_the_fit("importance")
    plan_test = only_for_the_fit("plan_test")
    policy_effect = only_for_the_fit("policy_effect")
    test_terms = only_for_the_fit("test_terms")

    confusion = _with_outcomes("confusion")
    diagnostics = _with_outcomes("diagnostics")
    local_clusters = _with_outcomes("local_clusters")
    moran = _with_outcomes("moran")

    @property
    def _overall_rate(self) -> float:
        """For counts: ``exceed`` compares with the rate of the fitted layer, since this one may have no counts."""
        return self._source._overall_rate  # type: ignore[attr-defined]

    def _scores(self) -> pd.DataFrame:
        fitted = self._fitted
        guesses = {}
        for kind in fitted.kinds:
            surface = fitted.surface(kind)
            values = surface.values[:, :1] if fitted.classes is None else surface.values
            guesses[str(kind)] = Guess(values, fitted.log_scores(surface, fitted.y))
        with withheld():
            guesses["constant"] = fitted.constant_guess(~fitted.seen)
        return score_table(guesses, fitted.y, np.where(fitted.seen, 0, -1), fitted.observations.weight)

    def _skill_here(self, reader: Reader) -> str:
        return choice_skill(self._fitted, skill_as_fitted(self._fitted), reader, APPLIED)

    def _sections(self) -> parts.Sections:
        sections = super()._sections()
        wanted = ["Impacts", "Calibration"] if self._has_outcomes else ["Impacts"]
        return self._score_section() | {name: sections[name] for name in wanted}

    def _themes(self) -> list[Theme]:
        return self._without_empty(super()._themes())

    def __reduce__(self) -> tuple[Any, ...]:
        """Its class is made when it is needed, so a pickle cannot name it."""
        return _empty_result, (type(self).__bases__[1],), vars(self)


@cache
def _applied_class(kind: Any) -> Any:
    """For a subclass of ``ChoiceResult``."""
    return type(f"Applied{kind.__name__}", (_AppliedChoice, kind), {"__module__": __name__})


def _empty_result(kind: Any) -> Any:
    return object.__new__(_applied_class(kind))
