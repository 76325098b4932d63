"""A record as one zip file: JSON, and a Parquet table for each array and frame. See docs/keeping.md.

A *record* is a tree of dictionaries and lists. Its leaves are plain data, messages, arrays, sparse matrices and
frames. In the JSON, a leaf that JSON lacks is an object with one key, which starts with ``$``.
"""

from __future__ import annotations

import json
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from geochoice._errors import Advice, GeochoiceError, InputError, Message, Option
from geochoice._options import require_memory
from geochoice.io.atomic import replacing
from geochoice.io.paths import FilePath, existing_path, local_path
from geochoice.keeping import tables
from geochoice.values.plain_data import from_plain, to_plain

Record: TypeAlias = dict[str, Any]

#: It rises when an earlier release could misread a file. Every release reads all earlier formats.
FORMAT = 1

_MANIFEST = "geochoice.json"
_ZIP_START = b"PK\x03\x04"
_JSON_GROWTH = 10  # bytes of Python objects for a byte of JSON, for a list of short numbers
_NO_DATE = (1980, 1, 1, 0, 0, 0)  # the earliest in a zip, so that one fit always gives the same bytes


def write_record(record: Record, path: FilePath, *, overwrite: bool) -> Path:
    """Write the file whole or not at all."""
    with replacing(path, overwrite=overwrite) as draft, zipfile.ZipFile(draft, "w") as archive:
        try:
            fit = _Writer(archive).encoded(record)
        except TypeError as error:
            raise InputError(
                f"The fit cannot be saved. {error} Convert the column or the labels that hold it, and fit again."
            ) from error
        manifest = {"format": FORMAT, "written_by": import_module("geochoice").__version__, "fit": fit}
        text = json.dumps(manifest, allow_nan=False)
        archive.writestr(zipfile.ZipInfo(_MANIFEST, _NO_DATE), text, zipfile.ZIP_DEFLATED, 1)
    return local_path(path)


def read_record(path: FilePath) -> Record:
    """The record that ``write_record`` was given. Reading it runs no code of the file's choosing."""
    file = existing_path(path)
    _require_zip(file)
    with blaming_damage(file), zipfile.ZipFile(file) as archive:
        if _MANIFEST not in archive.namelist():
            raise _foreign(file)
        reader = _Reader(archive, file.name)
        manifest = json.loads(reader.content(_MANIFEST, _JSON_GROWTH))
        if manifest["format"] > FORMAT:
            raise InputError(
                f"{file.name!r} has format {manifest['format']}, from geochoice {manifest.get('written_by')}, but "
                f"this release reads formats up to {FORMAT}. Upgrade geochoice."
            )
        return dict(reader.decoded(manifest["fit"]))


@contextmanager
def blaming_damage(file: Path) -> Iterator[None]:
    """Turn whatever a file's contents make go wrong into one message."""
    try:
        yield
    except GeochoiceError:
        raise
    except Exception as error:
        raise InputError(
            f"{file.name!r} is damaged or incomplete ({type(error).__name__}: {error}). Copy it again, or save the "
            "fit again."
        ) from error


def _require_zip(file: Path) -> None:
    if not file.is_file():
        raise _foreign(file)
    try:
        with file.open("rb") as opened:
            start = opened.read(len(_ZIP_START))
    except OSError as error:
        raise InputError(f"Cannot read {str(file)!r}: {error.strerror}.") from error
    if start != _ZIP_START:
        raise _foreign(file)


def _foreign(file: Path) -> InputError:
    return InputError(
        f"{file.name!r} is not a saved geochoice fit. ",
        Advice("fit.save(path) writes one; for a layer, use read_layer.", "geochoice fit --save writes one."),
    )


class _Writer:
    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive

    def encoded(self, value: Any) -> Any:
        """The value as data for strict JSON. Its arrays and frames are written on the way."""
        if isinstance(value, Message):
            return {"$message": {"parts": list(map(_part_record, value.parts)), "topic": value.topic}}
        if type(value) is dict and all(type(key) is str and not key.startswith("$") for key in value):
            return {key: self.encoded(item) for key, item in value.items()}
        if type(value) is list:
            return [self.encoded(item) for item in value]
        if sparse.issparse(value):
            matrix = sparse.csr_array(value)
            parts = {name: self.encoded(getattr(matrix, name)) for name in ("data", "indices", "indptr")}
            return {"$sparse": {"shape": list(map(int, matrix.shape)), **parts}}
        if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
            return {"$array": self._written(*tables.array_table(value))}
        if isinstance(value, pd.DataFrame):
            return {"$frame": self._written(*tables.frame_table(value))}
        plain = to_plain(value.item() if isinstance(value, np.number | np.bool_) else value)
        return {"$value": plain} if isinstance(plain, dict) else plain

    def _written(self, table: Any, description: dict[str, Any]) -> dict[str, Any]:
        member = f"tables/{len(self._archive.filelist)}.parquet"
        self._archive.writestr(zipfile.ZipInfo(member, _NO_DATE), tables.to_parquet(table))
        return {"file": member, **description}


class _Reader:
    """Counts all that it unpacks against the memory limit, before unpacking it."""

    def __init__(self, archive: zipfile.ZipFile, name: str) -> None:
        self._archive = archive
        self._name = name
        self._unpacked = 0.0
        self._require_room(sum(member.file_size for member in archive.infolist()))

    def _require_room(self, size: float) -> None:
        self._unpacked += size
        require_memory(self._unpacked, f"Unpacking {self._name!r}")

    def content(self, name: str, growth: float = 0) -> bytes:
        """A member's bytes, checked against their checksum. ``growth`` is how many times larger they will become."""
        member = self._archive.getinfo(name)
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError(f"{name} has an unknown compression")  # the others unpack without a bound
        self._require_room(growth * member.file_size)
        with self._archive.open(member) as opened:
            return opened.read(member.file_size + 1)  # the further byte meets the end, and so the checksum

    def decoded(self, data: Any) -> Any:
        if isinstance(data, list):
            return [self.decoded(item) for item in data]
        if not isinstance(data, dict):
            return data
        if not any(key.startswith("$") for key in data):
            return {key: self.decoded(item) for key, item in data.items()}
        [(tag, parts)] = data.items()
        if tag == "$value":
            return from_plain(parts)
        if tag == "$message":
            return Message(*map(_part_from, parts["parts"]), topic=parts["topic"])
        if tag == "$sparse":
            arrays = tuple(self.decoded(parts[name]) for name in ("data", "indices", "indptr"))
            matrix = sparse.csr_array(arrays, tuple(parts["shape"]))
            matrix.check_format(full_check=True)  # compiled code takes the positions on trust
            return matrix
        rebuild = {"$array": tables.array_from, "$frame": tables.frame_from}[tag]
        return rebuild(tables.from_parquet(self.content(parts["file"]), self._require_room), parts)


def _part_record(part: Any) -> Any:
    if isinstance(part, Advice):
        return {"python": str(part.python), "command": str(part.command)}
    if not isinstance(part, Option):
        return str(part)
    return (
        {"option": part.name} if part.value is ... else {"option": part.name, "value": to_plain(part.value)}
    )


def _part_from(data: Any) -> Any:
    if isinstance(data, str):
        return data
    if "python" in data:
        return Advice(data["python"], data["command"])
    return Option(data["option"], from_plain(data["value"])) if "value" in data else Option(data["option"])
