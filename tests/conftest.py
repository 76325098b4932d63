import os
from pathlib import Path

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(scope="session")
def real_data():
    """The folder of real layers, which is not part of the project."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("GEOCHOICE_REAL_DATA", default))
    if not folder.is_dir():
        pytest.skip("the real layers are absent; set GEOCHOICE_REAL_DATA to their folder")
    return folder


@pytest.fixture
def options():
    """geochoice.options, restored after the test."""
    from geochoice import options

    saved = {name: getattr(options, name) for name in options.__slots__}
    yield options
    for name, value in saved.items():
        setattr(options, name, value)
