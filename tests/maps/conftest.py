import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import pytest
import shapely
from browser import ShownMap


@pytest.fixture
def lots():
    """Four rows of five 100 m squares, numbered from the southwest. The last has no probability."""
    y, x = np.divmod(np.arange(20), 5)
    return gpd.GeoDataFrame(
        {
            "prob": [*(np.arange(19) / 20 + 0.025), np.nan],
            "built": x % 2,
            "use": np.array(["shop", "house", "farm", "café"])[y],
        },
        geometry=shapely.box(100 * x, 100 * y, 100 * x + 100, 100 * y + 100),
        index=[f"lot {number}" for number in range(20)],
        crs="EPSG:32631",
    ).pipe(lambda frame: frame.set_geometry(frame.translate(500_000, 5_000_000)))


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture
def show(open_page, tmp_path):
    """Opens a map, and checks at the end that it raised no error and asked for nothing."""
    visits = []

    def opened(page, *, phone=False):
        page.save(tmp_path / "map.html")
        visits.append(open_page(tmp_path / "map.html", phone=phone))
        return ShownMap(visits[-1].page)

    yield opened
    assert [visit.errors + visit.requests for visit in visits] == [[]] * len(visits)
