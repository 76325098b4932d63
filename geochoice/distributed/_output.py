"""The layer with its predictions, as a folder of GeoParquet files that appears whole or not at all."""

from __future__ import annotations

import os
import re
import uuid
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from geochoice._errors import InputError, warn
from geochoice._typing import Array
from geochoice.distributed._cluster import Future, Workers
from geochoice.distributed._layer.partition import groups_of
from geochoice.distributed._layer.source import Chunk, Layout, Source
from geochoice.distributed._post.predictions import Predicted
from geochoice.io.atomic import already_exists, publish, staging
from geochoice.io.paths import FilePath, local_path
from geochoice.post.layer.names import free_names

_PART = re.compile(r"fitted-\d{5}\.parquet")


def check_output(path: FilePath, source: Source, *, overwrite: bool) -> Path:
    """Refuse a folder that cannot or may not be written. Only earlier output is ever replaced."""
    target = Path(os.path.realpath(local_path(path)))
    origin = Path(os.path.realpath(source.path))
    if target.is_relative_to(origin) or origin.is_relative_to(target):
        raise InputError(
            f"The output {str(target)!r} would hold the input or lie in it. Choose another folder."
        )
    if not os.access(target.parent, os.W_OK) or not target.parent.is_dir():
        raise InputError(f"Cannot write {target.name!r}: {str(target.parent)!r} is not a writable folder.")
    if target.exists():
        if not target.is_dir() or not all(_PART.fullmatch(name) for name in os.listdir(target)):
            raise InputError(
                f"{str(target)!r} exists and is not the output of a tiled fit, so it is never replaced. "
                "Name a new folder."
            )
        if os.listdir(target) and not overwrite:
            raise already_exists(repr(str(target)))
    return target


def write_output(
    workers: Workers, source: Source, results: list[Future], path: FilePath, *, overwrite: bool
) -> None:
    """Each chunk of the input is read again and written with its results, so every row appears once."""
    target = check_output(path, source, overwrite=overwrite)
    chunks = source.chunks
    names = free_names(workers.submit(_column_names, results[0]).result(), source.layout.schema.names)
    if moved := [f"{old} as {new}" for old, new in names.items() if old != new]:
        warn(f"Some result names are taken by the layer's columns, so these are written: {', '.join(moved)}.")
    splits = workers.map(_by_chunk, results, firsts=np.array([chunk.first for chunk in chunks]))
    with staging(target) as scratch:
        draft = scratch / "new"
        draft.mkdir()
        files = [draft / f"fitted-{number:05}.draft" for number in range(len(chunks))]
        fixed: dict[str, Any] = {"layout": source.layout, "names": names}
        writes = [
            workers.submit(_write, *pieces, chunk=chunk, file=file, **fixed)
            for pieces, chunk, file in zip(workers.regroup(splits, len(chunks)), chunks, files, strict=True)
        ]
        try:
            workers.gather(writes)
        finally:
            workers.client.cancel(writes)
        whole = scratch / "whole"
        whole.mkdir()
        for file in files:  # what a lost worker left half written stays behind
            file.rename(whole / f"{file.stem}.parquet")
        if check_output(target, source, overwrite=overwrite).exists():
            target.rename(scratch / "old")
        try:
            whole.rename(target)
        except BaseException:
            if (scratch / "old").exists() and not target.exists():
                (scratch / "old").rename(target)
            raise


def _column_names(predicted: Predicted) -> list[str]:
    assert predicted.columns is not None
    return list(predicted.columns)


def _by_chunk(predicted: Predicted, *, firsts: Array) -> dict[int, tuple[Array, Array]]:
    values = np.asarray(predicted.columns, float).T
    groups = groups_of(np.searchsorted(firsts, predicted.numbers, side="right") - 1)
    return {chunk: (predicted.numbers[which], values[:, which]) for chunk, which in groups.items()}


def _write(
    *pieces: tuple[Array, Array], chunk: Chunk, file: Path, layout: Layout, names: dict[str, str]
) -> None:
    table = layout.read(chunk, layout.schema.names)
    columns = np.full((len(names), len(table)), np.nan)
    for numbers, values in pieces:
        columns[:, numbers - chunk.first] = values
    for (kind, name), values in zip(names.items(), columns, strict=True):
        column = pa.array(values, mask=np.isnan(values))
        table = table.append_column(name, column.cast(pa.int64()) if kind == "pred" else column)
    attempt = file.with_name(f"{uuid.uuid4().hex}.attempt")  # a worker thought lost may still be writing
    pq.write_table(table, attempt)
    publish(attempt, file, overwrite=True)
