"""Explanations with periods, units and coefficients that vary."""

import numpy as np
import pandas as pd
import pytest

import geochoice as gc

pytestmark = pytest.mark.filterwarnings("ignore::geochoice.GeochoiceWarning")


def test_periods_and_units_have_their_own_places(layer):
    rng = np.random.default_rng(1)
    units = layer.iloc[:150].assign(parcel=np.arange(150), lasting=rng.standard_normal(150))
    long = pd.concat([units.assign(year=year) for year in range(2020, 2024)], ignore_index=True)
    long["a"] = rng.standard_normal(len(long))
    long["number"] = long.a + long.lasting + (long.year == 2021) + 0.5 * rng.standard_normal(len(long))
    long["number"] = long.number.mask(long.year == 2023)
    fit = gc.linear("number ~ a", long, time="year", unit="parcel")
    table = fit.explain()
    assert list(table) == ["base", "a", "year", "parcel"]
    np.testing.assert_allclose(table.sum(axis=1), fit.predict(kind="conditional"))
    by_year = table["year"].groupby(long.year).mean()
    assert by_year[2021] - by_year[2020] == pytest.approx(fit.params["year[T.2021]"])
    assert np.corrcoef(table["parcel"], long.lasting)[0, 1] > 0.9
    assert (fit.importance().loss[["a", "year", "parcel"]] > 0.1).all()
    assert fit.test_terms().df.to_dict() == {"a": 1, "year": 2}
    assert len(fit.unit_impacts({"a": 1}).to_geodataframe(period=2021)) == 150


@pytest.mark.parametrize("varying", [["a"], {"a": "side"}], ids=["map", "group"])
def test_a_varying_coefficient_counts_toward_its_variable(layer, varying):
    rng = np.random.default_rng(2)
    slope = np.cos(layer.geometry.x / 640)
    layer = layer.assign(side=(layer.geometry.x // 250).astype(int))
    layer["number"] = slope * layer.a + layer.b + 0.3 * rng.standard_normal(len(layer))
    fit = gc.linear("number ~ a + b", layer, lag="knn:6", varying=varying)
    table = fit.explain()
    assert list(table) == ["base", "a", "b", "neighbors"]
    np.testing.assert_allclose(table.sum(axis=1), fit.predict(kind="conditional"))
    assert np.corrcoef(table["a"], slope * layer.a)[0, 1] > 0.95
    assert fit.importance().loss["a"] > 0.5
    assert fit.test_terms().p_value["a"] == pytest.approx(fit.pvalues["a"])

    changes = {"a": lambda a: a + 1}
    total = fit.unit_impacts(changes)["total"]
    assert np.corrcoef(total, slope)[0, 1] > 0.95
    assert total[100] == pytest.approx(fit.scenario(changes, where=[100]).table["change"].sum())
