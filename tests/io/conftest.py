import geopandas as gpd
import pytest
import shapely


@pytest.fixture
def parcels():
    """Four simulated lots, with codes that have leading zeros and names that have accents."""
    return gpd.GeoDataFrame(
        {
            "pid": ["0101", "0102", "0103", "1104"],
            "quartier": ["Côte-des-Neiges", "Münster", "Peñalolén", "Café"],
            "área": [1234.5, 310.25, 88.0, 15200.125],
            "floors": [1, 2, 3, 12],
        },
        geometry=[shapely.box(230000 + 20 * i, 900000, 230020 + 20 * i, 900030) for i in range(4)],
        crs="EPSG:26986",
    )


@pytest.fixture
def same():
    """Asserts that two layers have the same names, values, shapes and CRS."""

    def check(found, expected):
        assert list(found.columns) == list(expected.columns)
        for name in expected.columns.drop(expected.geometry.name):
            assert found[name].isna().tolist() == expected[name].isna().tolist(), name
            assert found[name].dropna().tolist() == expected[name].dropna().tolist(), name
        assert shapely.equals(found.geometry.to_numpy(), expected.geometry.to_numpy()).all()
        assert found.crs == expected.crs

    return check
