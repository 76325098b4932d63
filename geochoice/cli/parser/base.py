"""An argument parser whose errors are one line long, and a short way to declare flags."""

from __future__ import annotations

import argparse
import re
import textwrap
from difflib import get_close_matches
from typing import Any, NoReturn, TypeAlias

from geochoice.cli.console import UsageError, dashed, flag
from geochoice.cli.parser.values import (
    literal,
)
from geochoice.models.registry import MODELS

Commands: TypeAlias = "argparse._SubParsersAction[Parser]"

_LEAST_SIMILARITY = 0.7  # of a flag that is suggested for a mistyped one; a little above difflib's 0.6


class Parser(argparse.ArgumentParser):
    """Mistakes give one line, without the page of usage."""

    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, formatter_class=_Formatter, **options)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # argparse would take -3.4e38 for a flag

    def error(self, message: str) -> NoReturn:
        message = message.removeprefix("argument ")
        raise UsageError(f"{message[0].upper()}{message[1:]}. See '{self.prog} --help'.")

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        parsed, extra = super().parse_known_args(args, namespace)
        if extra and self.get_default("model_flags"):
            self._add_options(getattr(parsed, "model", None) or "probit")
            parsed, extra = super().parse_known_args(args, namespace)
        unknown = [word.partition("=")[0] for word in extra if word.startswith("--")]
        if unknown:
            close = get_close_matches(unknown[0], self._option_string_actions, n=1, cutoff=_LEAST_SIMILARITY)
            suggestion = f"; the nearest is {close[0]}" if close else ""
            self.error(f"there is no option {unknown[0]}{suggestion}")
        if extra:
            self.error(f"{extra[0]!r} was not expected. Put quotes around a formula, or a name with spaces")
        return parsed, extra

    def _add_options(self, model: str) -> None:
        """Flags for the options that the help does not describe, from the model's signature."""
        flags = FlagGroup(self, model, for_model=True)
        described = {action.dest for action in self._actions}
        for name, option in MODELS[model.replace("-", "_")].options.items():
            if name in described or name == "areas":  # a frame, whose place --join takes
                continue
            if isinstance(option.default, bool):
                flags.switch(flag(name, not option.default), "")
            else:
                flags.value(f"--{dashed(name)}", "VALUE", "", type=literal)


class _Formatter(argparse.RawDescriptionHelpFormatter):
    def __init__(self, prog: str) -> None:
        super().__init__(prog, max_help_position=26)

    def _split_lines(self, text: str, width: int) -> list[str]:
        """Keeps a flag's name on one line."""
        return textwrap.wrap(" ".join(text.split()), width, break_on_hyphens=False)


class _Once(argparse.Action):
    """A second value would silently take the place of the first."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: str | None = None) -> None:
        if getattr(namespace, self.dest) is not None:
            parser.error(f"{option_string} is given twice")
        setattr(namespace, self.dest, values)


class FlagGroup:
    """One heading of the help. Flags ``for_model`` go to the model's option of the same name."""

    def __init__(self, parser: argparse.ArgumentParser, title: str, *, for_model: bool = False) -> None:
        self._group = parser.add_argument_group(title)
        self._names = parser.get_default("model_flags") if for_model else []

    def add(self, flag: str, **options: Any) -> None:
        self._names.append(self._group.add_argument(flag, **options).dest)

    def value(self, flag: str, metavar: str, text: str, **options: Any) -> None:
        """A flag with one value. ``text`` is its help, and ``options`` go to ``add_argument``."""
        self.add(flag, metavar=metavar, help=text, **{"action": _Once, **options})

    def values(self, flag: str, metavar: str, text: str, nargs: str = "+", **options: Any) -> None:
        """A flag with several values, which may be repeated to add more."""
        self.value(flag, metavar, text, nargs=nargs, action="extend", **options)

    def switch(self, flag: str, text: str) -> None:
        """A flag without a value: ``--field`` sets ``field`` to True, and ``--no-field`` to False."""
        name = flag.removeprefix("--").removeprefix("no-").replace("-", "_")
        self.add(flag, dest=name, action="store_const", const=not flag.startswith("--no-"), help=text)


def new_command(
    commands: Commands, name: str, *, usage: str, summary: str, epilog: str | None = None
) -> Parser:
    """Add a command, with the flag ``--debug``.

    Parameters
    ----------
    commands
        The main parser's list of commands.
    name, usage
        The command's word, and what follows it in the line of usage.
    summary
        A phrase for the list of commands. As a sentence, it opens the command's own help.
    epilog
        The text below the flags.
    """
    description = f"{summary[0].upper()}{summary[1:]}."
    parser = commands.add_parser(
        name, usage=f"%(prog)s {usage}", help=summary, description=description, epilog=epilog
    )
    parser.add_argument("--debug", action="store_true", help="show the traceback of an error")
    return parser
