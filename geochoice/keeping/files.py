"""Saving a fit, and loading it."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

from geochoice._errors import InputError, Option, check_choice, withheld
from geochoice.formula.columns import require_columns
from geochoice.formula.context import fixed_scope
from geochoice.io.atomic import check_target
from geochoice.io.paths import FilePath, local_path
from geochoice.keeping.archive import blaming_damage, read_record, write_record
from geochoice.keeping.kinds.shared import reported, require_same
from geochoice.keeping.trust import checked_scope
from geochoice.results._base import Result

#: Each is a module of ``kinds/`` with the functions ``record_of`` and ``restored``, and a result's ``_kind``.
_KINDS = ("change", "choice", "linear_probability", "panel", "tiled")


def save(result: Result, path: FilePath, overwrite: bool, columns: Sequence[Hashable] | str) -> Path:
    """See ``Result.save``."""
    check_choice("overwrite", overwrite, (False, True))
    check_target(path, overwrite=overwrite)
    columns = [columns] if isinstance(columns, str) else list(columns)
    require_columns(result._layer, columns)  # type: ignore[arg-type]
    with withheld():
        record = _module(result._kind).record_of(result, columns)
    record = {"kind": result._kind, "formula": result.formula, **record}
    record["warnings"] = list(result.warnings)
    record["reported"] = reported(result)
    return write_record(record, path, overwrite=overwrite)


def load(path: FilePath, *, trust: bool = False, context: Mapping[str, Any] | None = None) -> Any:
    """Read a fit that ``save`` wrote. It does all that the original did, and is not fitted again.

    Parameters
    ----------
    path
        A file from this release or an earlier one.
    trust
        Whether to run any Python that the file's formula holds. By default a formula is refused if it goes beyond
        columns, literals, operators and the known functions, so that the file can run no code of its choosing.
    context
        Your own functions that the formula calls, by name. A file never holds them. With ``trust``, they are also
        looked for where ``load`` is called.

    Examples
    --------
    >>> import geochoice as gc
    >>> fit = gc.probit("adopted ~ np.log(owners)", gc.datasets.town_districts(), lag="queen")
    >>> gc.load(fit.save("adopted.geochoice")).params.equals(fit.params)
    True
    """
    check_choice("trust", trust, (False, True))
    if not isinstance(context, Mapping | None):
        raise InputError(Option("context"), " takes functions by name, as in {'f': f}.")
    record = read_record(path)
    with blaming_damage(local_path(path)), withheld():  # the summary repeats what the fit warned of
        if record["kind"] not in _KINDS:
            raise InputError(f"This release knows no fit of the kind {record['kind']!r}. Upgrade geochoice.")
        with fixed_scope(checked_scope(record, context or {}, trust=trust)):
            result = _module(record["kind"]).restored(record)
        result.warnings = record["warnings"]
        require_same(record["reported"], reported(result))
    return result


def _module(kind: str) -> Any:
    """Imported when it is needed, so that a probit's file loads none of the other models."""
    return import_module(f"geochoice.keeping.kinds.{kind}")
