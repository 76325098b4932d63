"""What a file holds, and what becomes of one that is damaged, foreign, or not to be trusted."""

import errno
import json
import os
import pickle
import zipfile
from decimal import Decimal

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from kept_fits import fitted, simulated_parcels
from scipy import sparse

import geochoice as gc
from geochoice.keeping.archive import read_record, write_record

pytestmark = pytest.mark.filterwarnings("ignore::geochoice.GeochoiceWarning")


@pytest.fixture
def parcels():
    return simulated_parcels(10)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.geochoice"


@pytest.fixture
def saved(path):
    return fitted("marginal")[1].save(path)


def rewrite(path, change):
    """Edit the text of a file's JSON."""
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    members["geochoice.json"] = change(members["geochoice.json"].decode())
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)


def test_frames_keep_their_types_and_labels(path):
    frame = gpd.GeoDataFrame(
        {
            "narrow": np.array([1, 2, 3], np.int8),
            "nullable": pd.array([2**62 + 1, None, 3], "Int64"),
            "flag": pd.array([True, None, False], "boolean"),
            "objects": pd.Series(["a", None, "b"], dtype=object),
            "text": pd.array(["a", None, "é"], "string"),
            "mixed": [1, "one", Decimal("1.5")],
            "lists": [["a"], [], ["a", "b"]],
            "bins": pd.cut([1, 5, np.nan], [0, 2, 6]),
            "codes": pd.Categorical([7, 3, 7], [7, 5, 3]),
            "when": pd.to_datetime(["2020-01-01", None, "2021-05-05"]).tz_localize("Europe/Paris"),
            7: [0.5, np.inf, np.nan],
            "Narrow": 0,
        },
        geometry=gpd.points_from_xy([0, 1, 2], [0, 1, 2], [3, 4, 5], crs=2249),
    ).rename_geometry("shape")
    frame.loc[2, "shape"] = None
    frame.index = pd.MultiIndex.from_arrays([["x", "y", "y"], pd.period_range("2020", periods=3, freq="Y")])
    found = read_record(write_record({"frame": frame}, path, overwrite=False))["frame"]
    pd.testing.assert_frame_equal(found, frame)
    assert found.crs == frame.crs and found.active_geometry_name == "shape"


def test_only_the_used_columns_are_kept_and_any_that_are_asked_for(parcels, path):
    parcels["auto"] = parcels["probit"] = 1  # as options are called
    fit = gc.poisson("permits ~ I(x + area)", parcels, exposure="lots", random="ward")
    assert set(gc.load(fit.save(path))._layer) == {"permits", "x", "area", "lots", "ward", "geometry"}
    assert "zone" in gc.load(fit.save(path, overwrite=True, columns=["zone"])).to_geodataframe()
    with pytest.raises(gc.InputError, match="no column 'zoning'"):
        fit.save(path, overwrite=True, columns="zoning")


def test_graphs_keep_their_recipes_plans_and_spare_units(parcels, path):
    plans = parcels.centroid.iloc[::17].buffer(120)
    graphs = [
        gc.weights.drop_shared_plans(gc.weights.contiguity(parcels), parcels, plans),
        gc.weights.between_regions(parcels, "ward", similar=["area"], k=3),
    ]
    fit = gc.probit("built ~ x", parcels.iloc[:-4], lag=graphs, method="lgmm")
    loaded = gc.load(fit.save(path))
    for each in (fit, loaded):
        each.further = each.predict(parcels.iloc[-4:], new=True)
        each.elsewhere = each.apply(parcels.iloc[10:]).predict()
    pd.testing.assert_series_equal(loaded.further, fit.further)
    pd.testing.assert_series_equal(loaded.elsewhere, fit.elsewhere)
    assert (loaded._fitted.design.weights.plans.cut() != fit._fitted.design.weights.plans.cut()).nnz == 0


def test_a_table_with_a_matrix_and_repeated_labels(parcels, path):
    table = pd.DataFrame(parcels.drop(columns="geometry")).set_axis([0] * len(parcels))
    fit = gc.probit("built ~ x", table, lag=sparse.eye_array(100, k=1) + sparse.eye_array(100, k=-1))
    pd.testing.assert_series_equal(gc.load(fit.save(path)).predict(), fit.predict())


