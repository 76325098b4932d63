"""One formula for all the chunks: the same transforms, levels and outcome coding on each.

Transforms such as ``scale`` learn from whole columns, on one worker. Levels are learned on the driver from
witnesses: a few real rows among which every level occurs.
"""

from __future__ import annotations

import ast
import copy
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from formulaic.transforms import TRANSFORMS

from geochoice._errors import InputError, some
from geochoice._options import require_memory
from geochoice._typing import Array
from geochoice.design.binary import binary_outcome
from geochoice.design.columns import Usage, plain, require_columns
from geochoice.design.formula import Regressors, Side, parse_formula
from geochoice.distributed._cluster import Future, Workers, quietly
from geochoice.distributed._source import Chunk, Layout

_MOST_LEVELS = 2_000
_ROW_FUNCTIONS = (abs, np.where, np.clip, np.round, *(TRANSFORMS[name] for name in ("I", "C", "Treatment")))
_ROW_METHODS = {"abs", "between", "clip", "isin", "isna", "notna", "round"}
_ROW_SYNTAX = (ast.Expression, ast.Name, ast.Constant, ast.BinOp, ast.UnaryOp, ast.Compare, ast.Attribute)
_ROW_SYNTAX += (ast.List, ast.Tuple, ast.keyword, ast.operator, ast.unaryop, ast.cmpop, ast.Load)  # type: ignore[assignment]


class Rows(NamedTuple):
    """Rows of the layer as they were read, and their numbers in it."""

    table: pa.Table
    numbers: Array

    def take(self, places: Array) -> Rows:
        return Rows(self.table.take(pa.array(places, pa.int64())), self.numbers[places])

    def without(self, names: Sequence[str]) -> Rows:
        present = [name for name in names if name in self.table.column_names]
        return Rows(self.table.drop_columns(present), self.numbers)

    @staticmethod
    def joined(pieces: Sequence[Rows]) -> Rows:
        tables, numbers = zip(*pieces, strict=True)
        return Rows(pa.concat_tables(tables).combine_chunks(), np.concatenate(numbers))


@dataclass(frozen=True)
class Recipe:
    """How rows become regressors and an outcome. It is filled in as the layer is surveyed.

    Attributes
    ----------
    floats
        Integer columns with a gap somewhere, which pandas would read as floats throughout.
    state
        What the transforms have learned.
    learned, codes
        The regressors without their context, and each value of the outcome as 0 or 1.
    """

    formula: str
    layout: Layout
    left: Side
    right: Side
    floats: tuple[str, ...] = ()
    state: dict[str, Any] = field(default_factory=dict)
    learned: Any = None
    codes: dict[Any, float] = field(default_factory=dict)

    @classmethod
    def parse(cls, formula: str, layout: Layout) -> Recipe:
        empty = layout.frame(layout.schema.empty_table(), np.arange(0))
        left, right = (Side(terms, empty.columns, layout.rows) for terms in parse_formula(formula, True))
        if layout.geometry in (names := right.usage.values + left.usage.values):
            raise InputError(
                "A formula cannot read the geometry. Store what it needs, such as area, as a column."
            )
        require_columns(empty, names)
        return cls(formula, layout, left, right)

    @property
    def regressors(self) -> Regressors:
        """With the context put back, which would lose the user's lambdas on its way to a worker."""
        return replace(self.learned, context=self.right.context)

    def read(self, chunk: Chunk) -> Rows:
        layout = self.layout
        index = [level for level in layout.index if isinstance(level, str)]
        wanted = [*self.right.usage.values, *self.left.usage.values, *index, layout.geometry]
        table = layout.read(chunk, list(dict.fromkeys(wanted)))
        return Rows(table, chunk.first + np.arange(len(table)))

    def frame(self, rows: Rows) -> pd.DataFrame:
        frame = self.layout.frame(*rows)
        whole = [name for name in self.floats if name in frame and isinstance(frame[name].dtype, np.dtype)]
        return frame.astype(dict.fromkeys(whole, float))

    def complete(self, rows: Rows) -> Rows:
        """The rows that have all their regressors."""
        return rows.take(np.flatnonzero(~self.right.missing(self.frame(rows)).any(axis=1).to_numpy(bool)))

    def arrays(self, rows: Rows) -> tuple[Array, Array]:
        """The regressors and the outcome, as 0, 1 and NaN, of complete rows."""
        if not len(rows.numbers):
            return np.empty((0, len(self.learned.names))), np.empty(0)
        frame = self.frame(rows)
        with _on_a_piece():
            x, (places, values) = self.regressors.matrix(frame), pd.factorize(self.left.outcome(frame))
        return x, np.array([self.codes[value] for value in values] + [np.nan])[places]


