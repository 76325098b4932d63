"""A starting partition in which every coefficient and every leave-one-out error is defined."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from geochoice._typing import Array
from geochoice.inference.panel.partition import Partition, Sample

# These three are safety margins, not derived values.
_MERGED_SHARE = 0.1  # pairs merged at the outset for each cluster, to pin down time-invariant coefficients
_INFORMATIVE = 0.01  # a pair identifies a direction if its contrast is this share of the largest
_LINKS_PER_BLIND_MERGE = 10  # one in this many borders is merged when no cluster is to blame for a leverage


def estimable(partition: Partition, *, leave_one_out: bool) -> Partition:
    """Merge the most alike neighbors until the partition can be scored.

    One effect per area absorbs the time-invariant regressors, and fits an area seen once exactly.

    Parameters
    ----------
    leave_one_out
        Whether every row's leave-one-out error must be defined too, besides every coefficient.
    """
    while not partition.identified:
        partition = _merge_to_identify(partition)
    while leave_one_out and partition.saturated.any():
        partition = _merge_saturated(partition)
    return partition


def net_of_invariant(sample: Sample) -> Sample:
    """The sample without its time-invariant regressors, their likely effect taken out of the outcome."""
    within = sample.finest()
    if within.identified:
        return sample
    columns = sample.within + sample.means[sample.area]
    x = columns[:, :-1]
    y = columns[:, -1]
    invariant_beta = within.absorbed @ _neighbor_regression(within, *sample.links).coefficients
    return Sample(y - x @ invariant_beta, x @ within.whitener, sample.area, sample.adjacency)


class _NeighborRegression(NamedTuple):
    """A least-squares fit with a row for each pair of neighbors. ``contrasts`` are its regressors."""

    coefficients: Array
    contrasts: Array
    resid: Array


def _neighbor_regression(partition: Partition, i: Array, j: Array) -> _NeighborRegression:
    """Regress the differences between the effects of areas i and j on those in the absorbed regressors.

    Most neighbors share an effect, so this estimates the absorbed coefficients.
    """
    absorbed_x = partition.sample.means[:, :-1] @ partition.absorbed
    contrasts = absorbed_x[i] - absorbed_x[j]
    differences = _effect_differences(partition, i, j)
    coefficients = np.linalg.lstsq(contrasts, differences, rcond=None)[0]
    return _NeighborRegression(coefficients, contrasts, differences - contrasts @ coefficients)


def _merge_to_identify(partition: Partition) -> Partition:
    """Merge neighbors, so that the absorbed regressors come to vary within clusters.

    Yoshida and Shichijo merge one pair more than there are such regressors. So few pairs leave their
    coefficients free to drift to any value, which later merges then lock in. Here more are merged, and the
    pairs are ranked net of the regressors' effect on differences between neighbors.
    """
    i, j = partition.borders
    regression = _neighbor_regression(partition, i, j)
    most_alike = np.argsort(np.abs(regression.resid), kind="stable")
    contrasts = regression.contrasts[most_alike]
    n_absorbed = contrasts.shape[1]
    n_pairs = max(n_absorbed + 1, int(_MERGED_SHARE * partition.n_clusters))
    ranks = list(range(min(n_pairs, len(i))))

    # Gram-Schmidt: for each absorbed direction, add the first pair that tells something new.
    for _ in range(n_absorbed):
        norms = np.linalg.norm(contrasts, axis=1)
        first = int(np.argmax(norms >= _INFORMATIVE * norms.max()))
        ranks.append(first)
        direction = contrasts[first] / norms[first]
        contrasts = contrasts - np.outer(contrasts @ direction, direction)
    chosen = most_alike[ranks]
    return _merge(partition, i[chosen], j[chosen])


def _merge_saturated(partition: Partition) -> Partition:
    """Merge each cluster that has a row of leverage one with the neighbor whose effect is closest."""
    i, j = partition.borders
    most_alike = np.argsort(np.abs(_effect_differences(partition, i, j)), kind="stable")
    i = i[most_alike]
    j = j[most_alike]
    is_saturated = np.zeros(partition.n_clusters, bool)
    is_saturated[partition.labels[partition.sample.area[partition.saturated]]] = True

    ends = partition.labels[np.column_stack([i, j]).ravel()]  # two to a pair
    clusters, first_end = np.unique(ends, return_index=True)
    chosen = first_end[is_saturated[clusters]] // 2
    if not len(chosen):  # the rows lie in clusters with no neighbor, so the cause is elsewhere
        chosen = np.arange(1 + len(i) // _LINKS_PER_BLIND_MERGE)
    return _merge(partition, i[chosen], j[chosen])


def _effect_differences(partition: Partition, i: Array, j: Array) -> Array:
    effects = partition.cluster_means[:, -1]
    return effects[partition.labels[i]] - effects[partition.labels[j]]


def _merge(partition: Partition, i: Array, j: Array) -> Partition:
    """The partition in which the cluster of each area i is joined with that of its j."""
    members, first_member = partition.members
    representative = members[first_member[partition.labels]]
    areas = np.arange(len(representative))
    labels = partition.sample.components(np.append(areas, i), np.append(representative, j))
    return Partition(partition.sample, labels)
