"""Writing a file whole or not at all."""

from __future__ import annotations

import errno
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import pandas as pd

from geochoice._errors import InputError, Option
from geochoice.io.paths import FilePath, local_path

_BLOCK = 2**20


def check_target(path: FilePath, *, overwrite: bool) -> Path:
    """Refuse a path that cannot or may not be written, and return it with links resolved."""
    target = Path(os.path.realpath(local_path(path)))
    if not os.path.isdir(target.parent):
        raise InputError(f"Cannot write {target.name!r}: the folder {str(target.parent)!r} does not exist.")
    if os.path.exists(target):
        if not target.is_file():
            raise InputError(f"{str(target)!r} is a folder or a device. Give the name of a file.")
        if not overwrite:
            raise already_exists(repr(str(target)))
        if not os.access(target, os.W_OK):
            raise InputError(f"{str(target)!r} is read-only. Choose another name.")
    return target


def already_exists(what: str) -> InputError:
    """The error for something that would be replaced unasked."""
    return InputError(
        f"{what} already exists. Choose another name, or pass ",
        Option("overwrite", True),
        " to replace it.",
        topic="exists",
    )


@contextmanager
def staging(target: Path) -> Iterator[Path]:
    """A scratch folder beside the target, so that moving a file out of it is one step. Always removed."""
    # Not tempfile's: its folders are private, and on Windows a file keeps that when it is moved out.
    folder = target.with_name(f".geochoice-{uuid.uuid4().hex[:12]}")
    try:
        folder.mkdir()
        try:
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)
    except OSError as error:
        advice = (
            "The disk is full, or allows no file of this size. Free some space, or write to another disk."
            if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
            else "Check that the folder is writable, and that no other program has the file open."
        )
        raise InputError(f"Cannot write {str(target)!r}: {error.strerror or error}. {advice}") from error


@contextmanager
def blaming_a_full_disk(draft: Path, frame: pd.DataFrame) -> Iterator[None]:
    """If writing a frame to a draft fails, and the disk has no room for it, raise the system's error.

    GDAL and SQLite report a full disk as a bad record or a missing table, and give back the space they took.
    """
    try:
        yield
    except Exception:
        size = _BLOCK + sum(part.stat().st_size for part in draft.parent.iterdir())
        size += 2 * int(frame.memory_usage(deep=True).sum())
        for name in frame.select_dtypes("geometry"):
            size += 64 * int(frame[name].count_coordinates().sum())
        with draft.with_name(draft.name + ".room").open("wb") as file:
            for _ in range(0, size, _BLOCK):
                file.write(bytes(_BLOCK))
        raise


@contextmanager
def replacing(path: FilePath, *, overwrite: bool) -> Iterator[Path]:
    """Yield a temporary path, which becomes ``path`` in one step if the block ends without an error.

    The temporary file has the same name as ``path`` and does not exist yet. After an error, ``path`` is as
    it was and nothing is left behind. Without ``overwrite``, an existing file is refused before the block
    runs.
    """
    target = check_target(path, overwrite=overwrite)
    with staging(target) as folder:
        draft = folder / local_path(path).name
        yield draft
        publish(draft, target, overwrite=overwrite)


def publish(draft: Path, target: Path, *, overwrite: bool) -> None:
    """Flush a finished file to disk and give it its final name."""
    with draft.open("rb+") as file:
        os.fsync(file.fileno())
    if overwrite:
        with suppress(OSError):
            shutil.copymode(target, draft)
    else:
        # Unlike a rename, a link fails if the name was taken meanwhile. Not every file system has links.
        with suppress(OSError):
            os.link(draft, target)
            return
        if target.exists():
            raise already_exists(repr(str(target)))
    os.replace(draft, target)
