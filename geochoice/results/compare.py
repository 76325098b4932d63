"""Several fits in one table."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

import pandas as pd

from geochoice._errors import InputError, Option, warn
from geochoice.results.base import Result

_HELD_OUT = {"log_loss": "Held-out log loss", "brier": "Held-out Brier score", "auc": "Held-out AUC"}


def compare(
    *fits: Result,
    names: Sequence[str] | None = None,
    blocks: float | str | None = None,
    folds: int | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """Estimates, standard errors and measures of fit side by side, a column for each fit.

    Each kind of objective has a row of its own, so a pseudo-likelihood never stands beside a full
    likelihood, and only full likelihoods have an AIC. The columns keep the order given. Panel fits
    are preceded by their pooled and within fits.

    Parameters
    ----------
    names
        A heading for each fit. By default, the name of its model.
    blocks, folds, seed
        With ``blocks`` or ``folds``, each choice model is cross-validated on the same folds, and the table ends
        with the held-out scores. See ``cross_validate``.

    Examples
    --------
    >>> import geochoice as gc
    >>> districts = gc.datasets.town_districts()
    >>> gc.compare(*(model("adopted ~ owners", districts) for model in (gc.probit, gc.logit))).columns.tolist()
    ['Ordinary probit', 'Ordinary logit']
    """
    given = headed(fits, names, "compare")
    fits = tuple(given.values())
    baselines: dict[tuple[str, bytes], tuple[str, Result]] = {}
    for fit in fits:
        for name, baseline in fit._baselines().items():
            if not any(baseline is each for each in fits):
                baselines.setdefault((name, baseline.params.to_numpy().tobytes()), (name, baseline))
    columns = _numbered([*baselines.values(), *given.items()])
    if len({(fit.nobs, fit.formula.partition("~")[0].strip()) for fit in fits}) > 1:
        warn("These fits differ in their outcome or their rows, so their measures of fit cannot be compared.")

    table = {}
    order = parameter_order(columns.values())
    for heading, fit in columns.items():
        cells: dict[str, object] = {"Method": fit._estimate.method.partition(" (")[0]}
        for name in order:
            cells |= {name: fit.params.get(name), f"{name} (se)": fit.bse.get(name)}
        table[heading] = cells | {"Observations": fit.nobs, "Converged": fit.converged, **fit._measures()}
    rows = list(dict.fromkeys(row for cells in table.values() for row in cells))
    if blocks is not None or folds is not None:
        for heading, cells in _held_out(columns, 5 if folds is None else folds, blocks, seed).items():
            table[heading] |= cells
        rows += _HELD_OUT.values()
    frame = pd.DataFrame(table, rows, dtype=object)
    return frame.where(frame.notna(), float("nan"))


def _held_out(
    columns: Mapping[str, Result], folds: int, blocks: float | str | None, seed: int
) -> dict[str, dict[str, object]]:
    from geochoice.results.choice import ChoiceResult  # here, since it loads compiled kernels

    fits = {heading: fit for heading, fit in columns.items() if isinstance(fit, ChoiceResult)}
    if len(fits) < len(columns):
        raise InputError(Option("blocks"), " and ", Option("folds"), " apply only to models of a choice.")
    shared = max(fits.values(), key=lambda fit: len(fit._design.frame))._folds(folds, blocks, seed)
    found = {}
    for heading, fit in fits.items():
        units = fit._design.frame.index
        if not (units.equals(shared.index) or (shared.index.is_unique and units.isin(shared.index).all())):
            raise InputError(
                "These fits have different units, so they cannot share folds. Fit them on one layer."
            )
        own = shared if units.equals(shared.index) else shared.loc[units]
        found[heading] = fit._validated(own, baselines=False).scores.loc["model"].rename(_HELD_OUT).to_dict()
    return found


def headed(fits: Sequence[Result], names: Sequence[str] | None, caller: str) -> dict[str, Result]:
    """The fits that the function ``caller`` was given, or one list of them, each under a heading of its own."""
    if len(fits) == 1 and isinstance(fits[0], list | tuple):
        fits = tuple(fits[0])
    if not fits or not all(isinstance(fit, Result) for fit in fits):
        raise InputError(f"{caller} takes fitted models, as in {caller}(first, second).")
    headings = [fit._title for fit in fits] if names is None else [names] if isinstance(names, str) else names
    if len(headings) != len(fits):
        raise InputError(Option("names"), f" has {len(headings)} entries for {len(fits)} fits.")
    return _numbered(zip(headings, fits, strict=True))


def parameter_order(fits: Iterable[Result]) -> list[str]:
    """The parameters that tables show, with the regressors' first."""
    fits = list(fits)
    names = dict.fromkeys(name for fit in fits for name in fit.params.index.drop(list(fit._hidden)))
    last = {
        "rho",
        "rho2",
        "lambda",
        "sigma2_u",
        "sigma2_v",
        *(name for fit in fits for name in fit._ranges()),
    }
    return sorted(names, key=lambda name: name in last)


def _numbered(columns: Iterable[tuple[str, Result]]) -> dict[str, Result]:
    found: dict[str, Result] = {}
    for heading, fit in columns:
        choices = [heading, *(f"{heading} ({number})" for number in range(2, len(found) + 2))]
        found[next(choice for choice in choices if choice not in found)] = fit
    return found
