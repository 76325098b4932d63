"""A starting partition in which every coefficient and every leave-one-out error is defined."""

from __future__ import annotations

import numpy as np

from geochoice._typing import Array
from geochoice.inference.panel.partition import Partition, Sample

_MERGED_SHARE = 0.1  # of the clusters, merged at the outset to pin down time-invariant coefficients


def workable(state: Partition, *, leave_one_out: bool) -> Partition:
    """Merge the most alike neighbors until the partition can be scored.

    One effect per area absorbs the time-invariant regressors, and fits an area seen once exactly.
    Yoshida and Shichijo merge one pair more than there are such regressors. So few pairs leave their
    coefficients free to drift to any value, which later merges then lock in. Here the pairs are ranked
    net of the regressors' effect on differences between neighbors, and a tenth of the clusters is merged.
    """
    if not state.identified:
        state = _identify(state)
    while leave_one_out and state.saturated.any():
        i, j = state.borders
        order = np.argsort(np.abs(_differences(state, state.cluster_means[:, -1], i, j)), kind="stable")
        i, j = i[order], j[order]
        stuck = np.zeros(state.n_clusters, bool)
        stuck[state.labels[state.sample.area[state.saturated]]] = True
        ends = state.labels[np.column_stack([i, j]).ravel()]
        clusters, first = np.unique(ends, return_index=True)
        chosen = first[stuck[clusters]] // 2
        if not len(chosen):  # the rows lie in clusters with no neighbor, so the cause is elsewhere
            chosen = np.arange(1 + len(i) // 10)
        state = _merged(state, i[chosen], j[chosen])
    return state


def net_of_invariant(sample: Sample) -> Sample:
    """The sample without its time-invariant regressors, their likely effect taken out of the outcome."""
    within = Partition(sample, np.arange(sample.n_areas))
    if within.identified:
        return sample
    columns = sample.within + sample.means[sample.area]
    x, y = columns[:, :-1], columns[:, -1]
    held = within.null @ _neighbor_regression(within, *sample.links)[0]
    return Sample(y - x @ held, x @ within.whitener, sample.area, sample.adjacency)


def _neighbor_regression(state: Partition, i: Array, j: Array) -> tuple[Array, Array, Array]:
    """Regress the gaps between neighboring effects on the gaps in what the effects absorb.

    Most neighbors share an effect, so this estimates the absorbed coefficients. Returns them, the
    regressors and the residuals.
    """
    lost = state.sample.means[:, :-1] @ state.null
    contrasts = lost[i] - lost[j]
    gaps = _differences(state, state.cluster_means[:, -1], i, j)
    coefficients = np.linalg.lstsq(contrasts, gaps, rcond=None)[0]
    return coefficients, contrasts, gaps - contrasts @ coefficients


def _identify(state: Partition) -> Partition:
    i, j = state.borders
    _, contrasts, gaps = _neighbor_regression(state, i, j)
    order = np.argsort(np.abs(gaps), kind="stable")
    i = i[order]
    j = j[order]
    contrasts = contrasts[order]
    n_lost = contrasts.shape[1]
    chosen = list(range(min(len(i), max(n_lost + 1, int(_MERGED_SHARE * state.n_clusters)))))
    for _ in range(n_lost):  # add the first pair that tells something new, for each lost direction
        norms = np.linalg.norm(contrasts, axis=1)
        chosen.append(int(np.argmax(norms >= 0.01 * norms.max())))
        direction = contrasts[chosen[-1]] / norms[chosen[-1]]
        contrasts = contrasts - np.outer(contrasts @ direction, direction)
    state = _merged(state, i[chosen], j[chosen])
    return state if state.identified else _identify(state)


def _differences(state: Partition, by_cluster: Array, i: Array, j: Array) -> Array:
    return by_cluster[state.labels[i]] - by_cluster[state.labels[j]]


def _merged(state: Partition, i: Array, j: Array) -> Partition:
    members, first = state.members
    head = members[first[state.labels]]
    areas = np.arange(len(head))
    return Partition(state.sample, state.sample.joined(np.append(areas, i), np.append(head, j)))
