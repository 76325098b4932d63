"""Holes: whole areas without outcomes. Trees that are to predict there train on blocks that are hidden alike."""

from __future__ import annotations

import numpy as np
from scipy import special

from geochoice._typing import Array
from geochoice.post.boosting.neighbors import Pool

FOLDS = 5

_SURROUNDINGS = 50  # neighbors; enough to tell a hole where two thirds of the outcomes are missing anyway
_FALSE_ALARMS = 0.01  # the chance of finding any hole where outcomes are missing at random
_FEWEST_ACROSS = 4  # blocks along the layer's longer side, so that every fold has some
_SIDES_PER_DOUBLING = 2
_SIDES_TRIED = (
    9  # from 1.5 to 24 times the mean gap; a square's side is 6 times its mean distance to the edge
)
_MOST_SAMPLED = 2000  # units whose gaps stand for all


def in_holes(xy: Array, seen: Array, missing: Array, ranks: Array) -> Array:
    """Which of the units whose outcome is ``missing`` have far more such neighbors than the ``seen`` ones have."""
    found = np.zeros(len(seen), bool)
    if not missing.any():
        return found
    everyone = Pool(xy, seen | missing, ranks)
    _, around_seen = everyone.nearest(_sample(seen, ranks), _SURROUNDINGS)
    _, around_missing = everyone.nearest(np.flatnonzero(missing), _SURROUNDINGS)
    usual_share = (np.sum(missing[around_seen]) + 1) / (around_seen.size + 2)
    counts = np.sum(missing[around_missing], axis=1)
    p_values = special.bdtrc(counts - 1, around_missing.shape[1], usual_share)
    found[missing] = p_values < _FALSE_ALARMS / len(counts)
    return found


def gaps(xy: Array, known: Array, units: Array, ranks: Array) -> Array:
    """The distance from some of the ``units``, a mask, to the nearest unit whose outcome is ``known``."""
    distances, _ = Pool(xy, known, ranks).nearest(_sample(units, ranks), 1)
    return distances[:, 0]


def block_folds(xy: Array, side: float) -> Array:
    """Each unit's fold, by squares of this side. No two squares of one fold touch."""
    cells = np.floor((xy - xy.min(axis=0))[:, :2] / side).astype(int)
    return cells @ [1, 2] % FOLDS


def matching_side(xy: Array, seen: Array, ranks: Array, wanted_gaps: Array) -> float | None:
    """The side of the blocks whose hidden units are as far from an outcome as the ``wanted_gaps``.

    It is None if no blocks will do, as when the outcomes are all at one place.
    """
    longest = np.ptp(xy[seen, :2], axis=0).max() / _FEWEST_ACROSS
    usual_gap = wanted_gaps.mean()
    if not (longest > 0 and usual_gap > 0):
        return None
    first_step = np.round(_SIDES_PER_DOUBLING * np.log2(1.5 * usual_gap))
    ladder = 2 ** ((first_step + np.arange(_SIDES_TRIED)) / _SIDES_PER_DOUBLING)
    mismatches = {}
    for side in np.unique(np.minimum(ladder, longest)).tolist():
        folds = block_folds(xy, side)
        hidden = [seen & (folds == number) for number in np.unique(folds[seen])]
        if min(np.sum(seen & ~units) for units in hidden) < 2:
            continue
        found = np.concatenate([gaps(xy, seen & ~units, units, ranks) for units in hidden])
        mismatches[side] = abs(np.median(found) - np.median(wanted_gaps))
    return min(mismatches, key=mismatches.__getitem__, default=None)


def _sample(units: Array, ranks: Array) -> Array:
    """The positions of some of the units that a mask marks, evenly spaced in the order of their labels."""
    positions = np.flatnonzero(units)
    step = -(-len(positions) // _MOST_SAMPLED)
    return positions[np.argsort(ranks[positions])][::step]
