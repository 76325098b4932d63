"""The tables that a command prints after the summary, and the one that it writes."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd

import geochoice as gc
from geochoice.cli.console import Console
from geochoice.cli.inputs import given
from geochoice.cli.outputs import PAGES, suffix

_STYLES = {".tex": "latex", **dict.fromkeys(PAGES, "html"), ".md": "markdown", ".txt": "text"}
TABLES = (".csv", ".xlsx", ".parquet", *_STYLES)
_IMPACT_COLUMNS = [kind + ending for kind in ("direct", "indirect", "total") for ending in ("", "_se")]


class Tables:
    """What the flags ask of a fit."""

    def __init__(self, fit: Any, args: Namespace, console: Console) -> None:
        self._fit = fit
        self._args = args
        self._console = console
        self._by = {"by": "variable"} if args.impacts == "variable" else {}
        self._impacts: pd.DataFrame | None = None

    def show(self, predictor: Any) -> None:
        """``predictor`` is what folds score: the fit itself, or the fit with boosted trees."""
        fit = self._fit
        args = self._args
        self._console.summary(fit)
        if args.impacts is not None:
            with self._console.naming(by="--impacts"):
                self._impacts = table = fit.impacts(**self._by)
            self._console.table("Average impacts", table[_IMPACT_COLUMNS])
        if given(args, ["group_impacts"]):
            with self._console.naming(by="--impacts", groups="--group-impacts"):
                table = fit.impacts(groups=args.group_impacts, **self._by)
            for group, rows in table.groupby(level=0, sort=False, observed=True):
                heading = f"Average impacts where {args.group_impacts} is {group}"
                self._console.table(heading, rows.droplevel(0)[_IMPACT_COLUMNS])
        if given(args, ["importance"]):
            self._console.table("Importance: the rise in log loss without each", fit.importance())
        if given(args, ["test_terms"]):
            self._console.table("Tests of whole terms", fit.test_terms())
        if given(args, ["check"]):
            self._console.checks(fit.check())
        if predictor is not fit:
            self._console.say(str(predictor).strip("<>"))
        if given(args, ["cross_validate"]):
            scores = predictor.cross_validate(**given(args, ["folds", "blocks", "buffer", "seed"])).scores
            self._console.table("Held-out scores", scores)

    def write(self, path: Path) -> None:
        """The estimates, and the impacts if they were shown: as further columns, or as a second table."""
        if style := _STYLES.get(suffix(path)):
            table: Any = gc.table
            texts = [table(self._fit, format=style)]
            if self._impacts is not None:
                texts.append(table(self._fit, format=style, what="impacts", **self._by))
            path.write_text("\n\n".join(text.rstrip() for text in texts) + "\n", "utf-8")
            return
        frame = self._fit.tidy()
        if self._impacts is not None:
            frame = pd.concat([frame, self._impacts], axis=1).rename_axis("term")
        gc.write_layer(frame.reset_index(), path)
