"""Whether a model suits its data: all checks when the user asks, and quick ones after each fit."""

from __future__ import annotations

from functools import cache, partial

import numpy as np
import pandas as pd

from geochoice._errors import EstimationError, withheld
from geochoice.inference.checks.residuals import Differences, Innovations, Residuals
from geochoice.linalg import serial_blas
from geochoice.post.checks import change, spatial, terms
from geochoice.post.checks.places import Places
from geochoice.post.checks.verdict import Verdict, judge_misfit, verdict_table
from geochoice.post.fitted.base import Fitted
from geochoice.post.fitted.latent import LatentFit
from geochoice.post.fitted.multinomial import MultinomialFit

#: The checks that every model has, in the order of the table. A panel's and a family's own follow.
NAMES = ("regional_pattern", "marginal_predictions", "durbin_terms", "linearity")

_SUSPECT = 0.05  # a quick review pays for the ordinary fit only if another check has a p-value below this


def check(fitted: Fitted) -> pd.DataFrame:
    """See ``ChoiceResult.check``."""
    try:
        return verdict_table(_verdicts(fitted, quick=False))
    except EstimationError as error:  # an estimate that implies no predictions
        return verdict_table(dict.fromkeys(NAMES, Verdict(advice=error.message)))


def misfit_warnings(fitted: Fitted) -> list[str]:
    """The advice for each misfit that is both clear and large. This frees what the search kept for the checks."""
    try:
        verdicts = _verdicts(fitted, quick=True) if fitted.converged else {}
        return [verdict.advice for verdict in verdicts.values() if verdict.alarming]
    except EstimationError:  # an estimate that implies no predictions, of which the fit has warned
        return []
    except Exception as error:  # no check is worth a fit, but none may fail in silence
        return [f"The fit stands, but could not be checked for misfit. {type(error).__name__}: {error}"]
    finally:
        for part in fitted.parts.values():
            if isinstance(part, LatentFit):
                part.solution.release()


@serial_blas()
def _verdicts(fitted: Fitted, *, quick: bool) -> dict[str, Verdict]:
    """Of the checks that apply. If ``quick``, only those are exact that can lead to a warning."""
    has_weights = fitted.design.weights.first is not None
    places = Places(fitted.design)
    found: dict[str, Verdict | None] = {}
    with withheld(), np.errstate(all="ignore"):
        residuals = [_residuals(part, places) for part in fitted.parts.values()]
        if has_weights or not quick:
            found["regional_pattern"] = spatial.regional_pattern(fitted, residuals, places)
        found["regional_change"] = change.regional_change(fitted, residuals, places)
        found["durbin_terms"] = terms.durbin_terms(fitted, residuals, quick=quick)
        found["linearity"] = terms.linearity(fitted, residuals, quick=quick)
        suspect = any(verdict is not None and verdict.p_value < _SUSPECT for verdict in found.values())
        if has_weights and (suspect or not quick):
            found["marginal_predictions"] = spatial.marginal_predictions(fitted, places)

    verdicts = {}
    for name in (*NAMES, "regional_change"):
        verdict = found.get(name)
        if verdict is not None:
            verdicts[name] = verdict
    for name, misfit in fitted.misfits().items():
        verdicts[name] = judge_misfit(name, misfit)
    return verdicts


def _residuals(fitted: Fitted, places: Places) -> Residuals:
    """A full likelihood's innovations, which give the sharper tests. Otherwise outcomes less predictions."""
    if isinstance(fitted, LatentFit):
        solution = fitted.solution
        has_information = (
            solution.estimate.cov_type == "observed information" and np.isfinite(fitted.cov).all()
        )
        if solution.sites is not None and has_information:
            return Innovations(solution)
    y = fitted.y[:, None]
    if fitted.classes is not None:
        y = np.where(np.isnan(y), np.nan, y == np.arange(len(fitted.classes)))
    x = fitted.design.x
    if isinstance(fitted, MultinomialFit):
        x = np.hstack([x, fitted.design.z.reshape(len(x), -1)])
    variance = cache(partial(places.variance, fitted.seen))
    surface = fitted.baseline if fitted.is_weighted else fitted.surface("marginal")
    return Differences(x, y, surface, fitted.design.weights.first, variance, fitted.weights)
