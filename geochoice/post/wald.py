"""The Wald test of linear restrictions, written as in statsmodels."""

from __future__ import annotations

import ast
import re
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from geochoice._errors import EstimationError, InputError, listing
from geochoice._typing import Array
from geochoice.inference.estimate import Test

Restrictions: TypeAlias = str | Sequence[str] | ArrayLike | tuple[ArrayLike, ArrayLike]


def wald_test(params: pd.Series, cov: Array, restrictions: Restrictions) -> Test:
    """The chi-squared test of R params = q."""
    matrix, values = _parse(restrictions, list(params.index))
    used = matrix.any(axis=0)  # other parameters may lack an error
    matrix = matrix[:, used]
    cov = cov[np.ix_(used, used)]
    if not np.isfinite(cov).all():
        raise EstimationError(f"There is no standard error for some of {listing(params.index[used])}.")
    gaps = matrix @ params.to_numpy()[used] - values
    spread = matrix @ cov @ matrix.T
    scale = np.sqrt(spread.diagonal())  # so that the rank does not depend on the regressors' units
    if not scale.all() or np.linalg.matrix_rank(spread / np.outer(scale, scale)) < len(gaps):
        raise InputError("Some of these restrictions are empty or follow from the others. Leave those out.")
    statistic = float(gaps / scale @ np.linalg.solve(spread / np.outer(scale, scale), gaps / scale))
    return Test(statistic, len(gaps), float(special.chdtrc(len(gaps), statistic)))


def _parse(restrictions: Restrictions, names: list[str]) -> tuple[Array, Array]:
    given: Any = [restrictions] if isinstance(restrictions, str) else restrictions
    try:
        if all(isinstance(each, str) for each in given):
            rows = _equations(",".join(given), names)
            matrix = rows[:, :-1]
            values = -rows[:, -1]
        else:
            matrix, values = given if isinstance(given, tuple) and np.ndim(given[0]) else (given, 0)
            matrix = np.array(matrix, float, ndmin=2)
        if matrix.shape[1:] != (len(names),) or not np.isfinite(matrix).all():
            raise ValueError(f"a matrix of shape {matrix.shape}")
        return matrix, np.broadcast_to(np.asarray(values, float).ravel(), len(matrix))
    except (SyntaxError, TypeError, ValueError) as error:
        raise InputError(
            f"Cannot read the restrictions {restrictions!r}. Write linear equations in {listing(names, 20)}, "
            f"such as '{names[-1]} = 0', or give a matrix with {len(names)} columns."
        ) from error


def _equations(text: str, names: list[str]) -> Array:
    """For each equation, the coefficients and then the constant of an expression that it sets to zero."""
    # Names such as C(zoning)[T.mixed] are not Python, so each gets a plain stand-in.
    longest_first = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    text = re.sub(
        rf"(?<![\w.])(`?)({longest_first})\1(?![\w.])", lambda name: f"_{names.index(name[2])}", text
    )
    *units, one = np.eye(len(names) + 1)
    stand_ins = {f"_{j}": unit for j, unit in enumerate(units)}

    def linear(node: ast.expr) -> Array:
        match node:
            case ast.Name(name) if name in stand_ins:
                return np.array(stand_ins[name])
            case ast.Constant(int(number) | float(number)):
                return np.array(number * one)
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                return -linear(operand) if isinstance(sign, ast.USub) else linear(operand)
            case ast.BinOp(left, operator, right):
                a = linear(left)
                b = linear(right)
                match operator:
                    case ast.Add():
                        return a + b
                    case ast.Sub():
                        return a - b
                    case ast.Mult() if not a[:-1].any():
                        return b * float(a[-1])
                    case ast.Mult() if not b[:-1].any():
                        return a * float(b[-1])
                    case ast.Div() if b[-1] and not b[:-1].any():
                        return a / float(b[-1])
        raise ValueError(f"{ast.unparse(node)} is not linear in the parameters")

    rows = []
    equations: Any = ast.parse(f"({re.sub('==?', '==', text)},)", mode="eval").body
    for equation in equations.elts:
        if isinstance(equation, ast.Compare) and all(isinstance(sign, ast.Eq) for sign in equation.ops):
            rows += [a - b for a, b in pairwise(map(linear, [equation.left, *equation.comparators]))]
        else:
            rows.append(linear(equation))
    return np.array(rows)
