"""Checks that coefficients exist: no collinear terms, and no separation."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from geochoice._errors import InputError, Message, Option, listing
from geochoice._typing import Array
from geochoice.formula.regressors import Regressors, Term

_COLLINEAR = 1e-7  # the share of a column's length that the columns before it must leave unexplained
_ROUNDING = 1e-13  # of a column's largest value: with a smaller range it is a constant
_PARTNER = 1e-5  # the least standardized weight for which a column is named as part of a collinearity
LP_ROWS = 300  # that join the linear program in each round; few enough to solve it in milliseconds
_MOST_ROUNDS = 100
_FEASIBLE = 1e-7  # how far below zero a margin may lie: the solver's own tolerance
_POSITIVE = 1e-5  # the least margin that counts as above zero, well clear of that tolerance
_NO_DIRECTION = 1e-9  # a solution with no larger entry is zero
_UNCENTERED_SPLINE = re.compile(r"(c[rsc]\(.*)\)\[\d+\]$")  # a column of cr(), cs() or cc()
_FEWEST_GROUPS = 3  # for which a random intercept can be fitted


def standardized(x: Array, like: Array | None = None) -> Array:
    """Columns of unit root mean square with the same span, centered if one of them is a constant.

    With ``like``, they are moved and scaled as those rows would be.
    """
    like = x if like is None else like
    constant = np.ptp(like, axis=0) <= _ROUNDING * np.abs(like).max(axis=0)
    has_intercept = (constant & (like[0] != 0)).any()
    center = np.where(has_intercept & ~constant, like.mean(axis=0), 0)
    scale = np.sqrt(np.mean((like - center) ** 2, axis=0))
    return (x - center) / np.where(scale > 0, scale, 1)


def check_rank(x: Array, names: Sequence[str]) -> None:
    """Refuse columns of which one is a linear combination of the others, naming them."""
    if len(x) <= len(names):
        raise InputError(f"{len(x):,} rows with an outcome are too few for {len(names):,} coefficients.")
    r = np.linalg.qr(standardized(x), mode="r") / np.sqrt(len(x))
    collinear = np.flatnonzero(np.abs(r.diagonal()) < _COLLINEAR)
    if not len(collinear):
        return
    j = collinear[0]
    weights = np.linalg.solve(r[:j, :j], r[:j, j])
    partners = [name for name, weight in zip(names, weights, strict=False) if abs(weight) > _PARTNER]
    if not partners:
        raise InputError(f"{names[j]} is zero in every row with an outcome. Remove it from the formula.")
    spline = _UNCENTERED_SPLINE.match(names[j])
    if spline and "constraints" not in names[j]:
        raise InputError(
            f"{names[j]} is collinear with {listing(partners, 8)}, since this spline's columns add up to a constant. "
            f"Write {spline[1]}, constraints='center'), and leave out any plain term in the same variable."
        )
    raise InputError(
        f"{names[j]} is collinear with {listing(partners, 8)}. Remove one of them from the formula."
    )


def are_dummies(x: Array) -> bool:
    """Whether these columns hold only 0 and 1, with at most one 1 in a row."""
    return bool(((x == 0) | (x == 1)).all() and x.sum(axis=1).max() <= 1)


def dummy_levels(term: Term, x: Array, names: Sequence[str]) -> list[tuple[str, Array]]:
    """The name and rows of each level of a dummy-coded term, the base level included. Otherwise empty."""
    block = x[:, term.columns]
    if not term.variables or not are_dummies(block):
        return []
    own = [names[j] for j in term.columns]
    if term.levels:
        labels = [name.removeprefix(f"{term.name}[").removeprefix("T.")[:-1] for name in own]
        bases = [str(level) for level in term.levels if str(level) not in labels]
    else:
        labels = [f"{name} = 1" for name in own]
        bases = [f"{term.name} = 0"]
    levels = list(zip(labels, block.T == 1, strict=True))
    if bases:
        levels.append((bases[0], ~block.any(axis=1)))
    return levels


def violations(margin: Array, most: int = LP_ROWS) -> Array:
    """The places of the margins that lie farthest below zero."""
    wrong = np.flatnonzero(margin < -_FEASIBLE)
    return wrong[np.argsort(margin[wrong])[:most]]


@dataclass
class Separation:
    """The search for a b with ``rows @ b >= 0`` throughout and > 0 somewhere, among rows that may lie elsewhere.

    Each row is a chosen alternative's regressors less a rejected one's, so such a b raises the likelihood without
    end. Columns should be of like scale. A linear program is solved on the few ``active`` rows, and those that its
    solution violates are added. ``total`` is the sum of all rows, and ``against`` gives for a b the rows of its
    ``violations`` and its greatest margin.
    """

    active: Array
    total: Array
    against: Callable[[Array], tuple[Array, float]]

    @classmethod
    def of(cls, rows: Array) -> Separation:
        def against(b: Array) -> tuple[Array, float]:
            margin = rows @ b
            return rows[violations(margin)], margin.max()

        return cls(rows[:: max(len(rows) // LP_ROWS, 1)], rows.sum(axis=0), against)

    def exists(self, allowed: Array | bool = True) -> bool:
        """Whether there is such a b that is zero in all but the allowed columns."""
        from scipy.optimize import linprog

        gain = self.total * allowed
        bounds = np.outer(allowed, [-1, 1])
        gain = gain / max(np.abs(gain).max(), 1e-300)
        for _ in range(_MOST_ROUNDS):
            b = linprog(-gain, -self.active, np.zeros(len(self.active)), bounds=bounds).x
            if b is None or np.abs(b).max() < _NO_DIRECTION:
                return False
            violated, greatest = self.against(b)
            if not len(violated):
                return bool(greatest > _POSITIVE)
            self.active = np.vstack([self.active, violated])
        return False

    def columns(self) -> list[int]:
        """A minimal set of columns that separate, which is empty if none do."""
        if not self.exists():
            return []
        needed = np.ones(len(self.total), bool)
        for j in reversed(range(len(needed))):
            needed[j] = False
            needed[j] = not self.exists(needed)
        return np.flatnonzero(needed).tolist()


def separating_columns(rows: Array) -> list[int]:
    """``Separation.columns`` for rows that are all at hand."""
    return Separation.of(rows).columns()


def check_binary_separation(x: Array, y: Array, regressors: Regressors, names: Sequence[str]) -> None:
    """Refuse regressors that predict some 0/1 outcomes perfectly, naming the levels or terms."""
    separation = Separation.of(standardized(x) * (2 * y - 1)[:, None])
    if not separation.exists():
        return
    for term in regressors.terms:
        levels = dummy_levels(term, x, names)
        pure = [level for level, rows in levels if rows.any() and np.ptp(y[rows]) == 0]
        if pure:
            as_groups = Message()
            if len(term.variables) == 1 and len(levels) >= _FEWEST_GROUPS:
                option = Option("random", term.variables[0])
                as_groups = Message(" In its place, ", option, " gives every level a finite effect.")
            raise InputError(
                f"Separation in {term.name}: the outcome never varies within {len(pure)} of its {len(levels)} "
                f"levels ({listing(pure, 40)}), so their coefficients would be infinite. Merge those levels with "
                "others, leave out their rows, or remove the term.",
                as_groups,
            )
    culprits = [names[j] for j in separation.columns() if names[j] != "Intercept"]
    raise InputError(
        f"Separation: the outcome is predicted perfectly, in some or all rows, by {listing(culprits, 12)}, so the "
        "coefficients would be infinite. Remove or coarsen a term; it may have been derived from the outcome."
    )
