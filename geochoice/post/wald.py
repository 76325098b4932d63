"""The Wald test of linear restrictions, written as in statsmodels."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.utils.constraints import LinearConstraints
from numpy.typing import ArrayLike
from scipy import special

from geochoice._errors import EstimationError, InputError, listing
from geochoice._typing import Array
from geochoice.inference.estimate import Test

Restrictions: TypeAlias = str | Sequence[str] | ArrayLike | tuple[ArrayLike, ArrayLike]

_NUMBER = re.compile(r"(?<![\w.])(\d[\d_]*\.?\d*|\.\d+)([eE][-+]?\d+)?")
_OPERATOR_THEN_SIGNS = re.compile(r"(^|[-+*/(])\s*([-+][-+\s]*)")

# What formulaic raises for an unknown name, a product of parameters, a division by zero or bad syntax.
_PARSER_ERRORS = (FormulaicError, KeyError, RuntimeError, ZeroDivisionError, SyntaxError)


def wald_test(params: pd.Series, cov: Array, restrictions: Restrictions) -> Test:
    """The chi-squared test of R params = q.

    Parameters
    ----------
    params, cov
        The estimates by name, and their covariance matrix.
    restrictions
        Equations in those names, such as ``"slope = 0, rho = 0.5"``; a list of them; a matrix R, for q = 0; or
        a pair (R, q). An expression without ``=`` is tested against zero.
    """
    matrix, values = _read_restrictions(restrictions, list(params.index))
    used = matrix.any(axis=0)  # other parameters may lack an error
    matrix = matrix[:, used]
    cov = cov[np.ix_(used, used)]
    if not np.isfinite(cov).all():
        raise EstimationError(f"There is no standard error for some of {listing(params.index[used])}.")

    discrepancy = matrix @ params.to_numpy()[used] - values
    variance = matrix @ cov @ matrix.T
    df = len(discrepancy)
    redundant = InputError("Some of these restrictions are empty or follow from the others. Leave those out.")
    # Standardized, so that the rank does not depend on the regressors' units.
    errors = np.sqrt(variance.diagonal())
    if not errors.all():
        raise redundant
    correlation = variance / np.outer(errors, errors)
    if np.linalg.matrix_rank(correlation) < df:
        raise redundant
    z = discrepancy / errors
    statistic = float(z @ np.linalg.solve(correlation, z))
    return Test(statistic, df, float(special.chdtrc(df, statistic)))


def _read_restrictions(restrictions: Restrictions, names: list[str]) -> tuple[Array, Array]:
    """R and q, from any of the forms that ``wald_test`` takes."""
    given: Any = [restrictions] if isinstance(restrictions, str) else restrictions
    try:
        if all(isinstance(item, str) for item in given):
            matrix, values = _read_equations(",".join(given), names)
        elif isinstance(given, tuple) and np.ndim(given[0]) > 0:
            matrix, values = given
        else:
            matrix = given
            values = np.zeros(1)
        matrix = np.array(matrix, float, ndmin=2)
        if matrix.shape[1:] != (len(names),) or not np.isfinite(matrix).all():
            raise ValueError(f"a matrix of shape {matrix.shape}")
        return matrix, np.broadcast_to(np.asarray(values, float).ravel(), len(matrix))
    except (TypeError, ValueError, *_PARSER_ERRORS) as error:
        raise InputError(
            f"Cannot read the restrictions {restrictions!r}. Write linear equations in {listing(names, 20)}, "
            f"such as '{names[-1]} = 0', or give a matrix with {len(names)} columns."
        ) from error


def _read_equations(text: str, names: list[str]) -> tuple[Array, Array]:
    """R and q of equations between commas.

    Formulaic reads each ``left - right``. It is not given whole equations, since it takes ``a = b = 0`` for one
    restriction instead of two.
    """
    # A name such as C(zoning)[T.a] may hold any character, so each gets a plain placeholder.
    placeholders = {name: f"_{position}" for position, name in enumerate(names)}
    longest_first = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    text = re.sub(rf"(?<![\w.])(`?)({longest_first})\1(?![\w.])", lambda name: placeholders[name[2]], text)

    differences = []
    for equation in text.split(","):
        sides = _sides(equation)
        differences += [f"({left}) - ({right})" for left, right in pairwise(sides)]
    constraints = LinearConstraints.from_spec(differences, list(placeholders.values()))
    return constraints.constraint_matrix, constraints.constraint_values


def _sides(equation: str) -> list[str]:
    """The two or more expressions that an equation sets equal. It may stand in parentheses, as ``(a = 0)``."""
    sides = re.split("==?", equation.strip())
    if len(sides) == 1:
        sides.append("0")
    if all(_is_balanced(side) for side in sides):
        return [_in_formulaic_syntax(side) for side in sides]
    enclosed = re.fullmatch(r"\s*\((.*)\)\s*", equation, re.DOTALL)
    if not enclosed:
        raise ValueError("unmatched parentheses")
    return _sides(enclosed[1])


def _is_balanced(expression: str) -> bool:
    steps = [1 if character == "(" else -1 for character in expression if character in "()"]
    return sum(steps) == 0 and min(accumulate(steps, initial=0)) == 0


def _in_formulaic_syntax(expression: str) -> str:
    """Formulaic reads no exponent, as in ``2e-3``, and no sign after an operator, as in ``a * -2``."""
    if not re.fullmatch(r"[\w\s.()*/+-]*\w[\s.)]*", expression):
        raise ValueError(f"{expression!r} is not arithmetic")
    expression = _NUMBER.sub(
        lambda number: np.format_float_positional(float(number[0]), trim="0"), expression
    )
    return _OPERATOR_THEN_SIGNS.sub(_sign_as_factor, expression.strip())


def _sign_as_factor(match: re.Match[str]) -> str:
    """``a * -b`` as ``a * (0 - 1) * b``, and ``a / -2`` as ``a / (0 - 1) / 2``."""
    operator, signs = match.groups()
    factor = "(0 - 1)" if signs.count("-") % 2 else "1"
    following = "/" if operator == "/" else "*"
    return f"{operator} {factor} {following} "
