"""Average effects of the regressors on the predictions."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from geochoice._errors import InputError, Option, check_choice, listing, warn, withheld
from geochoice._typing import Array
from geochoice.design.changes import Change, Changes
from geochoice.design.linear import LinearRows
from geochoice.design.sampling import mean_weights
from geochoice.formula.columns import blanks_as_missing, require_columns
from geochoice.inference.prediction.impacts import Contrast, average_impacts
from geochoice.inference.prediction.surface import Surface
from geochoice.post.description import Description
from geochoice.post.fitted.base import Fitted
from geochoice.post.impacts_table import impacts_table
from geochoice.post.selection import Where, chosen_rows, on_index
from geochoice.values.ids import id_codes

_MOST_GROUPS = 1_000  # each costs a pass over the layer, and more are nearly always an id or a measurement
_MOST_LISTED = 6  # discrete changes in the summary's footnote


def impacts(
    fitted: Fitted,
    alpha: float = 0.05,
    by: str = "term",
    where: Where = None,
    on: str | None = None,
    groups: str | pd.Series | None = None,
) -> pd.DataFrame:
    """See ``ChoiceResult.impacts``."""
    rows = fitted_rows(fitted, where)
    surface = fitted.baseline
    contrasts = fitted.variables.contrasts(surface, by)

    def mean_over(rows: Array) -> pd.DataFrame:
        chosen = fitted.variables.units(rows)[fitted.design.kept]
        weights = _mean_weights(fitted, chosen)
        return summed_effects(fitted, contrasts, weights, alpha, on, surface).rename_axis(by)

    if groups is None:
        return mean_over(rows)
    codes, levels = _group_codes(fitted.layer, groups, rows)
    # All groups share the contrasts and the nudged surfaces, each of which costs a factor.
    contrasts = list(contrasts)
    surface = replace(surface, nudges=list(surface.nudges()).copy)
    tables = [mean_over(codes == code) for code in range(len(levels))]
    return pd.concat(tables, keys=levels, names=[levels.name, by])


def _mean_weights(fitted: Fitted, chosen: Array | bool = True) -> Array:
    """The weights that average over the ``chosen`` units that have a prediction. NaN if none has."""
    with np.errstate(invalid="ignore"):
        return mean_weights(fitted.observations, chosen & fitted.has_size())


def _group_codes(layer: pd.DataFrame, groups: str | pd.Series, rows: Array) -> tuple[Array, pd.Index]:
    """Each row's position among the sorted groups of these ``rows``, or -1 for none, and those groups."""
    if isinstance(groups, str):
        require_columns(layer, [groups])
        column = layer[groups]
    elif pd.api.types.is_list_like(groups):
        column = on_index(groups, layer.index, "groups")
    else:
        raise InputError(Option("groups"), " takes a column's name, or a Series with each unit's group.")
    values = blanks_as_missing(column)[rows]
    missing = values.isna()
    if missing.all():
        raise InputError(Option("groups"), " is missing for all the units.")
    if missing.any():
        warn(
            f"{missing.sum():,} rows have no group ({listing(values.index[missing])}), and count toward none."
        )
    codes = np.full(len(rows), -1)
    is_declared = isinstance(values.dtype, pd.CategoricalDtype)  # and so keeps its order
    codes[rows], levels = pd.factorize(values, sort=True) if is_declared else id_codes(values)
    if len(levels) > _MOST_GROUPS:
        raise InputError(
            Option("groups"),
            f" has {len(levels):,} values, and at most {_MOST_GROUPS:,} are taken. Cut a number into classes, or "
            "for each unit's own effect use unit_impacts().",
        )
    return codes, pd.Index(levels, name="group" if column.name is None else column.name)


def fitted_rows(fitted: Fitted, where: Where) -> Array:
    """A mask of the layer's rows that ``where`` chooses and that are in the fit."""
    rows = chosen_rows(where, fitted.layer.index) & fitted.variables.used
    if not rows.any():
        raise InputError(Option("where"), " chooses none of the fitted units.")
    return rows


def chosen_outputs(fitted: Fitted, on: str | None = None) -> dict[int, str]:
    """The columns of a surface that effects are about, each with its class's name, or with "" if there is one.

    ``on`` names one of the fit's outputs. By default it is the first.
    """
    names = [output.name for output in fitted.outputs]
    if on is not None and len(names) == 1:
        raise InputError(
            Option("on"), " applies only to a Tobit, or another model that predicts several things."
        )
    if fitted.classes is not None:
        return dict(enumerate(map(str, fitted.classes)))
    check_choice("on", on, (None, *names))
    return {0 if on is None else names.index(on): ""}


