"""A tiled fit in a file, and on a layer in memory."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest

import geochoice as gc


def test_a_tiled_fit_is_saved_loaded_and_applied(inline, simulated, save, tmp_path):
    layer = simulated(900).assign(y=lambda layer: np.where(layer["y"], "yes", "no"), kind=list("abc") * 300)
    source = save(layer, files=2)
    fit = gc.distributed.probit("y ~ scale(x1) + x2 + kind", source, lag="knn:6", tile_size=300)
    loaded = gc.load(fit.save(tmp_path / "fit.geochoice"))
    assert str(loaded.summary()) == str(fit.summary())
    for by in ("term", "variable"):
        pd.testing.assert_frame_equal(loaded.impacts(by=by), fit.impacts(by=by))
    loaded.to_parquet(tmp_path / "written")
    written = gpd.read_parquet(tmp_path / "written").sort_values("x1")
    applied = loaded.apply(layer.to_crs(4326).sort_values("x1")).to_geodataframe()
    np.testing.assert_allclose(applied[["prob", "prob_cond"]], written[["prob", "prob_cond"]], atol=1e-3)

    (source / "1.parquet").unlink()
    again = gc.load(gc.load(tmp_path / "fit.geochoice").save(tmp_path / "again.geochoice"))
    pd.testing.assert_frame_equal(again.impacts(), fit.impacts())
    with pytest.raises(gc.InputError, match="has changed since the fit was saved"):
        again.to_parquet(tmp_path / "other")
