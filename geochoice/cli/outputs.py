"""The files that a command writes: checked before the work, and put in place only when all are ready."""

from __future__ import annotations

import os
import shutil
import tempfile
from argparse import Namespace
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import Any

import pandas as pd

import geochoice as gc
from geochoice._errors import InputError, withheld
from geochoice.cli.console import Console, UsageError, either, flag
from geochoice.cli.inputs import given, refuse
from geochoice.io.atomic import check_target, replacing
from geochoice.values.names import fold

PAGES = (".html", ".htm")
MAPS = (*PAGES, ".png", ".pdf", ".svg")
LAYERS = (".gpkg", ".shp", ".geojson", ".json", ".parquet", ".geoparquet", ".csv", ".xlsx")
FITS = (".geochoice",)
_SHAPEFILE = (".shp", ".shx", ".dbf", ".prj", ".cpg")


def suffix(path: str | Path) -> str:
    return Path(path).suffix.lower()


class Outputs:
    """The outputs that were asked for, by their option's name.

    ``formats`` gives each option's extensions, and ``inputs`` the files that are read, each with its layer.
    """

    def __init__(
        self,
        args: Namespace,
        console: Console,
        formats: Mapping[str, Sequence[str]],
        inputs: Sequence[tuple[str, str | None]],
    ) -> None:
        self._console = console
        self._overwrite = bool(args.overwrite)
        self._layer: str | None = getattr(args, "out_layer", None)
        self._paths: dict[str, str] = {
            name: getattr(args, name) for name in formats if getattr(args, name) is not None
        }
        for name, path in self._paths.items():
            if suffix(path) not in formats[name]:
                raise UsageError(f"{flag(name)} {path!r} must end in {either(formats[name])}.")
        if self._layer is not None and (
            suffix(self._paths.get("out", "")) != ".gpkg" or not self._layer.strip()
        ):
            raise UsageError("--out-layer names a layer of a GeoPackage, so it needs --out FILE.gpkg.")
        for (first, one), (second, other) in combinations(self._paths.items(), 2):
            if _overlap(one, other):
                raise UsageError(f"{flag(first)} and {flag(second)} name the same file. Give each its own.")
        for name, path in self._paths.items():
            target = check_target(path, overwrite=True)
            # For a folder, the name given may be that of a file in it.
            layers_read = [
                layer if suffix(source) == ".gpkg" else None
                for source, layer in inputs
                if _overlap(source, path)
            ]
            if layers_read and not (name == "out" and self._layer):
                way = (
                    "Add a layer to it with --out-layer NAME, or choose"
                    if name == "out" and suffix(path) == ".gpkg"
                    else "Choose"
                )
                raise InputError(
                    f"{flag(name)} {path!r} belongs to an input, which is never replaced. {way} another name."
                )
            with _scratch(target) as folder:
                if name == "out" and suffix(path) in (".gpkg", ".shp"):
                    self._rehearse(folder, target, suffix(path), layers_read)
                else:
                    check_target(path, overwrite=self._overwrite)

    def _rehearse(self, folder: Path, target: Path, kind: str, layers_read: list[str | None]) -> None:
        """Write one point among stand-ins for the files that are there, to meet every refusal now."""
        import geopandas as gpd

        for other in target.parent.iterdir():
            if other.name.lower().startswith(target.stem.lower() + ".") and other.is_file():
                (folder / other.name).touch()
        if kind == ".gpkg" and target.exists():
            shutil.copyfile(target, folder / target.name)
            self._keep_inputs(target, layers_read)
        point = gpd.GeoDataFrame({"n": [1]}, geometry=gpd.points_from_xy([0], [0]), crs=4326)
        self._try(point, folder, target, overwrite=self._overwrite)

    def _keep_inputs(self, target: Path, layers_read: list[str | None]) -> None:
        import pyogrio

        if None in layers_read:  # a layer that was read without its name may be any of those that exist
            with suppress(pyogrio.errors.DataSourceError):  # reading it will say what is wrong
                layers_read = pyogrio.list_layers(target)[:, 0]
        if fold(self._layer) in map(fold, filter(None, layers_read)):
            raise InputError(
                f"The layer {self._layer!r} of {target.name!r} is an input, which is never replaced. Choose "
                "another --out-layer."
            )

    def keep_out_of(self, folder: str) -> None:
        """Refuse outputs in a folder that will be replaced as a whole."""
        for name, path in self._paths.items():
            if check_target(path, overwrite=True).is_relative_to(
                os.path.realpath(os.path.expanduser(folder))
            ):
                raise UsageError(
                    f"{flag(name)} {path!r} is, or lies in, the folder of --out. Put it elsewhere."
                )

    def check_contents(self, data: pd.DataFrame) -> None:
        """Refuse a format that cannot hold the data. Only a shapefile has limits that depend on the row."""
        path = self._paths.get("out")
        if path is not None:
            target = check_target(path, overwrite=True).with_name(Path(path).name)
            with _scratch(target) as folder:
                sample = data if suffix(path) == ".shp" else data.head(100)
                self._try(sample, folder, target, overwrite=False)

    def _try(self, frame: pd.DataFrame, folder: Path, target: Path, *, overwrite: bool) -> None:
        try:
            with self._console.naming(layer="--out-layer"), withheld():
                gc.write_layer(frame, folder / target.name, layer=self._layer, overwrite=overwrite)
        except InputError as error:  # it names the stand-in
            here, there = (repr(str(place))[1:-1] for place in (folder, target.parent))
            raise InputError(str(error).replace(here, there)) from error

    def write(
        self, writers: Mapping[str, Callable[[Path], object]], last: Callable[[], object] | None = None
    ) -> None:
        """Each writer makes a draft. ``last`` then writes what replaces its own files, and the drafts follow."""
        with ExitStack() as drafts:
            for name, writer in writers.items():
                if name in self._paths:
                    writer(drafts.enter_context(replacing(self._paths[name], overwrite=self._overwrite)))
            if last is not None:
                with self._console.naming(layer="--out-layer"):
                    last()
        for name, path in self._paths.items():
            layer = f", layer {self._layer}" if name == "out" and self._layer else ""
            self._console.say(f"Wrote {path}{layer}.")

    def write_result(
        self,
        result: Any,
        args: Namespace,
        writers: Mapping[str, Callable[[Path], object]],
        *,
        index: bool = False,
    ) -> None:
        """``write``, with the result's own layer and map."""

        def write_layer() -> None:
            period = given(args, ["period"])
            result.to_file(args.out, layer=args.out_layer, overwrite=self._overwrite, index=index, **period)

        def write_map(path: Path) -> None:
            shared = map_options(args) | given(args, ["title"])
            explore = partial(result.explore, args.show, **shared, **given(args, ["tooltip", "basemap"]))
            save_map(path, explore, partial(result.plot, args.show, **shared))

        self.write({**writers, "map": write_map}, None if args.out is None else write_layer)


