"""What changing each unit alone would do, for all units at once.

A change in unit j moves unit i's index by some dᵢⱼ, which is a multiple of column j of S⁻¹. The unit's own effect is
exact, from the diagonal of S⁻¹. The others' effects are Σᵢ gᵢdᵢⱼ to first order, where g is the slope of the
predictions, and one solve with S' gives that for every j. Only near neighbors move far enough for the link's
curvature to matter. Their moves are traced through the graph, and their exact effects replace the first-order ones.
"""

from __future__ import annotations

from collections.abc import Hashable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from geochoice._typing import Array, Sparse
from geochoice.inference.prediction.impacts import (
    Shifts,
    added_variances,
    links_after,
    moves,
    unlagged_moves,
)
from geochoice.inference.prediction.surface import Block, Surface
from geochoice.linalg import run_all
from geochoice.post.explaining.frames import output_position, unit_frame
from geochoice.post.impacts import fitted_rows
from geochoice.post.scenario import Intervention
from geochoice.post.selection import Where

# A move is traced while it is above both of these shares: of the link's width, and of the change that began it.
# The second bounds the work. benchmarks/explaining.py measures the error that they leave.
_LEAST_OF_WIDTH = 0.005
_LEAST_OF_CHANGE = 0.002
_MOST_STEPS = 200  # through the graph; only a closed pair of units near a unit root needs more
_UNITS_AT_ONCE = 12_500  # bounds the memory of their traced moves


class _Push(NamedTuple):
    """What each unit's change adds, before any lag, to the index at ``position``.

    It adds ``own`` to its Xβ, and ``durbin`` times W to the others'.
    """

    block: Block
    position: int
    own: Array
    durbin: Array


def unit_impacts(intervention: Intervention, where: Where, on: Hashable | None) -> pd.DataFrame:
    """See ``ChoiceResult.unit_impacts``. The ``intervention`` changes all the units that ``where`` chooses."""
    fitted = intervention.fitted
    shifts = intervention.shifts
    output = output_position(fitted, on)
    rows = fitted_rows(fitted, where)
    surface = fitted.baseline
    own_move, _ = moves(surface, shifts)
    own_link, _ = links_after(surface, added_variances(surface, shifts))
    direct = own_link(surface.mean + own_move) - surface.values
    indirect = _indirect(surface, shifts, own_move)
    chosen = fitted.variables.units(rows)[fitted.design.kept, None]
    columns = {"direct": direct, "indirect": indirect, "total": direct + indirect}
    return unit_frame(fitted, {name: np.where(chosen, v, np.nan) for name, v in columns.items()}, output)


def _indirect(surface: Surface, shifts: Shifts, own_move: Array) -> Array:
    """The sum of the other units' changes, shaped (units, outputs)."""
    pushes = []
    for number, (columns, shift) in shifts.items():
        block = surface.blocks[number]
        own, durbin = unlagged_moves(block, columns, shift)
        if block.latent.process.lags or durbin.any():
            pushes += [_Push(block, index, own[:, k], durbin[:, k]) for k, index in enumerate(block.indexes)]
    indirect = np.zeros(surface.values.shape)
    if not pushes:
        return indirect

    slopes = surface.link.slopes(surface.mean)
    for block, index, own, durbin in pushes:
        reach = block.latent.solve_s(slopes[:, :, index], transpose=True)
        indirect += own[:, None] * reach
        if durbin.any():
            assert block.lagging is not None
            indirect += durbin[:, None] * (block.lagging.T @ reach)
    for index in {push.position for push in pushes}:
        indirect -= slopes[:, :, index] * own_move[:, [index]]

    changed = np.flatnonzero(sum(np.abs(push.own) + np.abs(push.durbin) for push in pushes))
    batches = np.split(changed, range(_UNITS_AT_ONCE, len(changed), _UNITS_AT_ONCE))
    indirect[changed] += np.concatenate(run_all(partial(_curvature, surface, slopes, pushes), batches))
    return indirect


def _curvature(surface: Surface, slopes: Array, pushes: list[_Push], units: Array) -> Array:
    """For each of these changed units, what its near neighbors' exact effects add to the first-order ones."""
    traced = [_traced_moves(push, units, surface.link.width) for push in pushes]
    pairs = sparse.coo_array(sum(abs(matrix) for matrix in traced))
    matters = (pairs.data > _LEAST_OF_WIDTH * surface.link.width) & (units[pairs.row] != pairs.col)
    changed = pairs.row[matters]
    reached = pairs.col[matters]
    if not len(reached):
        return np.zeros((len(units), slopes.shape[1]))
    move = np.zeros((len(reached), surface.mean.shape[1]))
    for push, matrix in zip(pushes, traced, strict=True):
        move[:, push.position] += matrix[changed, reached]
    exact = surface.link.take(reached)(surface.mean[reached] + move) - surface.values[reached]
    remainder = exact - np.einsum("poi,pi->po", slopes[reached], move)
    return np.column_stack([np.bincount(changed, values, len(units)) for values in remainder.T])


def _traced_moves(push: _Push, units: Array, width: float) -> Sparse:
    """Nearly all of the larger moves of an index, with a row for each of these changed units."""
    block = push.block
    process = block.latent.process
    shape = len(units), process.n
    entries = np.arange(len(units)), units
    traced = sparse.csr_array((push.own[units], entries), shape)
    if push.durbin.any():
        assert block.lagging is not None
        traced = traced + sparse.csr_array((push.durbin[units], entries), shape) @ block.lagging.T
    size = np.abs(push.own[units]) + np.abs(push.durbin[units])
    least = np.maximum(_LEAST_OF_WIDTH * width, _LEAST_OF_CHANGE * size)
    for rho, w in reversed(list(zip(block.latent.theta, process.lags, strict=False))):
        traced = _spilled(traced, sparse.csr_array(rho * w.T), least)
    return traced


def _spilled(start: Sparse, one_step: Sparse, least: Array) -> Sparse:
    """``start`` times (I − ``one_step``)⁻¹, where an entry is passed on only while it is above its row's ``least``."""
    total = start
    arriving = start
    for _ in range(_MOST_STEPS):
        passed_on = arriving.copy()
        passed_on.data[np.abs(passed_on.data) < np.repeat(least, np.diff(passed_on.indptr))] = 0
        passed_on.eliminate_zeros()
        if not passed_on.nnz:
            break
        arriving = passed_on @ one_step
        total = total + arriving
    return total
