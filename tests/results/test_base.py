"""What every result has: the statsmodels names, ranges, hidden parameters, footnotes and checks."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import geochoice as gc
from geochoice._errors import Advice, Message
from geochoice.inference.estimate import Estimate
from geochoice.post.description import Description
from geochoice.report import parts as report_parts
from geochoice.report.table import table
from geochoice.results._base import Result

FORMULA = "adopted ~ np.log(area_ha) + C(submarket) + owners + owners:station_km"


@pytest.fixture(scope="module")
def pair():
    districts = gc.datasets.town_districts()
    return gc.probit(FORMULA, districts), smf.probit(FORMULA, districts).fit(disp=0)


@pytest.mark.parametrize(
    "restrictions",
    [
        "owners = 0",
        "owners / 2 = -.5 + -(np.log(area_ha) * 3)",
        "C(submarket)[T.B] = C(submarket)[T.C] = 0",
        "C(submarket)[T.B] = C(submarket)[T.C], 2 * np.log(area_ha) - owners:station_km = 0.5",
        ["C(submarket)[T.B]", "C(submarket)[T.C]"],
    ],
)
def test_wald_tests_equal_statsmodels(pair, restrictions):
    ours, theirs = pair[0].wald_test(restrictions), pair[1].wald_test(restrictions, scalar=True)
    assert (ours.statistic, ours.pvalue) == pytest.approx((theirs.statistic, theirs.pvalue), rel=1e-4)


def test_other_ways_to_write_restrictions(pair):
    fit = pair[0]
    row = 1.0 * (fit.params.index == "owners")
    assert fit.wald_test(row) == fit.wald_test([list(row)]) == fit.wald_test("`owners`")
    assert fit.wald_test((row, 0.002)) == fit.wald_test("owners = 2e-3") != fit.wald_test(row)
    for wrong in (
        "owner = 0",
        "owners * owners = 1",
        "owners = ",
        "owners >= 0",
        "owners / 0",
        "owners = 1) + (2",
        "",
        [],
        [1, 0],
        "owners, 2 * owners",
        0 * row,
    ):
        with pytest.raises(gc.InputError, match="restrictions"):
            fit.wald_test(wrong)


@pytest.mark.parametrize(
    "text",
    ["owners == -0.5", "(owners = -5e-1)", "owners * -2 = 1", "owners / -2 * 4 = 1", "1 - -owners = +.5"],
)
def test_signs_and_exponents_in_restrictions(pair, text):
    fit = pair[0]
    z = (fit.params["owners"] + 0.5) / fit.bse["owners"]
    assert fit.wald_test(text).statistic == pytest.approx(z**2)


def test_the_other_statsmodels_names(pair):
    ours, theirs = pair
    assert (ours.df_model, ours.df_resid) == (theirs.df_model, theirs.df_resid)
    np.testing.assert_allclose(ours.fittedvalues, theirs.predict(), atol=1e-6)
    districts = gc.datasets.town_districts().assign(code=lambda d: d["submarket"].factorize()[0])
    ours, theirs = (
        gc.mlogit("submarket ~ owners", districts),
        smf.mnlogit("code ~ owners", districts).fit(disp=0),
    )
    assert (ours.df_model, ours.df_resid) == (theirs.df_model, theirs.df_resid)


class Hooked(Result):
    def __init__(self, rho):
        description = Description(
            Estimate(np.array([2, 3, rho]), np.eye(3) / 100, "given", "given"),
            ["x", "basis", "rho"],
            title="Hooked",
            equation="",
            formula="y ~ x",
            nobs=9,
            notes=[Message(Advice("python-1", "flag-1"))],
            hidden=["basis"],
            ranges={"rho": (-1, 1)},
            remarks=["A <remark>."],
        )
        super().__init__(description, pd.DataFrame())

    def _sections(self):
        return {"Own part": lambda: report_parts.note("mine"), "Empty": lambda: ""}

    def check(self):
        advice = pd.Series(["", Message(Advice("python-2", "flag-2")), None], dtype=object)
        columns = {"statistic": [1, 9, np.nan], "p_value": [0.3, 1e-9, np.nan], "passed": [True, False, None]}
        return pd.DataFrame(columns | {"advice": advice}).set_axis(["link", "field", "tails"])


@pytest.mark.parametrize(("rho", "limits"), [(0.5, (0.304, 0.696)), (0.9, (0.704, 1)), (1.1, (0.904, 1.296))])
def test_an_interval_is_cut_at_the_range_that_holds_its_estimate(rho, limits):
    fit = Hooked(rho)
    np.testing.assert_allclose(fit.tidy().loc["rho", ["conf_low", "conf_high"]], limits, atol=1e-4)
    assert ("interval of rho is cut" in fit.summary()) == (limits[1] == 1)


def test_hidden_parameters_and_footnotes():
    fit = Hooked(0.5)
    assert "basis" in fit.params and "basis" not in f"{fit.summary()}{gc.compare(fit)}{table(fit)}"
    assert (
        "\nA <remark>.\nWarning: python-1" in fit.summary() and "A &lt;remark&gt;." in fit.summary().as_html()
    )


def test_the_report_has_the_checks_in_the_callers_wording(tmp_path):
    def in_flags(message):
        return "".join(getattr(part, "command", part) for part in message.parts)

    page = Hooked(0.5).report(tmp_path / "report.html", wording=in_flags).read_text("utf-8")
    headings = [part.split("<")[0] for part in page.split("<h2>")[1:]]
    assert headings == ["What was modeled", "What the checks warn of", "Checks", "Summary", "Own part"]
    assert [part.split('"')[0] for part in page.split('<li class="')[1:]] == ["passed", "failed", "untested"]
    assert "flag-1" in page and "flag-2" in page and "python-" not in page


@pytest.mark.parametrize(
    ("z", "p", "words"), [(3, 0.003, "is positive"), (-3, 0.003, "is negative"), (-1, 0.3, "None finds")]
)
def test_dependence_is_worded_by_its_sign(z, p, words):
    tests = pd.DataFrame(
        {"statistic": [z**2, z], "df": [1, np.nan], "p_value": p}, ["pinkse", "kelejian_prucha"]
    )
    assert words in report_parts.dependence(tests, "probit", "the model's weights")
