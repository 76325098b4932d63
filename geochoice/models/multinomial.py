"""The multinomial logit."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Literal

import pandas as pd

from geochoice._errors import InputError, Option, check_choice
from geochoice.design.covariance import DRAWS, SEED, CovarianceRequest, covariance_request
from geochoice.design.multinomial.checks import check_levels, check_separation
from geochoice.design.multinomial.long import LongDesign, chooser_groups, long_design
from geochoice.design.multinomial.units import MultinomialDesign, unit_design
from geochoice.inference.covariance.bootstrap import bootstrapped
from geochoice.inference.covariance.sandwich import long_run_variance
from geochoice.inference.methods.multinomial import SCALES, MultinomialModel, Redraw
from geochoice.inference.methods.multinomial_logit import Choices, Utility
from geochoice.latent.autoregressive import Process
from geochoice.models.arguments import Cov, Durbin, GroupLabels, Lag, refuse_smooths
from geochoice.models.latent import refuse_components
from geochoice.post.fitted.long import LongFit
from geochoice.post.fitted.multinomial import MultinomialFit
from geochoice.results._classes import MultinomialResult
from geochoice.results._factory import result_of
from geochoice.weights._geometric.points import label_ranks


def mlogit(
    formula: str,
    data: pd.DataFrame,
    *,
    lag: Lag = None,
    field: bool | float = False,
    random: str | None = None,
    base: Hashable = None,
    chooser: str | None = None,
    alternative: str | None = None,
    scale: Literal["total", "own"] = "total",
    durbin: Durbin = False,
    standardize: bool = True,
    cov: Cov = None,
    bandwidth: float | None = None,
    groups: GroupLabels = None,
    draws: int = DRAWS,
    seed: int = SEED,
    n_jobs: int | None = None,
) -> MultinomialResult:
    """Fit uⱼ = ρWuⱼ + Zⱼγ + Xβⱼ + εⱼ with Gumbel εⱼ, where each unit takes the class j of highest utility.

    The estimator is Smirnov's pseudo maximum likelihood, with P(yᵢ = j) = softmax((S⁻¹vⱼ)ᵢ / sᵢ), where
    S = I − ρW and vⱼ = Zⱼγ + Xβⱼ. With no ``lag`` it is the ordinary multinomial or conditional logit.

    Parameters
    ----------
    formula
        For one row per unit, such as ``"land_use ~ np.log(area)"``: each term gets a coefficient
        ``class:term`` for each class but the base. For long data, such as ``"chosen ~ cost | income"``:
        attributes of the alternatives (Z) get one coefficient each, and those of the chooser (X) follow a bar,
        which also brings a constant for each alternative. Write ``| 1`` for constants alone. It is evaluated as
        Python, so it must not come from someone whom you do not trust.
    data
        One row per unit, or one per chooser and available alternative. Rows with a missing regressor are left
        out; units with a missing outcome stay in the graph and get a prediction.
    lag
        The weights W, or a list of two, as for ``geochoice.probit``. For long data a graph is labelled by the
        chooser's values, and a matrix follows their sorted order.
    field, random
        Refused: ``geochoice.sequential_probit`` takes them.
    base
        The class whose β is zero. By default the first category, or the first in sorted order.
    chooser, alternative
        For long data: the columns that say whose row it is, and which alternative it describes.
    scale
        ``"total"`` takes for sᵢ the standard deviation of all the shocks that reach unit i. ``"own"`` is the
        paper's (S⁻¹)ᵢᵢ, which leaves out the neighbors' shocks and so shrinks the coefficients.
    durbin
        For one row per unit. True, or some terms: adds those regressors' neighbor means, named ``W(term)``.
    standardize
        Whether each row of the weights is scaled to sum to one.
    cov, bandwidth, groups, draws, seed, n_jobs
        As for ``geochoice.probit``. The default is ``"hac"`` with a lag, and observed information without.

    Examples
    --------
    >>> import geochoice as gc
    >>> fit = gc.mlogit("land_use ~ slope", gc.datasets.town().iloc[::10], lag="knn:4")
    >>> fit.predict().sum(axis=1).round(6).unique().tolist()
    [1.0]
    """
    refuse_components(field, random, "sequential_probit")
    check_choice("scale", scale, SCALES)
    design: MultinomialDesign
    if chooser is None and alternative is None:
        design = unit_design(formula, data, lag=lag, base=base, standardize=standardize, durbin=durbin)
        refuse_smooths(design.source.regressors)
    elif durbin not in (False, None):
        raise InputError(
            Option("durbin"), " needs one row per unit. In long data, add the neighbors' means as columns."
        )
    else:
        design = long_design(
            formula,
            data,
            chooser=chooser,
            alternative=alternative,
            lag=lag,
            base=base,
            standardize=standardize,
        )
        groups = chooser_groups(groups, data, design)
    lags = design.weights.lags
    options: dict[str, Any] = {
        "bandwidth": bandwidth,
        "groups": groups,
        "draws": draws,
        "seed": seed,
        "n_jobs": n_jobs,
    }
    request = covariance_request(
        cov, design.frame, design.kept, lags, default="hac" if lags else None, **options
    )
    model = _Specification(formula, scale, data.copy() if chooser is not None else design.frame)
    return result_of(model.fit(design, request))


@dataclass(frozen=True)
class _Specification:
    formula: str
    scale: str
    layer: pd.DataFrame

    def fit(
        self, design: MultinomialDesign, request: CovarianceRequest, *, strict: bool = True
    ) -> MultinomialFit:
        """Unless ``strict``, separated classes give a fit that has not converged, and no error."""
        if strict:
            check_levels(design)
        lags = design.weights.lags
        process = Process(len(design.y), lags, None, design.weights.advice)
        utility = Utility(design.z, design.x, design.base)
        choices = Choices(design.y, design.available)
        model = MultinomialModel(process, utility, choices, self.scale)
        if strict and not model.is_finite:
            check_separation(design)
        own_information = not lags and request.kind in (None, "bootstrap")
        variance = None if own_information else long_run_variance(request, design.y >= 0)
        estimate = model.fit(variance)
        if request.kind == "bootstrap":
            estimate.warnings = [
                warning for warning in estimate.warnings if not variance or warning not in variance.warnings
            ]
            replicate = Redraw(model, estimate.params, label_ranks(design.frame.index[design.kept]))
            estimate = bootstrapped(estimate, replicate, request.draws, request.seed, request.n_jobs)
        fitted = LongFit if isinstance(design, LongDesign) else MultinomialFit
        return fitted(estimate, design, process, self.scale, self, formula=self.formula, layer=self.layer)

    def refit(self, design: MultinomialDesign) -> MultinomialFit:
        return self.fit(design, CovarianceRequest(None), strict=False)

    def ordinary(self) -> _Specification:
        return self
