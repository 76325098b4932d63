"""What to write for the formula syntax of R, lme4 and mgcv."""

from __future__ import annotations

import re

from geochoice._errors import InputError, Message, Option
from geochoice.formula.quoting import with_names

_NAME = r"`[^`]+`|[^\W\d][\w.]*"
_RANDOM_TERM = re.compile(r"(?:^|[~+])\s*(\(([^()|]+)\|\|?([^()|]+)\))")
_SMOOTH = re.compile(r"(?<![\w.])s\(([^,]+),.*?\b(by|bs)\s*=\s*([^,)]+)")
_ALL_COLUMNS = re.compile(r"[~+]\s*\.\s*($|[-+])")
_ABSORBED = re.compile(rf"~.*\|\s*({_NAME})[^()]*$")
_CALL = re.compile(r"(?<![\w.])([\w.]+)\(")

_SURFACE = Message(
    "For a surface in two numbers, write s(x, z). For one over the map, give ", Option("field", True), "."
)
_CATEGORY = Message("For a category, write C(x).")
_FUNCTIONS = {
    **dict.fromkeys(["te", "ti", "t2"], _SURFACE),
    **dict.fromkeys(["factor", "as.factor"], _CATEGORY),
    "relevel": Message("To choose a category's base, write C(x, contr.treatment('base'))."),
    "ns": Message("For a natural spline, write cr(x, df=4, constraints='center'), or s(x) for a smooth."),
    "ifelse": Message("Write np.where(condition, a, b)."),
    "offset": Message(
        "For a count's exposure, give the poisson model ", Option("exposure"), ", without the logarithm."
    ),
    "cbind": Message(
        "For k of n, put the successes on the left, and give the binomial model ", Option("trials"), "."
    ),
}


def refuse_r_syntax(text: str) -> None:
    """Raise an error that says what to write, if a formula or a term that has failed is written as in R."""
    text = with_names(text)
    random_term = _RANDOM_TERM.search(text)
    if random_term:
        term, effects, groups = random_term.groups()
        raise InputError(
            f"{term} is lme4's syntax. Take it out of the formula, and give ", _random(effects, groups)
        )
    smooth = _SMOOTH.search(text)
    if smooth:
        raise InputError(f"{text} has mgcv's syntax. ", _smooth(*(part.strip() for part in smooth.groups())))
    if _ALL_COLUMNS.search(text):
        raise InputError(f"In {text!r}, the dot is R's word for all other columns. Name the regressors.")
    absorbed = _ABSORBED.search(text)
    if absorbed:
        group = absorbed.group(1)
        raise InputError(
            f"The formula {text!r} must have the form 'outcome ~ x1 + x2'. For fixest's | {group}, write "
            f"+ C({group}), or for many small groups give ",
            Option("random", group.strip("`")),
            ".",
        )
    for function in _CALL.findall(text):
        if function in _FUNCTIONS:
            raise InputError(f"{function}() is a function of R. ", _FUNCTIONS[function])


def _names(text: str) -> list[str]:
    return [name.strip("`") for name in re.findall(_NAME, text)]


def _random(effects: str, groups: str) -> Message:
    """The arguments for ``(effects | groups)``."""
    names = _names(groups)
    if len(names) != 1:
        return Message(
            Option("random", names), ". For nested groups, each inner one needs an id that no other has."
        )
    slopes = dict.fromkeys(_names(effects), names[0])
    if not slopes:
        return Message(Option("random", names[0]), ".")
    return Message(Option("random", names[0]), " for the intercept and ", Option("varying", slopes), ".")


def _smooth(argument: str, option: str, value: str) -> Message:
    """The way to ``s(argument, option=value)``."""
    if option == "by":
        return Message(
            f"For a curve in each group, write s({argument}) + bs({argument}, df=4):C({value}). For a slope that "
            "varies by group or over the map, give ",
            Option("varying"),
            ".",
        )
    if value.strip("'\"") == "re":
        return Message(
            "For a random intercept, take it out of the formula, and give ", Option("random", argument), "."
        )
    return Message(
        "There is one kind of smooth, so leave out bs=. For one over the map, give ",
        Option("field", True),
        ".",
    )
