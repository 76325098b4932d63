"""From flags to a panel's rows, and to a policy's effect."""

from __future__ import annotations

import re
from argparse import Namespace
from typing import Any

import pandas as pd

import geochoice as gc
from geochoice._errors import warn
from geochoice.cli.console import Console, UsageError
from geochoice.cli.inputs import given, refuse, require_column
from geochoice.values.years import event_years

#: What the maps of a policy's effect can show. ``*`` stands for a class.
POLICY_SHOWS = "effect no_policy role e_* n_*"


def check_row_flags(args: Namespace) -> None:
    """Those that ``long_rows`` reads."""
    if args.events is None:
        refuse(args, ["start", "end", "step"], "needs --events")
    else:
        refuse(
            args,
            ["wide", "time", "unit"],
            "cannot be used with --events, which makes the rows and their names",
        )
        if None in (args.start, args.end):
            raise UsageError("--events needs --start and --end, the first and the last year to cover.")


def check_flags(args: Namespace) -> None:
    check_row_flags(args)
    if args.policy is None:
        refuse(args, ["policy_buffer"], "needs --policy")
    else:
        refuse(args, ["boost"], "cannot be used with --policy")
        if not given(args, ["time", "wide", "events"]):
            raise UsageError("--policy compares periods, so it needs --time, --wide or --events.")


def long_rows(data: pd.DataFrame, args: Namespace) -> pd.DataFrame:
    """A row for each unit and period, if the flags ask for them. Their columns' names are noted in ``args``."""
    if args.wide is not None:
        return _gathered(data, args)
    if args.events is None:
        return data
    require_column(data, args.events, "--events")
    if args.id is not None:
        data = data.set_index(args.id, drop=False)
    args.unit = "unit"
    args.time = "time"
    args.once = True
    rows = gc.event_panel(data, args.events, **given(args, ["start", "end", "step"]))
    return rows if args.policy is None else _with_policy(rows, data, args)


def _with_policy(rows: pd.DataFrame, layer: pd.DataFrame, args: Namespace) -> pd.DataFrame:
    """A layer has one value for each unit, so ``--policy`` names the year in which it began there.

    It holds from the period of that year. Each unit gets a row in every period, as they tell where it came later.
    """
    require_column(layer, args.policy, "--policy")
    notes: list[str] = []
    try:
        began = event_years(layer[args.policy], args.policy, [args.start], notes)
    except gc.InputError as error:
        raise gc.InputError(
            "With --events, --policy names the year in which the policy began for each unit. ", error.message
        ) from None
    for note in notes:
        warn(note)
    happened = rows[rows["event"] == 1]
    later = [happened[happened["time"] < time].assign(time=time) for time in rows["time"].unique()]
    rows = pd.concat([rows, *filter(len, later)], ignore_index=True)
    began = began[layer.index.get_indexer(rows["unit"])]
    return rows.assign(**{args.policy: (began < rows["time"] + (args.step or 1)).astype(int)})


def policy_effect(fit: Any, args: Namespace, console: Console) -> Any:
    """Evaluate the policy, and print what was found."""
    with console.naming(buffer="--policy-buffer"):
        effect = fit.policy_effect(args.policy, buffer=args.policy_buffer)
    console.say(str(effect.summary()))
    return effect


def _gathered(wide: pd.DataFrame, args: Namespace) -> pd.DataFrame:
    """Gather the wide columns, and note the names of the unit and the period in ``args``."""
    stubs: dict[str, dict[Any, str] | None] = {}
    for text in args.wide:
        stub, colon, listed = text.partition(":")
        if not colon:
            stubs |= dict.fromkeys(filter(None, text.split(",")))
            continue
        pairs = [pair.partition("=") for pair in listed.split(",")]
        if not all(period and column for period, _, column in pairs):
            raise UsageError(
                f"Cannot read --wide {text!r}. List periods and columns, as in FP:60=FP59,70=FP69."
            )
        stubs[stub] = {int(period) if period.isdecimal() else period: column for period, _, column in pairs}
    unit = args.unit or args.id
    if unit is not None:
        require_column(wide, unit, "--unit")
    data = gc.wide_to_long(wide, stubs, unit=unit, **given(args, ["time"]))
    args.unit, args.time = data.columns[:2]
    for word in re.findall(r"\w+", args.formula):
        periodic = [name for name in data.columns if re.fullmatch(rf"{word}[_. -]?\d+", str(name))]
        if word not in data.columns and len(periodic) > 1:
            raise gc.InputError(
                f"To gather {periodic[0]!r}, {periodic[1]!r} and so on, add {word} to --wide."
            )
    return data
