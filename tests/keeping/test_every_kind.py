"""Every model in the registry, and every other kind of fit: saved, loaded, and applied to its own layer."""

import pickle
import subprocess
import sys
import zipfile
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from kept_fits import CASES, SECRET, answers, assert_same_answers, fitted

import geochoice as gc
from geochoice.models.registry import MODELS

_ANSWER = """
import pathlib, pickle, sys
import geochoice as gc
from geochoice.models.registry import MODELS
from kept_fits import answers
folder = pathlib.Path(sys.argv[1])
found = {name: answers(gc.load(folder / f"{name}.geochoice")) for name in MODELS}
(folder / "answers.pickle").write_bytes(pickle.dumps(found))
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fits")
    for name in CASES:
        fitted(name)[1].save(folder / f"{name}.geochoice")
    return folder


@pytest.fixture(scope="module")
def loaded(folder):
    """Gives a case's loaded fit, which the tests share."""
    return cache(lambda name: gc.load(folder / f"{name}.geochoice"))


@cache
def expected_in_brief(name):
    return answers(fitted(name)[1], brief=True)


@pytest.fixture(scope="module")
def in_fresh_process(folder):
    subprocess.run([sys.executable, "-c", _ANSWER, str(folder)], check=True, cwd=Path(__file__).parents[1])
    return pickle.loads((folder / "answers.pickle").read_bytes())


@pytest.mark.parametrize("name", [name for name in CASES if name not in MODELS])
def test_a_fit_by_any_method_or_option_loads_as_it_was(loaded, name):
    assert_same_answers(answers(loaded(name), brief=True), expected_in_brief(name))


@pytest.mark.parametrize("name", MODELS)
def test_a_fit_loaded_in_a_fresh_process_gives_the_same_answers(in_fresh_process, name):
    assert_same_answers(in_fresh_process[name], answers(fitted(name)[1]))


@pytest.mark.parametrize("name", CASES)
def test_a_file_holds_json_and_parquet_and_no_unused_column(folder, name):
    with zipfile.ZipFile(folder / f"{name}.geochoice") as archive:
        *tables, manifest = archive.namelist()
        assert manifest == "geochoice.json"
        assert SECRET not in archive.read(manifest).decode()
        columns = {column for table in tables for column in pq.read_schema(archive.open(table)).names}
    assert "x" in columns and "owner" not in columns


@pytest.mark.filterwarnings("ignore::geochoice.GeochoiceWarning")
@pytest.mark.parametrize("name", CASES)
def test_applied_to_its_own_layer_shuffled_and_reprojected_it_reproduces_the_fit(loaded, name):
    data, fit = fitted(name)
    moved = data.sample(frac=1, random_state=0).to_crs(4326)
    applied = loaded(name).apply(moved)
    pd.testing.assert_frame_equal(applied.tidy(), fit.tidy())
    if hasattr(fit, "project"):
        found, expected = (each.project(2030, draws=20).probabilities for each in (applied, fit))
        assert (found - expected).abs().mean(axis=None) < 0.01  # the same draws, for units in another order
    elif not hasattr(fit, "scenario"):
        np.testing.assert_allclose(applied.predict()[data.index], fit.predict(), atol=1e-9)
    else:
        for kind in fit._fitted.kinds:
            expected = fit.predict(kind=kind)
            # Expectation propagation stops at 1e-5, and the others differ by the rounding of a projection.
            tolerance = (1e-4 if kind == "conditional" else 1e-7) * np.nanmax(np.abs(expected))
            np.testing.assert_allclose(
                applied.predict(kind=kind).loc[expected.index], expected, atol=tolerance
            )


def test_loading_fits_nothing_and_the_loaded_fit_can_fit_again(folder, monkeypatch):
    _, fit = fitted("linear")
    with monkeypatch.context() as patch:
        patch.setattr("geochoice.linalg.Pattern.factor", _only_small(len(fit.predict())))
        loaded = gc.load(folder / "linear.geochoice")
    pd.testing.assert_frame_equal(loaded.cross_validate(2).scores, fit.cross_validate(2).scores)
    pd.testing.assert_frame_equal(loaded.check(), fit.check())


def _only_small(units):
    """A stand-in for factoring that takes a lattice's matrices, and refuses those of the units."""
    from geochoice.linalg import Pattern

    factor = Pattern.factor

    def checked(pattern, *arguments, **options):
        assert len(pattern.diagonal) < units
        return factor(pattern, *arguments, **options)

    return checked


@pytest.mark.parametrize("name", ["sequential_probit", "clustered_effects", "history", "transitions"])
def test_a_loaded_fit_can_be_saved_again(loaded, name, tmp_path):
    again = gc.load(loaded(name).save(tmp_path / "again.geochoice"))
    assert_same_answers(answers(again, brief=True), expected_in_brief(name))


@pytest.mark.parametrize("part", ["pooled", "within", "bootstrap"])
def test_the_other_fits_of_a_panel_are_saved_too(part, tmp_path):
    fit = fitted("clustered_effects")[1]
    other = fit.bootstrap(draws=2) if part == "bootstrap" else getattr(fit, part)
    assert str(gc.load(other.save(tmp_path / "fit.geochoice")).summary()) == str(other.summary())
