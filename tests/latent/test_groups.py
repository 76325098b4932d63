"""Several groupings in one model."""

import numpy as np
import pandas as pd
import pytest

import geochoice as gc


@pytest.fixture(scope="module")
def crossed():
    rng = np.random.default_rng(0)
    n = 3000
    frame = pd.DataFrame({"x": rng.normal(size=n), "zoning_old": rng.integers(40, size=n)})
    frame["zoning_new"] = rng.integers(60, size=n)
    frame["old"] = rng.normal(0, 0.8, 40)[frame["zoning_old"]]
    frame["new"] = rng.normal(0, 0.4, 60)[frame["zoning_new"]]
    frame["y"] = frame["x"] + frame["old"] + frame["new"] + rng.normal(size=n) > 0
    return frame


def test_crossed_groupings_are_told_apart(crossed):
    fit = gc.probit("y ~ x", crossed, random=["zoning_old", "zoning_new"])
    assert fit.params["sd_zoning_old"] == pytest.approx(crossed["old"].std(), abs=0.1)
    assert fit.params["sd_zoning_new"] == pytest.approx(crossed["new"].std(), abs=0.1)
    layer = fit.to_geodataframe()
    old, old_error, new, new_error = (name for name in layer if name.startswith("e_"))
    assert max(map(len, [old_error, new_error])) <= 10
    assert layer[old].corr(crossed["old"]) > 0.9
    assert layer[new].corr(crossed["new"]) > 0.8


def test_a_list_of_one_grouping_is_that_grouping(crossed):
    listed = gc.probit("y ~ x", crossed, random=["zoning_old"]).to_geodataframe()
    pd.testing.assert_frame_equal(listed, gc.probit("y ~ x", crossed, random="zoning_old").to_geodataframe())


def test_a_repeated_grouping_is_refused(crossed):
    with pytest.raises(gc.InputError, match="names 'zoning_old' twice"):
        gc.probit("y ~ x", crossed, random=["zoning_old", "zoning_old"])
