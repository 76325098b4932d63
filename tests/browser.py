"""Headless browsers, cut off from the network, for tests of saved pages.

Import a fixture with ``from browser import open_page  # noqa: F401``. ``open_page(path)`` returns a ``Visit``, and
``open_page(path, phone=True)`` opens the page on a small touch screen. Without the browser or Playwright the test
skips, or fails where the variable CI is set.
"""

import io
import os
import shutil
import socket
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import pytest
from PIL import Image

FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
OFFLINE_FIREFOX = {"network.dns.disabled": True}
DESKTOP = {"width": 1100, "height": 750}
PHONE = {"width": 390, "height": 700}
PROGRAMS = {
    "Chromium": ["chromium", "chromium-browser", "google-chrome"],
    "Firefox": ["firefox-esr", "firefox"],
}


@dataclass
class Visit:
    page: object  # a Playwright page
    errors: list = field(default_factory=list)  # script errors, console errors and dialogs, in any frame
    requests: list = field(default_factory=list)  # every address asked for, other than the page's own


def _absent(reason):
    if os.environ.get("CI"):
        pytest.fail(f"{reason}, and CI must run the browser tests")
    pytest.skip(reason)


def _program(browser):
    variable = f"GEOCHOICE_{browser.upper()}"
    names = [os.environ.get(variable, ""), *PROGRAMS[browser]]
    found = next(filter(None, map(shutil.which, names)), None)
    return found or _absent(f"{browser} is not on PATH; install it, or set {variable} to its path")


# Playwright keeps an event loop running, which other modules' tests must not inherit.
@pytest.fixture(scope="module")
def open_page():
    """A function that opens a saved page in Chromium. It closes the page that it opened before."""
    executable = _program("Chromium")
    try:
        from playwright.sync_api import sync_playwright
    except ImportError:
        _absent("Playwright is not installed; it comes with the test extra")

    with sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=executable, args=FLAGS)
        desktop = chromium.new_context(offline=True, viewport=DESKTOP)
        touch_screen = chromium.new_context(offline=True, viewport=PHONE, has_touch=True, is_mobile=True)

        def visit(path, *, phone=False):
            for page in [*desktop.pages, *touch_screen.pages]:
                page.close()
            context = touch_screen if phone else desktop
            return _watched(context.new_page(), Path(path).resolve().as_uri())

        yield visit
        chromium.close()


@contextmanager
def firefox(folder):
    """A Marionette session with a headless Firefox. Playwright drives only its own build of that browser."""
    executable = _program("Firefox")
    try:
        from marionette_driver.marionette import Marionette
    except ImportError:
        _absent("marionette-driver is not installed; it comes with the dev extra")

    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    log = str(folder / "firefox.log")  # Marionette deletes whatever is at this path, even a device
    browser = Marionette(bin=executable, port=port, headless=True, gecko_log=log, prefs=OFFLINE_FIREFOX)
    try:
        browser.start_session()
        browser.timeout.implicit = 30
        browser.set_window_rect(width=1300, height=900)
        yield browser
    finally:
        browser.cleanup()


def _watched(page, address):
    seen = Visit(page)

    def on_request(request):
        if request.url != address and not request.url.startswith(("data:", "about:", "blob:")):
            seen.requests.append(request.url)

    def on_dialog(dialog):
        seen.errors.append(f"dialog: {dialog.message}")
        dialog.dismiss()

    page.on("request", on_request)
    page.on("dialog", on_dialog)
    page.on("pageerror", lambda error: seen.errors.append(str(error)))
    page.on("console", lambda line: line.type == "error" and seen.errors.append(line.text))
    page.goto(address)
    return seen


class ShownMap:
    """A map in the browser, read as a person would: by its pixels, legend, tooltip and card.

    ``frame`` is the page's frame that holds the map. Places are given as longitude and latitude.
    """

    def __init__(self, page, frame=None):
        self.page = page
        self.frame = frame or page.main_frame
        self.frame.wait_for_selector(".geochoice[aria-busy=false]")
        self.container = self.frame.locator(".leaflet-container")
        self.name = self.container.get_attribute("id")

    def pixels(self, places):
        """Where the places are in the window."""
        script = f"places => places.map(([x, y]) => {self.name}.latLngToContainerPoint([y, x]))"
        points = self.frame.evaluate(script, [[float(x), float(y)] for x, y in places])
        corner = self.container.bounding_box()
        return [(corner["x"] + point["x"], corner["y"] + point["y"]) for point in points]

    def in_view(self, places):
        box = self.container.bounding_box()
        return [
            0 <= x - box["x"] <= box["width"] and 0 <= y - box["y"] <= box["height"]
            for x, y in self.pixels(places)
        ]

    def legend(self):
        """Each color's label."""
        script = "rows => rows.map(row => [row.firstChild.style.backgroundColor, row.textContent])"
        return dict(self.frame.locator(".geochoice-legend-row").evaluate_all(script))

    def colors_at(self, places):
        self.page.mouse.move(self.page.viewport_size["width"] - 2, 2)  # off the map
        picture = Image.open(io.BytesIO(self.page.screenshot())).convert("RGB")
        return [picture.getpixel(pixel) for pixel in self.pixels(places)]

    def labels_at(self, places):
        """What the legend says of the color at each place."""
        legend = self.legend()
        return [legend.get(f"rgb{color}") for color in self.colors_at(places)]

    def choose(self, title):
        self.frame.get_by_role("radio", name=title, exact=True).check()

    def tooltip_at(self, place):
        self.page.mouse.move(*self.pixels([place])[0])
        return self._table(".geochoice-tooltip")

    def card(self, part="values"):
        """The chosen unit's ``"values"`` or ``"reasons"``."""
        return self._table(f".geochoice-card .geochoice-{part}")

    def search(self, text):
        box = self.frame.get_by_role("searchbox")
        box.fill(text)
        box.press("Enter")

    def _table(self, selector):
        table = self.frame.locator(selector)
        table.first.wait_for()
        script = "rows => rows.map(row => [...row.cells].map(cell => cell.textContent))"
        return dict(table.locator("tr").evaluate_all(script))


def centers(frame):
    """A place inside each unit, for ``ShownMap``."""
    points = frame.representative_point()
    return (points.to_crs(4326) if frame.crs else points).get_coordinates().to_numpy()