@contextmanager
def _on_a_piece() -> Iterator[None]:
    try:
        with quietly():
            yield
    except InputError as error:
        if re.search(r"in [\d,]+ rows", str(error)):
            raise InputError(
                f"{error} (The count is for one part of the layer; others may add to it.)"
            ) from None
        raise


def learn_formula(workers: Workers, recipe: Recipe, chunks: list[Future], notes: list[str]) -> Recipe:
    """The recipe with its transforms, levels and outcome codes."""
    state: dict[str, Any] = {}
    for side in (recipe.right, recipe.left):
        for code in _expressions(side):
            if not _row_by_row(code, side):
                fixed = {"recipe": recipe, "code": code, "outcome": side is recipe.left}
                columns = workers.map(_columns_for, chunks, **fixed)
                state |= workers.submit(_learn_from_columns, *columns, **fixed).result()
    recipe = replace(recipe, state=state)
    frame = recipe.frame(Rows.joined(workers.collect(_level_witnesses, chunks, recipe=recipe)))
    regressors = recipe.right.learn(recipe.right.prepared(frame), recipe.formula, state)[1]
    outcome = recipe.left.outcome(frame)
    coded = dict(zip(outcome, binary_outcome(outcome, notes), strict=True))
    return replace(recipe, learned=replace(regressors, context={}), codes=coded)


def _expressions(side: Side) -> list[str]:
    factors = (factor for term in side.terms for factor in term.factors)
    return list(dict.fromkeys(factor.expr for factor in factors if factor.eval_method.value == "python"))


def _row_by_row(code: str, side: Side) -> bool:
    """Whether an expression's form shows that each row's value depends on that row alone."""
    scope = {**TRANSFORMS, **side.context}

    def named(node: ast.AST) -> Any:
        if isinstance(node, ast.Attribute):
            return getattr(named(node.value), node.attr, None)
        return scope.get(node.id) if isinstance(node, ast.Name) and node.id not in side.usage.values else None

    def safe(node: ast.AST) -> bool:
        if not isinstance(node, ast.Call):
            known = not isinstance(node, ast.Attribute) or named(node) is not None
            risky = isinstance(node, ast.MatMult | ast.In | ast.NotIn)
            return (
                isinstance(node, _ROW_SYNTAX)
                and known
                and not risky
                and all(map(safe, ast.iter_child_nodes(node)))
            )
        function, arguments = named(node.func), [*node.args, *node.keywords]
        if (isinstance(function, np.ufunc) and not function.signature) or any(
            function is f for f in _ROW_FUNCTIONS
        ):
            return all(map(safe, arguments))
        constant = not any(isinstance(n, ast.Name) for argument in arguments for n in ast.walk(argument))
        return (
            isinstance(node.func, ast.Attribute)
            and node.func.attr in _ROW_METHODS
            and constant
            and safe(node.func.value)
        )

    return safe(ast.parse(re.sub(r"`[^`]*`", "_column", code).strip(), mode="eval"))


def _columns_for(rows: Rows, *, recipe: Recipe, code: str, outcome: bool) -> Rows:
    """The columns that an expression reads, on the rows that a fit on one machine would give it."""
    usage = Usage()
    usage.add_expression(code)
    others = set(recipe.left.usage.values + recipe.right.usage.values) - set(usage.values)
    rows = rows.without([recipe.layout.geometry])
    return (rows if outcome else recipe.complete(rows)).without(list(others))


