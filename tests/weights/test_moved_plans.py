"""Outcomes that are tied to the cut of shared plans, and plans moved at random."""

import geopandas as gpd
import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose, assert_array_equal

import geochoice as gc
from geochoice.design.choice import choice_design
from geochoice.weights._regional.plans import moved_plans

ROW, COLUMN = np.divmod(np.arange(400), 20)


@pytest.fixture(scope="module")
def grid():
    """Twelve plans of 2 by 4 cells."""
    x, y = 330_000 + 100 * COLUMN, 4_690_000 + 100 * ROW
    inside = (ROW % 5 < 2) & (COLUMN % 6 < 4) & (COLUMN < 18)
    plan = np.where(inside, ROW // 5 * 3 + COLUMN // 6, np.nan)
    return gpd.GeoDataFrame({"plan": plan}, geometry=shapely.box(x, y, x + 100, y + 100), crs=32619)


def design_of(layer, y):
    cut = gc.weights.drop_shared_plans(gc.weights.contiguity(layer), layer, "plan")
    return choice_design("y ~ 1", layer.assign(y=y).sort_values("y"), lag=cut)


def test_an_outcome_that_is_tied_to_the_cut_draws_a_warning(grid):
    rng, has = np.random.default_rng(0), grid.plan.notna()
    for tied in (has, ~has, has ^ (rng.random(400) < 0.08), grid.plan < 4, has * rng.uniform(size=400)):
        with pytest.warns(gc.InputWarning, match="tied to having a plan.*plan_test"):
            assert design_of(grid, tied).notes
    for share in (0.02, 0.1, 0.5):
        assert not design_of(grid, rng.random(400) < share + 0.1 * share * has).notes


def test_moved_plans_keep_their_sizes_and_shapes_and_cut_their_own_links(grid):
    design = design_of(grid, np.random.default_rng(0).integers(2, size=400))
    row, column = ROW[design.frame.index], COLUMN[design.frame.index]
    touch = np.maximum(abs(row - row[:, None]), abs(column - column[:, None])) == 1
    draws, whole = list(moved_plans(design.weights.plans, design.coordinates, 20, seed=1)), []
    for moved in draws:
        member = moved.member.toarray()
        assert member.sum(axis=0).tolist() == [8] * 12
        assert_array_equal(member.sum(axis=1), moved.covered)  # no overlap, as in the real ones
        links = touch & ~(member @ member.T)
        assert_array_equal(moved.cut().toarray(), links)
        expected = links / np.maximum(links.sum(axis=1, keepdims=True), 1)
        sources = design.weights.sources
        weights = design.weights.with_matrices({sources[0]: moved.cut()}, sources)
        assert_allclose(weights.first.toarray(), expected)
        whole += [sorted([np.ptp(row[units]), np.ptp(column[units])]) == [1, 3] for units in member.T]
    assert np.mean(whole) > 0.7  # the rest met another plan
    assert np.mean([moved.covered for moved in draws], axis=0).max() < 0.7
    again = next(moved_plans(design.weights.plans, design.coordinates, 1, seed=1))
    assert_array_equal(again.covered, draws[0].covered)
