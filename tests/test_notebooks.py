"""The notebooks are small, name no local path, and run offline."""

import os
import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import geochoice

NOTEBOOKS = sorted((Path(__file__).resolve().parents[1] / "notebooks").glob("*.ipynb"))
SETUP = """
import sys, warnings
import geochoice

def offline(event, details):
    if event in ("socket.connect", "socket.getaddrinfo"):
        raise OSError("A notebook must not use the network.")

sys.addaudithook(offline)
warnings.simplefilter("error", geochoice.GeochoiceWarning)
geochoice.options.progress = False
"""


def test_there_are_seven():
    assert len(NOTEBOOKS) == 7


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook(path, tmp_path, monkeypatch):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    text = path.read_text(encoding="utf-8")
    assert len(text) < 400_000 and not re.search(
        r"/(tmp|home|work|Users)/", re.sub(r'"image/png": .*', "", text)
    )
    assert all(cell.outputs for cell in code), "Store the outputs with notebooks/refresh.py."

    monkeypatch.delenv("MPLBACKEND", raising=False)  # the kernel's own backend shows the figures
    monkeypatch.setenv("PYTHONPATH", str(Path(geochoice.__file__).parents[1]), prepend=os.pathsep)
    notebook.cells.insert(0, nbformat.v4.new_code_cell(SETUP))
    NotebookClient(
        notebook, timeout=600, startup_timeout=180, resources={"metadata": {"path": tmp_path}}
    ).execute()

    outputs = [output for cell in code for output in cell.outputs]
    assert all(cell.outputs for cell in code)
    assert sum("image/png" in output.get("data", {}) for output in outputs) >= 1
    errors = [output.text for output in outputs if output.get("name") == "stderr"]
    assert [text for text in errors if not re.fullmatch("geochoice: compiling its kernels.*\n", text)] == []
    assert not list(tmp_path.iterdir())
