"""The rows of a model that is linear in its outcome."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import pandas as pd

from geochoice.design.linear import LinearRows
from geochoice.formula.context import caller_scope
from geochoice.formula.evaluate import record_codings
from geochoice.formula.regressors import Regressors
from geochoice.formula.response import Response
from geochoice.keeping.archive import Record
from geochoice.keeping.kinds.shared import only_columns, require_shape


def rows_record(
    rows: LinearRows, formula: str, layer: pd.DataFrame | None = None, columns: Sequence[Hashable] = ()
) -> Record:
    """``layer`` has the same rows with their geometry, and any further ``columns`` to keep."""
    frame = rows.frame if layer is None else layer
    return {
        "codings": record_codings(formula, rows.regressors, rows.response),
        "layer": only_columns(frame, [*rows.regressors.variables, *columns]),
        "kept": rows.kept,
        "outcome": rows.y,
    }


def rows_from(record: Record) -> LinearRows:
    codings = record["codings"]
    regressors = Regressors.from_dict(codings["regressors"], caller_scope())
    response = Response.from_dict(codings["response"], caller_scope())
    frame = pd.DataFrame(record["layer"][regressors.variables])
    x = regressors.matrix(frame[record["kept"]], refit=True)
    require_shape("number of rows", record["outcome"], (len(x),))
    return LinearRows(regressors, frame, record["kept"], record["outcome"], x, response=response)