def map_options(args: Namespace) -> dict[str, Any]:
    """The options that every map of a command takes."""
    return given(args, ["period"]) | {"labels": dict(args.labels or ())}


def report_writer(result: Any, args: Namespace, console: Console) -> Callable[[Path], object]:
    """What writes the result's report, as the flags ask."""
    return partial(
        result.report, **map_options(args), **given(args, ["title", "notes"]), wording=console.words
    )


def check_map_flags(args: Namespace) -> None:
    if "time" in args and not given(args, ["time", "wide", "events"]):
        refuse(args, ["period"], "needs a model with --time")
    if args.map is None and args.out is None and args.report is None:
        refuse(args, ["period"], "needs --map or --out, or --report")
    if args.report is None:
        refuse(args, ["notes"], "needs --report")
    if args.map is None and args.report is None:
        refuse(args, ["labels", "title"], "needs --map or --report")
    if args.map is None:
        refuse(args, ["show", "tooltip", "basemap"], "needs --map")
    elif suffix(args.map) not in PAGES:
        refuse(args, ["tooltip", "basemap"], "needs an interactive map: --map FILE.html")


def save_map(path: Path, interactive: Callable[[], Any], static: Callable[..., Any]) -> None:
    """A page or a picture, as the extension says. No window opens, whatever matplotlib's backend."""
    if suffix(path) in PAGES:
        interactive().save(path)
        return
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 7))
    static(ax=figure.subplots(), legend_kwds={"loc": "center left", "bbox_to_anchor": (1, 0.5)})
    figure.savefig(path, dpi=200, bbox_inches="tight")


@contextmanager
def _scratch(target: Path) -> Iterator[Path]:
    """A temporary folder beside the target, which also shows that one can write there."""
    try:
        with tempfile.TemporaryDirectory(prefix=".geochoice-", dir=target.parent) as folder:
            yield Path(folder)
    except OSError as error:
        raise InputError(f"Cannot write {str(target)!r}: {error.strerror}. Choose another folder.") from error


def _files(name: str) -> set[Path]:
    """All that a name stands for, links resolved: a shapefile's parts, or a folder's data."""
    path = Path(os.path.abspath(os.path.expanduser(name)))
    files = {path, Path(os.path.realpath(path))}
    for each in list(files):
        if suffix(each) in _SHAPEFILE and os.access(each.parent, os.R_OK) and each.parent.is_dir():
            names = [each.stem + ending for ending in (*_SHAPEFILE, ".fields.json")]
            files |= {each.with_name(name) for name in names}
            files |= {other for other in each.parent.iterdir() if other.name.lower() in map(str.lower, names)}
    if os.path.isdir(path):
        files |= {inner for depth in ("*", "*/*") for inner in path.glob(depth) if suffix(inner) not in MAPS}
    return {Path(os.path.realpath(each)) for each in files}


def _overlap(first: str, second: str) -> bool:
    """Whether two names share a file, by any path or hard link."""

    def identity(path: Path) -> object:
        if not os.path.exists(path):
            return path
        status = path.stat()
        return (status.st_dev, status.st_ino) if status.st_ino else path

    return not set(map(identity, _files(first))).isdisjoint(map(identity, _files(second)))
