"""Several fits in one table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from geochoice._errors import InputError, Option, warn
from geochoice.post.fitted.base import Fitted
from geochoice.post.validation import cross_validate, make_folds
from geochoice.report.columns import (
    Fit,
    fits_by_heading,
    method_name,
    outcome_name,
    parameter_order,
    with_unique_headings,
)

_HELD_OUT_ROWS = {"log_loss": "Held-out log loss", "brier": "Held-out Brier score", "auc": "Held-out AUC"}
_DEFAULT_FOLDS = 5  # as in cross_validate


def compare(
    *fits: Fit,
    names: Sequence[str] | None = None,
    blocks: float | str | None = None,
    folds: int | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """Estimates, standard errors and measures of fit side by side, a column for each fit.

    Each kind of objective has a row of its own, so a pseudo-likelihood never stands beside a full
    likelihood, and only full likelihoods have an AIC. The columns keep the order given. Panel fits
    are preceded by their pooled and within fits.

    Parameters
    ----------
    *fits
        Fitted models, or one list of them.
    names
        A heading for each fit. By default, the name of its model.
    blocks, folds, seed
        With ``blocks`` or ``folds``, each choice model is cross-validated on the same folds, and the table ends
        with the held-out scores. See ``cross_validate``.

    Examples
    --------
    >>> import geochoice as gc
    >>> districts = gc.datasets.town_districts()
    >>> gc.compare(*(model("adopted ~ owners", districts) for model in (gc.probit, gc.logit))).columns.tolist()
    ['Ordinary probit', 'Ordinary logit']
    """
    given = fits_by_heading(fits, names, "compare")
    fits = tuple(given.values())
    columns = with_unique_headings([*_distinct_baselines(fits), *given.items()])
    samples = {(fit.nobs, outcome_name(fit)) for fit in fits}
    if len(samples) > 1:
        warn("These fits differ in their outcome or their rows, so their measures of fit cannot be compared.")

    parameters = parameter_order(columns.values())
    table = {heading: _cells(fit, parameters) for heading, fit in columns.items()}
    rows = list(dict.fromkeys(row for cells in table.values() for row in cells))
    if blocks is not None or folds is not None:
        if folds is None:
            folds = _DEFAULT_FOLDS
        for heading, scores in _held_out_scores(columns, folds, blocks, seed).items():
            table[heading].update(scores)
        rows.extend(_HELD_OUT_ROWS.values())
    frame = pd.DataFrame(table, rows, dtype=object)
    return frame.where(frame.notna(), float("nan"))


def _distinct_baselines(fits: Sequence[Fit]) -> list[tuple[str, Fit]]:
    """The simpler fits that these bring along, with their names. One that several bring appears once."""
    distinct: dict[tuple[str, bytes], tuple[str, Fit]] = {}
    for fit in fits:
        for name, baseline in fit._baselines().items():
            if any(baseline is given for given in fits):
                continue
            estimates = baseline.params.to_numpy().tobytes()
            distinct.setdefault((name, estimates), (name, baseline))
    return list(distinct.values())


def _cells(fit: Fit, parameters: Sequence[str]) -> dict[str, object]:
    """One fit's column, by row. A parameter that the fit lacks is None."""
    cells: dict[str, object] = {"Method": method_name(fit)}
    for name in parameters:
        cells[name] = fit.params.get(name)
        cells[f"{name} (se)"] = fit.bse.get(name)
    cells["Observations"] = fit.nobs
    cells["Converged"] = fit.converged
    cells.update(fit._measures())
    return cells


def _held_out_scores(
    columns: Mapping[str, object], folds: int, blocks: float | str | None, seed: int
) -> dict[str, dict[str, object]]:
    """Each fit's scores, all on the folds of the fit that has the most units."""
    fits: dict[str, Any] = {heading: getattr(fit, "_fitted", None) for heading, fit in columns.items()}
    if not all(isinstance(fit, Fitted) for fit in fits.values()):
        raise InputError(Option("blocks"), " and ", Option("folds"), " apply only to models of a choice.")
    largest = max(fits.values(), key=lambda fit: len(fit.design.frame))
    shared_folds = make_folds(largest, folds, blocks, seed)
    scores = {}
    for heading, fit in fits.items():
        own_folds = _folds_of(fit.design.frame.index, shared_folds)
        validation = cross_validate(fit, own_folds, baselines=False)
        scores[heading] = validation.scores.loc["model"].rename(_HELD_OUT_ROWS).to_dict()
    return scores


def _folds_of(units: pd.Index, shared_folds: pd.Series) -> pd.Series:
    if units.equals(shared_folds.index):
        return shared_folds
    if shared_folds.index.is_unique and units.isin(shared_folds.index).all():
        return shared_folds.loc[units]
    raise InputError("These fits have different units, so they cannot share folds. Fit them on one layer.")
