"""The record of a linear probability model. The instruments' values are not needed again, and are left out."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

from geochoice.adoption._result import FirstStage, LinearProbabilityResult
from geochoice.keeping.archive import Record
from geochoice.keeping.kinds.linear_rows import rows_from, rows_record
from geochoice.keeping.kinds.shared import estimate_from, estimate_record, require_same, sampled


def record_of(result: LinearProbabilityResult, columns: Sequence[Hashable]) -> Record:
    """``columns`` are those to keep besides the ones that the model used."""
    rows = result._rows
    assert rows.response is not None
    return {
        **rows_record(rows, result.formula, result._layer, [*rows.response.variables, *columns]),
        "estimate": estimate_record(result._estimate),
        "first_stage": result.first_stage,
        "first_stage_f": result.first_stage_f,
        "first_stage_rsquared_adj": result.first_stage_rsquared_adj,
        "facts": dict(result._description.facts),
        "notes": list(result._description.notes),
        "check": _predictions(result),
    }


def restored(record: Record) -> LinearProbabilityResult:
    result = LinearProbabilityResult(
        estimate_from(record["estimate"]),
        rows_from(record),
        FirstStage(record["first_stage"], record["first_stage_f"], record["first_stage_rsquared_adj"]),
        formula=record["formula"],
        layer=record["layer"],
        facts=record["facts"],
        notes=record["notes"],
    )
    require_same(record["check"], _predictions(result))
    return result


def _predictions(result: LinearProbabilityResult) -> Record:
    return {"predictions": sampled(result.predict().to_numpy())}
