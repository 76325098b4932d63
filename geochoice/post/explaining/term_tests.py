"""A test for each whole term of the formula."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import linalg, optimize, special

from geochoice._typing import Array
from geochoice.formula.regressors import Term
from geochoice.post.explaining.sources import Sources
from geochoice.post.fitted.base import Fitted
from geochoice.post.fitted.latent import LatentFit

_TESTED_SHARE = (
    0.3  # of a smooth's penalized columns: the effective df of its test, 3 for a curve of 10 columns
)


def term_tests(fitted: Fitted) -> pd.DataFrame:
    """See ``ChoiceResult.test_terms``."""
    sources = Sources(fitted, "test_terms")
    estimate = fitted.description.estimate  # only here do the coefficients hold the levels of the components
    places, penalties = _coefficients(fitted)
    rows = {}
    for term in _tested_terms(sources, penalties):
        positions = places[:, term.columns].ravel()
        contrasts: Array = np.eye(len(term.columns))
        if len(contrasts) > 1 and (sources.design.x[:, term.columns].sum(axis=1) == 1).all():
            contrasts = np.diff(contrasts, axis=0)  # the levels stand in for an intercept: are they equal?
        contrasts = np.kron(np.eye(len(places)), contrasts)
        cov = contrasts @ estimate.cov[np.ix_(positions, positions)] @ contrasts.T
        rows[term.name] = _test(
            contrasts @ estimate.params[positions], cov, contrasts @ penalties[:, term.columns].ravel()
        )
    frame = pd.DataFrame.from_dict(rows, orient="index", columns=["statistic", "df"], dtype=float)
    frame["p_value"] = special.chdtrc(frame["df"], frame["statistic"])
    return frame.rename_axis("term")


def _coefficients(fitted: Fitted) -> tuple[Array, Array]:
    """Each coefficient's place among the reported parameters, and its penalty. Both are shaped (indexes, columns)."""
    names = pd.Index(fitted.description.names)
    places = []
    penalties = []
    for split, part in fitted.parts.items():
        if not isinstance(part, LatentFit):
            positions = part.surface("marginal").blocks[0].positions.T
            return positions, np.zeros(positions.shape)
        prefix = f"{split}:" if split else ""
        places.append(names.get_indexer([prefix + name for name in part.design.names]))
        penalties.append(_smooth_penalties(part))
    return np.array(places), np.array(penalties)


def _tested_terms(sources: Sources, penalties: Array) -> Iterator[Term]:
    """All but the intercept, and then their Durbin terms.

    Where the covariance holds no ``penalties``, a smooth keeps only its line and its smoothest columns. A sandwich
    for all of them is so noisy that the test would reject far too often.
    """
    terms = []
    for term in sources.terms:
        rough = [] if penalties.any() else term.penalized[math.ceil(_TESTED_SHARE * len(term.penalized)) :]
        if term.variables:
            terms.append(term._replace(columns=[j for j in term.columns if j not in rough]))
    yield from terms
    for term in terms:
        columns = [sources.lag_of[j] for j in term.columns if j in sources.lag_of]
        if columns:
            yield term._replace(name=f"W({term.name})", columns=columns)


def _smooth_penalties(fitted: LatentFit) -> Array:
    """The precision of each coefficient's prior, as far as the fit's covariance holds it. A sandwich does not.

    A smooth's precision follows from its effective df, which is its size less that precision times the trace of
    its coefficients' covariance at known other parameters.
    """
    solution = fitted.solution
    count = solution.problem.x.shape[1]
    penalties = np.zeros(count)
    cov = fitted.cov
    if not solution.problem.smooths or solution.estimate.cov_type != "observed information":
        return penalties
    if not np.isfinite(cov).all():
        return penalties
    cross = cov[:count, count:]
    variances = (cov[:count, :count] - cross @ np.linalg.solve(cov[count:, count:], cross.T)).diagonal()
    for columns, effective_df in zip(solution.problem.smooths, solution.smooth_df, strict=True):
        penalties[list(columns)] = (len(columns) - effective_df) / variances[list(columns)].sum()
    return penalties


def _test(estimates: Array, cov: Array, penalties: Array) -> tuple[float, float]:
    """A chi-squared statistic, and its df, for the hypothesis that all these coefficients are zero.

    Without ``penalties`` it is Wald's. With them, the estimates are shrunk by an amount that the same outcomes chose,
    so the test goes back to the scores, which no penalty of the term's own has touched. It weights their principal
    components as a penalty of a fixed effective df would, and matches the weighted sum to a chi-squared by three
    moments (Imhof, "Computing the distribution of quadratic forms in normal variables").
    """
    errors = np.sqrt(cov.diagonal())
    if not (np.isfinite(cov).all() and errors.all()):
        return np.nan, len(estimates)
    correlation = cov / np.outer(errors, errors)
    if np.linalg.matrix_rank(correlation, hermitian=True) < len(estimates):  # as with too few clusters
        return np.nan, len(estimates)
    precision = np.linalg.inv(correlation) / np.outer(errors, errors)
    scores = precision @ estimates
    is_penalized = penalties > 0
    if not is_penalized.any():
        return float(estimates @ scores), len(estimates)

    # The penalized coefficients' own block of the covariance leaves the line free.
    precision_of_curve = np.linalg.inv(cov[np.ix_(is_penalized, is_penalized)])
    scores_of_curve = precision_of_curve @ estimates[is_penalized]
    statistic_of_line = estimates @ scores - estimates[is_penalized] @ scores_of_curve
    information, directions = linalg.eigh(precision_of_curve - np.diag(penalties[is_penalized]))
    information = information.clip(0)
    penalty = _penalty_for(information, _TESTED_SHARE * len(information))
    statistic = statistic_of_line + (directions.T @ scores_of_curve) ** 2 @ (1 / (information + penalty))

    weights = np.r_[np.ones((~is_penalized).sum()), information / (information + penalty)]
    squares = np.sum(weights**2)
    df = squares**3 / np.sum(weights**3) ** 2
    return max(df + (statistic - weights.sum()) * np.sqrt(df / squares), 0.0), df


def _penalty_for(information: Array, effective_df: float) -> float:
    """The ridge penalty that leaves this effective df, or as near as the eigenvalues ``information`` allow."""

    def excess(log_penalty: float) -> float:
        return float(np.sum(information / (information + np.exp(log_penalty))) - effective_df)

    largest = np.log(max(information.max(), 1e-300))
    low = largest - 14  # a millionth of it; smaller eigenvalues are rounding
    if excess(low) <= 0:
        return float(np.exp(low))
    return float(np.exp(optimize.brentq(excess, low, largest + 14)))
