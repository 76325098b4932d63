"""CSV files and workbooks as people save them."""

from datetime import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
import shapely

import geochoice as gc

CLEAN = """pid,name,lon,lat,area
0101,Côte Noël,-71.101,42.3701,1234.5
0102,Münster,-71.102,42.3712,310.25
0103,Peña,-71.103,42.3723,-88.5
1104,Lot Four,-71.104,42.3734,15200
"""
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, name="lots.csv", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return gc.read_layer(tmp_path / name, **options)

    return read


@pytest.fixture
def read_book(tmp_path):
    def read(sheets, edit=lambda book: None, **options):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        edit(book)
        book.save(tmp_path / "lots.xlsx")
        return gc.read_layer(tmp_path / "lots.xlsx", **options)

    return read


def assert_clean(layer):
    assert list(layer) == ["pid", "name", "lon", "lat", "area", "geometry"]
    assert layer["pid"].tolist() == ["0101", "0102", "0103", "1104"]
    assert layer["name"].tolist() == ["Côte Noël", "Münster", "Peña", "Lot Four"]
    assert layer["area"].tolist() == [1234.5, 310.25, -88.5, 15200]
    assert layer.geometry.x.tolist() == [-71.101, -71.102, -71.103, -71.104]
    assert layer.geometry.y.tolist() == [42.3701, 42.3712, 42.3723, 42.3734]
    assert layer.crs == "EPSG:4326"
    assert layer.index.tolist() == [0, 1, 2, 3]


FORMS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "Excel's Unicode text": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "decomposed accents": CLEAN.replace("ô", "o\u0302"),
    "semicolons and decimal commas": EUROPEAN,
    "thousands points": EUROPEAN.replace("1234,5", "1.234,5").replace("15200", "15.200"),
    "thousands spaces": EUROPEAN.replace("1234,5", "1\u202f234,5").replace("15200", "15\xa0200"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"').replace("15200", '"15,200"'),
    "brackets for minus": CLEAN.replace("-88.5", "(88.5)"),
    "typographic minus": CLEAN.replace("-", "−"),
    "pipes": CLEAN.replace(",", "|"),
    "sep line": "sep=;\n" + EUROPEAN,
    "title": "Lots of the town, 2020\n\n" + CLEAN,
    "padded title": "Lots;;;;\nExported;2020-01-05;;;\n;;;;\n" + EUROPEAN,
    "group names above": "Lot,,Place,,Size\n" + CLEAN,
    "empty rows": CLEAN.replace("\n0103", "\n\n,,,,\n  \n0103") + ",,,,\n",
    "spaces": CLEAN.replace(",", " , ").replace("Peña ", '"Peña" '),
    "trailing separators": CLEAN.replace("\n", ",\n"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_result(read, form):
    assert_clean(read(FORMS[form]))


def test_other_letter_case(read):
    layer = read(CLEAN.replace("lon,lat", "Longitude (deg),LAT"), name="LOTS.CSV")
    assert layer.geometry.x[0] == -71.101
    assert_clean(read(CLEAN, x="LON", y="Lat"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.encode("cp1252"), "Windows-1252.*Côte Noël"),
        (CLEAN + "Total,,,,16656.25\n", r"row 6 \(totals"),
        (CLEAN + "Source: the town assessor\n", r"row 6 \(a note"),
        (CLEAN.replace("area\n", "area\n,,deg,deg,m2\n"), r"row 2 \(units"),
        (CLEAN.replace("area\n", "area\n-,-,-,-,-\n"), r"row 2 \(units"),
        (CLEAN.replace("0103", "pid,name,lon,lat,area\n0103"), "the header again"),
    ],
)
def test_clean_result_with_a_word_on_what_was_assumed(read, content, message):
    with pytest.warns(gc.InputWarning, match=message):
        assert_clean(read(content))


@pytest.mark.parametrize(
    ("name", "page"), [("Москва", "cp1251"), ("東京都港区", "cp932"), ("Łąka Źródło", "cp1250")]
)
def test_other_code_pages_are_offered_not_guessed(read, name, page):
    content = f"name,lon,lat\n{name},10.5,50.5\n".encode(page)
    with pytest.raises(gc.InputError, match=f"'{page}' gives '{name}'"):
        read(content)
    assert read(content, encoding=page)["name"][0] == name


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        ("\n , \n", "is empty"),
        ("pid,lon,lat\n", "no rows of data"),
        ("1,-71.1,42.3\n2,-71.2,42.4\n", "no header"),
        ("pid,area\n1,2\n", "no geometry.*'pid', 'area'.*join="),
        (CLEAN.encode().replace("ñ".encode(), b"\xf1"), "Line 4 .* 0xF1"),
        (CLEAN.replace("Lot Four", "Lot, Four"), "Line 5 .* 6 fields"),
        (CLEAN.replace("Peña", '"Peña'), "Line 4 .* quote"),
        ("lon,lat\n71 W,42 N\n", "'lon' .* not a number.*'71 W'"),
        (CLEAN.replace("42.3712", "423712"), "not degrees in 1 row.*swapped"),
        ("lon,lat,longitude,latitude\n1,2,3,4\n", "several pairs"),
        ("id,wkt\n1,POINT (1 2)\n2,POINT (1\n", r"not valid WKT.*'POINT \(1'"),
        ("wkt\nSRID=4326;POINT (1 2)\nSRID=3857;POINT (1 2)\n", "mixes the CRSs"),
        (b"PK\x03\x04 and so on", "workbook or an archive"),
    ],
)
def test_messages_name_the_cause(read, content, message):
    with pytest.raises(gc.InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x": "lon"}, "both x= and y="),
        ({"x": "lat", "y": "lon"}, "x is the longitude"),
        ({"x": "east", "y": "lat"}, "no column 'east'.*'lon'"),
        ({"text": "zip"}, "no column 'zip'"),
        ({"encoding": "klingon"}, "not known"),
        ({"crs": "EPSG:0"}, "not known"),
        ({"decimal": ";"}, "decimal"),
        ({"sep": ";;"}, "one character"),
        ({"header": 0}, "counted from 1"),
        ({"header": 40}, "is empty"),
    ],
)
def test_wrong_options(read, options, message):
    with pytest.raises(gc.InputError, match=message):
        read(CLEAN, **options)