def test_warnings_are_kept_for_the_summary_and_not_given_again(path, recwarn):
    fit = gc.probit("built ~ x", simulated_parcels(), lag=["rook", "knn:12"], method="lgmm")
    recwarn.clear()
    loaded = gc.load(fit.save(path))
    assert not recwarn
    assert [warning.parts for warning in loaded.warnings] == [warning.parts for warning in fit.warnings] != []


def test_an_existing_file_is_replaced_only_if_asked(saved):
    with pytest.raises(gc.InputError, match="overwrite=True"):
        fitted("gmm")[1].save(saved)
    assert gc.load(fitted("gmm")[1].save(saved, overwrite=True)).params.equals(fitted("gmm")[1].params)


@pytest.mark.parametrize("failure", [OSError(errno.ENOSPC, "No space left on device"), KeyboardInterrupt()])
def test_a_full_disk_or_an_interrupt_leaves_the_earlier_file_whole(saved, monkeypatch, failure):
    before = saved.read_bytes()
    write = zipfile.ZipFile.writestr

    def write_a_little(archive, *arguments):
        if len(archive.filelist) == 3:
            raise failure
        write(archive, *arguments)

    monkeypatch.setattr(zipfile.ZipFile, "writestr", write_a_little)
    expected = pytest.raises(gc.InputError, match="disk is full")
    with expected if isinstance(failure, OSError) else pytest.raises(KeyboardInterrupt):
        fitted("gmm")[1].save(saved, overwrite=True)
    assert saved.read_bytes() == before
    assert os.listdir(saved.parent) == [saved.name]


def test_a_cut_file_is_refused(saved):
    whole = saved.read_bytes()
    for length in (10, len(whole) // 2, len(whole) - 30):
        saved.write_bytes(whole[:length])
        with pytest.raises(gc.InputError, match="damaged or incomplete"):
            gc.load(saved)


def test_a_changed_byte_is_refused_or_changes_nothing(saved):
    whole = saved.read_bytes()
    expected = gc.load(saved).predict()
    refused = 0
    for position in range(5, len(whole), len(whole) // 40):
        saved.write_bytes(whole[:position] + bytes([whole[position] ^ 0x55]) + whole[position + 1 :])
        try:
            assert gc.load(saved).predict().equals(expected)
        except gc.GeochoiceError:
            refused += 1
    assert refused > 30


def test_a_foreign_file_is_refused(parcels, path):
    for content in (b"", b"pid,x\n1,2\n", pickle.dumps([1, 2])):
        path.write_bytes(content)
        with pytest.raises(gc.InputError, match="not a saved geochoice fit"):
            gc.load(path)
    for other in (gc.write_layer(parcels[["x"]], path.with_suffix(".xlsx")), path.parent):
        with pytest.raises(gc.InputError, match="not a saved geochoice fit"):
            gc.load(other)
    with pytest.raises(gc.InputError, match="There is no file"):
        gc.load(path.with_name("absent.geochoice"))


def test_a_later_format_is_refused(saved):
    rewrite(saved, lambda text: json.dumps({"format": 2, "written_by": "9.0"}))
    with pytest.raises(gc.InputError, match=r"format 2, from geochoice 9\.0.*Upgrade"):
        gc.load(saved)


def test_a_file_that_unpacks_past_the_memory_limit_is_refused(saved, monkeypatch):
    monkeypatch.setattr(gc.options, "memory_limit_gb", 0.005)
    gc.load(saved)
    zeros = write_record({"zeros": np.zeros(1_000_000)}, saved.with_name("zeros.geochoice"), overwrite=False)
    rewrite(saved, lambda text: text + " " * 6_000_000)
    for small in (saved, zeros):
        assert small.stat().st_size < 100_000
        with pytest.raises(gc.MemoryLimitError, match="Unpacking"):
            gc.load(small)


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("probit", '"spacing": 300.0', '"spacing": 250.0'),
        ("probit", '"spacing": 300.0', '"spacing": 300.1'),
        ("probit", "np.log(area)", "np.sqrt(area)"),
        ("logit", '"link": "logit"', '"link": "probit"'),
        ("mlogit", '"base": "field"', '"base": "shop"'),
        ("car_effects", "np.log(area)", "np.sqrt(area)"),
        ("transitions", '"spacing": 400.0', '"spacing": 401.0'),
    ],
)
def test_a_model_that_is_rebuilt_otherwise_is_refused(path, name, old, new):
    rewrite(fitted(name)[1].save(path), lambda text: text.replace(old, new))
    with pytest.raises(gc.InputError, match="not the one that was saved"):
        gc.load(path)


