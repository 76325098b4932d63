"""What tables of several fits share: what they read from a fit, their headings, and their order of rows."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Protocol, runtime_checkable

import pandas as pd

from geochoice._errors import InputError, Option
from geochoice.post.description import Description

# These follow the regressors in a table, as does every parameter with a bounded range.
_DEPENDENCE_PARAMETERS = frozenset({"rho", "rho2", "lambda", "sigma2_u", "sigma2_v"})


@runtime_checkable
class Fit(Protocol):
    """What a table reads from a result. ``geochoice.results.Result`` describes each member."""

    formula: str
    nobs: int
    converged: bool
    params: pd.Series
    bse: pd.Series
    _description: Description
    _has_field: bool

    def _measures(self) -> Mapping[str, object]: ...

    def _baselines(self) -> Mapping[str, Fit]: ...


def outcome_name(fit: Fit) -> str:
    """The left side of the formula."""
    return fit.formula.partition("~")[0].strip()


def method_name(fit: Fit) -> str:
    """The method, without the details that the summary gives in parentheses."""
    return fit._description.estimate.method.partition(" (")[0]


def fits_by_heading(fits: Sequence[Fit], names: Sequence[str] | None, caller: str) -> dict[str, Fit]:
    """Check the fits that a user gave, and put each under a heading of its own.

    Parameters
    ----------
    fits
        The positional arguments: fits, or one list of them.
    names
        A heading for each fit. By default, the name of its model.
    caller
        The public function, for the error message.
    """
    if len(fits) == 1 and isinstance(fits[0], list | tuple):
        fits = tuple(fits[0])
    if not fits or not all(isinstance(fit, Fit) for fit in fits):
        raise InputError(f"{caller} takes fitted models, as in {caller}(first, second).")
    if names is None:
        names = [fit._description.title for fit in fits]
    elif isinstance(names, str):
        names = [names]
    if len(names) != len(fits):
        raise InputError(Option("names"), f" has {len(names)} entries for {len(fits)} fits.")
    return with_unique_headings(zip(names, fits, strict=True))


def with_unique_headings(columns: Iterable[tuple[str, Fit]]) -> dict[str, Fit]:
    """Fits by heading. A heading that is taken gets a number: "Probit", "Probit (2)"."""
    by_heading: dict[str, Fit] = {}
    for wanted, fit in columns:
        heading = wanted
        number = 1
        while heading in by_heading:
            number += 1
            heading = f"{wanted} ({number})"
        by_heading[heading] = fit
    return by_heading


def parameter_order(fits: Iterable[Fit]) -> list[str]:
    """The parameters that tables show, with the regressors' first."""
    shown: list[str] = []
    last = set(_DEPENDENCE_PARAMETERS)
    for fit in fits:
        shown.extend(fit.params.index.drop(list(fit._description.hidden)))
        last.update(fit._description.ranges)
    return sorted(dict.fromkeys(shown), key=lambda name: name in last)
