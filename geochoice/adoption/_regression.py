"""The linear probability model of adoption."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from geochoice._errors import InputError, listing, withheld
from geochoice._options import require_memory
from geochoice._typing import Array
from geochoice.adoption._iv import TwoStage
from geochoice.adoption._result import FirstStage, LinearProbabilityResult
from geochoice.design.binary import binary_outcome
from geochoice.design.identification import check_rank
from geochoice.design.linear import LinearRows
from geochoice.formula.columns import blanks_as_missing, require_columns
from geochoice.formula.evaluate import ModelData, Regressors, evaluate_formula
from geochoice.inference.estimate import Estimate
from geochoice.post.measures import r_squared
from geochoice.values.ids import id_codes

_WEAK_F = 10
_FEW_CLUSTERS = 20
_BYTES_PER_CELL = 160.0  # of the regressors and instruments, at the peak of a fit
_NO_STRENGTH = 1e-12  # a first stage this weak is rounding error


def linear_probability(
    formula: str,
    data: pd.DataFrame,
    *,
    endogenous: str | Sequence[str] = (),
    instruments: str | Sequence[str] = (),
    cluster: str | None = None,
    suspect: str | Sequence[str] = (),
) -> LinearProbabilityResult:
    """y = Xβ + e for an outcome of 0 or 1, by two-stage least squares. Needs the extra ``geochoice[iv]``.

    Parameters
    ----------
    formula : str
        The outcome and all regressors, such as ``"adopted ~ earlier + np.log(area)"``.
    data : GeoDataFrame or DataFrame
    endogenous : str or list of str, optional
        Columns that may be correlated with e. Every term that reads one is instrumented. With none, the
        fit is ordinary least squares.
    instruments : str or list of str, optional
        The excluded instruments, written as in a formula: ``"walk + walk:C(year)"``.
    cluster : str, optional
        The column within whose groups errors may be correlated. Without it they are robust to
        heteroskedasticity only.
    suspect : str or list of str, optional
        Terms of ``instruments`` whose validity the C statistic tests, trusting the others.

    Returns
    -------
    LinearProbabilityResult
        Its ``tests`` hold ``"Durbin-Wu-Hausman"`` and, with spare instruments, ``"Hansen J"`` and
        ``"Hansen C"``.

    Examples
    --------
    >>> import geochoice as gc
    >>> districts = gc.datasets.town_districts()  # simulated
    >>> fit = gc.adoption.linear_probability("adopted ~ owners + station_km", districts)
    >>> list(fit.params.index)
    ['Intercept', 'owners', 'station_km']
    """
    endogenous, instruments, suspect = (
        [names] if isinstance(names, str) else list(names or ())
        for names in (endogenous, instruments, suspect)
    )
    joined = " + ".join([formula, *map(str, instruments)]) if isinstance(formula, str) else formula
    everything = evaluate_formula(joined, data, smooth=False)
    require_memory(
        _BYTES_PER_CELL * everything.x.size, f"{everything.x.shape[1]:,} regressors and instruments"
    )
    with withheld():  # all has been said of the joined formula
        model = evaluate_formula(formula, data[everything.kept]) if instruments else everything
    y = binary_outcome(model.outcome, everything.notes)
    seen = ~np.isnan(y)
    names = np.array(model.regressors.names, object)
    inner = _endogenous_columns(model.regressors, endogenous)
    excluded, suspects = _instrument_columns(everything, model, endogenous, suspect, int(inner.sum()))
    x = model.x[seen]
    z = everything.x[seen][:, excluded]
    first_names = [*names[~inner], *(everything.regressors.names[j] for j in excluded)]
    check_rank(x, list(names))
    if excluded:
        check_rank(np.column_stack([x, z]), [*names, *first_names[-len(excluded) :]])
    clusters = _clusters(data, cluster, np.flatnonzero(everything.kept)[seen], len(excluded))

    stages = TwoStage(y[seen], x[:, ~inner], x[:, inner], z, clusters)
    strength = pd.Series([stages.strength(j) for j in range(inner.sum())], names[inner], float)
    unmoved = strength.index[strength < _NO_STRENGTH]
    if len(unmoved):
        raise InputError(f"The instruments do not move {listing(unmoved)} at all. Choose others.")
    params, cov = stages.fit()
    order = np.argsort(np.argsort(inner, kind="stable"))
    estimate = Estimate(
        params[order],
        cov[np.ix_(order, order)],
        method="two-stage least squares" if excluded else "ordinary least squares",
        cov_type="robust"
        if clusters is None
        else f"clustered by {cluster} ({clusters.max() + 1:,} clusters)",
    )
    if excluded:
        estimate.tests["Durbin-Wu-Hausman"] = stages.endogeneity()
    if len(excluded) > inner.sum():
        estimate.tests |= stages.overidentification(suspects)
    for name, f in strength[strength < _WEAK_F].items():
        estimate.warnings.append(
            f"The instruments are weak for {name}: the first-stage F is {f:.1f}, below {_WEAK_F}. The estimate "
            "leans toward least squares and its interval is unreliable. Look for stronger instruments."
        )
    if clusters is not None and clusters.max() + 1 < _FEW_CLUSTERS:
        estimate.warnings.append(
            f"{cluster!r} has only {clusters.max() + 1} clusters, so standard errors are likely too small."
        )

    frame = data[model.regressors.variables].copy()
    rows = LinearRows(model.regressors, frame, everything.kept, y, model.x, response=model.response)
    facts = (
        {"Endogenous": ", ".join(names[inner]), "Instruments": " + ".join(instruments)} if excluded else {}
    )
    first = _first_stage(stages, strength, first_names)
    return LinearProbabilityResult(
        estimate, rows, first, formula=formula, layer=data, facts=facts, notes=everything.notes
    )


def _first_stage(stages: TwoStage, strength: pd.Series, terms: list[str]) -> FirstStage:
    cells: list[tuple[float, float]] = []
    fit = []
    z = np.column_stack([stages.exog, stages.instruments])
    for j, column in enumerate(stages.endog.T):
        params, cov = stages.first_stage(j)
        cells += zip(params, np.sqrt(cov.diagonal()), strict=True)
        fit.append(r_squared(column, column - z @ params, len(z) - len(terms)))
    index = pd.MultiIndex.from_product([strength.index, terms], names=["endogenous", "term"])
    table = pd.DataFrame(cells, index, ["estimate", "std_error"], float)
    return FirstStage(table, strength, pd.Series(fit, strength.index, float))


def _endogenous_columns(regressors: Regressors, endogenous: list[str]) -> Array:
    inner = np.zeros(len(regressors.names), bool)
    for name in endogenous:
        terms = [term for term in regressors.terms if name in (term.name, *term.variables)]
        if not terms:
            raise InputError(f"endogenous names {name!r}, which is not in the formula. Add it there.")
        inner[[j for term in terms for j in term.columns]] = True
    return inner


def _instrument_columns(
    everything: ModelData, model: ModelData, endogenous: list[str], suspect: list[str], needed: int
) -> tuple[list[int], int]:
    """The excluded instruments' columns in ``everything``, the suspect ones last, and how many those are."""
    included = {term.name for term in model.regressors.terms}
    terms = {term.name: term for term in everything.regressors.terms if term.name not in included}
    if unknown := [name for name in suspect if name not in terms]:
        raise InputError(
            f"suspect names {listing(unknown)}, but the instruments are {listing(terms, 10) or 'none'}."
        )
    if tainted := [name for name, term in terms.items() if set(term.variables) & set(endogenous)]:
        raise InputError(f"The instrument {listing(tainted)} reads an endogenous column. Remove it.")
    trusted, doubted = (
        [j for name, term in terms.items() if (name in suspect) == flag for j in term.columns]
        for flag in (False, True)
    )
    if terms and not needed:
        raise InputError("There are instruments but nothing to instrument. Name the column in endogenous.")
    if len(trusted) < needed:
        raise InputError(
            f"{needed} endogenous regressors need as many instruments that are not in the formula"
            f"{' and not suspect' if suspect else ''}; there are {len(trusted)}."
        )
    return trusted + doubted, len(doubted)


def _clusters(data: pd.DataFrame, name: Any, rows: Array, instruments: int) -> Array | None:
    if name is None:
        return None
    if not pd.api.types.is_scalar(name):
        raise InputError(f"cluster must be the name of one column, not a {type(name).__name__}.")
    require_columns(data, [name])
    codes, groups = id_codes(blanks_as_missing(data[name]).iloc[rows], sort=False)
    lacking = codes < 0
    if lacking.any():
        raise InputError(
            f"{name!r} is missing in {lacking.sum():,} rows ({listing(data.index[rows[lacking]])}). "
            "Give every row a cluster, or drop those rows."
        )
    if len(groups) <= max(instruments, 1):
        raise InputError(
            f"{name!r} has {len(groups)} clusters; errors and tests need more than {max(instruments, 1)} here. "
            "Cluster on smaller groups."
        )
    return codes
