"""``geochoice demo``."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path

from geochoice import _demo
from geochoice.cli.console import Console


def run(args: Namespace, console: Console) -> None:
    _demo.run(Path(args.folder).expanduser(), console.say)
