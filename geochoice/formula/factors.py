"""The factors of a formula, evaluated and checked before formulaic codes them into columns."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues, SimpleFormula
from formulaic.parser.types import Factor, Term

from geochoice._errors import InputError, listing
from geochoice._options import require_memory
from geochoice._typing import Array
from geochoice.formula.column_types import level_codes
from geochoice.formula.quoting import with_names


def factor_codes(terms: Iterable[Any]) -> list[str]:
    """The code of each factor that is not a plain number."""
    factors = (factor for term in terms for factor in term.factors)
    return list(dict.fromkeys(factor.expr for factor in factors if factor.eval_method.value != "literal"))


def looked_up(terms: Iterable[Any]) -> Any:
    """The same terms, with factors that formulaic finds by their code and does not evaluate."""

    def named(factor: Any) -> Any:
        return factor if factor.eval_method.value == "literal" else Factor(factor.expr, eval_method="lookup")

    return SimpleFormula([Term(map(named, term.factors)) for term in terms])


def category(value: Any) -> pd.Series | None:
    """A factor's values if it is a category."""
    bare = getattr(value, "__wrapped__", value)
    marked = isinstance(value, FactorValues) and value.__formulaic_metadata__.kind is Factor.Kind.CATEGORICAL
    if marked or (getattr(bare, "ndim", 0) == 1 and bare.dtype.kind in "OUT"):
        values = pd.Series(bare).reset_index(drop=True)
        return values if values.dtype == "category" or values.dtype.kind in "biufM" else values.astype(object)
    return None


def real(value: Any) -> Any:
    """A factor whose integers cannot wrap around in a product with another."""
    plain = type(value) in (pd.Series, np.ndarray) and value.dtype.kind in "iu"
    return value.astype(float) if plain else value


def numbers(value: Any) -> Array:
    """The columns of a factor that is not a category."""
    bare = getattr(value, "__wrapped__", value)
    if isinstance(bare, dict):
        return np.column_stack([numbers(part) for key, part in bare.items() if not str(key).startswith("__")])
    array = np.atleast_1d(np.asarray(bare, float))
    return array.reshape(len(array), -1)


def require_room(terms: Iterable[Any], values: Mapping[str, Any], rows: int, more: int) -> None:
    """Refuse a matrix that would not fit, before its categories are coded. ``more`` counts other columns."""

    def width(value: Any) -> int:
        if (found := category(value)) is None:
            return len(value) if isinstance(value, dict) else math.prod(np.shape(value)[1:])
        return len(found.cat.categories) if found.dtype == "category" else int(found.nunique())

    widths = {code: width(value) for code, value in values.items()}
    sizes = {str(term): math.prod(widths.get(factor.expr, 1) for factor in term.factors) for term in terms}
    total = sum(sizes.values()) + more
    widest = max(sizes, key=sizes.__getitem__, default="")
    advice = f"Merge some levels of {with_names(widest)}." if sizes.get(widest, 0) > total / 4 > 5 else ""
    require_memory(32.0 * rows * total, f"The formula's {total:,} columns for {rows:,} rows", advice)


def codable(value: Any, levels: Sequence[Any] | None) -> tuple[Any, Array, list[Any]]:
    """A category that formulaic can code with no warning, the rows that had no level, and the unknown values.

    Those rows get some level, so their columns must be overwritten. ``levels`` is None until they are learned.
    """
    values = category(value)
    if values is None:
        values = pd.Series(np.asarray(value))
    if levels is None:
        gaps = values.isna().to_numpy()
        unknown = list[Any]()
        if gaps.any() and not gaps.all():
            values = values.fillna(values[~gaps].iloc[0])
    else:
        codes, unknown = level_codes(values, levels)
        gaps = (codes < 0) | (codes >= len(levels))
        values = pd.Series(pd.Categorical.from_codes(np.where(gaps, 0, codes), levels))
    if isinstance(value, FactorValues):
        return FactorValues(values, metadata=value.__formulaic_metadata__), gaps, unknown
    return values, gaps, unknown


def refuse_gaps(code: str, labels: pd.Index, unknown: list[Any]) -> None:
    """Refuse the rows with these labels, in which a category has an unknown value or none."""
    if unknown:
        raise InputError(
            f"The data has levels that the model does not know: {listing(unknown, 20)}, in {with_names(code)}."
        )
    if len(labels):
        raise InputError(
            f"{with_names(code)} has no level in {len(labels):,} rows ({listing(labels)}), as for a value outside the "
            "bins of a cut or the keys of a map. Cover those values, or compute it as a column to leave the rows out.",
            topic="rows",
        )
