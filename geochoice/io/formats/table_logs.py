"""Folders of Parquet files in which a log says which files are current, as in a Delta table."""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path, PurePosixPath
from typing import IO, Any
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq

from geochoice._errors import InputError

Opener = Callable[[PurePosixPath], IO[bytes]]

_LOG = "_delta_log"
_COMMIT = re.compile(r"(\d{20})\.json")
_CHECKPOINT = re.compile(r"(\d{20})\.checkpoint(?:\.\d{10}\.(\d{10}))?\.parquet")
_OTHER_TABLES = {
    "an Iceberg table": re.compile(r"(^|/)metadata/(v\d+|\d+-[0-9a-f-]+)(\.gz)?\.metadata\.json(\.gz)?$"),
    "a Hudi table": re.compile(r"(^|/)\.hoodie(/|$)"),
}
# Features of the Delta protocol that leave the meaning of a file as it is, or whose use is checked below.
_READABLE = {"timestampNtz", "vacuumProtocolCheck", "deletionVectors", "columnMapping", "v2Checkpoint"}
_LATEST_READER = 3
_WAY_OUT = "Export its current rows to GeoParquet with the program that wrote it."


def folder_opener(folder: Path) -> Opener:
    """Opens a folder's files by their relative paths."""
    return lambda file: (folder / file).open("rb")


def current_files(names: Iterable[str], opener: Opener, where: str) -> list[str]:
    """The names, without the files that a Delta table has replaced. Tables with other logs are refused.

    Parameters
    ----------
    names
        The files of a folder or an archive, hidden ones too, as relative paths with forward slashes.
    """
    names = list(names)
    for kind, mark in _OTHER_TABLES.items():
        if any(map(mark.search, names)):
            raise InputError(f"{where} holds {kind}, whose files may include deleted rows. {_WAY_OUT}")
    files = set(map(PurePosixPath, names))
    for log in {file.parent for file in files if file.parent.name == _LOG}:
        try:
            live = _live_files(_actions([file for file in files if file.parent == log], opener), log.parent)
            if missing := live - files:
                raise ValueError(f"its part {str(min(missing))!r} was not found")
        except (ValueError, KeyError, TypeError, AttributeError, pa.ArrowException) as error:
            raise InputError(
                f"{where} holds a Delta table that cannot be read here: {error}. {_WAY_OUT}"
            ) from error
        files = live | {file for file in files if not file.is_relative_to(log.parent)}
    return [name for name in names if PurePosixPath(name) in files]


def _actions(log: list[PurePosixPath], opener: Opener) -> Iterator[dict[str, Any]]:
    """Those of the last whole checkpoint, and then those of each later commit."""
    commits = {int(match[1]): file for file in log if (match := _COMMIT.fullmatch(file.name))}
    checkpoints: dict[tuple[int, int], list[PurePosixPath]] = {}
    for file in sorted(log):
        if match := _CHECKPOINT.fullmatch(file.name):
            checkpoints.setdefault((int(match[1]), int(match[2] or 1)), []).append(file)
    whole = {version: files for (version, count), files in checkpoints.items() if len(files) == count}
    start = max(whole, default=-1)
    for file in whole.get(start, []):
        with opener(file) as data:
            yield from pq.read_table(data).to_pylist()
    for version in range(start + 1, max(commits, default=start) + 1):
        if version not in commits:
            raise ValueError(f"its log lacks version {version}")
        with opener(commits[version]) as data:
            actions = [json.loads(line) for line in data.read().splitlines() if line.strip()]
        yield from sorted(actions, key=lambda action: "add" in action)  # a commit may remove and add one file


def _live_files(actions: Iterable[dict[str, Any]], root: PurePosixPath) -> set[PurePosixPath]:
    added: dict[str, Any] = {}
    protocol: dict[str, Any] = {}
    metadata: dict[str, Any] = {}
    for action in actions:
        protocol = action.get("protocol") or protocol
        metadata = action.get("metaData") or metadata
        if action.get("sidecar"):
            raise ValueError("its checkpoints have sidecar files")
        if action.get("add"):
            added[unquote(action["add"]["path"])] = action["add"]
        # A checkpoint also lists old removals, of a file that may since have come back with other rows hidden.
        elif removal := action.get("remove"):
            path = unquote(removal["path"])
            if added.get(path, {}).get("deletionVector") == removal.get("deletionVector"):
                added.pop(path, None)
    unknown = sorted(set(protocol.get("readerFeatures") or ()) - _READABLE)
    if unknown or protocol.get("minReaderVersion", 1) > _LATEST_READER:
        raise ValueError(f"it needs {', '.join(unknown) or 'a later reader'}")
    if any(add.get("deletionVector") for add in added.values()):
        raise ValueError("deletion vectors hide some rows of its files")
    if dict(metadata.get("configuration") or {}).get("delta.columnMapping.mode", "none") != "none":
        raise ValueError("column mapping gives its columns other names than its files do")
    for column in metadata.get("partitionColumns") or ():
        if not all(f"{column}=" in unquote(path) for path in added):
            raise ValueError(f"its folders do not give the values of {column!r}")
    if not added:
        raise ValueError("its log lists no rows")
    return {root / path for path in added}
