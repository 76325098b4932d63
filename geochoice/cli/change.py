"""``geochoice change``."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Collection, Sequence
from functools import partial
from typing import Any

import pandas as pd

import geochoice as gc
from geochoice._errors import InputError
from geochoice.cli import inputs
from geochoice.cli.console import Console, UsageError
from geochoice.cli.inputs import given, refuse
from geochoice.cli.outputs import FITS, LAYERS, MAPS, PAGES, Outputs, check_map_flags, report_writer, save_map
from geochoice.cli.parser.values import graph_name
from geochoice.cli.tables import TABLES, Tables

_FORMATS = {"out": LAYERS, "map": MAPS, "verdicts": MAPS, "report": PAGES, "table": TABLES, "save": FITS}


def run(args: Namespace, console: Console) -> None:
    if args.project is None:
        refuse(args, ["demand", "frozen", "set", "draws", "seed", "validate"], "needs --project YEAR")
    if args.validate is None:
        refuse(args, ["to", "verdicts"], "needs --validate COLUMN")
    check_map_flags(args)
    graph = args.graph or graph_name("queen")
    dates = _dates(args)
    changing = _changing(args.changing)
    demand = {label: _number(area, "--demand") for label, area in _pairs(args.demand, "--demand").items()}
    inputs.check_graph_flags(args, [graph])
    outputs = Outputs(args, console, _FORMATS, inputs.input_files(args, [graph]))
    with inputs.memory_limit(args.memory_limit):
        units = inputs.Units(inputs.read(args, [graph]), args, console)
        if args.drop_hubs:
            units.drop_hubs([graph])
        layer = units.data
        outputs.check_contents(layer)
        if args.validate is not None:
            inputs.require_column(layer, args.validate, "--validate")
        frozen = args.frozen and inputs.chosen_by(layer, args.frozen, "--frozen", "chooses")
        changes = {
            name: _values(layer, name, text, changing) for name, text in _pairs(args.set, "--set").items()
        }
        options = given(args, ["year_built", "distances", "field", "carry"])
        result: Any = gc.transitions(
            args.formula,
            layer,
            dates=dates,
            changing=changing,
            graph=units.for_model(graph, cut=True),
            **options,
        )
        tables = Tables(result, args, console)
        tables.show(result)
        console.table(
            "Units, by class at the start and at the end", result.matrix().rename_axis(columns=None)
        )
        console.table("Yearly rates", result.matrix("rate").rename_axis(columns=None))
        writers: dict[str, Any] = {
            "table": tables.write,
            "save": result.save,
        }
        if args.project is not None:
            options = {"demand": demand or None, "frozen": frozen, "changes": changes or None}
            result = result.project(args.project, **options, **given(args, ["draws", "seed"]))
            console.say(repr(result))
        if args.validate is not None:
            judged = result.validate(args.validate, to=args.to)
            console.say(repr(judged))
            writers["verdicts"] = partial(save_map, interactive=judged.explore, static=judged.plot)
    writers["report"] = report_writer(result, args, console)
    outputs.write_result(result, args, writers)


def _pairs(words: Sequence[str] | None, option: str) -> dict[str, str]:
    pairs = [word.partition("=")[::2] for word in words or ()]
    if not all(map(all, pairs)) or len({name.strip() for name, _ in pairs}) < len(pairs):
        raise UsageError(f"{option} takes pairs with an = and each name once, not {' '.join(words or ())!r}.")
    return {name.strip(): value for name, value in pairs}


def _number(text: str, option: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise UsageError(f"In {option}, {text!r} is not a number.") from None


def _dates(args: Namespace) -> Any:
    if args.year_built is not None:
        return [_number(year, "--dates with --year-built") for year in args.dates]
    return {_number(year, "--dates"): column for year, column in _pairs(args.dates, "--dates").items()}


def _changing(words: Sequence[str] | None) -> dict[str, dict[float, str]]:
    """From words such as ``price:1985=p85``."""
    changing: dict[str, dict[float, str]] = {}
    for key, column in _pairs(words, "--changing").items():
        name, _, year = key.rpartition(":")
        if not name:
            raise UsageError(f"--changing takes NAME:YEAR=COLUMN, as in price:1985=p85, not {key}={column}.")
        changing.setdefault(name, {})[_number(year, "--changing")] = column
    return changing


def _values(layer: pd.DataFrame, name: str, text: str, changing: Collection[str]) -> Any:
    """What ``--set`` gives a regressor. For one that changes by date, it is worked out from each step's values."""
    if name in changing:
        return lambda values: _evaluated(layer.assign(**{name: values}), name, text)
    return _evaluated(layer, name, text)


def _evaluated(layer: pd.DataFrame, name: str, text: str) -> Any:
    try:
        return layer.eval(text.strip(), engine="python", local_dict={}, global_dict={})
    except Exception as error:
        raise InputError(
            f"Cannot evaluate --set {name}={text}: {error}. Give a number, a column, arithmetic, or text in quotes."
        ) from error
