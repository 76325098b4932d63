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
            columns = [kind + ending for kind in ("direct", "indirect", "total") for ending in ("", "_se")]
            self._console.table("Average impacts", table[columns])
        if given(args, ["check"]):
            self._console.checks(fit.check())
        if predictor is not fit:
            self._console.say(str(predictor).strip("<>"))
        if given(args, ["cross_validate"]):
            scores = predictor.cross_validate(**given(args, ["folds", "blocks", "seed"])).scores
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