def test_usual_formulas_need_no_trust(parcels, path):
    limit = 4  # noqa: F841
    parcels["lot size"] = parcels["type"] = parcels["side"] = parcels["area"]
    formula = (
        "I(value > value.median()) ~ np.log1p(`lot size`) + I(type**2 * (side > limit)) + poly(x, 2)"
        " + C(zone, Treatment('town')) + pd.qcut(lots, 3) + I(ward.str.endswith('1')) + np.where(x > 1, 1, 0)"
    )
    fit = gc.probit(formula, parcels)
    pd.testing.assert_series_equal(gc.load(fit.save(path)).apply(parcels).predict(), fit.predict())


@pytest.fixture(scope="module")
def with_a_function():
    return gc.probit("built ~ np.exp(x) + zone", simulated_parcels(10))


@pytest.mark.parametrize("everywhere", [True, False])
@pytest.mark.parametrize(
    "code",
    [
        "I(open('ran', 'w').close() or x)",
        "I(x.to_csv('ran') or x)",
        "I(x.agg('to_csv', 0, 'ran') or x)",
        "I(np.savetxt('ran', x) or x)",
        "I(x.__class__(x))",
        "I(zone.map(print))",
        "I([each for each in x])",
        "I((lambda: x)())",
        "I(f'{x}')",
        "I(x(x))",
        "scale(x, _state=x)",
        "scale(x * (zone != '\\\\\\\\'))",
    ],
)
def test_without_trust_no_other_code_runs(with_a_function, path, monkeypatch, code, everywhere):
    """The code stands in the formula's text and its codings, or in the codings alone."""
    monkeypatch.chdir(path.parent)
    with_a_function.save(path)
    old, new = ("np.exp(x)", code) if everywhere else ('"code": "np.exp(x)"', f'"code": "{code}"')
    rewrite(path, lambda text: text.replace(old, new))
    with pytest.raises(gc.InputError, match=r"not among the known functions.*trust=True"):
        gc.load(path)
    assert os.listdir() == [path.name]


def test_with_trust_any_formula_loads(parcels, path):
    fit = gc.probit("built ~ I(x.apply(lambda value: value**3))", parcels)
    with pytest.raises(gc.InputError, match=r"uses x\.apply"):
        gc.load(fit.save(path))
    pd.testing.assert_series_equal(gc.load(path, trust=True).predict(), fit.predict())


def test_the_users_own_function_is_passed_in_again(parcels, path):
    def squash(values):
        return np.tanh(values)

    fit = gc.probit("built ~ squash(x)", parcels)
    with pytest.raises(gc.InputError, match=r"context=\{'squash': squash\}"):
        gc.load(
            fit.save(path)
        )  # although it is defined here: a file may not choose among the caller's functions
    for loaded in (gc.load(path, context={"squash": squash}), gc.load(path, trust=True)):
        pd.testing.assert_series_equal(loaded.apply(parcels).predict(), fit.predict())
    with pytest.raises(gc.InputError, match="no longer gives the values"):
        gc.load(path, context={"squash": np.sin})


def test_a_model_of_change_reads_its_text_again_with_its_own_names(path):
    parcels = fitted("transitions")[0].iloc[:300]
    dates = {2000: "use0", 2010: "use1", 2020: "use2"}
    limit = 1
    fit = gc.transitions("np.minimum(x, limit)", parcels, dates=dates, distances=[], field=False)
    fit.save(path)
    del limit
    assert "fitted again to the dates up to 2010" in gc.load(path)._skill(None)  # a part of the report

    def claim_a_column(text):
        manifest = json.loads(text)
        claim = {"code": "x", "variables": ["x", "print"], "context": {}}
        manifest["fit"]["codings"][0]["unused"] = {"side": {"factors": [claim]}}
        return json.dumps(manifest).replace('"formula": "np.minimum(x, limit)', '"formula": "I(x.map(print))')

    rewrite(path, claim_a_column)
    with pytest.raises(gc.InputError, match="uses print, which is not among the known functions"):
        gc.load(path)
