"""Coefficients that vary: each unit's own, as frames and as columns for maps."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from geochoice._typing import Array
from geochoice.inference.estimate import delta_errors
from geochoice.latent.varying import Varying
from geochoice.maps import Theme
from geochoice.post.fitted.base import Fitted
from geochoice.post.fitted.latent import LatentFit
from geochoice.post.intervals import critical_value
from geochoice.post.layer.names import LONGEST_NAME
from geochoice.post.selection import on_all_rows
from geochoice.values.names import unused_name
from geochoice.values.phrase import Phrase, extended

_ALPHA = 0.05
_SIGNS = {"negative": "#0571b0", "unclear": "#dddddd", "positive": "#ca0020"}
_ENDING_LENGTH = len("_se")


class _Local(NamedTuple):
    """One varying coefficient of one part of a fit: its name among the parameters, and its column on the layer."""

    name: str
    column: str
    part: LatentFit
    component: Varying


def _locals(fitted: Fitted) -> Iterator[_Local]:
    """A tree's columns are numbered by split, as ``b1_area``."""
    taken: list[str] = []
    for number, (part_name, part) in enumerate(fitted.parts.items(), start=1):
        for component in part.components:
            if not (isinstance(part, LatentFit) and isinstance(component, Varying)):
                continue
            if part is fitted:
                yield _Local(component.name, component.column, part, component)
                continue
            numbered = component.column.replace("_", f"{number}_", 1)
            taken.append(unused_name(numbered, taken, LONGEST_NAME - _ENDING_LENGTH))
            yield _Local(f"{part_name}:{component.name}", taken[-1], part, component)


def _estimate(local: _Local) -> tuple[Array, Array]:
    """Each unit's coefficient and its standard error. Both are the same everywhere if no variation was found."""
    solution = local.part.solution
    position = local.component.position
    n = len(local.part.y)
    values = np.full(n, solution.estimate.params[position])
    if solution.effects is None or local.component not in solution.system.components:
        return values, np.full(n, np.sqrt(local.part.cov[position, position]))
    effects = solution.effects
    loadings = solution.system.loading_slopes[position]
    slopes = loadings @ effects.slopes
    slopes[:, position] += 1
    return values + loadings @ effects.mean, delta_errors(slopes, local.part.cov, effects.variance(loadings))


def local_estimates(fitted: Fitted) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The frames ``local_params`` and ``local_bse``."""
    params = pd.DataFrame(index=fitted.design.frame.index)
    errors = params.copy()
    for local in _locals(fitted):
        values, error = _estimate(local)
        params[local.name] = on_all_rows(values, fitted.design.kept)
        errors[local.name] = on_all_rows(error, fitted.design.kept)
    return params, errors


def local_columns(fitted: Fitted) -> pd.DataFrame:
    """For each coefficient, its value, its standard error, and its sign where the 95% interval leaves out zero."""
    kept = fitted.design.kept
    columns = {}
    for local in _locals(fitted):
        values, error = _estimate(local)
        signs = np.sign(values) * (np.abs(values) > critical_value(_ALPHA) * error)
        codes = np.nan_to_num(on_all_rows(signs + 1, kept), nan=-1).astype(int)
        columns[local.column] = on_all_rows(values, kept)
        columns[f"{local.column}_se"] = on_all_rows(error, kept)
        columns[f"{local.column}_sg"] = pd.Categorical.from_codes(codes, list(_SIGNS))
    return pd.DataFrame(columns, index=range(len(kept)))


def local_themes(fitted: Fitted) -> list[Theme]:
    """Those of the ``local_columns``."""
    themes = []
    for local in _locals(fitted):
        title = Phrase("Local effect of ", local.name)
        themes += [
            Theme(
                local.column,
                title,
                "diverging",
                note="The variable's coefficient here. Above 0, more of it goes with a higher outcome.",
            ),
            Theme(
                f"{local.column}_sg",
                extended(title, ": where it is clearly up or down"),
                classes=list(_SIGNS),
                cmap=list(_SIGNS.values()),
            ),
            Theme(f"{local.column}_se", extended(title, ": uncertainty"), "sequential"),
        ]
    return themes
