"""The sections of a choice model's report, between its summary and its map."""

from __future__ import annotations

from functools import partial

import numpy as np

from geochoice._errors import withheld
from geochoice._typing import Axes
from geochoice.geometry.shapes import has_geometry
from geochoice.post.checks.diagnostics import diagnostics
from geochoice.post.fitted.base import Fitted
from geochoice.post.fitted.latent import LatentFit
from geochoice.post.impacts import effect_curves, impacts
from geochoice.post.layer.themes import GIVEN
from geochoice.post.measures import confusion
from geochoice.report import parts
from geochoice.report.effect_plot import draw_effect, effect_grid

_MOST_DRAWN = 4e6  # units times columns, up to which smooth terms are drawn
_NEIGHBORS = 6  # nearest ones, on which a model without weights is tested for dependence
_CALIBRATION_CAPTIONS = {
    "marginal": "Given the regressors",
    "regional": "Given the estimated field and group effects too",
    "conditional": "Given the other units' outcomes too",
}


def choice_sections(fitted: Fitted) -> parts.Sections:
    """By heading."""
    return {
        "Diagnostics": lambda: _dependence(fitted) + _confusion(fitted),
        "Impacts": partial(_impacts, fitted),
        "Smooth terms": partial(_smooth_terms, fitted),
        "Calibration": partial(_calibration, fitted),
    }


def plot_effect(fitted: Fitted, variable: str, ax: Axes | None, alpha: float = 0.05) -> Axes:
    """See ``ChoiceResult.plot_effect``."""
    variables = fitted.variables
    observed, grid = effect_grid(fitted.layer.loc[variables.used, variables.names], variable)
    curves = effect_curves(fitted, variable, grid, alpha)
    return draw_effect(grid, curves, observed, f"Mean {fitted.outputs[0].title}", ax)


def _dependence(fitted: Fitted) -> str:
    if not isinstance(fitted, LatentFit) or fitted.is_weighted:
        return ""
    if fitted.design.weights.first is not None:
        return parts.dependence(diagnostics(fitted), fitted.family.name, "the model's weights")
    if not has_geometry(fitted.layer) or fitted.nobs <= 2 * _NEIGHBORS:
        return ""
    with withheld():  # of a graph that the user did not ask for
        tests = diagnostics(fitted, f"knn:{_NEIGHBORS}")
    return parts.dependence(tests, fitted.family.name, f"each unit's {_NEIGHBORS} nearest neighbors")


def _confusion(fitted: Fitted) -> str:
    if fitted.classes is None:
        return ""
    kind = fitted.kinds[-1]
    given = GIVEN[kind] or " from the regressors"
    return parts.note(f"Predictions{given}.") + parts.confusion(confusion(fitted, kind))


def _impacts(fitted: Fitted) -> str:
    with withheld() as warnings:
        table = impacts(fitted)
    if warnings:  # a variable enters several terms, and has no meaningful impact term by term
        table = impacts(fitted, by="variable")
    return parts.impacts(table, fitted.outputs[0].title)


def _smooth_terms(fitted: Fitted) -> str:
    if not fitted.description.hidden:
        return ""
    if fitted.design.x.size > _MOST_DRAWN:
        return parts.note("On a layer this large their shapes take long to draw. Ask plot_effect for each.")
    smooths = [term for term in fitted.design.regressors.terms if term.penalized]
    variables = dict.fromkeys(name for term in smooths for name in term.variables)
    text = f"The mean {fitted.outputs[0].title} if every unit had each value in turn, with a 95% band."
    return parts.note(text) + "".join(
        parts.plot(partial(plot_effect, fitted, name), name) for name in variables
    )


def _calibration(fitted: Fitted) -> str:
    y = fitted.y
    if fitted.outcome_type == "binary":
        by_kind = {
            _CALIBRATION_CAPTIONS[kind]: (fitted.surface(kind).values[:, 0], y) for kind in fitted.kinds
        }
        return parts.calibration(by_kind, fitted.observations.weight)
    predictions = fitted.surface(fitted.kinds[-1]).values
    if fitted.classes is None:
        return parts.scatter(predictions[fitted.seen, 0], y[fitted.seen])
    by_class = {
        str(label): (predictions[:, j], np.where(fitted.seen, y == j, np.nan))
        for j, label in enumerate(fitted.classes.tolist())
    }
    return parts.calibration(by_class, fitted.observations.weight)
