"""The ``geochoice`` command."""

from __future__ import annotations

from collections.abc import Sequence
from importlib import import_module

from geochoice.cli.console import Console, UsageError
from geochoice.cli.parser import parse

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status.

    The status is 0 on success, 1 if the input or the fit is refused, 2 if the command itself is wrong,
    and 130 after Ctrl-C.
    """
    console = Console()
    debug = False
    try:
        with console.listening():
            args = parse(argv)
            debug = args.debug
            console.learn(vars(args))
            import_module(f"geochoice.cli.{args.command}").run(args, console)
    except SystemExit as stop:  # after --help and --version
        return int(stop.code or 0)
    except KeyboardInterrupt:
        console.alert("Interrupted.")
        return 130
    except Exception as error:
        if debug:
            raise
        console.fail(error)
        return 2 if isinstance(error, UsageError) else 1
    return 0
