"""The fit, against direct computations and simulated truth."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, ndimage, sparse, stats

import geochoice as gc
from geochoice.design.observations import Observations
from geochoice.families.discounted import Discounted
from geochoice.models.change._pace import level_for
from geochoice.models.change._transition import NormalSampler

DATES = {2000: "use2000", 2006: "use2006"}


def test_the_matrix_is_the_cross_table(cells, fit):
    table = pd.crosstab(cells["use2000"], cells["use2006"]).to_numpy()
    assert (fit.matrix().to_numpy() == table).all()
    np.testing.assert_allclose(fit.matrix("area"), 1e4 * table)
    rates = fit.matrix("rate").to_numpy()
    np.testing.assert_allclose(rates.diagonal() ** 6, table.diagonal() / table.sum(axis=1))
    np.testing.assert_allclose(rates.sum(axis=1), 1)


@pytest.mark.parametrize("crs", [4326, 2249, 3857])
def test_areas_are_square_meters_in_any_crs(cells, fit, crs):
    other = gc.transitions("1", cells.to_crs(crs), dates=DATES, field=False, graph="knn:4")
    np.testing.assert_allclose(other.matrix("area"), fit.matrix("area"), rtol=1e-3)


def test_a_transition_is_a_probit_on_the_neighbors_share(cells):
    two = (
        cells[list(DATES.values())]
        .replace("farm", "forest")
        .join(cells[["x", "geometry"]])
        .set_geometry("geometry")
    )
    fit = gc.transitions("x", two, dates=DATES, field=False, distances=[])
    built, ring = (two["use2000"] == "built").to_numpy(float).reshape(36, 36), 1 - np.pad([[1]], 1)
    count, of = (ndimage.convolve(v, ring, mode="constant").ravel() for v in (built, np.ones_like(built)))
    two = two.assign(near=count / of, y=two["use2006"] == "built")
    plain = gc.probit("y ~ x + near", two[two["use2000"] == "forest"])
    assert fit.params.index.tolist() == [f"forest->built:{name}" for name in ("Intercept", "x", "near_built")]
    np.testing.assert_allclose(fit.tidy(), plain.tidy(), atol=1e-5)
    np.testing.assert_allclose(fit.impacts()["total"], plain.impacts()["total"], atol=1e-6)


def test_unseen_and_rare_transitions(cells, fit, future):
    text = " ".join(fit.summary().split())
    assert "zero: 'built->farm', 'built->forest'" in text and "constant rate: forest->farm" in text
    assert (future.probabilities.loc[cells["use2006"] == "built", "built"] == 1).all()
    one_step = fit.project(2012, draws=200).probabilities.loc[cells["use2006"] == "forest", "farm"]
    assert one_step.mean() == pytest.approx(
        fit.matrix().loc["forest", "farm"] / (cells["use2000"] == "forest").sum(), rel=0.15
    )


def test_unequal_periods_give_one_yearly_rate(grid):
    layer = grid(60)
    built = 2000 + np.ceil(np.random.default_rng(0).exponential(1 / 0.03, len(layer)))
    layer["year"] = np.where(built <= 2012, built, np.nan)
    fit = layer.geochoice.transitions(
        "x", dates=[2000, 2002, 2012], year_built="year", field=False, distances=[]
    )
    assert fit.matrix("rate").loc["unbuilt", "built"] == pytest.approx(1 - np.exp(-0.03), rel=0.08)
    left, futures = layer["year"].isna(), {years: fit.project(2012 + years, draws=40) for years in (1, 6, 15)}
    for years, future in futures.items():
        low, high = future.totals.loc["unbuilt", ["units_low", "units_high"]]
        assert low < left.sum() * np.exp(-0.03 * years) < high < low + 0.25 * left.sum()
    one, six = (futures[years].probabilities["unbuilt"][left].mean() for years in (1, 6))
    assert one**6 == pytest.approx(six, abs=0.01)


def test_the_pace_gives_the_changes_seen_over_periods_of_their_lengths():
    index, exposure = np.random.default_rng(0).normal(size=(2, 500)) ** [[1], [2]]
    level = level_for(index, exposure, 80)
    assert (1 - stats.norm.sf(index + level) ** exposure).sum() == pytest.approx(80, abs=0.05)


@pytest.mark.parametrize("lasts", [True, False])
def test_three_dates_tell_whether_the_field_lasts(grid, lasts):
    layer = grid(40)
    for year, side in ((2000, "row"), (2001, "row" if lasts else "col")):
        layer["hidden"] = np.sin(layer[side] / 3)
        params = {("forest", "built"): {"Intercept": -1.3, "hidden": 0.8}}
        drawn = gc.simulate.history("hidden", layer, params, start="start", dates=[year, year + 1], seed=year)
        layer[drawn.columns] = drawn
        layer["start"] = drawn.iloc[:, 1]
    dates = {year: f"use{year}" for year in (2000, 2001, 2002)}
    fit = gc.transitions("1", layer, dates=dates, field=300, distances=[])
    assert fit.carry.item() > 0.7 if lasts else fit.carry.item() < 0.5
    assert (
        abs(fit.tvalues["forest->built:near_built"]) < 2.5
    )  # a field that passes is not charged to the neighbors
    if lasts:
        prob = pickle.loads(pickle.dumps(fit)).project(2003, draws=10).probabilities["built"]
        assert prob[layer["start"] == "forest"].corr(layer["hidden"]) > 0.7


def test_clumps_widen_errors_and_intervals(grid):
    layer, rng = grid(48), np.random.default_rng(0)
    lots = (rng.random((24, 24)) < 0.15).repeat(2, 0).repeat(2, 1).ravel()
    fits = [
        gc.transitions(
            "x", layer.assign(end=np.where(y, "built", "forest")), dates={0: "start", 5: "end"}, field=False
        )
        for y in (lots, rng.permutation(lots))
    ]
    widths = [fit.project(10, draws=200).totals.eval("units_high - units_low")["built"] for fit in fits]
    assert fits[0].bse.iloc[1] / fits[1].bse.iloc[1] == pytest.approx(2, rel=0.25)  # clumps of four
    assert widths[0] / widths[1] == pytest.approx(2, rel=0.3)
    assert "in clumps" in fits[0].summary() and "in clumps" not in fits[1].summary()


@pytest.mark.parametrize(("y", "mean"), [(1, -2.0), (0, -2.0), (0, 0.7)])
def test_discounted_moments_are_derivatives_of_the_integral(y, mean):
    def log_z(m):
        def weighted(f):
            return stats.norm.cdf((2 * y - 1) * f) ** 0.3 * stats.norm.pdf(f, m, 0.5)

        return np.log(integrate.fixed_quad(weighted, m - 5, m + 5, n=80)[0])

    sd, offsets = np.hypot(1, 0.5), np.linspace(-0.3, 0.3, 9)
    series = np.polynomial.polynomial.polyfit(offsets, [log_z(mean + sd * d) for d in offsets], 8)
    found = Discounted(0.3).tilted(Observations(np.array([y])), np.array([mean]), np.array([sd]), np.zeros(0))
    np.testing.assert_allclose(np.ravel(found), series[:5] * [1, 1, 2, 6, 24] + [0, 0, 1, 0, 0], atol=2e-4)


def test_fields_are_drawn_with_the_inverse_of_their_precision():
    root = sparse.random_array((12, 12), density=0.2, random_state=0)
    precision, units = root @ root.T + sparse.eye_array(12), iter(np.eye(12))

    class Basis:
        def standard_normal(self, size):
            return next(units)

    draw = NormalSampler(precision).draw
    drawn = np.array([draw(Basis()) for _ in range(12)])
    np.testing.assert_allclose(drawn.T @ drawn, np.linalg.inv(precision.toarray()), atol=1e-12)


@pytest.mark.parametrize(
    ("edit", "options", "message"),
    [
        (
            lambda d: d.assign(use2006=d["use2006"].str.title()),
            {},
            "'built' in 'use2000' and 'Built' in 'use2006'",
        ),
        (lambda d: d.assign(use2006=d["use2006"].factorize()[0]), {}, "renamed"),
        (lambda d: d.assign(use2006=d["use2000"]), {}, "nothing to fit"),
        (lambda d: d.assign(use2006=d["x"]), {}, "year_built="),
        (None, {"dates": {2000: "use2000"}}, "two or more"),
        (None, {"dates": {"2000": "use2000", "2006": "use2006"}}, "as numbers"),
        (None, {"dates": ["use2000", "use2006"]}, "a column for each year"),
        (None, {"dates": {2000: "use2000", 2006: "use06"}}, "'use06'"),
        (None, {"formula": "use2006 ~ x"}, "no left side"),
        (None, {"formula": "x + C(use2006)"}, "which the classes come from"),
        (None, {"formula": "x + I(2 * x)"}, "x"),
        (None, {"formula": "x - 1"}, "no intercept"),
        (None, {"carry": 2}, "from 0 to 1"),
    ],
)
def test_bad_input(cells, edit, options, message):
    with pytest.raises(gc.InputError, match=message):
        gc.transitions(**{"formula": "x", "layer": edit(cells) if edit else cells, "dates": DATES} | options)


def test_missing_classes_regressors_and_shapes(cells):
    layer = cells.copy()
    layer.loc["c0", "use2000"], layer.loc["c1", "use2006"], layer.loc["c2", "x"] = None, " ", np.nan
    layer.loc["c3", "geometry"] = None
    with pytest.warns(gc.InputWarning) as said:
        fit = gc.transitions("x", layer, dates=DATES, field=False)
    assert len(said) == len(fit.warnings) == 3 and fit.nobs == len(layer) - 4
    future = fit.project(2010, draws=4)
    assert layer.index[future.probabilities.isna().any(axis=1)].tolist() == ["c1", "c2", "c3"]
    assert future.totals["units"].sum() == pytest.approx(len(layer) - 2)


@pytest.mark.parametrize("level", ["a", "z"])
def test_a_level_that_a_class_lacks(cells, fit, level):
    """The base level or another. It changes nothing, until a plan puts that class's units in it."""
    layer = cells.assign(zone=np.where(cells["use2000"] == "built", level, "m"))
    zoned = gc.transitions("x + zone", layer, dates=DATES, field=False)
    np.testing.assert_allclose(zoned.params.filter(like=":x"), fit.params.filter(like=":x"), atol=0.01)
    usual, same = (each.project(2012, draws=20).totals["units"] for each in (fit, zoned))
    np.testing.assert_allclose(same, usual, rtol=0.02)
    with pytest.warns(gc.InputWarning, match="is a guess"):
        zoned.project(2012, changes={"zone": level}, where=layer["row"] < 2, draws=2)


