"""From flags to the layer and its graphs."""

from __future__ import annotations

import os
from argparse import Namespace
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from difflib import get_close_matches
from functools import cached_property, partial
from typing import Any, TypeAlias

import pandas as pd

import geochoice as gc
from geochoice._errors import InputError, listing, warn, withheld
from geochoice.cli.console import Console, UsageError, flag
from geochoice.geometry.shapes import has_geometry
from geochoice.weights._spec import GraphSpec

GraphName: TypeAlias = GraphSpec | str  # text is the path of a weights file

READING = (
    "layer",
    "crs",
    "x",
    "y",
    "wkt",
    "geometry",
    "join",
    "on",
    "sheet",
    "encoding",
    "sep",
    "decimal",
    "header",
    "text",
    "na",
)
SHAPING = (
    "where",
    "id",
    "by",
    "plans",
    "plans_layer",
    "plans_crs",
    "min_share",
    "inverse_distance",
    "binary",
    "drop_hubs",
)


def given(args: Namespace, names: Iterable[str]) -> dict[str, Any]:
    """The options among these that were typed."""
    values = {name: getattr(args, name, None) for name in names}
    return {name: value for name, value in values.items() if value is not None}


def refuse(args: Namespace, names: Iterable[str], reason: str) -> None:
    """A flag that would be ignored is a mistake."""
    for name, value in given(args, names).items():
        raise UsageError(f"{flag(name, value)} {reason}.")


def is_file(graph: GraphName) -> bool:
    return isinstance(graph, str)


def check_graph_flags(args: Namespace, graphs: Sequence[GraphName]) -> None:
    if args.plans is None:
        refuse(args, ["plans_layer", "plans_crs", "min_share"], "needs --plans")
    if not any(map(is_file, graphs)):
        refuse(args, ["binary"], "applies only to a .gwt file")
    if all(map(is_file, graphs)):
        refuse(
            args,
            ["inverse_distance", "by"],
            "needs a graph that is built from geometry, such as queen or knn:6",
        )
    if not graphs:
        refuse(args, ["drop_hubs", "standardize"], "needs weights. Give --lag or --error")
    if (args.join is None) != (args.on is None) or len(args.on or ()) > 2:
        raise UsageError(
            "A join needs --join FILE and --on KEY, or two keys: the layer's, then the joined file's."
        )


def input_files(args: Namespace, graphs: Sequence[GraphName]) -> list[tuple[str, str | None]]:
    """Each file that is read, and its layer if that is known."""
    files = [(args.path, args.layer), (args.join, None), (args.plans, args.plans_layer)]
    files += [(graph, None) for graph in graphs if is_file(graph)]
    return [(path, layer) for path, layer in files if path is not None]


@contextmanager
def memory_limit(gigabytes: float | None) -> Iterator[None]:
    before = gc.options.memory_limit_gb
    gc.options.memory_limit_gb = gigabytes or before
    try:
        yield
    finally:
        gc.options.memory_limit_gb = before


def require_column(frame: pd.DataFrame, name: str, option: str, more: str = "") -> None:
    if name not in frame.columns:
        known = {str(column).lower(): column for column in frame.columns}
        close = get_close_matches(name.lower(), known, n=1)
        hint = (
            f"Did you mean {known[close[0]]!r}?" if close else f"Its columns: {listing(frame.columns, 30)}."
        )
        raise InputError(f"{option} names {name!r}, but the layer has no such column. {hint}{more}")


def read(args: Namespace, graphs: Sequence[GraphName]) -> pd.DataFrame:
    """The chosen rows. A table needs no geometry unless something is to be built or drawn from it."""
    options = given(args, READING)
    if args.on:
        options["on"] = args.on[0] if len(args.on) == 1 else tuple(args.on)
    needed = args.map is not None or not all(map(is_file, graphs))
    if needed and args.geometry is False:
        raise UsageError("--no-geometry leaves nothing to map or to build a graph from. Leave it out.")
    try:
        frame = gc.read_layer(args.path, **options)
    except InputError as error:
        if needed or error.message.topic != "no geometry":
            raise
        frame = gc.read_layer(args.path, **options, geometry=False)
    for name, column in given(args, ["id", "by"]).items():
        require_column(frame, column, flag(name))
    if args.where is not None:
        frame = frame[chosen_by(frame, args.where)].copy()
    for name in frame.select_dtypes("category"):  # a model refuses a class that no row has
        frame[name] = frame[name].cat.remove_unused_categories()
    return frame


def chosen_by(frame: pd.DataFrame, test: str, option: str = "--where", verb: str = "keeps") -> Any:
    """A mask for the rows that pass a test."""
    example = (
        "Write a test such as \"area > 50 and use != 'road'\", with == for equality and quotes around text."
    )
    try:
        with withheld():
            chosen = frame.eval(test, engine="python", local_dict={}, global_dict={})
    except Exception as error:
        columns = f" The columns: {listing(frame.columns, 30)}." if isinstance(error, NameError) else ""
        raise InputError(f"Cannot evaluate {option} {test!r}: {error}. {example}{columns}") from error
    if not isinstance(chosen, pd.Series) or not pd.api.types.is_bool_dtype(chosen):
        raise InputError(f"{option} {test!r} is not true or false for each row. {example}")
    kept = chosen.reindex(frame.index).to_numpy(bool, na_value=False)  # the test may have sorted the rows
    if not kept.any():
        raise InputError(f"{option} {test!r} {verb} none of the {len(frame):,} rows.")
    if kept.all():
        warn(
            f"{option} {test!r} {verb} all {len(frame):,} rows. Check its spelling; text needs "
            "quotes, and numbers none."
        )
    return kept


