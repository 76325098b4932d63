"""The columns that a fit adds to its layer."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from geochoice._typing import Array
from geochoice.latent.varying import Varying
from geochoice.post.checks.diagnostics import local_clusters, residuals
from geochoice.post.fitted.base import Fitted
from geochoice.post.fitted.latent import LatentFit
from geochoice.post.fitted.long import LongFit
from geochoice.post.layer.local import local_columns
from geochoice.post.layer.names import (
    ENDINGS,
    LONGEST_NAME,
    as_word,
    entropy_column,
    output_column,
    probability_columns,
)
from geochoice.post.predict import most_likely
from geochoice.post.selection import on_all_rows
from geochoice.values.names import unused_name
from geochoice.values.phrase import extended


class ComponentColumn(NamedTuple):
    """A column that holds a component's estimates, or their standard errors.

    Attributes
    ----------
    name, title
        On the layer, and on a map.
    part, key
        The fit that has the values, and their key among its ``component_estimates``.
    """

    name: str
    title: str
    is_error: bool
    part: LatentFit
    key: str


def result_columns(fitted: Fitted) -> pd.DataFrame:
    """The columns of ``to_geodataframe()``, with a row for each row of the layer."""
    table = _unit_columns(fitted)
    for name in table.select_dtypes("category"):  # GIS formats have no categories
        table[name] = np.asarray(table[name])
    if isinstance(fitted, LongFit):
        design = fitted.design
        table = table.iloc[design.row_chooser]
        table.insert(0, "prob", on_all_rows(fitted.surface("marginal").values[design.cells], design.row_kept))
    return table


def map_columns(fitted: Fitted, wanted: Sequence[str]) -> pd.DataFrame:
    """All that a map can show, with a row for each unit. Local clusters are found only if they are ``wanted``."""
    table = _unit_columns(fitted)
    if fitted.classes is not None:
        return table.assign(observed=_class_labels(fitted, fitted.y))
    table["observed"] = on_all_rows(fitted.y, fitted.design.kept)
    if "lisa" in wanted and isinstance(fitted, LatentFit) and fitted.process.names and not fitted.is_weighted:
        table["lisa"] = local_clusters(fitted)["lisa"].array
    return table


def class_columns(fitted: Fitted) -> dict[object, str]:
    """For each class, the column that holds its probability. Empty for an outcome without classes."""
    return {} if fitted.classes is None else probability_columns(fitted.classes.tolist())


def component_columns(fitted: Fitted) -> list[ComponentColumn]:
    """Two for each component of each part. A named part's are short, as ``fse_house`` for its ``field_se``."""
    columns: list[ComponentColumn] = []
    for part_name, part in fitted.parts.items():
        if not isinstance(part, LatentFit):
            continue
        for component in part.components:
            if isinstance(component, Varying):  # see local_columns
                continue
            for is_error in (False, True):
                key = f"{component.column}_se" if is_error else component.column
                title = component.map_title or component.title
                if is_error:
                    title = extended(title, ": uncertainty")
                name = key
                if part is not fitted:
                    initials = f"{key[0]}se" if is_error else key[0]
                    taken = [column.name for column in columns]
                    name = unused_name(f"{initials}_{as_word(part_name)}", taken, LONGEST_NAME)
                    title = extended(title, f" ({part_name})")
                columns.append(ComponentColumn(name, title, is_error, part, key))
    return columns


def _unit_columns(fitted: Fitted) -> pd.DataFrame:
    """The predictions, the residual and the components, with a row for each row of the design's frame."""
    table = _PREDICTIONS[fitted.outcome_type](fitted)
    further = {}
    if isinstance(fitted, LatentFit):
        further["resid"] = residuals(fitted)
    for column in component_columns(fitted):
        further[column.name] = column.part.component_estimates[column.key]
    return pd.concat([table, _frame(fitted, further), local_columns(fitted)], axis=1)


def _binary_predictions(fitted: Fitted) -> pd.DataFrame:
    kinds = list(fitted.kinds)
    if fitted.independent:  # it equals the marginal one, and makes the columns those of a spatial probit
        kinds.append("conditional")
    columns = {output_column(fitted.outputs[0], kind): fitted.surface(kind).values[:, 0] for kind in kinds}
    table = _frame(fitted, columns | {"pred": most_likely(fitted, "marginal")})
    return table.astype({"pred": int}) if fitted.design.kept.all() else table


def _class_predictions(fitted: Fitted) -> pd.DataFrame:
    kept = fitted.design.kept
    probabilities = on_all_rows(fitted.surface("marginal").values, kept)
    table = pd.DataFrame(probabilities, columns=list(class_columns(fitted).values()))
    for kind in fitted.kinds:
        entropy = special.entr(fitted.surface(kind).values).sum(axis=1)
        table["pred" + ENDINGS[kind]] = _class_labels(fitted, most_likely(fitted, kind))
        table[entropy_column(kind)] = on_all_rows(entropy, kept)
    return table


def _number_predictions(fitted: Fitted) -> pd.DataFrame:
    """The first output in every kind, and the others in the marginal one."""
    first, *others = fitted.outputs
    columns = {output_column(first, kind): fitted.surface(kind).values[:, 0] for kind in fitted.kinds}
    for position, output in enumerate(others, start=1):
        columns[output.column] = fitted.surface("marginal").values[:, position]
    return _frame(fitted, {name: fitted.shown(values) for name, values in columns.items()})


_PREDICTIONS = {"binary": _binary_predictions, "classes": _class_predictions, "number": _number_predictions}


def _frame(fitted: Fitted, columns: Mapping[str, Array]) -> pd.DataFrame:
    return pd.DataFrame({name: on_all_rows(values, fitted.design.kept) for name, values in columns.items()})


def _class_labels(fitted: Fitted, positions: Array) -> pd.Categorical:
    codes = np.nan_to_num(on_all_rows(positions, fitted.design.kept), nan=-1).astype(int)
    return pd.Categorical.from_codes(codes, fitted.classes)