def test_a_number_with_two_readings_is_never_guessed_silently(read):
    content = "id;value\n1;1.234\n2;12.500\n"
    with pytest.raises(gc.InputError, match=r"'value'.*1\.234 or 1234.*decimal="):
        read(content, geometry=False)
    assert read(content, geometry=False, decimal=".")["value"].tolist() == [1.234, 12.5]
    assert read(content, geometry=False, decimal=",")["value"].tolist() == [1234, 12500]
    assert read(content.replace(";", ","), geometry=False)["value"].tolist() == [1.234, 12.5]
    with pytest.warns(gc.InputWarning, match="other columns use ','"):
        assert read("share;value\n0,5;1.234\n", geometry=False)["value"].tolist() == [1234]


def test_types(read):
    table = read(
        "n,gap,flag,code,long,huge,answer,day,lot\n"
        "1,1.5,TRUE,12E3,9007199254740993,12345678901234567890,yes,01/02/2024,7\n"
        "2,NA,false,14E2,,12345678901234567891,NA,02/02/2024,8\n",
        geometry=False,
        text="LOT",
    )
    assert type(table) is pd.DataFrame
    assert table.iloc[0].tolist() == [
        *(1, 1.5, True, "12E3", 9007199254740993, "12345678901234567890", "yes", "01/02/2024", "7")
    ]
    assert [table[name].dtype.kind for name in ("n", "gap", "flag")] == ["i", "f", "b"]
    assert table.columns[table.iloc[1].isna()].tolist() == ["gap", "long", "answer"]
    table.loc[0, "n"] = 5  # the arrays are the caller's to change
    assert read("iso\nNA\nZA\nBW\nAO\nZM\n", geometry=False)["iso"][0] == "NA"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("310.25", "about 310"), "'area' .* 'about 310' in row 3"),
        ("lon,lat,price\n1,2,$100\n2,3,$250\n", r"'price' .* '\$100' in row 2"),
        (CLEAN.replace("310.25", "#DIV/0!"), r"#DIV/0! \(rows 3\)"),
        (CLEAN.replace(",15200\n", ""), r"fewer fields .*\(lines 5\)"),
        (CLEAN.replace("name", "area"), "two columns named 'area'.*'area_2'"),
        (CLEAN.replace("Lot Four", "PEÑA"), "'Peña', 'PEÑA'"),
        (CLEAN.replace("-71.102,42.3712", ","), r"missing geometry in 1 row \(index 1\)"),
        (CLEAN.replace("-71.102,42.3712", "0,0"), "1 point at 0, 0"),
        (CLEAN.replace("lon,lat", "x,y"), "no CRS.*crs='EPSG:4326'"),
    ],
)
def test_doubtful_content_is_reported(read, content, message):
    with pytest.warns(gc.InputWarning, match=message):
        read(content)


