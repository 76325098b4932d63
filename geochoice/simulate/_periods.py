"""Outcomes that depend on those of earlier periods, drawn one period after another."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from geochoice._errors import withheld
from geochoice._typing import Array
from geochoice.design.choice import ChoiceDesign
from geochoice.design.time.history import NEIGHBORS_BEFORE, Timing, with_history_of
from geochoice.design.time.panel import Panel


class Generators(NamedTuple):
    """The sources of each row's own noise, and of the effects that units keep in every period."""

    noise: np.random.Generator
    units: np.random.Generator


Draw: TypeAlias = Callable[[ChoiceDesign, Generators], Array]


def draw_in_turn(
    draw: Draw,
    design_of: Callable[[pd.DataFrame], ChoiceDesign],
    data: pd.DataFrame,
    timing: Timing,
    rng: np.random.Generator,
) -> pd.Series:
    """Each row's outcome, or NaN if it lacks a regressor. With ``once``, a unit stays at 1 after its event.

    Parameters
    ----------
    draw
        Gives the outcomes of a design's rows. Each turn draws all periods, so that the parameters are always the
        same, and keeps one.
    design_of
        The design of some rows, which have their ``neighbors_before`` as a column.
    """
    panel = Panel.read(data, timing.time, timing.unit)
    units_seed = rng.integers(2**63)
    outcomes = np.full(len(data), np.nan)
    for period in range(len(panel.periods)):
        now = panel.frame_period == period
        frame, usable = with_history_of(timing, panel, data, outcomes)
        if timing.neighbors_before:
            frame = frame.fillna({NEIGHBORS_BEFORE: 0.0})
        at_risk = usable if timing.once else np.ones(len(data), bool)
        outcomes[now & ~at_risk] = 1
        if not (now & at_risk).any():
            continue
        with withheld() if period else nullcontext():  # the first turn warns of the same rows
            design = design_of(frame[at_risk])
        drawn = draw(replace(design, timing=timing), Generators(rng, np.random.default_rng(units_seed)))
        rows = np.flatnonzero(at_risk)[design.kept]
        outcomes[rows[now[rows]]] = drawn[now[rows]]
    series = pd.Series(outcomes, data.index, name="y")
    return series if series.hasnans else series.astype(drawn.dtype)
