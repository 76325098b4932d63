"""Explanations from the command line are those of the methods."""

import numpy as np
import pandas as pd
import pytest

import geochoice as gc

pytestmark = pytest.mark.filterwarnings("ignore::geochoice.GeochoiceWarning")
FORMULA = "adopted ~ owners + station_km"
FIT = f"fit districts.shp '{FORMULA}' --lag queen"


def test_tables_and_files(run, districts):
    done = run(
        f"{FIT} --importance --test-terms --group-impacts ward --explain why.gpkg "
        "--unit-impacts pilot.csv --change station_km*=0.5 owners=1"
    )
    assert done.status == 0, done.err
    fit = gc.probit(FORMULA, districts, lag="queen")
    assert f"{fit.importance().loss['neighbors']:.4g}" in done.out
    assert f"{fit.test_terms().statistic['owners']:.4g}" in done.out
    assert done.out.count("Average impacts where ward is") == districts["ward"].nunique()
    np.testing.assert_allclose(gc.read_layer("why.gpkg").filter(like="why_"), fit.explain(), atol=1e-8)
    expected = fit.unit_impacts({"station_km": lambda km: km / 2, "owners": 1})
    np.testing.assert_allclose(pd.read_csv("pilot.csv")[expected.columns], expected, atol=1e-8)
    assert "exists" in run(f"{FIT} --explain why.gpkg").error


def test_pictures(run, tmp_path):
    done = run(f"{FIT} --explain why.svg --unit-impacts pilot.html --change owners+=0.1")
    assert done.status == 0, done.err
    assert "Contribution to the probability" in (tmp_path / "why.svg").read_text("utf-8")
    assert "summed over all units" in (tmp_path / "pilot.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--unit-impacts pilot.csv", "needs --change"),
        ("--change owners=1", "needs --unit-impacts"),
        ("--unit-impacts pilot.csv --change owners=many", "needs a number"),
        ("--unit-impacts pilot.shp --change owners=1", "--unit-impacts 'pilot.shp' must end in"),
        ("--scheduler local --importance", "cannot be used with --scheduler"),
    ],
)
def test_refusals(run, flags, message):
    assert message in run(f"{FIT} {flags}").error
