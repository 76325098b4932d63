"""The interactive map of a county: its size, the time to write it, and how soon it answers in Chromium.

    python -m benchmarks.county_map [--parcels 500000] [--keep county.html]

The parcels are simulated: twelve vertices each, with a 17-character id, and in no spatial order.
"""

from __future__ import annotations

import argparse
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import geopandas as gpd
import numpy as np
import shapely

import geochoice as gc
from benchmarks.common import nearest, print_table, timed

_FRONTAGE = 40  # meters
_PATIENCE = 120_000  # milliseconds
_NEXT_FRAME = "new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))"


def county(count: int) -> gpd.GeoDataFrame:
    """Parcels with bent, shared sides, and an outcome with a spatial lag of 0.5."""
    rng = np.random.default_rng(0)
    side = int(np.ceil(np.sqrt(count)))
    lattice = np.stack(np.meshgrid(*[np.arange(3 * side + 1) / 3] * 2, indexing="ij"), axis=-1)
    lattice = _FRONTAGE * (lattice + rng.uniform(-0.12, 0.12, lattice.shape)) + (400_000, 4_600_000)
    column, row = np.divmod(rng.permutation(count), side)
    around_x = np.array([0, 1, 2, 3, 3, 3, 3, 2, 1, 0, 0, 0])
    around_y = np.roll(around_x, 3)
    rings = lattice[3 * column[:, None] + around_x, 3 * row[:, None] + around_y]

    neighbors = nearest(rings.mean(axis=1))
    x1, x2, noise = rng.standard_normal((3, count))
    x1 += np.sin(column / 40) * np.cos(row / 55)
    shock = x1 - x2 + noise
    latent = shock
    for _ in range(50):
        latent = shock + 0.5 * (neighbors @ latent)
    suffixes = rng.integers(10_000, size=count)
    pins = [f"19-{i:04}-{j:04}-{k:04}" for i, j, k in zip(column, row, suffixes, strict=True)]
    table = {"pin": pins, "y": (latent > 0).astype(int), "x1": x1, "x2": x2}
    return gpd.GeoDataFrame(table, geometry=shapely.polygons(rings), crs=32616)


def in_browser(path: Path, pin: str) -> Iterator[tuple[str, float, float]]:
    """Seconds from each action until its result is on the screen: by the clock, and of all the browser's CPU."""
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=["--disable-gpu"])
        page = browser.new_context(offline=True, viewport={"width": 1280, "height": 800}).new_page()

        session = browser.new_browser_cdp_session()

        def cpu_time() -> float:
            return sum(
                process["cpuTime"] for process in session.send("SystemInfo.getProcessInfo")["processInfo"]
            )

        def measured(name: str, action: Callable[[], object], result: str) -> tuple[str, float, float]:
            cpu_before = cpu_time()
            start = time.perf_counter()
            action()
            page.wait_for_function(f"document.querySelector('{result}')", timeout=_PATIENCE)
            page.evaluate(_NEXT_FRAME)
            return name, time.perf_counter() - start, cpu_time() - cpu_before

        def click_on(selector: str, position: int = 0) -> Callable[[], object]:
            box = page.locator(selector).nth(position).bounding_box()
            return lambda: page.mouse.click(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)

        def search() -> None:
            page.keyboard.insert_text(pin)
            page.keyboard.press("Enter")

        yield measured(
            "open", lambda: page.goto(path.resolve().as_uri(), timeout=_PATIENCE), "[aria-busy=false]"
        )
        yield measured("click on a parcel", click_on(".leaflet-container"), ".geochoice-card table")
        second_theme = click_on("[type=radio]", 1)
        yield measured("change the theme", second_theme, "label:nth-child(2) :checked")
        page.get_by_role("searchbox").focus()
        yield measured("search", search, ".geochoice-card:focus")
        assert page.locator(".geochoice-id td").inner_text() == pin
        yield measured("show all again", click_on(".geochoice-whole"), "canvas")
        browser.close()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parcels", type=int, default=500_000)
    parser.add_argument("--keep", type=Path, help="where to leave the page")
    args = parser.parse_args()
    gc.options.progress = False
    gc.probit("y ~ x1 + x2", county(2000), lag="knn:6").explore()  # loads the kernels and the libraries

    layer = county(args.parcels)
    fit = timed(lambda: gc.probit("y ~ x1 + x2", layer, lag="knn:6"))
    with tempfile.TemporaryDirectory() as folder:
        path = args.keep or Path(folder, "county.html")
        writing = timed(lambda: fit.value.explore(id="pin").save(path))
        print_table(
            ["parcels", "MB", "fit, CPU s", "map, CPU s", "fit, wall s", "map, wall s"],
            [[args.parcels, path.stat().st_size / 1e6, fit.cpu, writing.cpu, fit.wall, writing.wall]],
        )
        print_table(["in Chromium", "wall s", "CPU s"], in_browser(path, layer["pin"].iloc[len(layer) // 2]))


if __name__ == "__main__":
    main()
