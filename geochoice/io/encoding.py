"""Telling how the text in a file is encoded."""

from __future__ import annotations

import codecs
import re
from contextlib import suppress

from geochoice._errors import InputError, Message, Option, warn

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PAGES = ("cp1252", "cp1250", "cp1251", "cp850", "mac_roman", "cp932", "gbk", "cp949", "cp950")
# Windows saves text under these names in its own code pages, which have more letters.
_WINDOWS_PAGES = {
    "shift_jis": "cp932",
    "big5": "cp950",
    "gb2312": "gb18030",
    "gbk": "gb18030",
    "euc_kr": "cp949",
    "tis-620": "cp874",
    "iso8859-11": "cp874",
    "iso8859-1": "cp1252",
    "iso8859-9": "cp1254",
}
_UNDECODED = re.compile("[\udc80-\udcff]")
_DECODED = re.compile("[^\x00-\x7f\udc80-\udcff]")
# Western text has accents among plain letters. Other scripts, read as Western, give runs of accents
# and symbols inside words.
_NOT_WESTERN = re.compile(r"[^\x00-\x7f]{4}|[A-Za-z][ƒ„†‡ˆ‰‹›¢£¤¥¦§¨¬¯±³¶¸¹¼½¾÷]+[A-Za-z]|[ƒ\ufffd]")
_SAMPLE_BYTES = 1_000_000
_SNIFFED_BYTES = 2000  # the start of a file, in which UTF-16 shows as a zero in every other byte


def check_encoding(encoding: str) -> str:
    """Python's name for an encoding."""
    try:
        "a".encode(encoding)
    except (LookupError, TypeError, ValueError):
        raise InputError(
            Option("encoding", encoding), " is not known. Examples: 'utf-8', 'cp1252'."
        ) from None
    return codecs.lookup(encoding).name


def decodes(data: bytes, encoding: str) -> bool:
    """Whether the bytes are valid in an encoding."""
    try:
        data.decode(encoding)
    except UnicodeError:
        return False
    return True


def as_windows_means(encoding: str, data: bytes) -> str:
    """The Windows code page that goes by an encoding's name, unless only the encoding itself fits the bytes."""
    page = _WINDOWS_PAGES.get(encoding, encoding)
    return encoding if not decodes(data, page) and decodes(data, encoding) else page


def widened(encoding: str, data: bytes) -> str:
    """An encoding that the user named, or its Windows code page if the bytes need that."""
    page = _WINDOWS_PAGES.get(encoding)
    return page if page and not decodes(data, encoding) else encoding


def mostly_utf8(data: bytes) -> bool:
    """Whether the bytes past ASCII form more UTF-8 characters than they leave over."""
    text = data.decode("utf-8", "surrogateescape")
    return len(_DECODED.findall(text)) >= max(len(_UNDECODED.findall(text)), 1)


def guess_encoding(data: bytes, where: str) -> str:
    """UTF-8 if the bytes are that; Windows-1252, with a warning, if they read like it; else an error."""
    if decodes(data, "utf-8") or mostly_utf8(data):
        return "utf-8"
    words = re.findall(rb"[^\n\r\t,;\"]{0,20}[\x80-\xff][^\n\r\t,;\"]{0,40}", _from_first_accent(data))
    odd = [word for word in words if not _looks_western(word)]
    if len(odd) <= len(words) / 10 and decodes(data, "cp1252"):
        warn(
            Message(
                f"{where} is not UTF-8 and does not state its encoding. It was read as Windows-1252 (Western "
                f"European), which gives {words[0].decode('cp1252').strip()!r}. If that is right, pass ",
                Option("encoding", "cp1252"),
                "; if not, name the code page, such as 'cp1250' or 'cp1251'.",
            )
        )
        return "cp1252"
    raise InputError(
        f"{where} is not UTF-8 and does not state its encoding. Pass ",
        Option("encoding"),
        f" with the code page that reads right: {_readings(data, max(odd or words, key=len))}.",
    )


def _looks_western(word: bytes) -> bool:
    accents = sum(byte > 127 for byte in word)
    return not _NOT_WESTERN.search(word.decode("cp1252", "replace")) and accents < max(3, len(word) / 2)


def _readings(data: bytes, sample: bytes) -> str:
    """The sample in each code page that the whole of the data is valid in."""
    pages = [page for page in _PAGES if decodes(data, page)]
    return "; ".join(f"{page!r} gives {sample.decode(page, 'ignore')[:20]!r}" for page in pages)


def _from_first_accent(data: bytes) -> bytes:
    start = max(len(data) - len(data.lstrip(bytes(range(128)))) - 20, 0)
    return data[start : start + _SAMPLE_BYTES]


def decode(data: bytes, encoding: str | None, where: str) -> str:
    """The text of a file. A byte-order mark outranks ``encoding``, which outranks a guess."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), encoding)
    if encoding is None:
        even = data[0:_SNIFFED_BYTES:2].count(0)
        odd = data[1:_SNIFFED_BYTES:2].count(0)
        if abs(even - odd) > min(len(data), _SNIFFED_BYTES) / 5:
            encoding = "utf-16-be" if even > odd else "utf-16-le"
    encoding = widened(encoding, data) if encoding else guess_encoding(data, where)
    try:
        return data.decode(encoding).lstrip("\ufeff")
    except UnicodeDecodeError as error:
        line = 1
        near = ""
        with suppress(UnicodeError):
            before = data[: error.start].decode(encoding)
            line = before.count("\n") + 1
            near = before.rpartition("\n")[2][-25:]
        start = max(data.rfind(edge, 0, error.start) for edge in b'\n\r\t ,;"') + 1
        sample = re.split(rb'[\n\r\t,;"]', data[start : error.start + 20])[0]
        raise InputError(
            f"Line {line} of {where} is not valid {encoding}: the byte 0x{data[error.start]:02X} after "
            f"{near!r}. Retype that character, or pass ",
            Option("encoding"),
            f" with the code page that reads right: {_readings(data, sample)}.",
        ) from None
