"""Tables joined to layers by a key."""

import pandas as pd
import pytest

import geochoice as gc

ROLL = "pid,value\n1104,40\n0102,20\n0101,10\n0103,30\n"


@pytest.fixture
def files(parcels, tmp_path):
    def files(roll, layer=parcels):
        layer.to_file(tmp_path / "lots.gpkg")
        (tmp_path / "roll.csv").write_text(roll, encoding="utf-8")
        return tmp_path / "lots.gpkg", tmp_path / "roll.csv"

    return files


def test_rows_follow_the_layer_and_zeros_are_kept(files, parcels, same):
    lots, roll = files("Tax roll\n\n" + ROLL.replace(",", " ;").replace("pid", "PID"))
    parcels.insert(4, "value", [10, 20, 30, 40])
    same(gc.read_layer(lots, join=roll, on="pid", layer="lots"), parcels)


def test_a_panel_gets_geometry_on_every_row(files, parcels):
    lots, roll = files("lot,year\n" + "".join(f"{pid},{year}\n" for year in (1, 2) for pid in parcels["pid"]))
    panel = gc.read_layer(roll, join=lots, on=("lot", "pid"), layer="lots")
    assert panel.geometry.tolist() == parcels.geometry.tolist() * 2
    assert panel.crs == parcels.crs
    with pytest.raises(gc.InputError, match=r"'lot' of 'roll.csv' repeats 4 keys .*panel"):
        gc.read_layer(lots, join=roll, on=("pid", "lot"))


def test_unmatched_rows_of_both_sides_are_reported(files):
    lots, roll = files(ROLL.replace("0102", "0999") + ",50\n")
    message = r"1 of 4 rows of 'lots.gpkg' found no match.*'0102'.*2 of 5 rows of 'roll.csv'.*'0999'"
    with pytest.warns(gc.InputWarning, match=message):
        joined = gc.read_layer(lots, join=roll, on="pid")
    assert joined["value"].fillna(-1).tolist() == [10, -1, 30, 40]


def test_blank_keys_do_not_match_each_other(files, parcels):
    lots, roll = files(ROLL.replace("0102", ""), parcels.assign(pid=["0101", None, "0103", "1104"]))
    with pytest.warns(gc.InputWarning, match="no match"):
        assert gc.read_layer(lots, join=roll, on="pid")["value"].isna().tolist() == [
            False,
            True,
            False,
            False,
        ]


@pytest.mark.parametrize("lost_in", ["table", "table as floats", "layer"])
def test_zeros_lost_on_one_side(files, parcels, lost_in):
    if lost_in == "layer":
        lots, roll = files(ROLL, parcels.assign(pid=parcels["pid"].astype(float)))
    else:
        bare = ROLL.replace("\n0", "\n")
        lots, roll = files(bare if lost_in == "table" else bare.replace(",", ".0,").replace("pid.0", "pid"))
    with pytest.warns(gc.InputWarning, match="ignoring leading zeros"):
        joined = gc.read_layer(lots, join=roll, on="pid")
    assert joined["value"].tolist() == [10, 20, 30, 40]
    assert joined["pid"].tolist() == parcels["pid"].tolist()


def test_keys_that_differ_only_by_zeros_stay_apart(files, parcels):
    lots, roll = files("pid,value\n7,1\n8,2\n", parcels.assign(pid=["07", "7", "007", "08"]))
    with pytest.warns(gc.InputWarning, match="3 of 4 rows"):
        assert gc.read_layer(lots, join=roll, on="pid")["value"].fillna(0).tolist() == [0, 1, 0, 0]


def test_keys_that_look_like_decimals_and_keys_in_another_case(files, parcels):
    lots, roll = files("pid,value\n1.10,2\n1.1,1\n2,3\n3,4\n", parcels.assign(pid=["1.1", "1.10", "2", "3"]))
    assert gc.read_layer(lots, join=roll, on="pid")["value"].tolist() == [1, 2, 3, 4]
    lots, roll = files("pid,value\nA,1\nB,2\nC,3\nD,4\n", parcels.assign(pid=list("abcd")))
    with pytest.warns(gc.InputWarning, match="ignoring letter case"):
        assert gc.read_layer(lots, join=roll, on="pid")["value"].tolist() == [1, 2, 3, 4]


def test_a_column_of_both_sides_is_not_overwritten(files):
    lots, roll = files(ROLL.replace("value", "floors"))
    with pytest.warns(gc.InputWarning, match="named 'floors_2'"):
        joined = gc.read_layer(lots, join=roll, on="pid")
    assert (joined["floors"].tolist(), joined["floors_2"].tolist()) == ([1, 2, 3, 12], [10, 20, 30, 40])


def test_frames_and_workbooks(files, parcels, tmp_path):
    lots, roll = files(ROLL)
    table = pd.read_csv(roll, dtype={"pid": str}).set_index("pid")
    before = table.copy()
    table.to_excel(tmp_path / "roll.xlsx")
    for other in (table, tmp_path / "roll.xlsx"):
        assert gc.read_layer(lots, join=other, on="pid")["value"].tolist() == [10, 20, 30, 40]
    pd.testing.assert_frame_equal(table, before)
    assert gc.read_layer(roll, join=parcels, on="pid").geometry[0] == parcels.geometry[3]


@pytest.mark.parametrize(
    ("on", "message"),
    [
        (None, "needs join= .* and on="),
        ("lot", "no column 'lot'"),
        (("pid", "value"), "No key matches.*'0101'"),
    ],
)
def test_mistakes(files, on, message):
    lots, roll = files(ROLL)
    with pytest.raises(gc.InputError, match=message):
        gc.read_layer(lots, join=roll, on=on)
