"""One rule for ids, however they are spelled."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import geochoice as gc
from geochoice._errors import withheld
from geochoice.io.join import join_by_key
from geochoice.values.ids import id_codes, level_codes, match_ids

SPELLINGS = {
    "integer": lambda ids: ids,
    "nullable": lambda ids: ids.astype("Int64"),
    "float": lambda ids: ids.astype(float),
    "text": lambda ids: ids.astype(str),
    "float text": lambda ids: ids.astype(float).astype(str),
    "padded": lambda ids: ids.astype(str).str.zfill(16),
    "spaced": lambda ids: ids.astype(str) + " ",
    "exponent": lambda ids: ids.map("{:.15e}".format),
    "decimal": lambda ids: ids.map(lambda value: Decimal(f"{value}.00")),
    "category": lambda ids: ids.astype(str).astype("category"),
}


@pytest.mark.parametrize("digits", [2, 10, 15])
def test_any_two_spellings_match_exactly(digits):
    rng = np.random.default_rng(digits)
    ids = pd.Series(10 ** (digits - 1) + rng.permutation(40))
    rows = rng.integers(0, 40, 100)
    for spell_known in SPELLINGS.values():
        for spell in SPELLINGS.values():
            codes, unknown = level_codes(spell(ids[rows]), list(spell_known(ids[:30])))
            assert np.array_equal(np.minimum(codes, 30), np.minimum(rows, 30))
            assert len(unknown) == len(set(rows[rows >= 30]))


def test_decimal_codes_are_exact():
    tracts = 250173531 + np.arange(1, 13) / 100
    expected = [*range(8), -1, -1, -1, -1]
    assert list(match_ids(tracts, tracts[:8]).positions) == expected
    assert list(match_ids(tracts, [f"{code:.2f}" for code in tracts[:8]]).positions) == expected
    single = np.array([0.1, 3531.02], np.float32)
    assert list(match_ids(single, [3531.02, 0.1]).positions) == [1, 0]
    assert list(match_ids(single.astype(float), ["3531.020", "0.1"]).positions) == [1, 0]


@pytest.mark.parametrize(
    ("ids", "known", "expected"),
    [
        (["1.1", "1.10"], [1.1], [0, -1]),
        (["1.10"], ["1.1"], [-1]),
        ([7], ["07", "007"], [-1]),
        ([7], ["07", "7"], [1]),
        (["07", "007"], [7], [-1, -1]),
        (["007"], ["07"], [-1]),
    ],
)
def test_ids_that_a_column_tells_apart_are_not_merged(ids, known, expected):
    with pytest.warns(gc.GeochoiceWarning, match="'lot'.*look alike"):
        codes, _ = level_codes(pd.Series(ids, name="lot"), known)
    assert list(np.where(codes < len(known), codes, -1)) == expected


def test_ids_within_a_column():
    assert list(id_codes(pd.Series([7, "7", 8.0, " 8", None, "12E3", 12000]))[0]) == [0, 0, 1, 1, -1, 3, 2]
    with pytest.warns(gc.GeochoiceWarning, match="'07' and '7' look alike"):
        assert len(id_codes(pd.Series(["7", "07"]))[1]) == 2


@pytest.mark.parametrize(("first", "dtype"), [(1000010010, np.float32), (10**17, float)])
def test_floats_that_have_lost_digits_are_reported(first, dtype):
    exact = pd.Series(first + np.arange(5), name="lot")
    with pytest.warns(gc.GeochoiceWarning, match="'lot'.*too few digits"):
        id_codes(exact.astype(dtype))
    with pytest.warns(gc.GeochoiceWarning, match="too few digits"):
        level_codes(exact.astype(dtype), list(exact))


@pytest.fixture(scope="module")
def lots():
    rng = np.random.default_rng(0)
    layer = gc.datasets.town_districts()[["geometry"]].reset_index(drop=True)
    layer["lot"] = 1000010010 + rng.permutation(len(layer))
    layer["ward"] = rng.integers(1, 7, len(layer))
    layer["x"] = rng.normal(size=len(layer))
    layer["y"] = layer["x"] + layer["ward"] % 2 * 2 - 1 + rng.normal(size=len(layer)) > 0
    return layer


@pytest.mark.parametrize("name", ["float", "float text", "padded", "category"])
def test_graphs_groups_and_joins_take_any_spelling(name, lots, tmp_path):
    spell = SPELLINGS[name]
    graph = gc.weights.knn(lots.set_index("lot"), 4)
    fit = gc.probit("y ~ x", lots.set_index("lot"), lag=graph, random="ward")
    other = lots.assign(lot=spell(lots["lot"]), ward=spell(lots["ward"])).set_index("lot").iloc[::-1]
    assert np.allclose(gc.probit("y ~ x", other, lag=graph, random="ward").params, fit.params, atol=1e-3)
    assert np.allclose(fit.predict(other, kind="regional")[::-1], fit.predict(kind="regional"))

    left = lots[["lot"]]
    right = pd.DataFrame({"id": spell(lots["lot"]), "x": lots["x"]}).iloc[::-1]
    with withheld():
        joined = join_by_key(left, right, ("lot", "id"), ("left", "right"))
    assert joined["x"].equals(lots["x"])


def test_clusters_in_mixed_spellings(lots):
    mixed = lots.assign(ward=lots["ward"].astype(object).mask(lots["x"] > 0, lots["ward"].astype(str)))
    with withheld():  # that the clusters are few
        clean, other = (gc.probit("y ~ x", each, method="marginal", groups="ward") for each in (lots, mixed))
    assert np.allclose(clean.bse, other.bse)


def test_only_predictions_that_use_a_group_need_one(lots):
    fit = gc.probit("y ~ x", lots.iloc[:-5], random="ward")
    further = lots.iloc[-5:]
    assert np.allclose(fit.predict(further.drop(columns="ward"), new=True), fit.predict(further, new=True))
    with pytest.raises(gc.InputError, match="'ward'"):
        fit.predict(further.drop(columns="ward"), kind="regional", new=True)


def test_marks_that_cannot_be_seen_and_the_sign_of_zero_do_not_count():
    assert list(match_ids(["\ufeff7", "8\u200b", "-0.0"], [0, 7, 8]).positions) == [1, 2, 0]


@pytest.mark.parametrize(("spelled", "known"), [("12a", "12A"), ("'07", 7), ("1,200", 1200), ("７", 7)])
def test_an_id_that_only_looks_like_a_known_one_is_reported(spelled, known):
    with pytest.warns(gc.GeochoiceWarning, match="look alike"):
        assert level_codes(pd.Series([spelled]), [known])[1] == [spelled]


@pytest.mark.parametrize("name", ["float text", "padded", "spaced"])
def test_a_column_that_stacks_numbers_and_text_has_each_id_once(name, lots):
    spelled = SPELLINGS[name](lots["ward"]).astype(object)
    mixed = lots.assign(ward=spelled.mask(lots["x"] > 0, lots["ward"]))
    assert np.array_equal(id_codes(mixed["ward"], sort=False)[0], pd.factorize(lots["ward"])[0])
    fit = gc.linear("x ~ y", mixed)
    assert len(fit.impacts(groups="ward")) == lots["ward"].nunique()
    assert gc.linear("x ~ C(ward)", mixed).llf == pytest.approx(gc.linear("x ~ C(ward)", lots).llf)


def test_rows_and_classes_take_any_spelling(lots):
    fit = gc.mlogit("ward ~ x", lots)
    padded = lots.assign(ward=SPELLINGS["padded"](lots["ward"]))
    pd.testing.assert_frame_equal(fit.apply(padded).score(), fit.apply(lots).score())
    as_text = (lots["x"] + 1).set_axis(lots.index.astype(str))[::-1]
    found = fit.scenario({"x": as_text}, where=["003", "005"]).summary()
    assert found.equals(fit.scenario({"x": lots["x"] + 1}, where=[3, 5]).summary())
