"""How the mean prediction differs between two ordinary values of each variable.

An impact is per unit of its variable, so impacts cannot be ranked, and a derivative says little of a curve. These
are finite differences between values that the data hold, and they are in the outcome's units for every variable.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from geochoice._errors import InputError, withheld
from geochoice._typing import Array
from geochoice.design.changes import Change
from geochoice.design.linear import LinearRows
from geochoice.design.multinomial.units import UnitDesign
from geochoice.design.sampling import mean_weights
from geochoice.design.variable import SEVERAL, Variable
from geochoice.families.counts.base import Counts
from geochoice.formula.regressors import Regressors, Term
from geochoice.inference.prediction.impacts import Contrast, Shifts
from geochoice.inference.prediction.surface import Surface
from geochoice.post.description import Description
from geochoice.post.fitted.base import Fitted
from geochoice.post.fitted.latent import LatentFit
from geochoice.post.fitted.long import LongFit
from geochoice.post.impacts import chosen_outputs, linear_effects, summed_effects

ALPHA = 0.05

# Pairs of quantiles, the higher first. A wider pair is taken where a narrower one changes nothing.
_WIDENING = [(0.75, 0.25), (0.95, 0.05), (1.0, 0.0)]
_HALVES = [(0.5, 0.1), (0.9, 0.5)]  # of a curve, which may rise in one and fall in the other


class Pair(NamedTuple):
    """Two values of a variable, or of a term. In long data it may be that of one ``alternative``.

    ``is_size`` marks what a count is out of. Only its terms move, so only the rate can be compared.
    """

    name: str
    after: Any
    before: Any
    alternative: Any = None
    is_term: bool = False
    is_size: bool = False


class Difference(NamedTuple):
    """The mean prediction if all units had a pair's value ``after``, less that if all had ``before``.

    Attributes
    ----------
    outcome
        The class whose probability it is, or "" if there are no classes.
    error
        The standard error of the ``estimate``.
    indirect
        The part of it that spills over from other units.
    start
        The mean prediction at ``before``.
    log_ratio
        For counts, the logarithm of the rate or odds ratio and its standard error, if all units share them.
    """

    pair: Pair
    outcome: str
    estimate: float
    error: float
    indirect: float = 0.0
    start: float | None = None
    log_ratio: tuple[float, float] | None = None


def differences(
    fitted: Fitted, skipped: Collection[str] = (), together: Mapping[str, list[int]] | None = None
) -> list[Difference]:
    """For each variable and each class. An estimated field and group effects stay in place.

    Parameters
    ----------
    skipped
        Variables to leave out.
    together
        By name, columns of the design that rise and fall together. Each set has one pair, whose values are tuples.
    """
    surface = replace(fitted.baseline, nudges=list(fitted.baseline.nudges()).copy)  # each costs a factor
    weights = mean_weights(fitted.observations, fitted.has_size())
    outcomes = list(chosen_outputs(fitted).values())
    found = []
    with withheld():  # a term that depends on other rows would warn once for each value
        for pair, after, before, log_ratio in _states(fitted, surface, skipped, together or {}):
            contrasts = [Contrast("difference", [(1, after), (-1, before)]), Contrast("start", [(1, before)])]
            table = summed_effects(fitted, contrasts, weights, ALPHA, surface=surface)
            rows = table[["total", "total_se", "indirect"]].to_numpy().reshape(len(outcomes), 2, 3)
            for outcome, (difference, start) in zip(outcomes, rows.tolist(), strict=True):
                estimate, error, indirect = difference
                found.append(Difference(pair, outcome, estimate, error, indirect, start[0], log_ratio))
    return found


def linear_differences(description: Description, rows: LinearRows) -> list[Difference]:
    """``differences`` for a linear model. A variable that the area effects absorb has none."""
    own = rows.x[:, : len(rows.regressors.names)]
    every_row = np.ones(len(own), bool)
    found = []
    with withheld():
        for pair, change in _changes(rows.regressors, own, rows.frame[rows.kept]):
            table = linear_effects(description, rows, [change], every_row, ALPHA)
            found += [Difference(pair, "", row.total, row.total_se) for row in table.itertuples()]
    return found


def _states(
    fitted: Fitted, surface: Surface, skipped: Collection[str], together: Mapping[str, list[int]]
) -> Iterator[tuple[Pair, Shifts, Shifts, tuple[float, float] | None]]:
    """Each pair, the shifts that lead to its two values, and any ``log_ratio``."""
    if isinstance(fitted, LongFit):
        for pair, rows in _long_pairs(fitted):
            after = fitted.variables.shifts(surface, {pair.name: pair.after}, rows)
            before = fitted.variables.shifts(surface, {pair.name: pair.before}, rows)
            yield pair, after, before, None
        return
    design = fitted.design.source if isinstance(fitted.design, UnitDesign) else fitted.design
    sizes = fitted.family.size_columns if isinstance(fitted, LatentFit) else []
    alone = _changes(design.regressors, design.own, design.frame[design.kept], sizes, skipped)
    for pair, change in chain(alone, _joint_changes(design.own, together)):
        (_, after), (_, before) = Contrast.of(change, range(len(surface.blocks))).states
        log_ratio = _log_ratio(fitted, change)
        if log_ratio is not None or not pair.is_size:
            yield pair, after, before, log_ratio


def _changes(
    regressors: Regressors,
    x: Array,
    data: pd.DataFrame,
    sizes: Collection[str] = (),
    skipped: Collection[str] = (),
) -> Iterator[tuple[Pair, Change]]:
    """The pairs of a layer with one row per unit. ``sizes`` are the columns that counts are out of.

    One value for all units would make nonsense of a share such as ``I(part / whole)``. So the share is compared
    in place of its variables, and stays as it is when one of those moves in another term.
    """
    frame = regressors.prepared(data)
    shares = _shares(regressors)
    for name in regressors.variables:
        if name in skipped:
            continue
        held = [j for terms in shares if name in terms[0].variables for term in terms for j in term.columns]
        for pair, change in _of_variable(Variable(regressors, x, frame, name), held):
            yield pair._replace(is_size=name in sizes), change
    for term, *others in shares:
        if others or len(term.columns) > 1:  # it cannot move while its square or an interaction stays
            continue
        column = x[:, term.columns]
        for after, before in _number_pairs(pd.Series(column[:, 0]), _WIDENING)[:1]:
            change = Change(term.name, list(term.columns), after - column, before - column)
            yield Pair(term.name, after, before, is_term=True), change


def _shares(regressors: Regressors) -> list[list[Term]]:
    """For each quotient of variables, the terms that read them all, the simplest first.

    Where each of its variables is also in other terms, it is only their interaction, and no share.
    """
    quotients = [
        frozenset(reads) for code, reads in regressors.reads.items() if len(reads) > 1 and "/" in code
    ]
    shares = []
    for variables in dict.fromkeys(quotients):
        terms = [term for term in regressors.terms if variables.issubset(term.variables)]
        read_elsewhere = {name for term in regressors.terms if term not in terms for name in term.variables}
        if not variables <= read_elsewhere:
            shares.append(sorted(terms, key=lambda term: len(term.variables)))
    return shares


def _joint_changes(x: Array, together: Mapping[str, list[int]]) -> Iterator[tuple[Pair, Change]]:
    for name, columns in together.items():
        block = x[:, columns]
        pairs = [
            _number_pairs(pd.Series(column), _WIDENING) or [(column[0], column[0])] for column in block.T
        ]
        after, before = zip(*(narrowest for narrowest, *_ in pairs), strict=True)
        if after != before:
            yield Pair(name, after, before), Change(name, columns, after - block, before - block)


def _of_variable(variable: Variable, held: list[int]) -> Iterator[tuple[Pair, Change]]:
    """Its pairs, in which the ``held`` columns of the design do not move."""
    moves = ~np.isin(variable.columns, held)
    if not moves.any():
        return
    levels = variable.own_levels()
    if levels or not variable.numeric:
        yield from _changing(variable, moves, _level_pairs(variable.values, levels))
        return
    yield from islice(_changing(variable, moves, _number_pairs(variable.values, _WIDENING)), 1)
    if moves.sum() > 1 and variable.values.nunique() > 2:
        yield from _changing(variable, moves, _number_pairs(variable.values, _HALVES))


def _changing(
    variable: Variable, moves: Array, values: list[tuple[Any, Any]]
) -> Iterator[tuple[Pair, Change]]:
    """Those of these pairs of values at which the formula is defined, and which it tells apart.

    ``moves`` is a mask of the variable's columns.
    """
    columns = np.compress(moves, variable.columns).tolist()
    for after, before in values:
        try:
            to_after = variable.shift(after)[:, moves]
            to_before = variable.shift(before)[:, moves]
        except InputError:
            continue
        if not np.array_equal(to_after, to_before):
            yield Pair(variable.name, after, before), Change(variable.name, columns, to_after, to_before)


def _level_pairs(values: pd.Series, levels: list[Any]) -> list[tuple[Any, Any]]:
    """The commonest levels against the formula's base, which is the first of any ``levels``."""
    counts = values.astype(object).value_counts()
    commonest = sorted(counts.index, key=lambda level: (-counts[level], str(level)))
    base = levels[0] if levels else commonest[0]
    return [(level, base) for level in commonest[:SEVERAL] if level != base]


