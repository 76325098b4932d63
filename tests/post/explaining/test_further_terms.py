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
