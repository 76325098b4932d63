"""Wide columns such as HR60 and HR70 to one row per area and period."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from geochoice._errors import Advice, InputError, Message, Option, listing, warn
from geochoice._options import require_memory
from geochoice.formula.columns import require_columns, require_frame


def wide_to_long(
    layer: pd.DataFrame,
    stubs: str | Iterable[str] | Mapping[str, Mapping[Hashable, str] | None],
    *,
    unit: str | None = None,
    time: str = "period",
) -> pd.DataFrame:
    """Reshape a layer with a column for each period into a panel.

    Parameters
    ----------
    layer : GeoDataFrame or DataFrame
        One row per area.
    stubs : list of str, or dict
        The stub ``"HR"`` gathers ``HR60``, ``HR_70`` and so on into a column ``HR``; the digits are the
        period. A dict spells out columns that follow no such rule, and gives None for those that do:
        ``{"HR": None, "FP": {60: "FP59", 70: "FP69"}}``.
    unit : str, optional
        The column that names the areas. By default the index does, and it becomes a column under its own
        name, or ``"unit"`` if it has none.
    time : str
        The name of the new column of periods.

    Returns
    -------
    GeoDataFrame or DataFrame
        One row per area and period, on a new index. Geometry and all other columns are repeated.

    Examples
    --------
    >>> import geochoice as gc
    >>> import pandas as pd
    >>> wide = pd.DataFrame({"id": ["a", "b"], "HR60": [1, 2], "HR70": [3, 4]})
    >>> gc.wide_to_long(wide, "HR", unit="id")
      id  period  HR
    0  a      60   1
    1  a      70   3
    2  b      60   2
    3  b      70   4
    """
    require_frame(layer, "layer")
    sources = _sources(layer, stubs)
    if unit is not None and unit not in layer.index.names:
        require_columns(layer, [unit])
    from_index = unit is None or unit not in layer.columns
    name = unit or layer.index.name or "unit"
    if from_index:
        labels = layer.index.to_flat_index() if unit is None else layer.index.get_level_values(unit)
    else:
        labels = pd.Index(layer[unit])
    if not labels.is_unique:
        raise InputError(
            f"A wide layer has one row per area, but {name!r} repeats {listing(labels[labels.duplicated()].unique())}. "
            "Dissolve or drop those rows, or name another column with ",
            Option("unit"),
            ".",
        )
    rest = layer.drop(columns=[column for columns in sources.values() for column in columns.values()])
    if from_index and name in rest.columns and labels.equals(pd.Index(rest[name])):
        from_index = False
    keys = [name, time] if from_index else [time]
    names = pd.Index([*keys, *sources, *rest.columns.unique()])
    if not names.is_unique:
        raise InputError(
            f"The panel would have two columns named {listing(names[names.duplicated()])}. Rename the layer's "
            "column, or choose other names with ",
            Option("unit"),
            " and ",
            Option("time"),
            ".",
        )

    periods = pd.Index([period for columns in sources.values() for period in columns]).unique().sort_values()
    n = len(layer)
    cells = len(layer) * len(periods) * len(names)
    require_memory(
        16.0 * cells, f"A panel of {len(periods):,} periods", "Drop the columns that you do not need."
    )
    area, period = np.divmod(np.arange(n * len(periods)), len(periods))
    long = rest.iloc[area].reset_index(drop=True)
    long.insert(0, name, labels[area] if from_index else long.pop(name))
    long.insert(1, time, periods[period])
    for position, (stub, columns) in enumerate(sources.items(), 2):
        present = [k for k, label in enumerate(periods) if label in columns]
        stacked = pd.concat([layer[columns[periods[k]]].set_axis(np.arange(n) + k * n) for k in present])
        long.insert(position, stub, stacked.reindex(period * n + area).array)
        absent = [label for label in periods if label not in columns]
        if absent:
            text = f"{stub!r} has no column for the periods {listing(absent)}, and is missing there. If its columns"
            form = Advice(
                f"{{{stub!r}: {{period: column, ...}}}}", f"--wide {stub}:PERIOD=COLUMN,PERIOD=COLUMN"
            )
            warn(Message(text, " are dated otherwise, spell them out: ", form, "."))
    return long


def _sources(layer: pd.DataFrame, stubs: Any) -> dict[str, dict[Hashable, str]]:
    """For each new column, the layer's column for each period."""
    if not isinstance(stubs, Mapping):
        stubs = dict.fromkeys(stubs if pd.api.types.is_list_like(stubs) else [stubs])
    if not stubs or not all(isinstance(k, str) and isinstance(v, Mapping | None) for k, v in stubs.items()):
        raise InputError("stubs must name the columns to gather, like ['HR', 'UE'] or {'FP': {60: 'FP59'}}.")
    sources = {stub: dict(columns or {}) for stub, columns in stubs.items()}
    taken = {column for columns in sources.values() for column in columns.values()}
    # x160 belongs to the stub x1 rather than to x, so longer stubs choose first.
    for stub in sorted((stub for stub in stubs if stubs[stub] is None), key=len, reverse=True):
        for column in layer.columns:
            match = re.fullmatch(re.escape(stub) + r"[_. -]?([0-9]+)", str(column))
            if match and column not in taken:
                rival = sources[stub].setdefault(int(match[1]), column)
                if rival != column:
                    raise InputError(f"{rival!r} and {column!r} name the same period. Drop or rename one.")
                taken.add(column)
    for stub, columns in sources.items():
        if not columns:
            raise InputError(
                f"No column is {stub!r} followed by a period, like '{stub}90'. The layer's columns: "
                f"{listing(layer.columns, 20)}."
            )
        require_columns(layer, columns.values())
    return sources
