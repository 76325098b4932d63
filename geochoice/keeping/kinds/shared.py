"""The parts that the records of several kinds of fit have."""

from __future__ import annotations

import json
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
import pandas as pd

from geochoice._errors import InputError
from geochoice._typing import Array
from geochoice.design.time.history import NEIGHBORS_BEFORE
from geochoice.geometry.shapes import has_geometry
from geochoice.inference.estimate import Estimate, Test
from geochoice.keeping.archive import Record
from geochoice.keeping.trust import recorded_factors
from geochoice.models.specification import JsonRecord
from geochoice.results._base import Result

_SAMPLED_ROWS = 50  # whose predictions a file holds, to check what is rebuilt from it
_TOLERANCE = 1e-6  # of a quantity's size: far above another machine's rounding, and below what a table shows
# The options of a specification whose text is a choice, a class or a result's name, and never a column's name.
_NOT_COLUMNS = {
    "base", "codings", "column", "dispersion", "error", "formula", "graph", "key", "kind", "lags", "link",
    "method", "neighbors_before", "option", "scale", "tree",
}  # fmt: skip


def specification_record(specification: JsonRecord) -> Record:
    return dict(json.loads(specification.to_json()))


def specification_from(kind: Any, data: Record, formula: str) -> Any:
    """The specification of this class. Its formula must be the record's own, which is the one that was checked."""
    specification = kind.from_json(json.dumps(data))
    if formula not in (specification.formula, f"{specification.formula} + {NEIGHBORS_BEFORE}"):
        raise ValueError("its formulas differ")
    return specification


def formula_columns(codings: Any) -> list[Hashable]:
    """The columns that any side of a formula reads."""
    return [name for factor in recorded_factors(codings) for name in factor["variables"]]


def named_columns(value: Any) -> Iterator[Hashable]:
    """Every value among a specification's options that may be the name of a column."""
    if is_dataclass(value):
        value = {each.name: getattr(value, each.name) for each in fields(value)}
    if isinstance(value, Mapping):
        value = [item for name, item in value.items() if name not in _NOT_COLUMNS]
    if isinstance(value, list | tuple):
        for item in value:
            yield from named_columns(item)
    elif isinstance(value, str):
        yield value


def only_columns(layer: pd.DataFrame, names: Iterable[Hashable]) -> pd.DataFrame:
    """The layer's geometry, and those of its columns that have one of these names."""
    wanted = list(names)
    if has_geometry(layer):
        wanted.append(layer.active_geometry_name)
    return layer.loc[:, layer.columns.isin(wanted) & ~layer.columns.duplicated()]


def estimate_record(estimate: Estimate) -> Record:
    return {
        "params": np.asarray(estimate.params),
        "cov": np.asarray(estimate.cov),
        "method": estimate.method,
        "cov_type": estimate.cov_type,
        "llf": estimate.llf,
        "objective": estimate.objective,
        "converged": estimate.converged,
        "iterations": estimate.iterations,
        "tests": {name: list(test) for name, test in estimate.tests.items()},
        "statistics": dict(estimate.statistics),
        "warnings": list(estimate.warnings),
    }


def estimate_from(record: Record) -> Estimate:
    size = len(record["params"])
    require_shape("covariance", record["cov"], (size, size))
    return Estimate(**{**record, "tests": {name: Test(*test) for name, test in record["tests"].items()}})


def reported(result: Result) -> Record:
    """The parameters as users see them."""
    return {
        "names": list(result.params.index),
        "estimates": result.params.to_numpy(),
        "standard errors": result.bse.to_numpy(),
    }


def sampled(values: Array) -> Array:
    """A few evenly spaced rows, followed by the mean size of all."""
    values = np.asarray(values, float)
    few = values[:: len(values) // _SAMPLED_ROWS + 1]
    return np.concatenate([few, np.abs(np.nan_to_num(values)).mean(axis=0, keepdims=True)])


def require_same(stored: Record, rebuilt: Record) -> None:
    """Refuse a fit that does not give what it gave when it was saved."""
    for name, then in stored.items():
        now = rebuilt[name]
        if not isinstance(then, np.ndarray):
            is_same = now == then
        else:
            size = np.abs(then[np.isfinite(then)]).max(initial=0)
            is_same = now.shape == then.shape and np.allclose(now, then, 0, _TOLERANCE * size, equal_nan=True)
        if not is_same:
            raise _mismatch(name)


def require_shape(name: str, values: Any, shape: tuple[int, ...]) -> None:
    """Refuse a stored array that does not suit the model that was rebuilt."""
    if values.shape != shape:
        raise _mismatch(name)


def _mismatch(name: str) -> InputError:
    return InputError(
        f"The model that is rebuilt from this file is not the one that was saved: the two differ in their {name}. "
        "The file was edited, or a function that its formula uses has changed. Fit the model again."
    )
