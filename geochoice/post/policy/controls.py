"""Dummies that a policy's evaluation adds to a design."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from geochoice._typing import Array
from geochoice.design.choice import ChoiceDesign

_SPANNED = 1e-7  # the share of a dummy's length left over, with less than which the design has it already


def with_controls(design: ChoiceDesign, dummies: Mapping[str, Array]) -> ChoiceDesign:
    """The design with those of these dummies that add something among its rows with an outcome."""
    panel = design.panel
    assert panel is not None
    seen = design.outcome.notna().to_numpy()
    plain = np.setdiff1d(np.arange(len(design.names)), design.regressors.penalized)
    x = design.x[np.ix_(seen, plain)]
    x = x / np.abs(x).max(axis=0).clip(1e-300)
    controls = {} if panel.controls is None else dict(panel.controls)
    for name, dummy in dummies.items():
        column = dummy[seen].astype(float)
        left_over = column - x @ np.linalg.lstsq(x, column, rcond=None)[0]
        if np.linalg.norm(left_over) > _SPANNED * np.linalg.norm(column):
            controls[name] = dummy
            x = np.column_stack([x, column])
    return design.with_panel(replace(panel, controls=pd.DataFrame(controls))) if controls else design
