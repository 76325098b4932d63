"""A specification of the multinomial logit, as a model that can be fitted and fitted again."""

from __future__ import annotations

from dataclasses import dataclass, replace

import pandas as pd

from geochoice._errors import InputError, Option, check_choice
from geochoice.design.covariance import CovarianceRequest
from geochoice.design.multinomial.checks import check_levels, check_separation
from geochoice.design.multinomial.long import LongDesign, chooser_groups, long_design
from geochoice.design.multinomial.units import MultinomialDesign, UnitDesign, unit_design
from geochoice.inference.covariance.bootstrap import bootstrapped
from geochoice.inference.covariance.sandwich import long_run_variance
from geochoice.inference.estimate import Estimate
from geochoice.inference.methods.multinomial import SCALES, MultinomialModel, Redraw
from geochoice.inference.methods.multinomial_logit import Choices, Utility
from geochoice.latent.autoregressive import Process
from geochoice.models.index.method import refuse_components
from geochoice.models.inputs import Inputs, requested_covariance
from geochoice.models.specification import Specification
from geochoice.post.fitted.long import LongFit
from geochoice.post.fitted.multinomial import MultinomialFit
from geochoice.weights._geometric.points import label_ranks


def fit_multinomial(specification: Specification, inputs: Inputs) -> MultinomialFit:
    """The multinomial logit that a user asked for. Separated classes are refused."""
    refuse_components(specification, "sequential_probit")
    check_choice("scale", _scale(specification), SCALES)
    if inputs.error is not None:
        raise InputError("A multinomial logit cannot take ", Option("error"), ".")
    design = multinomial_design(specification, inputs)
    if isinstance(design, LongDesign):
        groups = chooser_groups(inputs.groups, inputs.frame, design)
        layer = inputs.frame.copy()
    else:
        groups = inputs.groups
        layer = design.frame
    lags = design.weights.lags
    request = requested_covariance(specification.covariance, groups, design, lags, "hac" if lags else None)
    check_levels(design)
    model = UtilityModel(specification, layer)
    likelihood = model.likelihood(design)
    if not likelihood.is_finite:
        check_separation(design)
    return model.solve(likelihood, design, request)


@dataclass(frozen=True, eq=False)
class UtilityModel:
    """What a multinomial logit keeps so that it can fit again. ``layer`` has the user's rows."""

    specification: Specification
    layer: pd.DataFrame

    def likelihood(self, design: MultinomialDesign) -> MultinomialModel:
        """The pseudo-likelihood of the design's choices."""
        utility = Utility(design.z, design.x, design.base)
        choices = Choices(design.y, design.available)
        return MultinomialModel(_process(design), utility, choices, _scale(self.specification))

    def solve(
        self, likelihood: MultinomialModel, design: MultinomialDesign, request: CovarianceRequest
    ) -> MultinomialFit:
        """The maximum of that ``likelihood``, with the standard errors of the ``request``."""
        needs_sandwich = bool(design.weights.lags) or request.kind not in (None, "bootstrap")
        variance = long_run_variance(request, design.y >= 0) if needs_sandwich else None
        estimate = likelihood.fit(variance)
        if request.kind == "bootstrap":
            if variance is not None:  # the sandwich will be replaced, so its warnings do not apply
                estimate.warnings = [
                    warning for warning in estimate.warnings if warning not in variance.warnings
                ]
            replicate = Redraw(likelihood, estimate.params, label_ranks(design.frame.index[design.kept]))
            estimate = bootstrapped(estimate, replicate, request.draws, request.seed, request.n_jobs)
        return self.at(estimate, design, likelihood.process)

    def at(
        self, estimate: Estimate, design: MultinomialDesign, process: Process | None = None
    ) -> MultinomialFit:
        """The model at this estimate. By default the ``process`` is made from the design's weights."""
        process = process or _process(design)
        fit_class = LongFit if isinstance(design, LongDesign) else MultinomialFit
        scale = _scale(self.specification)
        formula = self.specification.formula
        return fit_class(estimate, design, process, scale, self, formula=formula, layer=self.layer)

    def refit(self, design: MultinomialDesign) -> MultinomialFit:
        """Separated classes give a fit that has not converged, and no error."""
        return self.solve(self.likelihood(design), design, CovarianceRequest(None))

    def ordinary(self) -> UtilityModel:
        return UtilityModel(replace(self.specification, lags=(), durbin=False), self.layer)

    def as_learned(self, fitted: MultinomialFit) -> Specification:
        """The specification with the base class and the formula's codings."""
        design = fitted.design
        family = self.specification.family.with_options({"base": design.classes.tolist()[design.base]})
        if isinstance(design, UnitDesign):
            codings = design.source.codings
        else:
            assert isinstance(design, LongDesign)
            codings = design.codings(self.specification.formula)
        return replace(self.specification, family=family, codings=codings)


def _process(design: MultinomialDesign) -> Process:
    return Process(len(design.y), design.weights.lags, None, design.weights.advice)


def _scale(specification: Specification) -> str:
    return specification.family.options.get("scale", "total")


def multinomial_design(specification: Specification, inputs: Inputs) -> MultinomialDesign:
    """The design of long data if a chooser or an alternative is named, and otherwise of one row per unit."""
    options = specification.family.options
    chooser = options.get("chooser")
    alternative = options.get("alternative")
    if chooser is None and alternative is None:
        return unit_design(
            specification.formula,
            inputs.frame,
            lag=inputs.lag,
            base=options.get("base"),
            standardize=specification.standardize,
            durbin=specification.durbin or False,
            codings=specification.codings,
            weights=inputs.weights,
        )
    if specification.durbin:
        raise InputError(
            Option("durbin"), " needs one row per unit. In long data, add the neighbors' means as columns."
        )
    return long_design(
        specification.formula,
        inputs.frame,
        chooser=chooser,
        alternative=alternative,
        lag=inputs.lag,
        base=options.get("base"),
        standardize=specification.standardize,
        codings=specification.codings,
        weights=inputs.weights,
    )
