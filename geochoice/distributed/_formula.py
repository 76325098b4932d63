"""One formula for all the chunks: the same transforms, levels and smooth bases on each.

Transforms such as ``scale`` learn from whole columns, on one worker. Levels are learned on the driver from
witnesses: a few real rows among which every level occurs. For smooth terms, a sample of the layer joins them.
"""

from __future__ import annotations

import math
from collections import ChainMap
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from geochoice._errors import InputError, listing, withheld
from geochoice._options import require_memory
from geochoice._typing import Array
from geochoice.distributed._cluster import Future, Workers
from geochoice.distributed._layer.partition import at_random
from geochoice.distributed._recipe import ONE_PART, Recipe, Rows, on_a_piece
from geochoice.formula.coding import category
from geochoice.formula.columns import blanks_as_missing, plain, refuse_infinite
from geochoice.formula.dependence import differs_on_pieces
from geochoice.formula.evaluate import require_regressors, warned
from geochoice.formula.expressions import as_array, read_expression
from geochoice.formula.factors import Factor, Side
from geochoice.formula.regressors import Regressors, checked_columns

#: About how many rows the driver gets as a sample. A smooth's outer knots then have a hundred rows beyond them.
SAMPLE_ROWS = 50_000
_MOST_LEVELS = 2_000  # in one chunk; more would send the driver a large part of the layer as witnesses
_USUAL_WIDTH = 3  # columns of an expression that does not say how many it has


def learn_formula(workers: Workers, recipe: Recipe, chunks: list[Future], notes: list[str]) -> Recipe:
    """The recipe with its transforms, levels and smooth bases."""
    require_regressors(recipe.right, recipe.formula)

    def state_of(factor: Factor, side: Side) -> dict[str, Any]:
        columns = workers.map(_columns_for, chunks, recipe=recipe, side=side, factor=factor)
        job = workers.submit(_learn_state, *columns, recipe=recipe, factor=factor, keep=side is recipe.right)
        return dict(job.result())

    factors = dict(recipe.right.factors)
    for factor in recipe.right.expressions:
        if not factor.is_row_wise():
            factors[factor.code] = replace(factor, state=state_of(factor, recipe.right))
    for factor in recipe.left.expressions:
        if not factor.is_row_wise():
            state_of(factor, recipe.left)  # only to refuse an outcome that needs other rows
    right = replace(recipe.right, factors=factors)
    recipe = replace(recipe, right=right)

    share = SAMPLE_ROWS / recipe.layout.rows
    witnesses, warnings = zip(*workers.collect(_witnesses, chunks, recipe=recipe, share=share), strict=True)
    notes += warned([warning + ONE_PART for warning in ChainMap(*warnings).values()])
    frame = recipe.frame(Rows.joined(witnesses))
    checked = checked_columns(right, right.select(frame))
    with on_a_piece():
        regressors, _ = Regressors.learn(right, checked, [])
    return replace(recipe, regressors=regressors)


def _columns_for(rows: Rows, *, recipe: Recipe, side: Side, factor: Factor) -> Rows:
    """The columns that a factor reads, on the rows that a fit on one machine would give it."""
    others = {*recipe.left.variables, *recipe.right.variables, *recipe.further} - set(factor.variables)
    return recipe.complete(rows.without([recipe.layout.geometry]), side).without(list(others))


