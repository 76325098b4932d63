"""The text of a formula to its terms, and the places where it does not mean what it seems to."""

from __future__ import annotations

import ast
from collections.abc import Iterator
from typing import Any, NamedTuple

import pandas as pd
from formulaic import Formula, SimpleFormula
from formulaic.parser import DefaultFormulaParser
from pandas.api.types import is_bool_dtype, is_numeric_dtype

from geochoice._errors import InputError
from geochoice.formula.other_dialects import refuse_r_syntax
from geochoice.formula.quoting import with_aliases, with_names
from geochoice.formula.smooth import DEFAULT_COLUMNS, SmoothTerm

_MOST_COLUMNS = 300  # of a smooth, whose basis is found by dense algebra


def parse_formula(formula: str, outcome: bool) -> tuple[Any, Any]:
    """The terms on the left and on the right."""
    left, parts = parse_parts(formula, outcome)
    if len(parts) > 1:
        refuse_r_syntax(formula)
        raise _wrong_form(formula)
    return left, parts[0]


def parse_parts(formula: str, outcome: bool) -> tuple[Any, tuple[Any, ...]]:
    """The terms on the left, and those of each part of the right side, between its bars."""
    if not isinstance(formula, str):
        raise InputError(
            f"The formula comes first, as text like 'y ~ x1 + x2', not a {type(formula).__name__}."
        )
    try:
        parsed = Formula(with_aliases(formula))
    except Exception as error:
        refuse_r_syntax(formula)
        reason = with_names(str(error).partition("\n")[0])
        raise InputError(
            f"Cannot read the formula {formula!r}: {reason} Put a name with spaces or symbols in backticks, "
            "and arithmetic inside I(), as in I(x / 1000)."
        ) from error
    left = getattr(parsed, "lhs", None)
    right = getattr(parsed, "rhs", parsed)
    parts = right if isinstance(right, tuple) else (right,)
    one_outcome = isinstance(left, SimpleFormula) and len(left) == 1 and len(left[0].factors) == 1
    if not all(isinstance(part, SimpleFormula) for part in parts) or (outcome and not one_outcome):
        refuse_r_syntax(formula)
        raise _wrong_form(formula)
    return left, parts


def _wrong_form(formula: str) -> InputError:
    return InputError(f"The formula {formula!r} must have the form 'outcome ~ x1 + x2'.")


def doubtful_operators(formula: str, data: pd.DataFrame) -> list[str]:
    """What operators have done, where they look like arithmetic or seem to bind otherwise than they do."""

    def number(term: str) -> bool:
        if term not in data:
            return "(" in term and not term.startswith("C(") and "cut(" not in term
        return is_numeric_dtype(data[term]) and not is_bool_dtype(data[term])

    crossed = "In a formula, {0} crosses terms, so {1} is just {2}. For the power, write I({2}**{3})."
    notes = []
    for symbol, first, second in _operations(formula):
        a = _written(first)
        b = _written(second)
        if symbol in ("**", "^") and len(first) == 1 and b != "1" and number(a):
            notes.append(crossed.format(symbol, a + symbol + b, a, b))
        crossings = [(first, second), (second, first)] if symbol in "*:" else []
        for one, others in crossings:
            if len(one) == 1 and number(one[0]) and any(one[0] in term.split(":") for term in others):
                notes.append(crossed.format(symbol, one[0] + symbol + one[0], one[0], 2))
        if symbol == "/" and all(map(number, first + second)):
            meaning = f"{a} + {':'.join(first)}:{b}"
            notes.append(f"In a formula, {a}/{b} means {meaning}. For the ratio, write I({a} / {b}).")
        factors = {frozenset(term.split(":")) for term in [*first, "1"]}
        if symbol == "-" and not any(frozenset(term.split(":")) in factors for term in second):
            notes.append(
                f"In a formula, - removes a term, so '- {b}' does nothing. For a difference, write I(a - {b})."
            )
    notes += [
        f"In {with_names(token.token)}, & and | are worked out before the comparison. To join comparisons, put "
        "each in parentheses, as in I((x > 3) & flag)."
        for token in DefaultFormulaParser().get_tokens(with_aliases(formula))
        if token.kind.value == "python" and _compares_a_junction(token.token)
    ]
    return list(dict.fromkeys(notes))


def _written(terms: list[str]) -> str:
    return terms[0] if len(terms) == 1 else f"({' + '.join(terms)})"


def _compares_a_junction(code: str) -> bool:
    """Whether the code has the likes of ``x > 3 & flag``. A test of bits, ``flags & 4 > 0``, is meant so."""
    return any(
        isinstance(side, ast.BinOp)
        and isinstance(side.op, ast.BitAnd | ast.BitOr)
        and not isinstance(side.right, ast.Constant)
        for node in ast.walk(ast.parse(code.strip(), mode="eval"))
        if isinstance(node, ast.Compare)
        for side in (node.left, *node.comparators)
    )


class _Operation(NamedTuple):
    symbol: str
    first: list[str]
    second: list[str]


def _operations(formula: str) -> Iterator[_Operation]:
    """Each use of an operator other than ``+``, ``~`` and ``|``, with the terms on its two sides."""
    nodes: list[Any] = [DefaultFormulaParser().get_ast(with_aliases(formula))]
    for node in nodes:
        operands = list(getattr(node, "args", []))
        nodes += operands
        if len(operands) == 2 and node.operator.symbol not in "+~|":
            first, second = ([with_names(str(term)) for term in side.to_terms()] for side in operands)
            yield _Operation(node.operator.symbol, first, second)


def smooth_term(term: Any, context: dict[str, Any]) -> SmoothTerm | None:
    """The smooth that a term is, if it is one. ``context`` holds the constants that ``k=`` may name."""
    codes = [factor.expr for factor in term.factors if factor.eval_method.value == "python"]
    trees = [ast.parse(code.strip(), mode="eval").body for code in codes]
    calls = [
        node
        for tree in trees
        for node in ast.walk(tree)
        if isinstance(node, ast.Call) and getattr(node.func, "id", None) == "s"
    ]
    if not calls or callable(context.get("s")):
        return None
    name = with_names(str(term))
    call = calls[0]
    if len(term.factors) > 1 or len(calls) > 1 or call is not trees[0]:
        raise InputError(
            f"A smooth must be a term by itself, unlike {name}. For a surface in two numbers, write s(x, z); "
            "for a curve in each group, s(x) + bs(x, df=4):C(g), or fit the groups apart."
        )
    arguments = tuple(ast.unparse(argument) for argument in call.args)
    options = {keyword.arg: keyword.value for keyword in call.keywords}
    if not 1 <= len(set(arguments)) == len(arguments) <= 2 or set(options) - {"k"}:
        refuse_r_syntax(name)
        raise InputError(f"Cannot read {name}. Write s(x), s(x, z), or s(x, k=20) to allow more detail.")
    k: Any = DEFAULT_COLUMNS[len(arguments)]
    if "k" in options:
        k = getattr(options["k"], "value", context.get(getattr(options["k"], "id", "")))
    if not pd.api.types.is_integer(k) or not 1 <= k <= _MOST_COLUMNS:
        raise InputError(f"In {name}, k must be a whole number from 1 to {_MOST_COLUMNS}.")
    return SmoothTerm(name, arguments, int(k))
