"""Reading shapefiles with parts missing, in other letter cases, or in an unstated code page."""

from __future__ import annotations

import json
import re
import struct
from contextlib import suppress
from itertools import takewhile
from pathlib import Path

import pandas as pd
import pyogrio

from geochoice._errors import InputError, Option, listing, warn
from geochoice.io.encoding import (
    as_windows_means,
    check_encoding,
    decodes,
    guess_encoding,
    mostly_utf8,
    widened,
)
from geochoice.io.formats.gdal import has_signature, link, read_source, scratch_folder, translated
from geochoice.io.paths import companions
from geochoice.io.request import Request
from geochoice.values.exact import integers, may_be_rounded
from geochoice.values.names import unused_name

#: The file beside a shapefile that keeps the full names and the types that the .dbf cannot.
FIELDS_SUFFIX = ".fields.json"

# GDAL has the table of a .dbf's language bytes, but for these two.
_BEYOND_GDAL = {0x7D: "cp1255", 0x7E: "cp1256"}
_SAYS_NOTHING = (0x00, 0x03, 0x57)  # the Western ones are written whatever the text is
_OTHER_NAMES = {"31j": "cp932", "54936": "gb18030", "20932": "euc_jp", "51949": "euc_kr"}  # of Windows
_SHP_HEADER = 100


def read_shapefile(path: Path, request: Request) -> pd.DataFrame:
    """A shapefile, or a .dbf table that stands alone. Nothing is written beside it."""
    where = request.where
    parts = companions(path)
    if ".shp" not in parts and path.suffix.lower() != ".dbf":
        raise InputError(f"{where} is one part of a shapefile, and the .shp file is not beside it.")
    with scratch_folder() as folder:
        source = Path(folder, "layer.shp" if ".shp" in parts else "layer.dbf")
        for suffix in parts.keys() & {".shp", ".dbf"}:
            link(parts[suffix], source.with_suffix(suffix))
        records, language = _dbf_header(parts[".dbf"], where) if ".dbf" in parts else (None, 0)
        if ".shp" in parts:
            shapes = _place_index(parts, source.with_suffix(".shx"), where)
            if records is None:
                warn(f"{where} has no .dbf file beside it, so it has shapes but no attributes.")
            elif records != shapes:
                raise InputError(
                    f"{where} has {shapes:,} shapes but {records:,} rows in its .dbf file, so they cannot be "
                    "paired. Restore the .dbf that belongs to it, and add columns with ",
                    Option("join"),
                    " instead.",
                )
        if ".prj" in parts:
            source.with_suffix(".prj").write_text(_small_text(parts[".prj"]), encoding="utf-8")
        # Latin-1 hands over every byte unchanged, to be decoded once the code page is known.
        frame = read_source(source, where, encoding="ISO-8859-1")
        stated = (_stated_encoding(parts[".cpg"]) if ".cpg" in parts else None) or _BEYOND_GDAL.get(language)
        left_to_gdal = not (request.encoding or stated or language in _SAYS_NOTHING)
        if left_to_gdal and _gdal_decodes(source, frame, where):
            frame = read_source(source, where)
        else:
            frame = _recode(frame, request, stated)
        _restore_wide_integers(frame, source.with_suffix(".dbf"), where)
    return _restore_fields(frame, parts[FIELDS_SUFFIX]) if FIELDS_SUFFIX in parts else frame


def dbf_fields(data: bytes | bytearray) -> list[tuple[int, str, int, int]]:
    """Each field of a .dbf: the place of its type in the header, that type, its width and its decimals."""
    places = takewhile(lambda at: data[at] != 0x0D, range(32, int.from_bytes(data[8:10], "little") - 31, 32))
    return [(at + 11, chr(data[at + 11]), data[at + 16], data[at + 17]) for at in places]


def _restore_wide_integers(frame: pd.DataFrame, dbf: Path, where: str) -> None:
    """GDAL reads whole numbers of 19 places or more as floats. As text, in a copy, they keep their digits."""
    rounded = [i for i, (_, column) in enumerate(frame.items()) if may_be_rounded(column)]
    if not rounded:
        return
    data = bytearray(dbf.read_bytes())
    fields = dbf_fields(data)
    rounded = [i for i in rounded if fields[i][3] == 0]
    if not rounded:
        return
    for i in rounded:
        data[fields[i][0]] = ord("C")
    copy = dbf.with_name("digits.dbf")
    copy.write_bytes(data)
    with translated(f"Reading {where}", "Export it again."):
        texts = pyogrio.raw.read(copy, encoding="ISO-8859-1")[3]
    for i in rounded:
        with suppress(ValueError):  # 1e20 is a float after all
            frame.isetitem(
                i, integers([int(text) if text and text.strip("*") else None for text in texts[i]])
            )


def _small_text(path: Path) -> str:
    data = path.read_bytes()
    return data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", "replace").strip()


def _dbf_header(path: Path, where: str) -> tuple[int, int]:
    """The number of records and the language byte."""
    with path.open("rb") as file:
        header = file.read(32).ljust(32, b"\xff")
    records, start, width = struct.unpack_from("<IHH", header, 4)
    if path.stat().st_size < start + records * width - 1 or b"\0" not in header:
        raise InputError(f"The .dbf file of {where} is cut short or damaged. Copy or export it again.")
    return records, header[29]


