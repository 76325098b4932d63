"""The check of a panel for change that its model misses."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from geochoice._errors import Message, Option
from geochoice._typing import Array
from geochoice.design.time.panel import Panel
from geochoice.inference.checks import regional
from geochoice.inference.checks.finding import Finding
from geochoice.inference.checks.residuals import Residuals
from geochoice.post.checks.places import Places
from geochoice.post.checks.spatial import FEWEST_CELLS, LARGE_PATTERN, SMALLEST_CELL
from geochoice.post.checks.verdict import Verdict, judge
from geochoice.post.fitted.base import Fitted

_MOST_CONTRASTS = 3  # early against late, the middle against the ends, and one more turn


def regional_change(fitted: Fitted, parts: Sequence[Residuals], places: Places) -> Verdict | None:
    """Do the residuals of the fit's ``parts`` rise in some regions and fall in others?

    This is the test for a regional pattern, on contrasts between periods. None without periods or geometry, or with
    too few units.
    """
    panel = fitted.design.panel
    if panel is None or places.along_curve is None:
        return None
    findings = [("", finding) for part in parts for finding in _findings(part, panel, places)]
    if not findings:
        return None
    return judge("regional_change", findings, lambda _: _advice(fitted), large=LARGE_PATTERN)


def _findings(part: Residuals, panel: Panel, places: Places) -> Iterator[Finding]:
    assert places.along_curve is not None
    rows = part.seen & np.isfinite(places.along_curve)
    periods, period = np.unique(panel.period[rows], return_inverse=True)
    cell_count = rows.sum() / (len(periods) * max(SMALLEST_CELL, 2 * places.mean_neighbors))
    if cell_count < FEWEST_CELLS:
        return
    cells = places.cells(rows, 2 ** int(np.log2(cell_count)))
    for turns in range(1, min(len(periods), _MOST_CONTRASTS + 1)):
        contrast = _within_cells(np.cos(np.pi * turns * (period + 0.5) / len(periods)), cells)
        for residuals in part.local[rows].T:
            yield from regional.regional_pattern(
                contrast * residuals, cells, dependent=places.mean_neighbors > 0, expected=part.expected
            )


def _within_cells(values: Array, cells: Array) -> Array:
    """Less their cell's mean, so that a lasting pattern cancels, and scaled to a mean square of one."""
    centered = values - np.bincount(cells, values)[cells] / np.bincount(cells)[cells]
    return centered / (np.sqrt(np.mean(centered**2)) or 1.0)


def _advice(fitted: Fitted) -> Message:
    fault = (
        "Regions change differently between periods, in a way that the model misses. A policy, or any regressor "
        "that changes by region, then gets the credit, and its error is too small. "
    )
    if any(component.role == "change" for component in fitted.components):
        return Message(fault, "Give ", Option("field"), " a closer spacing of knots than the summary shows.")
    return Message(
        fault, "Fit it by the full likelihood with ", Option("field", True), ", which adds a drift."
    )