def test_a_table_with_a_graph_and_only_rare_changes(cells):
    few = cells.iloc[:144].assign(
        a=lambda d: d["use2000"].str.len(), b=lambda d: d["use2006"].str.len() * 1.0
    )
    table = pd.DataFrame(few.drop(columns="geometry"))
    fit = gc.transitions("x", table, dates={0: "a", 6: "b"}, graph=gc.weights.contiguity(few), field=False)
    assert fit.params.empty and "constant rate" in fit.summary()
    assert fit.project(9, demand={5: 50}, draws=4).most_likely.eq(5).sum() == 50


def numbered(cells):
    codes = {"built": 1, "farm": 2, "forest": 3}
    return cells.assign(**{name: cells[name].map(codes) for name in ("use2000", "use2006", "use2014")})


@pytest.mark.parametrize("code", [-9999, 255, 65535, -3.4e38, "NoData", "-9999"])
def test_a_code_for_no_data_is_a_missing_class(cells, code):
    layer = cells if isinstance(code, str) else numbered(cells)
    gap = layer["row"] == 7
    fits = []
    for value in (np.nan, code):
        with pytest.warns(gc.InputWarning):
            coded = layer.assign(use2006=layer["use2006"].mask(gap, value))
            fits.append(gc.transitions("x", coded, dates=DATES, field=False, distances=[]))
    pd.testing.assert_series_equal(fits[0].params, fits[1].params)
    assert "code for no data, so there is no class in 36 rows of 'use2006'" in fits[1].warnings[0]
    future = fits[1].project(2014, draws=2)
    with pytest.warns(gc.InputWarning):
        tables = [future.validate(layer["use2014"].mask(layer["row"] == 9, v)).table for v in (np.nan, code)]
    pd.testing.assert_frame_equal(*tables)


@pytest.mark.parametrize(("code", "first_row"), [(0, None), (0, 7), (0, 8), (-1, None), (99, 7)])
def test_a_doubtful_code_stays_a_class_with_a_warning(cells, code, first_row):
    layer = numbered(cells)
    layer.loc[layer["row"] == first_row, "use2000"] = code
    layer.loc[layer["row"] == 7, "use2006"] = code
    with pytest.warns(gc.InputWarning, match=f"{code} is used as a class"):
        assert code in gc.transitions("1", layer, dates=DATES, field=False, distances=[]).classes


@pytest.mark.parametrize("labels", [(2, 0, 1), (1, 0, 0), (255, 0, 0)])
def test_legends_that_count_from_zero_pass(cells, labels):
    codes = dict(zip(["built", "farm", "forest"], labels, strict=True))
    layer = cells.assign(**{name: cells[name].map(codes) for name in DATES.values()})
    fit = gc.transitions("1", layer, dates=DATES, field=False, distances=[])
    assert fit.classes == sorted(set(labels))
    assert not fit.warnings