def test_header_of_a_table_with_years_and_an_unnamed_column(read):
    table = read("Rates by county\n\n,1990,2000\nAda,1.5,2.5\nBay,3.5,4.5\n", geometry=False)
    assert table.to_dict("list") == {"column_1": ["Ada", "Bay"], "1990": [1.5, 3.5], "2000": [2.5, 4.5]}
    assert list(read("a,b\n1,2\nc,d\n3,4\n", geometry=False, header=3)) == ["c", "d"]


def test_odd_data_rows_are_not_taken_for_units_or_a_header(read):
    assert read("id,use\nROAD,street\n2,shop\n3,house\n", geometry=False)["id"].tolist() == ["ROAD", "2", "3"]
    assert read("n,first,second\n1,a,b\n2,x,y\n3,a,b\n", geometry=False)["n"].tolist() == [1, 2, 3]
    assert list(read("Source,town\nid,use,zone\na,b,c\n", geometry=False)) == ["id", "use", "zone"]


def test_wkt_ewkt_and_wkb(read):
    circle = shapely.Point(230000, 900000).buffer(50, quad_segs=2000)  # longer than csv's field limit
    wkb = shapely.to_wkb(shapely.set_srid(circle, 26986), hex=True, include_srid=True)
    for content, options in [
        (f'id,outline\n1,"{circle.wkt}"\n', {"crs": 26986}),
        (f"id;outline\n1;{circle.wkt}\n", {"crs": 26986}),
        (f'WKT\n"SRID=26986;{circle.wkt}"\n', {}),
        (f"id,geom\n1,{wkb}\n", {}),
    ]:
        layer = read(content, **options)
        assert layer.geometry[0].equals_exact(circle, 1e-8)
        assert layer.crs == "EPSG:26986"


def test_numbers_are_read_to_the_last_digit(read):
    rng = np.random.default_rng(0)
    values = (rng.normal(size=500) * 10.0 ** rng.integers(-30, 30, 500)).tolist()
    content = "id,value\n" + "".join(f"{i},{value!r}\n" for i, value in enumerate(values))
    assert read(content, geometry=False)["value"].tolist() == values
    assert read(content.replace(",", ";").replace(".", ","), geometry=False)["value"].tolist() == values


def test_a_file_past_the_memory_limit_is_refused(read, options):
    options.memory_limit_gb = 1e-7
    with pytest.raises(gc.MemoryLimitError, match="Parquet"):
        read(CLEAN)


ROWS = [["pid", "name", "lon", "lat", "area"]] + [
    [*cells[:2], *map(float, cells[2:])] for cells in (line.split(",") for line in CLEAN.splitlines()[1:])
]


def test_workbook_with_notes_a_title_and_an_offset(read_book):
    shifted = [
        ["Lots of the town"],
        [],
        *[[None, *row] for row in ROWS[:3]],
        [],
        *[[None, *r] for r in ROWS[3:]],
    ]
    assert_clean(read_book({"Read me": [["Author", "Town"], ["Year", 2020]], "Lots": shifted}))


def test_workbook_with_numbers_as_text_and_zeros_as_a_format(read_book):
    def edit(book):
        sheet = book["Lots"]
        sheet["A2"], sheet["E3"] = 101, "310,25"
        sheet["A2"].number_format = "0000"

    assert_clean(read_book({"Lots": ROWS}, edit))


def test_workbook_dates_and_flags(read_book):
    rows = [["sold", "built"], [datetime(2020, 3, 4), True], [None, False]]
    table = read_book({"a": rows}, geometry=False)
    assert table["sold"][0] == pd.Timestamp("2020-03-04")
    assert table["sold"].isna().tolist() == [False, True]
    assert table["built"].tolist() == [True, False]


def test_several_sheets(read_book):
    sheets = {"2019": ROWS[:2], "Final": ROWS}
    with pytest.raises(gc.InputError, match=r"several sheets: '2019', 'Final'.*sheet="):
        read_book(sheets)
    assert_clean(read_book(sheets, sheet="final"))
    assert_clean(read_book(sheets, layer="Final"))


def test_formulas_that_were_never_computed(read_book):
    with pytest.warns(gc.InputWarning, match="'E2' .* no saved result"):
        layer = read_book({"a": [ROWS[0], [*ROWS[1][:4], "=1+1"], *ROWS[2:]]})
    assert layer["area"].isna().tolist() == [True, False, False, False]


def test_a_damaged_workbook(read):
    with pytest.raises(gc.InputError, match="cannot be read as an xlsx"):
        read(CLEAN, name="lots.xlsx")
