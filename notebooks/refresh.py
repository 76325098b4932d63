"""Run notebooks and store their outputs, with small pictures: ``python notebooks/refresh.py [NOTEBOOK ...]``."""

import base64
import io
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image

SETUP = "import geochoice; geochoice.options.progress = False"
COMPILING = "geochoice: compiling its kernels"


def smaller(png):
    """A map has few colors, so a palette holds it in a quarter of the bytes."""
    picture, packed = Image.open(io.BytesIO(base64.b64decode(png))).convert("RGB"), io.BytesIO()
    picture = picture.quantize(64, Image.Quantize.FASTOCTREE)
    picture.putpalette([255 if level > 245 else level for level in picture.getpalette()])  # white stays white
    picture.save(packed, "png", optimize=True)
    return base64.b64encode(packed.getvalue()).decode()


def refresh(path):
    notebook = nbformat.read(path, 4)
    metadata = nbformat.from_dict(notebook.metadata)  # without this machine's versions
    notebook.cells.insert(0, nbformat.v4.new_code_cell(SETUP))
    with tempfile.TemporaryDirectory() as folder:
        NotebookClient(notebook, record_timing=False, resources={"metadata": {"path": folder}}).execute()
    notebook.metadata, notebook.cells = metadata, notebook.cells[1:]
    for number, cell in enumerate((cell for cell in notebook.cells if cell.cell_type == "code"), 1):
        cell.execution_count = number
        cell.outputs = [output for output in cell.outputs if COMPILING not in output.get("text", "")]
        for output in cell.outputs:
            if "execution_count" in output:
                output.execution_count = number
            if "image/png" in output.get("data", {}):
                output.data["image/png"] = smaller(output.data["image/png"])
    nbformat.write(notebook, path)


if __name__ == "__main__":
    for path in sys.argv[1:] or sorted(Path(__file__).parent.glob("*.ipynb")):
        refresh(path)
