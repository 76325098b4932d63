"""Tables for papers."""

import re
import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy import stats

import geochoice as gc
from geochoice.report.table import table

FORMULA = "adopted ~ owners + station_km"
ODD = ["a_b & 5% #1 {x} $y$ ~^ \\end", "[<b>x</b>] | *y* _z_ `", 'β Δ größe m² ≥ "--"']


@pytest.fixture(scope="module")
def districts():
    return gc.datasets.town_districts()


@pytest.fixture(scope="module")
def fits(districts):
    return gc.probit(FORMULA, districts), gc.probit(FORMULA, districts, lag="queen")


@pytest.fixture(scope="module")
def wild(districts):
    """Coefficients from 1e-9 to 1e5."""
    scaled = districts.assign(owners=districts["owners"] * 1e9, station_km=districts["station_km"] / 1e5)
    return gc.probit(FORMULA, scaled)


def rows_of(*fits, **options):
    lines = table(*fits, format="markdown", **options).splitlines()
    return [
        [cell.strip() for cell in re.split(r"(?<!\\)\|", line)[1:-1]]
        for line in lines
        if line.startswith("|")
    ]


def assert_shown(rows, name, column, value, error, p):
    at = [row[0] for row in rows].index(name)
    cell, below = rows[at][column].replace(",", ""), rows[at + 1][column].replace(",", "")
    assert cell.count("*") == sum(p < level for level in (0.1, 0.05, 0.01))
    assert float(cell.rstrip("*")) == pytest.approx(value, abs=error / 20)
    assert float(below.strip("()")) == pytest.approx(error, rel=0.05)


def test_every_estimate_keeps_its_digits_error_and_stars(fits, wild):
    rows = rows_of(*fits, wild)
    assert rows[0] == ["", "Ordinary probit", "Spatial probit", "Ordinary probit (2)"]
    for column, fit in enumerate([*fits, wild], 1):
        for name in fit.params.index:
            assert_shown(rows, name, column, fit.params[name], fit.bse[name], fit.pvalues[name])
    assert max(len(cell) for row in rows[2:10] for cell in row) <= 12
    assert ["Observations", "83", "83", "83"] in rows
    assert "*" not in table(*fits, stars=()) and f"{fits[1].params['rho']:.5f}" in table(*fits, digits=5)


def test_impacts_of_yes_no_and_class_outcomes(fits):
    classes = gc.mlogit("land_use ~ np.log(area) + slope", gc.datasets.town()[:600], lag="knn:4")
    rows = rows_of(*fits, classes, what="impacts")
    for kind in ("direct", "indirect", "total"):
        block = rows[[row[0] for row in rows].index(f"**{kind.capitalize()} effects**") :]
        for column, fit in ((2, fits[1]), (3, classes)):
            for name, (value, error) in fit.impacts()[[kind, f"{kind}_se"]].iterrows():
                assert_shown(block, name, column, value, error, 2 * stats.norm.sf(abs(value) / error))
        assert (block[1][1] == "") == (kind == "indirect")
    assert ["Outcome", "adopted", "adopted", "land_use"] in rows
    assert "Indirect" not in table(fits[0], what="impacts", by="variable")


def test_a_fit_that_did_not_converge_says_so(fits, monkeypatch):
    assert "Converged" not in table(*fits)
    monkeypatch.setattr(fits[1], "converged", False)
    assert ["Converged", "yes", "NO"] in rows_of(*fits, what="impacts")


@pytest.mark.filterwarnings("ignore:.GAR. looks like a count")
def test_what_has_no_estimate_is_still_named(districts, fits):
    sales = gc.datasets.baltimore()
    smooth = gc.tobit("GAR ~ s(np.log(LOTSZ)) + AGE", sales, field=True)
    classes = gc.sequential_probit("DWELL ~ s(np.log(LOTSZ)) + s(AGE)", sales)
    rows = rows_of(gc.tobit("GAR ~ AGE", sales), smooth, classes)
    assert ["Regional field", "no", "yes", "no"] in rows
    assert ["s(np.log(LOTSZ))", "no", "yes", "yes"] in rows and ["s(AGE)", "no", "no", "yes"] in rows
    assert "in parentheses: observed information." in table(*fits)
    clustered = gc.probit(FORMULA, districts, cov="bootstrap", draws=20)
    assert next(row for row in rows_of(fits[0], clustered) if row[0] == "Standard errors")[2].count(
        "20 draws"
    )


def test_measures_can_be_chosen(fits):
    assert "AIC" in table(*fits) and "Hit rate of ones" not in table(*fits)
    rows = rows_of(*fits, measures=["Hit rate of ones", "AIC"], labels={"AIC": "Akaike"})
    assert [row[0] for row in rows[-3:]] == ["Observations", "Hit rate of ones", "Akaike"]
    assert rows[-1][1:] == [f"{fit.aic:.3f}" if fit.aic < 100 else f"{fit.aic:.2f}" for fit in fits]


def test_names_stay_text(fits):
    options = {"names": ODD[:2], "labels": {"owners": ODD[2]}}
    page = table(*fits, format="html", **options)
    assert page.isascii() and "<b>" not in page
    assert set(ODD) <= {cell.text for cell in ElementTree.fromstring(page).iter("th")}


def test_markdown_keeps_its_columns(fits):
    rows = rows_of(*fits, names=ODD[:2])
    assert {len(row) for row in rows} == {3}
    assert rows[0][2] == r"\[&lt;b&gt;x&lt;/b&gt;\] \| \*y\* \_z\_ \`"


def test_the_latex_is_escaped_and_compiles_with_no_package(fits, wild, tmp_path):
    labels = dict(zip(fits[0].params.index, ODD, strict=True))
    body = table(fits[1], wild, format="latex", names=ODD[:2], labels=labels) + table(
        *fits, format="latex", what="impacts"
    )
    assert r"a\_b \& 5\% \#1 \{x\} \$y\$" in body and r"\times10^{-" in body
    if not shutil.which("pdflatex"):
        pytest.skip("pdflatex is not installed")
    (tmp_path / "t.tex").write_text(
        rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}", "utf-8"
    )
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "t.tex"], cwd=tmp_path, capture_output=True, input=b""
    )
    assert done.returncode == 0, done.stdout[-800:]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"format": "word"}, "format='word'"),
        ({"names": ["one"]}, "1 entries for 2"),
        ({"measures": ["aic"]}, "these fits have .*'AIC'"),
        ({"stars": [5]}, "stars="),
    ],
)
def test_mistakes_are_named(fits, options, message):
    with pytest.raises(gc.InputError, match=message):
        table(*fits, **options)
    with pytest.raises(gc.InputError, match="table takes fitted models"):
        table(np.zeros(3))
