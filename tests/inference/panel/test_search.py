"""The cluster search against refitting with dense dummies."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from geochoice.inference.panel import criteria, moves, search
from geochoice.inference.panel.partition import Partition, Sample
from geochoice.simulate._panel import panel


def arrays(data, columns):
    return data["y"].to_numpy(), data[columns].to_numpy(float), data["unit"].to_numpy()


def with_dummies(data, labels):
    y, x, unit = data
    return y, np.column_stack([x, labels[unit, None] == np.unique(labels)])


def scores(data, labels):
    """The leave-one-out error and the BIC."""
    y, x = with_dummies(data, labels)
    q, r = np.linalg.qr(x)
    if np.abs(r.diagonal()).min() < 1e-8:
        return {"loo": np.inf, "bic": np.inf}
    resid, room, n = y - q @ (q.T @ y), 1 - np.sum(q * q, axis=1), len(y)
    return {
        "loo": np.mean((resid / room) ** 2) if room.min() > 1e-8 else np.inf,
        "bic": n * np.log(resid @ resid / n) + 2 * np.log(n) * len(set(labels)),
    }


def neighbors(labels, links, kinds):
    areas, pairs = np.arange(len(labels)), [(i, j) for i, j in np.argwhere(links) if labels[i] != labels[j]]
    shared = np.bincount(labels)[labels] > 1
    if "split" in kinds:
        yield from (np.where(areas == i, labels.max() + 1, labels) for i in areas[shared])
    if "merge" in kinds:
        merges = {(labels[i], labels[j]) for i, j in pairs if labels[i] < labels[j]}
        yield from (np.where(labels == a, b, labels) for a, b in merges)
    if "boundary" in kinds:
        yield from (np.where(areas == i, labels[j], labels) for i, j in pairs if shared[i])


def connected(labels, links):
    return connected_components(links * (labels[:, None] == labels))[0] == len(set(labels))


def assert_local_optimum(data, labels, links, columns, criterion, kinds, contiguous):
    data = arrays(data, columns)
    best = scores(data, labels)[criterion]
    assert np.isfinite(best)
    assert not contiguous or connected(labels, links)
    for other in neighbors(labels, links, kinds):
        if scores(data, other)[criterion] < best - 1e-8:
            assert contiguous and not connected(other, links)


def test_leave_one_out_error_equals_refitting(ragged, clustered):
    fit = clustered(ragged, "y ~ x + w + z", period_effects=True)
    data = ragged.assign(second=ragged["period"] == 2, third=ragged["period"] == 3)
    y, x = with_dummies(arrays(data, ["x", "w", "z", "second", "third"]), fit.effects["cluster"].to_numpy())
    errors = [
        y[j] - x[j] @ np.linalg.lstsq(np.delete(x, j, 0), np.delete(y, j), rcond=None)[0]
        for j in range(len(y))
    ]
    assert fit.loo == pytest.approx(np.mean(np.square(errors)), rel=1e-10)
    assert fit.path["criterion"].iloc[-1] == fit.loo


@pytest.mark.parametrize("direction", ["forward", "backward"])
def test_steps_are_the_papers(direction, lattice, clustered, adjacency):
    links, data = adjacency(lattice), arrays(lattice, ["x", "w"])
    labels = np.zeros(36, int) if direction == "forward" else np.arange(36)
    path = [scores(data, labels)["loo"]]
    for kinds in (["split"] if direction == "forward" else ["merge"], ["split", "merge"]):
        while True:
            best = min(neighbors(labels, links, kinds), key=lambda other: scores(data, other)["loo"])
            if (error := scores(data, best)["loo"]) >= path[-1]:
                break
            labels = best
            path.append(error)
    fit = clustered(lattice, search=direction, contiguous=False)
    np.testing.assert_allclose(fit.path["criterion"], path, rtol=1e-10)


@pytest.mark.parametrize("direction", ["forward", "backward"])
@pytest.mark.parametrize("contiguous", [True, False])
@pytest.mark.parametrize("criterion", ["loo", "bic"])
@pytest.mark.parametrize("batched", [False, True])
def test_local_optimum(direction, contiguous, criterion, batched, ragged, clustered, adjacency, monkeypatch):
    if batched:
        monkeypatch.setattr(search, "ONE_AT_A_TIME", 0)
        monkeypatch.setattr(search, "_BATCH_SHARE", 0.2)
        monkeypatch.setattr(criteria, "_SMALL_CLUSTER_ROWS", 4)
        monkeypatch.setattr(moves, "_AREAS_PER_MOVE", 3)
    fit = clustered(ragged, "y ~ x + w + z", search=direction, criterion=criterion, contiguous=contiguous)
    labels, columns = fit.effects["cluster"].to_numpy(), ["x", "w", "z"]
    kinds = ["split", "merge"] + ["boundary"] * (criterion == "bic")
    assert_local_optimum(ragged, labels, adjacency(ragged), columns, criterion, kinds, contiguous)
    assert fit.path["criterion"].iloc[-1] == pytest.approx(scores(arrays(ragged, columns), labels)[criterion])


@pytest.mark.parametrize("direction", ["forward", "backward"])
@pytest.mark.parametrize("count", [3, 5, 30])
def test_a_given_number_of_clusters(direction, count, ragged, clustered, adjacency):
    fit = clustered(ragged, "y ~ x + z", search=direction, n_clusters=count)
    labels = fit.effects["cluster"].to_numpy()
    assert fit.n_clusters == len(set(labels)) == count
    assert_local_optimum(ragged, labels, adjacency(ragged), ["x", "z"], "bic", ["boundary"], True)


@pytest.mark.parametrize("seed", range(3))
def test_screening_is_exact_for_rss_and_bounds_the_leave_one_out_error(seed, adjacency, monkeypatch):
    monkeypatch.setattr(criteria, "_SMALL_CLUSTER_ROWS", 6)
    rng, data = np.random.default_rng(seed), panel(8, seed=seed)
    x = np.column_stack([data["x"], rng.standard_t(2, len(data)), rng.normal(size=64)[data["unit"]]])
    y = data["y"].to_numpy() + rng.standard_t(2, len(data))
    sample = Sample(y, x, data["unit"].to_numpy(), sparse.csr_array(adjacency(data)))
    partition = Partition(sample, rng.geometric(0.3, 64))

    def refits(found):
        orders = np.arange(len(found.area))[:, None]
        return [Partition(sample, moves.apply(partition, found, order, 1, False)[0]) for order in orders]

    found = moves.candidates(partition, ["split", "merge", "boundary"])
    exact = [other.rss - partition.rss for other in refits(found)]
    np.testing.assert_allclose(criteria.rss_changes(partition, found), exact, atol=1e-8)
    found = moves.candidates(partition, ["split", "merge"])
    exact = np.array([other.press - partition.press for other in refits(found)])
    predicted, lower_bound = criteria.press_changes(partition, found)
    assert (lower_bound <= exact + 1e-8).all()
    assert np.median(np.abs(predicted - exact)) < 0.01 * np.median(np.abs(exact))


def test_connectivity_check_equals_counting_components():
    rng = np.random.default_rng(0)
    for _ in range(20):
        upper = np.triu(rng.uniform(size=(25, 25)) < 0.1, 1)
        links, area = 1.0 * (upper | upper.T), np.repeat(np.arange(25), 2)
        partition = Sample(rng.normal(size=50), np.empty((50, 0)), area, sparse.csr_array(links)).coarsest
        found = moves.candidates(partition, ["split"])
        for move, leaving in enumerate(found.area):
            allowed = len(moves.apply(partition, found, np.array([move]), 1, True)[1]) == 1
            assert allowed == connected(np.where(np.arange(25) == leaving, 99, partition.labels), links)


@pytest.mark.parametrize("direction", ["forward", "backward"])
@pytest.mark.parametrize(
    "options",
    [
        {"criterion": "bic"},
        {"criterion": "border"},
        {"n_clusters": 3},
        {"n_clusters": 3, "criterion": "border"},
    ],
)
def test_clear_clusters_and_a_time_invariant_coefficient_are_recovered(direction, options, clustered):
    data = panel(16, 4, sigma2_v=0.25)
    data["z"] = np.random.default_rng(5).normal(size=256)[data["unit"]]
    fit = clustered(data.assign(y=data["y"] + 3 * data["z"]), "y ~ x + z", search=direction, **options)
    found = fit.to_geodataframe()
    assert (found["effect"] - found["u"]).abs().mean() < 0.1
    assert (pd.crosstab(found["cluster"], found["zone"]) > 0).sum(axis=1).max() == 1
    np.testing.assert_allclose(fit.params, [2, 3], atol=0.06)


@pytest.mark.parametrize("criterion", ["loo", "bic"])
def test_data_without_noise(criterion, clustered):
    found = clustered(panel(sigma2_v=0), "y ~ x", criterion=criterion, search="backward").to_geodataframe()
    np.testing.assert_allclose(found["effect"], found["u"], atol=1e-8)
    assert criterion == "loo" or found["cluster"].equals(found["zone"])


@pytest.mark.parametrize("contiguous", [True, False])
@pytest.mark.parametrize("batched", [False, True])
def test_border_ends_in_a_local_optimum(contiguous, batched, ragged, clustered, adjacency, monkeypatch):
    if batched:
        monkeypatch.setattr(search, "ONE_AT_A_TIME", 0)
        monkeypatch.setattr(search, "_BATCH_SHARE", 0.2)
    links, data = adjacency(ragged), arrays(ragged, ["x", "w", "z"])
    border_penalty = 5 / links.sum(axis=1)[links.any(axis=1)].mean()

    def value(labels):
        return scores(data, labels)["bic"] + border_penalty * links[labels[:, None] < labels].sum()

    fit = clustered(ragged, "y ~ x + w + z", criterion="border", contiguous=contiguous)
    labels = fit.effects["cluster"].to_numpy()
    assert fit.path["criterion"].iloc[-1] == pytest.approx(value(labels))
    assert not contiguous or connected(labels, links)
    for other in neighbors(labels, links, ["split", "merge", "boundary"]):
        assert value(other) > value(labels) - 1e-8 or (contiguous and not connected(other, links))


def test_a_move_knows_how_it_changes_the_border(ragged, adjacency):
    links = adjacency(ragged)
    sample = Sample(*arrays(ragged, ["x"]), sparse.csr_array(links))
    partition = Partition(sample, np.random.default_rng(0).geometric(0.3, 36))
    found = moves.candidates(partition, ["split", "merge", "boundary"])
    after = [moves.apply(partition, found, np.array([k]), 1, False)[0] for k in range(len(found.area))]
    before, *lengths = (links[labels[:, None] < labels].sum() for labels in [partition.labels, *after])
    np.testing.assert_array_equal(found.border_change, np.subtract(lengths, before))


def test_border_keeps_a_small_cluster_and_carves_none_from_noise(clustered):
    data = panel(40, 4, levels=(2, 3.5, 5))
    block = data["unit"].isin([1210, 1211, 1250, 1251])
    data[["y", "u"]] += 6 * block.to_numpy()[:, None]
    border, bic = (clustered(data, "y ~ x", criterion=name).to_geodataframe() for name in ("border", "bic"))
    assert border["cluster"].nunique() == 4 < bic["cluster"].nunique()
    assert list(border.index[border["cluster"] == 3]) == [1210, 1211, 1250, 1251]
    errors = [((found["effect"] - found["u"]) ** 2).mean() for found in (border, bic)]
    assert errors[0] < errors[1] / 2