def _learn_from_columns(*pieces: Rows, recipe: Recipe, code: str, outcome: bool) -> dict[str, Any]:
    """What an expression's transforms learn from whole columns, if pieces then give the same values."""
    count, state = sum(len(piece.numbers) for piece in pieces), {}

    def values(rows: Rows, known: dict[str, Any]) -> Array:
        frame = recipe.frame(rows)
        with quietly():
            return _as_array(
                recipe.left.outcome(frame) if outcome else recipe.right.expression(code, frame, known)
            )

    way_out = "Compute it beforehand and store it as a column."
    pieces = tuple(piece for piece in pieces if len(piece.numbers))
    width = pieces[0].table.num_columns + 2 * max(
        map(int, re.findall(r"(?:df=|degree=)(\d+)", code)), default=3
    )
    require_memory(16.0 * count * width, f"Evaluating {code} on all {count:,} rows at once", way_out)
    rows = Rows.joined(pieces)
    whole, ends = values(rows, state), np.cumsum([len(piece.numbers) for piece in pieces])
    probes = [*np.split(np.arange(count), ends[:-1]), np.arange(count // 3 + 1), np.array([count - 1])]
    for places in probes:
        if not _same(
            values(rows.take(places), copy.deepcopy(state)), whole[places] if len(whole) == count else whole
        ):
            raise InputError(
                f"{code} makes a row's value depend on other rows, so it would differ from tile to tile. "
                f"{way_out} Among regressors, center(), scale(), poly() and splines need no such step."
            )
    return state


def _as_array(values: Any) -> Array:
    values = getattr(values, "__wrapped__", values)
    if isinstance(values, dict):
        return np.column_stack([_as_array(v) for key, v in values.items() if not str(key).startswith("__")])
    return np.atleast_1d(np.asarray(values))


def _same(first: Array, second: Array) -> bool:
    if first.shape != second.shape or (pd.isna(first) != pd.isna(second)).any():
        return False
    first, second = first[~pd.isna(first)], second[~pd.isna(second)]
    if first.dtype.kind == second.dtype.kind == "f":
        return np.allclose(
            first, second, rtol=1e-10, atol=1e-13 * np.abs(second[np.isfinite(second)]).max(initial=0)
        )
    return bool((first == second).all())


def _level_witnesses(rows: Rows, *, recipe: Recipe) -> Rows:
    """The first row of each value of the outcome, of each category, and of each column made into one."""
    rows = recipe.complete(rows.without([recipe.layout.geometry]))
    if not len(rows.numbers):
        return rows
    frame, right = recipe.frame(rows), recipe.right
    with _on_a_piece():
        columns = {"The outcome": recipe.left.outcome(frame)}
        prepared = right.prepared(frame)
        for code in _expressions(right):
            values = right.expression(code, prepared, copy.deepcopy(recipe.state))
            kind = getattr(getattr(values, "__formulaic_metadata__", None), "kind", None)
            if (
                getattr(kind, "value", "") == "categorical"
                or _as_array(values).dtype.kind not in "biuf"
                or getattr(values, "dtype", None) == "category"
            ):
                columns[code] = _as_array(values)
    columns |= {name: frame[name] for name in right.usage.bare if plain(frame[name]).dtype.kind not in "iuf"}
    found = {name: first_of_each(values) for name, values in columns.items()}
    for name, places in found.items():
        if len(places) > _MOST_LEVELS:
            shown = some(np.asarray(columns[name])[places], 3)
            raise InputError(
                f"{name} has more than {_MOST_LEVELS:,} different values ({shown}). A binary outcome needs "
                "exactly two, and a category far fewer: merge levels, or use it as a number."
            )
    return rows.take(np.unique(np.concatenate(list(found.values()))))


def first_of_each(values: Any) -> Array:
    """Where each distinct value occurs first."""
    return np.flatnonzero(~pd.Series(values).duplicated().to_numpy())
