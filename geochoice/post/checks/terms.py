"""Checks for columns that the formula lacks: the neighbors' regressors, and curves."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from geochoice._errors import Message, Option
from geochoice._typing import Array
from geochoice.design.choice import ChoiceDesign
from geochoice.design.multinomial.units import MultinomialDesign, UnitDesign
from geochoice.inference.checks.finding import Finding
from geochoice.inference.checks.residuals import Residuals
from geochoice.post.checks.verdict import Verdict, judge
from geochoice.post.fitted.base import Fitted

_LARGE_GAIN = 0.002  # in log-likelihood per unit, from which further columns matter
_MOST_TESTED = 6  # candidates get the exact test: those with the largest rough statistics
_ROUGH_SHARE = 0.1  # a rough statistic is hardly ever less than this share of the exact one
_LEAST_STATISTIC = 2  # a rough statistic below this is ordinary noise, on a layer of any size
_FEWEST_VALUES = 8  # that a regressor needs to have a curve
_FEWEST_UNITS = 20  # on either side of a dummy; with fewer, its scores are far from normal
_RANK_INTERVALS = 40  # between the quantiles from which ranks are interpolated
_FIRST_VALUES = 100  # nearly always enough to see that a column is a measurement


class _StraightTerm(NamedTuple):
    """A number that has one slope and no curve. In long data its ``label`` names the alternative too."""

    label: str
    term: str
    values: Array


class _Candidate(NamedTuple):
    """Further columns for one output of one part of a fit."""

    rough_statistic: float
    label: str
    part: Residuals
    output: int


def durbin_terms(fitted: Fitted, parts: Sequence[Residuals], *, quick: bool) -> Verdict | None:
    """Do the neighbors' values of some term explain the residuals of the fit's ``parts``?

    None if there is nothing to test. If ``quick``, terms that cannot matter are passed over.
    """
    design = _formula_design(fitted)
    lagging = fitted.design.weights.lagging
    if not isinstance(design, ChoiceDesign) or lagging is None:
        return None

    def neighbor_means(columns: list[int]) -> Array:
        return lagging @ design.x[:, columns]

    candidates = {}
    for term in design.regressors.terms:
        unlagged = [j for j in term.columns if j not in design.lagged and j not in term.penalized]
        columns = [j for j in unlagged if _varies_enough(design.x[:, j])]
        if term.variables and columns:
            candidates[term.name] = partial(neighbor_means, columns)

    def advise(terms: list[str]) -> Message:
        return Message(
            f"The neighbors' values of {_listed(terms)} matter in a way that the model does not allow. That "
            "distorts the spatial parameter and the indirect impacts, even in their sign. Fit it again with ",
            Option("durbin", True),
            ".",
        )

    return _test_columns("durbin_terms", candidates, parts, advise, quick)


def linearity(fitted: Fitted, parts: Sequence[Residuals], *, quick: bool) -> Verdict | None:
    """Does a curve in some term explain the residuals? The arguments are those of ``durbin_terms``."""
    straight = {found.label: found for found in _straight_terms(_formula_design(fitted))}
    candidates = {label: partial(_cubic_in_ranks, found.values) for label, found in straight.items()}

    def advise(labels: list[str]) -> Message:
        terms = dict.fromkeys(straight[label].term for label in labels)
        curves = [f"s({term})" if fitted.takes_components else f"bs({term}, df=4)" for term in terms]
        return Message(
            f"One slope misstates the effect of {_listed(labels)}, which is not linear. Write {_listed(curves)} in "
            "the formula instead."
        )

    return _test_columns("linearity", candidates, parts, advise, quick)


def _formula_design(fitted: Fitted) -> Any:
    """The design that knows the formula's terms."""
    return fitted.design.source if isinstance(fitted.design, UnitDesign) else fitted.design


def _straight_terms(design: ChoiceDesign | MultinomialDesign) -> Iterator[_StraightTerm]:
    regressors = design.regressors if isinstance(design, ChoiceDesign) else design.x_regressors
    terms = [] if regressors is None else regressors.terms
    of_one_variable = [term for term in terms if len(term.variables) == 1]
    for term in of_one_variable:
        columns = [j for other in of_one_variable if other.variables == term.variables for j in other.columns]
        if len(columns) == 1 and _is_measurement(design.x[:, columns[0]]):
            yield _StraightTerm(term.name, term.name, design.x[:, columns[0]])
    if isinstance(design, MultinomialDesign):
        for k, name in enumerate(design.z_names):
            for j, label in enumerate(design.classes):
                if name in design.frame.columns and _is_measurement(design.z[:, j, k]):
                    yield _StraightTerm(f"{name}[{label}]", name, design.z[:, j, k])


def _test_columns(
    name: str,
    candidates: Mapping[str, Callable[[], Array]],
    parts: Sequence[Residuals],
    advise: Callable[[list[str]], str],
    quick: bool,
) -> Verdict | None:
    """Screen all the candidates roughly, and test the most promising exactly.

    ``candidates`` make their columns on demand, so that only a few are in memory at once.
    """
    if not candidates:
        return None
    screened = sorted(_screened(candidates, parts, quick), key=lambda candidate: -candidate.rough_statistic)
    labels_by_output = defaultdict(list)
    for candidate in screened[:_MOST_TESTED]:
        labels_by_output[candidate.part, candidate.output].append(candidate.label)
    findings: list[tuple[str, Finding]] = []
    for (part, output), labels in labels_by_output.items():
        tests = part.tests([candidates[label]() for label in labels], output)
        findings += zip(labels, tests, strict=True)
    output_count = sum(part.values.shape[1] for part in parts)
    return judge(name, findings, advise, large=_LARGE_GAIN, tried=len(candidates) * output_count)


def _screened(
    candidates: Mapping[str, Callable[[], Array]], parts: Sequence[Residuals], quick: bool
) -> Iterator[_Candidate]:
    for label, make_columns in candidates.items():
        columns = make_columns()
        for part in parts:
            large_statistic = 2 * _LARGE_GAIN * part.seen.sum()  # a score statistic is twice the gain
            least = max(_ROUGH_SHARE * large_statistic, _LEAST_STATISTIC) if quick else 0
            for output, statistic in enumerate(part.rough(columns)):
                if statistic >= least:
                    yield _Candidate(statistic, label, part, output)


def _cubic_in_ranks(values: Array) -> Array:
    """Three powers of the values' ranks, which run from -1 to 1. No outlier dominates them."""
    knot_count = _RANK_INTERVALS + 1
    quantiles = np.sort(values)[np.linspace(0, len(values) - 1, knot_count).astype(int)]
    knots, first = np.unique(quantiles, return_index=True)
    last = np.r_[first[1:], knot_count] - 1
    rank = np.interp(values, knots, (first + last - _RANK_INTERVALS) / _RANK_INTERVALS)
    square = rank * rank
    return np.array([rank, square, square * rank]).T


def _is_measurement(values: Array) -> bool:
    return any(len(np.unique(sample)) >= _FEWEST_VALUES for sample in (values[:_FIRST_VALUES], values))


def _varies_enough(values: Array) -> bool:
    return bool(min(np.count_nonzero(values), np.count_nonzero(values != 1)) >= _FEWEST_UNITS)


def _listed(names: Sequence[str]) -> str:
    *others, last = names
    return f"{', '.join(others)} and {last}" if others else last
