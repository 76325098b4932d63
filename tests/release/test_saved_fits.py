"""Saved fits of every format keep loading, and keep giving what they gave when they were written.

The files are of simulated data, and are never written again. ``python -m release.test_saved_fits``, run in ``tests``,
adds those of a new format or a new case. The fit in tiles is made from a temporary file, which is gone.
"""

import json
import pickle
import warnings
from contextlib import chdir
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pytest

import geochoice as gc

FOLDER = Path(__file__).parent
FILES = sorted(FOLDER.glob("fits_*/*.geochoice"))
_ROWS = slice(None, None, 20)
_OF_SIZE = 1e-4  # by which a number may move, as a share of the largest
# That file's conditional intervals take differences of a linear model's sharp sites. Their rounding, up to 3e-4 by a
# comparison with longer steps, is in the stored numbers too, and changes with the order of a factor's sums.
_OF_INTERVAL = 5e-4


def numbers(fit):
    """Some of a fit's results that rest on all of its file, as flat lists."""
    found = {"estimates": fit.params, "errors": fit.bse}
    if hasattr(fit, "scenario"):
        found |= {kind: fit.predict(kind=kind)[_ROWS] for kind in ("marginal", "regional")}
        found["interval"] = fit.predict_interval(kind=fit._fitted.kinds[-1])[_ROWS]
    elif hasattr(fit, "to_parquet") or hasattr(fit, "project"):
        found["impacts"] = fit.impacts()
    else:
        found["predictions"] = fit.predict()[_ROWS]
    return {name: np.asarray(values, float).ravel().tolist() for name, values in found.items()}


def test_there_are_files_of_every_kind():
    from geochoice.keeping.archive import read_record

    kinds = {read_record(path)["kind"] for path in FOLDER.glob("fits_1/*.geochoice")}
    assert kinds == {"change", "choice", "linear_probability", "panel", "tiled"}


@pytest.mark.filterwarnings("ignore::geochoice.GeochoiceWarning")
@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_saved_fit_gives_what_it_gave(path):
    found = numbers(gc.load(path))
    for name, expected in json.loads(path.with_suffix(".json").read_text()).items():
        share = _OF_INTERVAL if name == "interval" and path.stem == "drift" else _OF_SIZE
        margin = share * np.nanmax(np.abs(expected))
        np.testing.assert_allclose(found[name], expected, rtol=0, atol=margin, err_msg=name)


def add_file(name, fit):
    from geochoice.keeping.archive import FORMAT

    path = FOLDER / f"fits_{FORMAT}" / f"{name.replace(' ', '_')}.geochoice"
    path.parent.mkdir(exist_ok=True)
    if not path.exists():
        fit.save(path)
        path.with_suffix(".json").write_text(json.dumps(numbers(fit)) + "\n")


if __name__ == "__main__":
    from kept_fits import CASES, fitted

    warnings.simplefilter("ignore", gc.GeochoiceWarning)
    for case in CASES:
        add_file(case, fitted(case)[1])
    with TemporaryDirectory() as folder, chdir(folder):
        fitted("probit")[0].to_parquet("parcels.parquet")
        tiled = gc.distributed.probit("built ~ x + C(zone)", "parcels.parquet", lag="rook")
    job = tiled._unopened_job()
    tiled._job = pickle.dumps(replace(job, source=replace(job.source.closed(), path="parcels.parquet")))
    add_file("tiled", tiled)