def _learn_state(*pieces: Rows, recipe: Recipe, factor: Factor, keep: bool) -> dict[str, Any]:
    """What a factor's transforms learn from whole columns, if pieces then give the same values.

    Parameters
    ----------
    keep
        Whether the pieces will have that state. An outcome's do not.
    """
    sizes = [len(piece.numbers) for piece in pieces if len(piece.numbers)]
    count = sum(sizes)
    if not count:
        return {}
    way_out = "Compute it beforehand and store it as a column."
    widths = [width for width in read_expression(factor.code).widths if isinstance(width, int)]
    width = len(factor.variables) + 2 * max(widths, default=_USUAL_WIDTH)
    require_memory(16.0 * count * width, f"Evaluating {factor.name} on all {count:,} rows at once", way_out)
    rows = Rows.joined([piece for piece in pieces if len(piece.numbers)])

    def columns_of(some_rows: Rows) -> pd.DataFrame:
        frame = recipe.frame(some_rows)
        columns = {name: plain(blanks_as_missing(frame[name])) for name in factor.variables}
        return pd.DataFrame(columns, frame.index)

    with withheld():
        state, whole = factor.state_and_values(columns_of(rows), [])
        on_tiles = replace(factor, state=state) if keep else factor

        def values_of(places: Array) -> Array:
            return as_array(on_tiles.values(columns_of(rows.take(places))))

        chunks = np.split(np.arange(count), np.cumsum(sizes)[:-1])
        ends = [np.arange(count // 3 + 1), np.array([count - 1])]  # since a tile need not be a chunk
        dependent = differs_on_pieces(values_of, as_array(whole), count, chunks + ends)
    if dependent:
        raise InputError(
            f"{factor.name} makes a row's value depend on other rows, so it would differ from tile to tile. "
            f"{way_out} Among regressors, center(), scale(), poly() and splines need no such step."
        )
    return state


def _witnesses(rows: Rows, *, recipe: Recipe, share: float) -> tuple[Rows, dict[str, str]]:
    """The first row of each value of each category, and of each column made into one.

    For smooth terms, this ``share`` of the rows too, and those at the ends of each number. Also a warning for each
    expression that draws one.
    """
    rows = recipe.complete(rows.without([recipe.layout.geometry]))
    if not len(rows.numbers):
        return rows, {}
    frame = recipe.frame(rows)
    right = recipe.right
    warnings = dict[str, list[str]](outcome=[])
    ordered = {name: frame[name] for name in right.variables if getattr(frame[name].dtype, "ordered", False)}
    with on_a_piece():
        recipe.outcome(frame, warnings["outcome"])
        columns: dict[str, Any] = dict(ordered)
        typed = right.typed(right.select(frame)).assign(**ordered)  # with the levels that this piece lacks
        for name in typed:
            refuse_infinite(name, typed[name])
        for factor in right.expressions:
            values = factor.values(typed, warnings.setdefault(factor.code, []))
            if category(values) is not None:
                columns[factor.name] = as_array(values)
    columns |= {
        name: frame[name] for name in right.column_terms if plain(frame[name]).dtype.kind not in "iuf"
    }
    found = {name: first_of_each(values) for name, values in columns.items()}
    for name, places in found.items():
        if len(places) > _MOST_LEVELS:
            checked_columns(right, right.select(frame))  # may have a more telling complaint
            shown = listing(np.asarray(columns[name])[places], 3)
            raise InputError(
                f"{name} has more than {_MOST_LEVELS:,} different values ({shown}). A category needs far "
                "fewer: merge levels, or use it as a number."
            )
    chosen = [np.zeros(1, int), *found.values(), ends_of(typed)]
    if right.smooths:
        chosen.append(at_random(rows.numbers)[: math.ceil(share * len(rows.numbers))])
    witnesses = rows.take(np.unique(np.concatenate(chosen)))
    return witnesses, {code: said[0] for code, said in warnings.items() if said}


def ends_of(frame: pd.DataFrame) -> Array:
    """Where each column of numbers is lowest and highest."""
    numbers = frame.select_dtypes("number").dropna(axis=1, how="all").to_numpy(float, na_value=np.nan)
    return np.r_[np.nanargmin(numbers, axis=0), np.nanargmax(numbers, axis=0)]


def first_of_each(values: Any) -> Array:
    """Where each distinct value occurs first."""
    return np.flatnonzero(~pd.Series(values).duplicated().to_numpy())
