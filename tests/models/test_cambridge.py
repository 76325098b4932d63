"""The real Cambridge parcels, from file to fit to GeoPackage and map."""

import geopandas as gpd
import numpy as np
import pytest

import geochoice as gc

pytestmark = pytest.mark.filterwarnings("ignore::geochoice.InputWarning")
FORMULA = "single ~ np.log(lot_m2) + subway_km + I((year_built - 1900) / 100)"


@pytest.fixture(scope="module")
def parcels(real_data):
    return gc.read_layer(real_data / "cambridge" / "parcels_fy2014.gpkg")


# From an independent trial implementation of the same likelihood.
@pytest.mark.parametrize(
    ("kind", "tolerance", "parameter", "llf", "loss"),
    [
        ("lag", 0, 0.626, -6371.5, 0.462),
        ("error", 0, 0.684, -6149.9, 0.443),
        ("lag", 20, 0.815, -6045.9, 0.452),
        ("error", 20, 0.846, -5791.7, 0.436),
    ],
)
def test_the_reference_table(parcels, kind, tolerance, parameter, llf, loss):
    with pytest.warns(gc.EstimationWarning) as warned:
        fit = gc.probit(FORMULA, parcels, **{kind: gc.weights.contiguity(parcels, tolerance=tolerance)})
    assert any("regional pattern" in str(warning.message) for warning in warned)
    p = fit.predict(kind="conditional")
    assert (fit.nobs, fit.converged) == (12_340, True)
    assert fit.params.iloc[-1] == pytest.approx(parameter, abs=6e-4)
    assert fit.llf == pytest.approx(llf, abs=0.06)
    assert -np.log(p.where(parcels.single == 1, 1 - p)).mean() == pytest.approx(loss, abs=6e-4)


@pytest.mark.filterwarnings("ignore::geochoice.EstimationWarning")  # these simple models misfit
def test_from_fit_to_geopackage_and_map(parcels, tmp_path):
    assert gc.probit(FORMULA, parcels).llf == pytest.approx(-7316.4, abs=0.06)
    fit = gc.probit(FORMULA, parcels, lag="queen")
    fit.to_geodataframe().to_file(tmp_path / "fit.gpkg")
    np.testing.assert_allclose(gpd.read_file(tmp_path / "fit.gpkg").prob, fit.predict())
    assert fit.predict().isna().sum() == 635
    fit.explore("prob").save(tmp_path / "map.html")
    assert 5e5 < (tmp_path / "map.html").stat().st_size < 2e6


def test_zoning_separates(parcels):
    with pytest.raises(gc.InputError, match="32 of its 54 levels"):
        gc.probit("single ~ C(zoning)", parcels, lag="queen")
