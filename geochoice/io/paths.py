"""File names as users give them: local only, in any letter case."""

from __future__ import annotations

import os
import re
import unicodedata
from contextlib import suppress
from difflib import get_close_matches
from pathlib import Path

from geochoice._errors import InputError, listing

FilePath = str | os.PathLike[str]

# A scheme has two letters or more, which leaves Windows drives alone. pathlib halves the slashes of a URL.
_NOT_LOCAL = re.compile(r"\s*([a-z][a-z0-9+.-]+:[/\\]|[/\\]+vsi[a-z0-9_]+[/\\?])", re.IGNORECASE)


def local_path(path: FilePath) -> Path:
    """The absolute path of a local file, which need not exist. URLs and GDAL virtual paths are refused."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the name of a file, not a {type(path).__name__}.")
    name = os.fsdecode(path)
    if not name.strip() or "\0" in name:
        raise InputError(f"{name!r} is not a file name.")
    full = os.path.abspath(os.path.expanduser(name))
    if _NOT_LOCAL.match(name) or _NOT_LOCAL.match(full):
        raise InputError(
            f"{name!r} is a URL or a GDAL virtual path, and geochoice uses local files only. "
            "Give the path of a file on this computer; download the data first if need be."
        )
    return _as_stored(Path(full))


def _as_stored(path: Path) -> Path:
    """The path with its accents as the disk has them, joined to their letters or apart."""
    if str(path).isascii() or os.path.lexists(path) or path.parent == path:
        return path
    folder = _as_stored(path.parent)
    typed = unicodedata.normalize("NFC", path.name)
    with suppress(OSError):
        for name in sorted(os.listdir(folder)):
            if unicodedata.normalize("NFC", name) == typed:
                return folder / name
    return folder / path.name


def existing_path(path: FilePath) -> Path:
    """The absolute path of a local file or folder that exists."""
    full = local_path(path)
    if os.path.exists(full):
        return full
    names = os.listdir(full.parent) if os.access(full.parent, os.R_OK) and full.parent.is_dir() else []
    by_case = {name.lower(): name for name in names}
    close = [by_case[name] for name in get_close_matches(full.name.lower(), by_case, cutoff=0.75)]
    hint = f" Did you mean {listing(close)}?" if close else ""
    raise InputError(f"There is no file {str(full)!r}.{hint}")


def _caseless(name: str) -> str:
    """A name in lower case, with each accent joined to its letter. macOS stores them apart."""
    return unicodedata.normalize("NFC", name).lower()


def companions(path: Path) -> dict[str, Path]:
    """The files that share a file's stem, by lower-case suffix (``".shp.xml"`` too).

    The stems may differ in letter case, and in how accents are stored.
    """
    stem = _caseless(path.stem) + "."
    found = [other for other in path.parent.iterdir() if _caseless(other.name).startswith(stem)]
    exact = [other for other in found if other.name.startswith(path.stem + ".")]
    if sum(_caseless(other.name) == _caseless(path.name) for other in found) > 1:
        found = exact  # two datasets whose names differ only in those ways
    return {_caseless(other.name)[len(stem) - 1 :]: other for other in found + exact}
