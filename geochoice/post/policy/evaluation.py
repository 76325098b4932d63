"""From a fitted panel and a column of treatment to the policy's effects."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from geochoice._errors import EstimationWarning, InputError, Option, listing, warn, withheld
from geochoice._typing import Array
from geochoice.design.choice import ChoiceDesign
from geochoice.inference.estimate import Test
from geochoice.linalg import serial_blas
from geochoice.post.checks.verdict import FAILS
from geochoice.post.fitted.base import Fitted
from geochoice.post.intervals import critical_value
from geochoice.post.policy.controls import with_controls
from geochoice.post.policy.imputation import Imputation, Mean
from geochoice.post.policy.leads import estimate_leads
from geochoice.post.policy.treatment import Treatment, read_treatment

_FEWEST_EVENTS = 5  # Cochran's rule for taking a count as normal


@dataclass(eq=False)
class Evaluation:
    """What a policy did.

    Attributes
    ----------
    name, buffer, alpha
        As they were given.
    counted, spilled
        The rows over which the effect and the spillover are averaged.
    by_period, rows_by_period
        By the periods since the start, those before it too: the mean, and its number of rows.
    predicted, differences
        For each row and measure: the outcome expected without the policy, and the outcome less that.
    """

    fitted: Fitted
    name: str
    buffer: float | None
    alpha: float
    treatment: Treatment
    counted: Array
    spilled: Array
    effect: Mean
    spillover: Mean | None
    by_period: dict[int, Mean]
    rows_by_period: dict[int, int]
    pre_trend: Test | None
    predicted: Array
    differences: Array
    warnings: list[str]


@serial_blas()
def evaluate_policy(fitted: Fitted, name: str, buffer: float | None, alpha: float) -> Evaluation:
    """See ``ChoiceResult.policy_effect``."""
    critical_value(alpha)  # refuses a bad alpha before the work
    design = fitted.design
    _require_panel(fitted)
    treatment = read_treatment(design, name, buffer)
    reached = treatment.treated | treatment.in_buffer
    comparison = fitted.seen & ~reached
    _require_comparison(design, name, fitted.seen & reached, comparison)

    levels = _levels(design, treatment)
    has_level = _seen_untreated(design, levels, comparison)
    counted = fitted.seen & treatment.treated & has_level
    spilled = fitted.seen & treatment.in_buffer & has_level
    warnings = [*treatment.warnings, *_left_out(design, name, fitted.seen & treatment.treated, counted)]

    untreated = with_controls(design.without_outcomes(reached), _period_dummies(design) | levels)
    with withheld():
        refit = fitted.model.refit(untreated)
        leads = estimate_leads(fitted.model, untreated, treatment.start)
    imputation = Imputation(fitted, refit)
    since = design.panel.period - treatment.start
    by_period = dict(leads.means)
    rows_by_period = {lead: int(rows.sum()) for lead, rows in leads.rows.items()}
    for elapsed in np.unique(since[counted]).astype(int).tolist():
        rows = counted & (since == elapsed)
        by_period[elapsed] = imputation.mean(rows, since)
        rows_by_period[elapsed] = int(rows.sum())

    warnings += _weak_evidence(fitted, counted, comparison, np.isfinite(treatment.start))
    warnings += _warnings(refit, leads.test, buffer, spilled)
    for warning in warnings:
        warn(warning, EstimationWarning)
    return Evaluation(
        fitted=fitted,
        name=name,
        buffer=buffer,
        alpha=alpha,
        treatment=treatment,
        counted=counted,
        spilled=spilled,
        effect=imputation.mean(counted, since),
        spillover=imputation.mean(spilled, design.panel.period) if spilled.any() else None,
        by_period=by_period,
        rows_by_period=rows_by_period,
        pre_trend=leads.test,
        predicted=imputation.predicted,
        differences=imputation.differences,
        warnings=warnings,
    )


def _require_panel(fitted: Fitted) -> None:
    if fitted.design.panel is None:
        raise InputError("A policy's effect compares periods. Fit the model with ", Option("time"), ".")
    if not (fitted.takes_components or fitted.is_weighted):
        raise InputError(
            "A policy's effect needs the full likelihood. Fit it with ", Option("method", "ml"), "."
        )


def _require_comparison(design: ChoiceDesign, name: str, reached: Array, comparison: Array) -> None:
    """Each period in which the policy ``reached`` some rows must have others to compare them with."""
    panel = design.panel
    assert panel is not None
    lacking = np.setdiff1d(panel.period[reached], panel.period[comparison])
    if len(lacking):
        rows = design.outcome.index[np.isin(panel.period, lacking)]
        raise InputError(
            f"In {listing(panel.periods[lacking])} every row with an outcome ({listing(rows)}) has {name!r} or lies in "
            "its buffer, so nothing shows what would have happened then without the policy. Leave those periods "
            "out, add untreated places, or narrow any buffer."
        )


def _left_out(design: ChoiceDesign, name: str, treated: Array, counted: Array) -> list[str]:
    """A warning of the treated rows that are not counted. It is an error if none is."""
    if not treated.any():
        raise InputError(f"No row with {name!r} has an outcome and its regressors.")
    rows = design.outcome.index[treated & ~counted]
    if not counted.any():
        raise InputError(
            f"The places with {name!r} ({listing(rows)}) were never seen without it, so its effect cannot be told "
            "from how they always differed. It must be 0 in the periods before the policy began."
        )
    if not len(rows):
        return []
    return [
        f"{len(rows):,} treated rows ({listing(rows)}) are left out: their places were never seen untreated."
    ]


def _period_dummies(design: ChoiceDesign) -> dict[str, Array]:
    """What happened everywhere at once is no effect of the policy, even if the fit has no period effects."""
    panel = design.panel
    assert panel is not None
    if panel.has_effects:
        return {}
    return {f"policy[in {panel.periods[period]}]": panel.period == period for period in panel.fitted[1:]}


def _levels(design: ChoiceDesign, treatment: Treatment) -> dict[str, Array]:
    """The places that get a level of their own, since they may always have differed.

    Those are the places of each start, and of the others those that the buffer reaches in each period.
    """
    assert design.panel is not None
    only_buffer = np.where(np.isinf(treatment.start), treatment.buffer_start, np.inf)
    levels = {}
    for role, starts in (("policy", treatment.start), ("buffer", only_buffer)):
        for start in np.unique(starts[np.isfinite(starts)]).astype(int):
            levels[f"{role}[from {design.panel.periods[start]}]"] = starts == start
    return levels


def _seen_untreated(design: ChoiceDesign, levels: Mapping[str, Array], comparison: Array) -> Array:
    """The rows that can be compared with their own past: their unit's if units have effects, or else their level's."""
    assert design.panel is not None and design.timing is not None
    units = design.panel.unit_codes
    if units is not None and not design.timing.once:
        return np.isin(units, units[comparison])
    seen = np.zeros(len(comparison), bool)
    for rows in levels.values():
        seen[rows] = comparison[rows].any()
    return seen


def _weak_evidence(fitted: Fitted, counted: Array, comparison: Array, ever_treated: Array) -> list[str]:
    """Warnings for what the untreated rows cannot tell of the treated ones."""
    warnings = []
    _, counts = np.unique(fitted.y[comparison & ever_treated], return_counts=True)
    unusual = counts.sum() - counts.max(initial=0)
    if unusual < _FEWEST_EVENTS:
        warnings.append(
            f"Before the policy, only {unusual} of the {counts.sum():,} rows of its places differ from their usual "
            "outcome. That says too little of their level, so the interval may be far too narrow."
        )
    own = fitted.design.own
    unknown = (np.ptp(own[comparison], axis=0) == 0) & (own[counted] != own[comparison][0]).any(axis=0)
    if unknown.any():
        names = np.array(fitted.design.regressors.names)[unknown].tolist()
        warnings.append(
            f"Only rows that the policy reached differ in {listing(names)}, so its effect cannot be told from the "
            "policy's. If the policy changed it, use its value from before, or leave it out."
        )
    return warnings


def _warnings(refit: Fitted, pre_trend: Test | None, buffer: float | None, spilled: Array) -> list[str]:
    warnings = []
    if not refit.converged:
        warnings.append(
            "The fit to the untreated rows did not converge, so the effect and its interval are unsure."
        )
    if pre_trend is not None and pre_trend.pvalue < FAILS:
        warnings.append(
            "The test of the periods before the policy fails: the treated places were already moving away from the "
            f"others (p = {pre_trend.pvalue:.2g}). The estimate may be that trend, and not an effect of the policy."
        )
    if buffer is not None and not spilled.any():
        warnings.append(
            f"There is no spillover to measure: no untreated place within {buffer:g} m of the policy was seen both "
            "before and after it came."
        )
    return warnings


def effect_table(means: Mapping[Any, Mean], labels: pd.Index | None, alpha: float) -> pd.DataFrame:
    """A row for each key, or for each class and key, with the estimate, its error, interval and p-value."""
    estimate = np.ravel([mean.estimate for mean in means.values()], order="F")
    error = np.ravel([mean.error for mean in means.values()], order="F")
    margin = np.ravel([mean.margin(alpha) for mean in means.values()], order="F")
    index = pd.Index(list(means)) if labels is None else pd.MultiIndex.from_product([labels, list(means)])
    columns = {
        "estimate": estimate,
        "std_error": error,
        "low": estimate - margin,
        "high": estimate + margin,
        "p_value": np.ravel([mean.p_value for mean in means.values()], order="F"),
    }
    return pd.DataFrame(columns, index)
