"""Codes for no data that are on no list, and those in columns that are not regressors."""

import numpy as np
import pandas as pd
import pytest

import geochoice as gc
from geochoice.values.suspect_codes import CodeWatch, no_data_note

VALUES = np.random.default_rng(0).uniform(10, 30, 60)
YEARS = np.arange(1720.0, 2020, 5)


@pytest.mark.parametrize("code", [-3000, -999.99, -1e6, 254, 8888])
def test_a_repeated_value_far_from_all_others(code):
    values = np.r_[code, VALUES, code, code]
    [note] = no_data_note("slope", pd.Series(values))
    assert f"is {code:.10g} in 3 rows" in note
    watch = CodeWatch()
    for part in np.array_split(values[::-1], 7):
        watch.see(part)
    assert watch.verdict() == ([], [code])
    assert watch.verdict(are_classes=True) == ([], [])


def test_short_numbers_among_years():
    [note] = no_data_note("built", pd.Series(np.r_[YEARS, 0, 1, 87]))
    assert "is 0 or 1 or 87 in 3 rows" in note
    assert not no_data_note("built", pd.Series(np.r_[YEARS, 0]), "I(built > 0)")


@pytest.mark.parametrize(
    "values",
    [
        np.r_[VALUES, 5000],
        np.r_[VALUES + 900, 0, 0, 0],
        np.r_[YEARS, 1200, 0],
        np.repeat([0, 1, 500], 5),
        np.exp(VALUES).clip(max=1e12),
    ],
)
def test_outliers_zeros_and_capped_values_are_data(values):
    assert not no_data_note("amount", pd.Series(values))


@pytest.mark.parametrize(
    ("model", "formula", "options", "column", "code"),
    [
        (gc.poisson, "count ~ x", {"exposure": "lots", "dispersion": "none"}, "lots", 99999),
        (gc.mlogit, "use ~ x", {}, "use", "NoData"),
    ],
)
@pytest.mark.filterwarnings("ignore::geochoice.EstimationWarning")
def test_an_exposure_or_a_class(model, formula, options, column, code):
    turn = np.arange(60) % 3
    columns = {"x": VALUES, "count": turn, "lots": VALUES[::-1]}
    frame = pd.DataFrame(columns).assign(use=np.array(["farm", "house", "shop"])[turn])
    frame.loc[:9, column] = code
    with pytest.warns(gc.InputWarning, match=f"{column}.*{code}.*(no-data|no data)"):
        model(formula, frame, **options)
