"""Whether a formula leaves room for the periods' effects."""

from __future__ import annotations

import numpy as np

from geochoice._errors import InputError, Option, listing
from geochoice._typing import Array
from geochoice.design.time.panel import Panel


def needs_period_effects(panel: Panel, x: Array, names: list[str], seen: Array) -> bool:
    """False if the formula's own columns give each period a level. Columns that give only some are refused.

    Parameters
    ----------
    x, names
        The formula's columns.
    seen
        Which rows have an outcome.
    """
    x = x[seen]
    _, first_row, period = np.unique(panel.period[seen], return_index=True, return_inverse=True)
    by_period = x[first_row]
    follows_period = (x == by_period[period]).all(axis=0)
    varying = follows_period & (np.ptp(by_period, axis=0) > 0)
    if not varying.any():
        return True
    centered = by_period[:, varying] - by_period[:, varying].mean(axis=0)
    if np.linalg.matrix_rank(centered / np.abs(centered).max(axis=0)) == len(first_row) - 1:
        return False
    raise InputError(
        f"{listing(np.array(names)[varying].tolist())} is the same for all units in a period, so its effect cannot be "
        "told from the periods' own. Remove it from the formula, or give ",
        Option("period_effects", False),
        ".",
    )
