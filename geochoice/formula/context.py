"""The names in a formula that are not columns: the user's own functions and constants."""

from __future__ import annotations

import builtins
import copy
import pickle
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from types import BuiltinFunctionType
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from geochoice._errors import InputError, caller_frame
from geochoice.values.plain_data import from_plain, to_plain

#: What a name means in any formula, unless the user gives it another meaning.
STANDARD: dict[str, Any] = {"pd": pd, **vars(builtins), **TRANSFORMS}
_LIBRARIES = {"numpy": np, "pandas": pd}


_fixed_scope: ContextVar[dict[str, Any] | None] = ContextVar("fixed_scope", default=None)


@contextmanager
def fixed_scope(names: dict[str, Any]) -> Iterator[None]:
    """Within this, formulas see these names and none of the caller's."""
    token = _fixed_scope.set(names)
    try:
        yield
    finally:
        _fixed_scope.reset(token)


def caller_scope() -> dict[str, Any]:
    """The names that are defined where the user's own code made the call, unless the scope is fixed."""
    fixed = _fixed_scope.get()
    if fixed is not None:
        return fixed
    caller = caller_frame()[0]
    return {**caller.f_globals, **caller.f_locals}


@dataclass(frozen=True)
class _Absent:
    """Stands for something of the user's that is not at hand, with the words of the error if it is needed."""

    reason: str
    way_out: str


_NOT_PICKLED = _Absent("could not be kept when this result was pickled", "Fit again here")
_NOT_PASSED = _Absent("was recorded by its name alone", "Pass it in context")


class Context(dict[str, Any]):
    """The user's functions and constants, by name. A pickle holds them wherever they were defined."""

    @classmethod
    def find(
        cls, functions: Iterable[str], constants: Iterable[str], scope: Mapping[str, Any], rows: int
    ) -> Context:
        """What these names mean in the user's scope, where that is not what they mean in any formula.

        Parameters
        ----------
        functions, constants
            The names that the formula calls, and those that it reads and that are not columns.
        rows
            The data's length. An array of that length is refused: nothing would align it with the rows.
        """
        context = cls({name: scope[name] for name in functions if _is_own_function(name, scope.get(name))})
        for name in constants:
            if name not in scope or (name in STANDARD and scope[name] is STANDARD[name]):
                continue
            value = scope[name]
            if isinstance(value, np.ndarray | pd.Series | pd.DataFrame) and value.shape[:1] == (rows,):
                raise InputError(f"{name!r} in the formula is not a column of the data. Add it as one.")
            context[name] = copy.copy(value) if isinstance(value, list | dict | set | np.ndarray) else value
        return context

    def only(self, names: Iterable[str]) -> Context:
        """The entries that have one of these names."""
        return Context({name: self[name] for name in names if name in self})

    @property
    def may_change(self) -> bool:
        """Whether anything here could give other values later."""
        return not all(value is np or value is pd or np.isscalar(value) for value in self.values())

    def require_present(self, term: str) -> None:
        """Refuse to work out a term with something that was lost in pickling, or not passed in again."""
        for name, value in self.items():
            if isinstance(value, _Absent):
                raise InputError(
                    f"The formula's {name!r} {value.reason}, so {term} cannot be worked out for other values. "
                    f"{value.way_out}, or compute it as a column before fitting."
                )

    def to_dict(self) -> dict[str, Any]:
        """Constants by their values, and functions and other objects by their names alone."""
        return {name: _recorded(value) for name, value in self.items()}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any], given: Mapping[str, Any]) -> Context:
        """The recorded constants, and from ``given`` whatever was recorded by name."""
        context = cls()
        for name, record in data.items():
            if "value" in record:
                context[name] = from_plain(record["value"])
            elif "library" in record:
                context[name] = _LIBRARIES[record["library"]]
            else:
                context[name] = given.get(name, _NOT_PASSED)
        return context

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, ({name: _pickled(value) for name, value in self.items()},)

    def __deepcopy__(self, memo: dict[int, Any]) -> Context:
        return Context(self)


def _is_own_function(name: str, value: object) -> bool:
    """Whether to call the user's ``name``. ``math.log`` and patsy's ``C`` cannot stand in for the standard ones."""
    if not callable(value) or value is STANDARD.get(name):
        return False
    library = str(getattr(value, "__module__", "")).partition(".")[0]
    return name not in TRANSFORMS or not (isinstance(value, BuiltinFunctionType) or library == "patsy")


def _recorded(value: object) -> dict[str, Any]:
    for name, library in _LIBRARIES.items():
        if value is library:
            return {"library": name}
    try:
        return {"value": to_plain(value)}
    except TypeError:
        return {"by_name": True}


def _pickled(value: object) -> bytes:
    """A pickle that holds the code of a script's functions, which another process could not import."""
    try:
        return bytes(cloudpickle.dumps(value))
    except Exception:
        return pickle.dumps(_NOT_PICKLED)


def _unpickled(pickles: dict[str, bytes]) -> Context:
    """A result must load even where a module that its formula used is absent."""
    context = Context()
    for name, stored in pickles.items():
        try:
            context[name] = pickle.loads(stored)
        except Exception:
            context[name] = _NOT_PICKLED
    return context
