"""Columns of years, and the codes in them."""

import datetime

import numpy as np
import pandas as pd
import pytest

import geochoice as gc
from geochoice.values.years import event_years

YEARS = [1950.0, 1987.0, 2001.0, np.nan]


def read(values, dates=(1980, 2000)):
    notes = []
    return event_years(pd.Series(values), "built", dates, notes), notes


@pytest.mark.parametrize("code", [0, 1, 87, 255, 999, -1, -9999, 9999, 32767, 19870101, -3.4e38, np.inf])
def test_a_code_is_no_year_and_is_named(code):
    years, (note,) = read([*YEARS, code])
    np.testing.assert_array_equal(years, [*YEARS, np.nan])
    assert "'built'" in note
    assert "1 rows (4)" in note


@pytest.mark.parametrize(
    "values",
    [
        YEARS,
        pd.array([1950, 1987, 2001, None], "Int16"),
        np.array([1950, 1987.0, 2001, None], object),
        pd.Categorical(YEARS),
        pd.to_datetime(["1950-03-01", "1987-12-31", "2001-01-01", None]),
        [datetime.date(1950, 3, 1), datetime.date(1987, 12, 31), datetime.date(2001, 1, 1), None],
    ],
)
def test_any_type_gives_the_same_years(values):
    years, notes = read(values)
    np.testing.assert_array_equal(years, YEARS)
    assert not notes


def test_small_numbers_are_years_beside_small_dates():
    years, (note,) = read([0, 1, 7, -9999], dates=(0, 5))
    np.testing.assert_array_equal(years, [0, 1, 7, np.nan])
    assert "-9999" in note


def test_a_lone_heap_of_old_years_and_records_that_end_early_are_noted():
    years, (note,) = read([*YEARS, 1111, 1111, 1111])
    assert years[-1] == 1111
    assert "placeholder" in note
    assert not read([*YEARS, 1680])[1]
    assert "last year in 'built' is 2001" in read(YEARS, dates=(2000, 2010))[1][0]


@pytest.mark.parametrize(
    ("values", "message"),
    [([50, 87], "in full"), ([True, False], "booleans"), (["old", "new"], "numbers or dates")],
)
def test_a_column_without_years_is_refused(values, message):
    with pytest.raises(gc.InputError, match=message):
        read(values)