class Units:
    """The data, and graphs among its units. In long data, the column ``key`` says whose row it is."""

    def __init__(self, data: pd.DataFrame, args: Namespace, console: Console, key: str | None = None) -> None:
        self._args = args
        self._console = console
        self._key = key
        self.data = data if key or args.id is None else _indexed(data, args.id)

    @property
    def layer(self) -> pd.DataFrame:
        """One row per unit, labeled as the model expects of a graph."""
        data = self.data
        key = self._key
        if key is None:
            return data
        if has_geometry(data):
            data = data.iloc[
                (data.geometry.isna() | data.geometry.is_empty).to_numpy().argsort(kind="stable")
            ]
        return data.dropna(subset=key).drop_duplicates(key).set_index(key, drop=False).sort_index()

    def drop_hubs(self, graphs: Sequence[GraphName]) -> None:
        with withheld():
            found = [gc.weights.describe(self._built(graph)).hubs.index for graph in dict.fromkeys(graphs)]
        hubs = found[0].append(found[1:]).unique()
        self.data = self.data[~(self.data[self._key] if self._key else self.data.index).isin(hubs)]
        self._console.say(
            f"Hubs left out: {len(hubs):,} ({listing(hubs, 10)})." if len(hubs) else "There are no hubs."
        )

    def for_model(self, name: GraphName, *, cut: bool = False) -> Any:
        """The rule where that says it all, so that the model builds the graph on the rows that it keeps."""
        as_typed = not is_file(name) and not self._args.inverse_distance and not (cut and self._args.plans)
        return self._rule(name) if as_typed else self.graph(name, cut=cut)

    def graph(self, name: GraphName, *, cut: bool) -> Any:
        if not cut or self._args.plans is None:
            return self._built(name)
        plans = self._plans
        whole = self._built(name)
        graph = gc.weights.drop_shared_plans(whole, self.layer, plans, **given(self._args, ["min_share"]))
        before, after = (gc.weights.describe(each).pairs for each in (whole, graph))
        self._console.say(
            f"Shared plans cut {before - after:,} of the {before:,} pairs of neighbors in {name}."
        )
        return graph

    def _rule(self, name: Any) -> GraphSpec:
        return replace(name, **given(self._args, ["inverse_distance", "by"]))

    def _built(self, name: GraphName) -> Any:
        if isinstance(name, str):
            return self._read(name)
        rule = self._rule(name)
        if self._key is None and rule.by is None:  # with --time, each period then has units of its own
            rule = replace(rule, by=getattr(self._args, "time", None))
        return rule.graph(self.layer)

    def _read(self, path: str) -> Any:
        key = self._args.id
        read = partial(gc.weights.read, path, layer=self.layer, binary=self._args.binary)
        graph = read(key=key)
        own = None
        if key is not None:  # it may be meant only for messages and maps
            with suppress(InputError), withheld():
                own = read()
        if own is not None and not own.adjacency.equals(graph.adjacency):
            warn(
                f"{path!r} is matched to the rows by --id {key!r}, but its own ids fit another column, which gives "
                f"other neighbors. Leave --id out, unless the file was made from {key!r}."
            )
        return graph

    @cached_property
    def _plans(self) -> Any:
        args = self._args
        if args.plans in self.data.columns:
            refuse(args, ["plans_layer", "plans_crs", "min_share"], "needs a file as --plans, not a column")
            return args.plans
        if not os.path.splitext(args.plans)[1] and not os.path.exists(os.path.expanduser(args.plans)):
            require_column(self.data, args.plans, "--plans is not a file. It")
        if not has_geometry(self.data):
            raise InputError(
                "The layer has no geometry to lay the plans over. Give --plans a column instead."
            )
        with self._console.naming(layer="--plans-layer", crs="--plans-crs"):
            try:
                return gc.read_layer(args.plans, layer=args.plans_layer, crs=args.plans_crs)
            except InputError as error:
                if error.message.topic != "no geometry":
                    raise
        raise InputError(
            f"--plans {args.plans!r} has no polygons. If it lists each unit's plan, add it with --join and --on, "
            "and give that column as --plans."
        )


def _indexed(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    ids = frame[name]
    if ids.hasnans:
        rows = listing(frame.index[ids.isna()])
        raise InputError(
            f"--id {name!r} is missing in rows {rows}. Choose another column, or other rows with --where."
        )
    if not ids.is_unique:
        repeated = listing(ids[ids.duplicated()].unique())
        raise InputError(
            f"--id {name!r} repeats {repeated}. Choose another column, or other rows with --where."
        )
    return frame.set_index(name, drop=False)
