"""Programs written against release 0.2.0 keep working and keep their numbers, and its files keep opening."""

import json
from fnmatch import fnmatchcase

import numpy as np
import pytest
from release import released
from release import released_0_2 as calls
from release.test_release import assert_same_calls

RECORD = json.loads(calls.RECORD.read_text())

UNLIKE_THEMES = "one value had different colors in different themes"

# Wrong results of the release, which are no longer compared. A key is "case/entry/column/row", in which * stands
# for any text, and its value says what was wrong. The right result has a test of its own.
CORRECTED: dict[str, str] = {
    "*/held-out scores/auc/*": "pairs from different folds were compared",
    "*/compare held out/*/Held-out AUC": "pairs from different folds were compared",
    "probit heaps/impacts*/*/age": "a smooth's derivative at a heap was noise",
    "*transitions*/trend *": "uncertainty in the pace raised the expected total",
    "transitions field/*": "all periods shared one field, so change that passed was charged to the neighbors",
    "*transitions*/plan *": "uncertainty in the pace raised the expected total",
    "probit field/* far/*": "beyond a field, predictions were drawn toward a half",
    "probit all/* far/*": "beyond a field, predictions were drawn toward a half",
    "ordered lag/styles/p_*/c*": UNLIKE_THEMES,
    "ordered lag/styles/entr*/classes": UNLIKE_THEMES,
    "sequential lag/styles/p_*/c*": UNLIKE_THEMES,
    "sequential lag/styles/entr*/classes": UNLIKE_THEMES,
    "tobit lag/styles/exp*/classes": UNLIKE_THEMES,
}

# A number may move by this share of itself plus this share of its column's largest number. That is room for a
# search that stops at another point within its own tolerance, and for nothing else.
RELATIVE = 1e-4
OF_COLUMN = 2e-5
ROUNDING = 1e-8


def is_corrected(place):
    return any(fnmatchcase(place, pattern) for pattern in CORRECTED)


def missing_numbers(now, then):
    """The printed numbers that are gone, allowing for a last digit that is rounded the other way."""
    printed = np.array(now.split(), dtype=float)
    gone = []
    for number in then.split():
        last_digit = 10.0 ** -len(number.split(".")[1])
        margin = 1.01 * last_digit + RELATIVE * abs(float(number))
        if not np.any(np.abs(printed - float(number)) <= margin):
            gone.append(number)
    return gone


def differences(place, now, then):
    """A line for each recorded cell that is gone or has changed. New columns and rows are allowed."""
    for column, cells in then.items():
        sizes = [abs(cell) for cell in cells.values() if isinstance(cell, float) and np.isfinite(cell)]
        margin = ROUNDING + OF_COLUMN * max(sizes, default=0)
        for row, old in cells.items():
            cell = f"{place}/{column}/{row}"
            new = now.get(column, {}).get(row, "absent")
            if is_corrected(cell):
                continue
            if row == "printed":
                if gone := missing_numbers(new, old):
                    yield f"{cell}: no longer shows {gone}"
            elif isinstance(old, str) or isinstance(new, str):
                if new != old:
                    yield f"{cell}: {new!r}, was {old!r}"
            elif new != old and not abs(new - old) <= margin + RELATIVE * abs(old):
                yield f"{cell}: {new}, was {old}"


def test_functions_and_their_arguments():
    assert_same_calls(calls.functions(), RECORD["functions"])
    assert_same_calls(calls.members(calls.parcels().geochoice), RECORD["accessor"])


@pytest.mark.parametrize("path", RECORD["classes"])
def test_classes_and_their_methods(path):
    methods = {name: arguments for name, arguments in RECORD["classes"][path].items() if arguments}
    assert_same_calls(calls.members(calls.imported(path)), methods)


def test_subclasses():
    now = calls.families()
    for name, ancestors in RECORD["families"].items():
        assert set(ancestors) <= set(now[name]), name


def test_flags():
    now = released.flags()
    for flag, (count, choices) in RECORD["flags"].items():
        assert now[flag][0] == count, flag
        assert not now[flag][1] or set(choices) <= set(now[flag][1]), flag


@pytest.mark.parametrize("case", RECORD["cases"])
def test_results_and_their_numbers(case):
    changed = []
    with calls.quiet():
        for name, then in RECORD["cases"][case].items():
            now = calls.cells(calls.entries(case)[name]())
            changed += differences(f"{case}/{name}", now, then)
    assert not changed, "\n".join(changed[:40])

    if case in RECORD["results"]:
        ancestors, members = RECORD["results"][case]
        assert set(ancestors) <= set(calls.ancestors(type(calls.fitted(case))))
        assert set(members) <= set(dir(calls.fitted(case)))


@pytest.mark.parametrize("name", RECORD["files"])
def test_stored_files(name):
    with calls.quiet():
        assert calls.opened(name) == RECORD["files"][name]


def test_a_change_is_noticed():
    then = {"estimate": {"x": 0.5, "name": "a", "printed": "0.125"}}
    assert not list(differences("case", then, then))
    assert len(list(differences("case", {"estimate": {"x": 0.5002, "printed": "0.127"}}, then))) == 3
