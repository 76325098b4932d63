"""Checks of a model's spatial form: for a regional pattern, and for predictions that it makes worse."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from geochoice._errors import Advice, Message, Option, Part
from geochoice.design.weights import Weights
from geochoice.inference.checks import regional
from geochoice.inference.checks.finding import Finding
from geochoice.inference.checks.predictions import worse_predictions
from geochoice.inference.checks.residuals import Residuals
from geochoice.post.checks.places import Places
from geochoice.post.checks.verdict import Verdict, judge
from geochoice.post.fitted.base import Fitted
from geochoice.post.fitted.multinomial import MultinomialFit
from geochoice.post.measures import constant_log_loss

LARGE_PATTERN = 2.0  # the ratio of the variance between regions to that between small cells
_LARGE_LOSS = 0.005  # the log loss per unit above the ordinary model's
SMALLEST_CELL = 16  # units, or two neighborhoods if more: the model's own dependence must end within it
FEWEST_CELLS = 16  # four regions of four


def regional_pattern(fitted: Fitted, parts: Sequence[Residuals], places: Places) -> Verdict | None:
    """Do the residuals of the fit's ``parts`` vary on a larger scale than the weights reach?

    None with no geometry, or with too few units to tell a region from a unit's neighbors.
    """
    if places.along_curve is None:
        return None
    has_weights = fitted.design.weights.first is not None
    cell_size = max(SMALLEST_CELL, 2 * places.mean_neighbors) if has_weights else 1
    if has_weights and fitted.design.panel is not None:
        cell_size *= len(fitted.design.panel.fitted)  # a cell holds its places' rows of every period
    findings = []
    for part in parts:
        units = part.seen & np.isfinite(places.along_curve)
        cell_count = units.sum() / cell_size
        if cell_count < FEWEST_CELLS:
            continue
        cells = places.cells(units, 2 ** int(np.log2(cell_count)))
        for residuals in part.local[units].T:
            findings += regional.regional_pattern(
                residuals, cells, dependent=has_weights, expected=part.expected
            )
    return regional_verdict(fitted, findings)


def regional_verdict(fitted: Fitted, findings: Sequence[Finding]) -> Verdict | None:
    """On the findings of ``regional.regional_pattern``. None if there are none."""
    if not findings:
        return None
    has_weights = fitted.design.weights.first is not None
    unlabeled = [("", finding) for finding in findings]
    verdict = judge("regional_pattern", unlabeled, lambda _: _regional_advice(fitted), large=LARGE_PATTERN)
    # A model without weights is a baseline, which ignores space on purpose.
    return verdict._replace(alarming=verdict.alarming and has_weights)


def marginal_predictions(fitted: Fitted, places: Places) -> Verdict:
    """Are the default predictions worse than those of the ordinary model? It is fitted for this."""
    ordinary = fitted.model.ordinary().refit(fitted.design.with_weights(Weights()))
    losses = -fitted.weights * fitted.log_scores(fitted.baseline, fitted.y)
    ordinary_losses = -fitted.weights * ordinary.log_scores(ordinary.baseline, fitted.y)
    finding = worse_predictions(
        losses - ordinary_losses, places.variance(fitted.seen), len(ordinary.cov), fitted.nobs
    )

    def advise(_: list[str]) -> Message:
        remedies: list[Part] = [Option("durbin", True)]
        if not (fitted.models_regions or fitted.is_weighted):
            remedies += [" and ", Option("field", True) if fitted.takes_components else "a field"]
        return Message(
            "The default predictions, on which the map, impacts and scenarios rest, are worse than the ordinary "
            f"model's: the log loss is {losses.sum() / fitted.nobs:.3f} against "
            f"{ordinary_losses.sum() / fitted.nobs:.3f}, and a constant has {constant_log_loss(fitted):.3f}. Try ",
            *remedies,
            ".",
        )

    return judge("marginal_predictions", [("", finding)], advise, large=_LARGE_LOSS)


def _regional_advice(fitted: Fitted) -> Message:
    remedies: list[Part]
    if fitted.design.weights.first is None:
        fault = "Nearby units' residuals are alike, so errors that take them as independent are too small. "
        remedies = [Option("error", "knn:6")]
        if fitted.is_weighted:  # an error cannot go with a field then
            remedies = ["closer knots" if fitted.models_regions else Option("field", True)]
        elif not fitted.models_regions:
            remedies += [" and ", Option("field", True)]
    else:
        fault = (
            "The residuals have a regional pattern, on a larger scale than the weights reach. The spatial "
            "parameter is then too large, and the errors of regressors that vary smoothly are too small. "
        )
        if fitted.models_regions:
            return Message(
                fault, "Give ", Option("field"), " a closer spacing of knots than the summary shows."
            )
        remedies = [Option("field", True)]
    return Message(fault, "Fit ", *_model_with_field(fitted), " with ", *remedies, ".")


def _model_with_field(fitted: Fitted) -> list[Part]:
    """The nearest model that takes a field."""
    if fitted.takes_components:
        return ["it again"]
    if fitted.is_weighted:
        return ["it with no lag or error, and"]
    if isinstance(fitted, MultinomialFit):
        return [Advice("sequential_probit", "--model sequential-probit")]
    return ["a probit by ", Option("method", "ml")]