def summed_effects(
    fitted: Fitted,
    contrasts: Iterable[Contrast],
    weights: Array,
    alpha: float,
    on: str | None = None,
    surface: Surface | None = None,
) -> pd.DataFrame:
    """The impacts table of weighted sums over the units, with a row for each output and contrast.

    Parameters
    ----------
    weights
        One for each unit in the fit.
    alpha, on
        As for ``ChoiceResult.impacts``.
    surface
        Stands in for the fit's ``baseline``.
    """
    outputs = chosen_outputs(fitted, on)
    names, values, jacobian, effects_variance = average_impacts(
        surface or fitted.baseline, contrasts, weights
    )

    def by_output(array: Array) -> Array:
        return np.concatenate([array[:, position] for position in outputs])

    index = pd.Index([f"{label}:{name}" if label else name for label in outputs.values() for name in names])
    return impacts_table(
        index, by_output(values), by_output(jacobian), fitted.cov, alpha, by_output(effects_variance)
    )


def effect_curves(fitted: Fitted, variable: str, grid: pd.Index, alpha: float) -> dict[str, Array]:
    """The mean prediction if every unit had each value of the ``grid`` in turn.

    Returns
    -------
    dict
        For each class, or for "" if there are none: the mean and its two limits, with a row for each value.
    """
    variables = fitted.variables

    def level_at(value: object) -> Contrast:
        return Contrast("", [(1, variables.shifts(fitted.baseline, {variable: value}, variables.used))])

    with withheld():  # a term that depends on other rows would warn once for each value
        table = summed_effects(fitted, map(level_at, grid), _mean_weights(fitted), alpha)
    mean = table["total"].to_numpy()
    low, high = fitted.outputs[0].range.interval(mean, table["total_high"].to_numpy() - mean)
    curves = np.c_[mean, low, high].reshape(-1, len(grid), 3)
    return dict(zip(chosen_outputs(fitted).values(), curves, strict=True))


def linear_changes(rows: LinearRows, by: str) -> Changes:
    """What each ``"term"`` or ``"variable"`` does to the columns of a linear model."""
    own = rows.x[:, : len(rows.regressors.names)]
    return Changes(rows.regressors, own, rows.frame[rows.kept], by)


def linear_impacts(
    description: Description, rows: LinearRows, alpha: float, by: str, where: Where
) -> pd.DataFrame:
    """See ``LinearResult.impacts``. ``rows`` are those of the fit that the ``description`` is of."""
    chosen = chosen_rows(where, rows.frame.index)[rows.kept]
    if not chosen.any():
        raise InputError(Option("where"), " chooses none of the fitted rows.")
    return linear_effects(description, rows, linear_changes(rows, by), chosen, alpha).rename_axis(by)


def linear_effects(
    description: Description, rows: LinearRows, changes: Iterable[Change], chosen: Array, alpha: float
) -> pd.DataFrame:
    """The impacts table of these changes, averaged over the kept rows that are ``chosen``."""
    estimate = description.estimate
    # A column that the area effects absorb has no coefficient, and so the position -1.
    positions = pd.Index(description.names).get_indexer(rows.regressors.names)
    gradients = {}
    for change in changes:
        shift = change.after if change.before is None else change.after - change.before
        mean_shift = shift[chosen].mean(axis=0)
        moved = positions[change.columns]
        if mean_shift[moved < 0].any():
            continue  # its impact is unknown
        gradient = np.zeros(len(estimate.params))
        gradient[moved[moved >= 0]] = mean_shift[moved >= 0]
        gradients[change.name] = gradient
    coefficients = np.unique(positions[positions >= 0])  # other parameters' errors may be missing
    direct = np.reshape(list(gradients.values()), (len(gradients), len(estimate.params)))[:, coefficients]
    jacobian = np.stack([direct, direct], axis=1)  # the total effect is the direct one
    values = jacobian @ estimate.params[coefficients]
    cov = estimate.cov[np.ix_(coefficients, coefficients)]
    return impacts_table(pd.Index(list(gradients)), values, jacobian, cov, alpha)


def discrete_note(discrete: Mapping[str, str]) -> list[str]:
    """The summary's footnote, if any, on the impacts that are ``discrete`` changes between these states."""
    if not discrete:
        return []
    named = [f"{name} ({states})" for name, states in discrete.items()]
    if len(named) > _MOST_LISTED:
        named = [*named[:_MOST_LISTED], "..."]
    return [f"Impacts by variable that are discrete changes, not derivatives: {'; '.join(named)}."]


def quiet_discrete_note(find_discrete: Callable[[], Mapping[str, str]]) -> list[str]:
    """``discrete_note``, or nothing if the changes cannot be found. Impacts by variable will then say why."""
    try:
        with withheld():
            return discrete_note(find_discrete())
    except InputError:
        return []
