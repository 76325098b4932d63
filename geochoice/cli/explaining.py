"""The files of ``--explain`` and ``--unit-impacts``."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

import geochoice as gc
from geochoice.cli.console import Console, UsageError
from geochoice.cli.inputs import refuse, require_column
from geochoice.cli.outputs import LAYERS, MAPS, PAGES, map_options, save_map, suffix

_PICTURES = tuple(ending for ending in MAPS if ending not in PAGES)
_SINGLE_FILES = tuple(ending for ending in LAYERS if ending != ".shp")  # a draft is put in place as one file
FORMATS = {"explain": (*_SINGLE_FILES, *_PICTURES), "unit_impacts": (*_SINGLE_FILES, *MAPS)}
_OPERATIONS = {"+=": pd.Series.add, "-=": pd.Series.sub, "*=": pd.Series.mul}


def check_flags(args: Namespace) -> None:
    if args.unit_impacts is None:
        refuse(args, ["change"], "needs --unit-impacts")
    elif args.change is None:
        raise UsageError("--unit-impacts needs --change, as in --change zoning=mixed or --change slope-=1.")
    if args.unit_impacts is None and args.explain is None:
        refuse(args, ["of"], "needs --explain or --unit-impacts")
    columns = [change.column for change in args.change or ()]
    if len(set(columns)) < len(columns):
        raise UsageError("--change names a column twice.")


def read_changes(args: Namespace, data: pd.DataFrame) -> dict[str, Any]:
    """The flags ``--change`` as the argument of ``unit_impacts``. A value takes the type of its column."""
    changes: dict[str, Any] = {}
    for name, operation, text in args.change or ():
        require_column(data, name, "--change")
        column = data[name]
        if operation == "=" and column.dtype.kind not in "iuf":
            levels = {str(level): level for level in column.dropna().unique()}
            changes[name] = levels.get(text, text)
            continue
        number = pd.to_numeric(text, errors="coerce")
        if pd.isna(number) or column.dtype.kind not in "iuf":
            raise gc.InputError(f"--change {name}{operation}{text} needs a number, and a column of numbers.")
        changes[name] = number if operation == "=" else partial(_OPERATIONS[operation], other=number)
    return changes


def writers(
    fit: Any, changes: dict[str, Any], args: Namespace, console: Console
) -> dict[str, Callable[[Path], object]]:
    """What writes each of the two files."""

    def write_explanation(path: Path) -> None:
        with console.naming(on="--of"):
            table = fit.explain(on=args.of)
        if suffix(path) not in _PICTURES:
            gc.write_layer(table.to_geodataframe().reset_index(drop=True), path)
        elif table.columns.nlevels > 1:
            raise gc.InputError("A picture of --explain shows one class. Choose it with --of.")
        else:
            table.plot(ax=_new_axes(table)).figure.savefig(path, dpi=200)

    def write_unit_impacts(path: Path) -> None:
        with console.naming(on="--of"):
            table = fit.unit_impacts(changes, on=args.of)
        if suffix(path) in MAPS:
            options = map_options(args)
            save_map(path, partial(table.explore, **options), partial(table.plot, **options))
        else:
            table.to_file(path, index=False)

    return {"explain": write_explanation, "unit_impacts": write_unit_impacts}


def _new_axes(table: pd.DataFrame) -> Any:
    """No window opens, whatever matplotlib's backend."""
    from matplotlib.figure import Figure

    return Figure(figsize=(7, 1.5 + 0.35 * table.shape[1]), layout="constrained").subplots()