def _place_index(parts: dict[str, Path], index: Path, where: str) -> int:
    """Put a .shx file at ``index``, rebuilding it if there is none, and return the number of shapes."""
    size = parts[".shp"].stat().st_size
    with parts[".shp"].open("rb") as file:
        header = file.read(_SHP_HEADER)
        end = 2 * int.from_bytes(header[24:28])  # the format counts in 16-bit words
        if not has_signature(parts[".shp"], ".shp") or size < max(end, _SHP_HEADER):
            raise InputError(f"{where} is cut short or is not a shapefile. Copy or export it again.")
        if ".shx" in parts and parts[".shx"].stat().st_size > _SHP_HEADER:
            link(parts[".shx"], index)
            return (parts[".shx"].stat().st_size - _SHP_HEADER) // 8
        entries: list[bytes] = []
        offset = _SHP_HEADER
        while offset + 8 <= end:
            file.seek(offset)
            number, words = struct.unpack(">II", file.read(8))
            if number not in (len(entries), len(entries) + 1):
                raise InputError(f"{where} was edited in place and cannot be read without its .shx file.")
            entries.append(struct.pack(">II", offset // 2, words))
            offset += 8 + 2 * words
    length = struct.pack(">I", _SHP_HEADER // 2 + 4 * len(entries))
    index.write_bytes(header[:24] + length + header[28:] + b"".join(entries))
    return len(entries)


def _stated_encoding(path: Path) -> str | None:
    """The code page in a .cpg file, which Esri spells as in ``ANSI 1252``, ``88591`` and ``65001``."""
    name = re.sub(r"(?i)^(ansi|oem|windows|x(?=-)|iso(?=.?8859))[\s_-]*", "", _small_text(path))
    name = re.sub(r"^(?:8859[_-]?|2859(?=\d$))(\d+)$", r"iso8859-\1", name).replace("65001", "utf-8")
    name = _OTHER_NAMES.get(name.lower(), name)
    with suppress(InputError):
        return check_encoding(f"cp{name}" if name.isdigit() else name)
    return None


def _past_ascii(frame: pd.DataFrame) -> tuple[list[str], list[str]]:
    """The columns that have text past ASCII, and all such names and values."""
    columns = [name for name in frame if pd.api.types.infer_dtype(frame[name]) == "string"]
    found = {name: [text for text in frame[name].dropna().unique() if not text.isascii()] for name in columns}
    texts = [name for name in frame if not name.isascii()] + [
        text for each in found.values() for text in each
    ]
    return [name for name in columns if found[name]], texts


def _gdal_decodes(source: Path, frame: pd.DataFrame, where: str) -> bool:
    """Whether there is text to decode, and GDAL knows its code page by the language byte."""
    texts = _past_ascii(frame)[1]
    with translated(f"Reading {where}", "Export it again."):
        known = bool(texts) and pyogrio.read_info(source)["encoding"] == "UTF-8"
    if known and decodes("\n".join(texts).encode("latin-1", "replace"), "utf-8"):
        warn(f"{where} states a code page, but its text is UTF-8 and was read as that.")
        return False
    return known


def _recode(frame: pd.DataFrame, request: Request, stated: str | None) -> pd.DataFrame:
    """Decode names and values that were read as Latin-1."""
    columns, texts = _past_ascii(frame)
    if not texts:
        return frame
    raw = {text: text.encode("latin-1", "replace") for text in texts}
    data = b"\n".join(raw.values())
    where = request.where
    encoding = request.encoding and widened(request.encoding, data)
    stated = stated and as_windows_means(stated, data)
    if encoding is None:
        # Legacy text is almost never valid UTF-8 by chance, so the bytes outrank a stale .cpg file.
        utf8 = decodes(data, "utf-8") and (stated is None or len(data.decode()) < len(data))
        if utf8:
            encoding = "utf-8"
        elif stated and decodes(data, stated):
            encoding = stated
        if utf8 and stated not in (None, "utf-8"):
            warn(f"{where} states the encoding {stated}, but its text is UTF-8 and was read as that.")
    if encoding is None:
        encoding = stated if stated and stated != "utf-8" and not mostly_utf8(data) else None
        encoding = encoding or guess_encoding(data, where)
    decoded = {text: value.decode(encoding, "replace") for text, value in raw.items()}
    broken = [decoded[text] for text, value in raw.items() if not decodes(value, encoding)]
    if any("\ufffd" in text[:-1] for text in broken):
        raise InputError(
            f"The text of {where} is not valid {encoding}: {listing(broken, 3)}. Pass its code page, such as ",
            Option("encoding", "cp1252"),
            ".",
        )
    if broken:
        warn(f"Some text in {where} was cut in the middle of its last character: {listing(broken, 3)}.")
    for name in columns:
        frame[name] = frame[name].map(lambda text: decoded.get(text, text), na_action="ignore")
    return frame.rename(columns=decoded)


def _restore_fields(frame: pd.DataFrame, path: Path) -> pd.DataFrame:
    """Give back the names and types that ``write_layer`` noted, unless another program rewrote the fields."""
    try:
        fields = json.loads(path.read_text(encoding="utf-8"))
        names = {short: str(field["name"]) for short, field in fields.items()}
        if "geometry" in names.values():
            frame = frame.rename_geometry(unused_name("geometry", [*frame, "geometry"]))
        if not set(names) <= set(frame) or frame.rename(columns=names).columns.has_duplicates:
            raise ValueError("the fields have changed")
        restored = frame.copy(deep=False)
        for short, field in fields.items():
            if field.get("type") == "datetime":
                stamps = pd.to_datetime(frame[short], format="ISO8601", utc="zone" in field)
                restored[short] = stamps.dt.tz_convert(field["zone"]) if "zone" in field else stamps
            elif field.get("type") in ("Int64", "boolean"):
                values = frame[short].astype("Int64") if field["type"] == "boolean" else frame[short]
                restored[short] = values.astype(field["type"])
    except (ValueError, KeyError, TypeError, AttributeError):
        warn(f"{path.name!r} no longer describes the shapefile beside it and was ignored. Delete it.")
        return frame
    return restored.rename(columns=names)
