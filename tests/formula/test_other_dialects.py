"""Formulas and arguments that are written for other libraries get a way out."""

import pickle
import re

import pytest

import geochoice as gc


@pytest.fixture(scope="module")
def town():
    return gc.datasets.town().iloc[::4]


@pytest.mark.parametrize(
    ("term", "advice"),
    [
        ("(1 | district)", "random='district'"),
        ("(1|district) + slope", "random='district'"),
        ("(1 + slope || district)", "varying={'slope': 'district'}"),
        ("(slope | district)", "varying={'slope': 'district'}"),
        ("(1 | district/zoning)", "random=['district', 'zoning']"),
        ("s(district, bs='re')", "random='district'"),
        ("s(slope, k=5, bs='cr')", "leave out bs="),
        ("s(slope, by=district)", "bs(slope, df=4):C(district)"),
        (".", "Name the regressors"),
        ("slope | district", "+ C(district)"),
        ("te(slope, year_built)", "s(x, z)"),
        ("factor(district)", "C(x)"),
        ("as.factor(district)", "C(x)"),
        ("offset(log(slope))", "exposure="),
        ("cr(slope, df=4)", "cr(slope, df=4, constraints='center')"),
        ("cc(slope, df=4)", "cc(slope, df=4, constraints='center')"),
    ],
)
def test_terms(town, term, advice):
    with pytest.raises(gc.InputError, match=re.escape(advice)):
        gc.probit(f"built ~ {term}", town.assign(year_built=town["slope"] ** 2))


def test_the_advised_spline_fits(town):
    centered = gc.probit("built ~ cr(slope, df=3, constraints='center')", town)
    assert centered.llf == pytest.approx(gc.probit("built ~ cr(slope, df=4) - 1", town).llf)


def test_separated_levels_are_offered_a_random_intercept(town):
    with pytest.raises(gc.InputError, match="random='district'"):
        gc.probit("built ~ C(district)", town.assign(built=town["built"].mask(town["district"] == "D01", 1)))


def test_weights(town):
    with pytest.raises(TypeError, match=r"lag= or error=.*sampling weights"):
        town.geochoice.probit("built ~ slope", weights="w")
    assert pickle.loads(pickle.dumps(gc.probit)) is gc.probit