def _number_pairs(values: pd.Series, quantiles: list[tuple[float, float]]) -> list[tuple[Any, Any]]:
    """The values at these pairs of quantiles, where they differ. They are rounded, so that they can be quoted."""
    numbers = values.dropna().to_numpy(float)
    pairs = []
    for high, low in np.quantile(numbers, quantiles, method="nearest").tolist():
        if high > low:
            pairs.append((_rounded(high, high - low, numbers), _rounded(low, high - low, numbers)))
    return pairs


def _rounded(value: float, gap: float, numbers: Array) -> float:
    """To two digits of itself and of the gap. It stays within the ``numbers``, where a spline may end."""
    size = min(gap, abs(value) or gap)
    rounded = round(value, 1 - int(np.floor(np.log10(size))))
    return rounded if numbers.min() <= rounded <= numbers.max() else value


def _long_pairs(fitted: LongFit) -> Iterator[tuple[Pair, Array]]:
    """Each pair with the rows that take it: all for a chooser's attribute, and else one alternative's."""
    used = fitted.variables.used
    chooser, alternative = fitted.design.cells
    for name in fitted.variables.names:
        values = fitted.layer[name][used]
        groups: dict[Any, Array] = {None: np.ones(len(values), bool)}
        if values.groupby(chooser).nunique().max() > 1:
            groups = {label: alternative == j for j, label in enumerate(fitted.design.classes)}
        for label, chosen in groups.items():
            rows = used.copy()
            rows[used] = chosen
            own = values[chosen].dropna()
            if own.nunique() < 2:
                continue
            is_level = own.dtype.kind not in "iuf" or own.nunique() <= SEVERAL
            for after, before in _level_pairs(own, []) if is_level else _number_pairs(own, _WIDENING)[:1]:
                yield Pair(name, after, before, label), rows


def _log_ratio(fitted: Fitted, change: Change) -> tuple[float, float] | None:
    if not (isinstance(fitted, LatentFit) and isinstance(fitted.family, Counts)):
        return None
    description = fitted.description
    step = change.after - change.before
    names = [fitted.design.names[j] for j in change.columns]
    is_smooth = not set(names).isdisjoint(description.hidden)
    varies = any(
        not part.loading_slopes().keys().isdisjoint(change.columns)
        for part in fitted.solution.system.components
    )
    if is_smooth or varies or not np.allclose(step, step[0], rtol=1e-6, atol=0):
        return None
    positions = pd.Index(description.names).get_indexer(names)
    cov = description.estimate.cov[np.ix_(positions, positions)]
    with np.errstate(invalid="ignore"):
        error = np.sqrt(step[0] @ cov @ step[0])
    return float(step[0] @ description.estimate.params[positions]), float(error)
