"""Headless Chromium, cut off from the network, for tests of saved pages.

Import the fixture with ``from browser import open_page  # noqa: F401``. ``open_page(path)`` returns a
``Visit``. Without Chromium or Playwright the test skips, or fails where the variable CI is set.
"""

import os
import shutil
from dataclasses import dataclass, field
from pathlib import Path

import pytest

FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]


@dataclass
class Visit:
    page: object  # a Playwright page
    errors: list = field(default_factory=list)  # script errors, console errors and dialogs, in any frame
    requests: list = field(default_factory=list)  # every address asked for, other than the page's own


def _absent(reason):
    if os.environ.get("CI"):
        pytest.fail(f"{reason}, and CI must run the browser tests")
    pytest.skip(reason)


def _chromium():
    names = [os.environ.get("GEOCHOICE_CHROMIUM", ""), "chromium", "chromium-browser", "google-chrome"]
    found = next(filter(None, map(shutil.which, names)), None)
    return found or _absent("Chromium is not on PATH; install it, or set GEOCHOICE_CHROMIUM to its path")


# Playwright keeps an event loop running, which other modules' tests must not inherit.
@pytest.fixture(scope="module")
def open_page():
    """A function that opens a saved page. It closes the page that it opened before."""
    executable = _chromium()
    try:
        from playwright.sync_api import sync_playwright
    except ImportError:
        _absent("Playwright is not installed; it comes with the test extra")

    with sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=executable, args=FLAGS)
        context = chromium.new_context(offline=True, viewport={"width": 1100, "height": 750})

        def visit(path):
            for page in context.pages:
                page.close()
            address = Path(path).resolve().as_uri()
            seen = Visit(context.new_page())

            def on_request(request):
                if request.url != address and not request.url.startswith(("data:", "about:", "blob:")):
                    seen.requests.append(request.url)

            def on_dialog(dialog):
                seen.errors.append(f"dialog: {dialog.message}")
                dialog.dismiss()

            seen.page.on("request", on_request)
            seen.page.on("dialog", on_dialog)
            seen.page.on("pageerror", lambda error: seen.errors.append(str(error)))
            seen.page.on("console", lambda line: line.type == "error" and seen.errors.append(line.text))
            seen.page.goto(address)
            return seen

        yield visit
        chromium.close()
