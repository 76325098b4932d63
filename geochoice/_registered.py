"""Classes that plain data can name."""

from __future__ import annotations

from importlib import import_module
from pkgutil import iter_modules
from typing import Any, ClassVar, Self

from geochoice._errors import InputError, listing


class Registered:
    """A contract whose subclasses are found by their ``key``, so that a specification need hold no class.

    Defining a subclass with a ``key`` registers it, inside the package or outside.
    """

    key: ClassVar[str]
    _subclasses: ClassVar[dict[str, Any]]

    def __init_subclass__(cls) -> None:
        if Registered in cls.__bases__:
            cls._subclasses = {}
        elif "key" in vars(cls):
            cls._subclasses[cls.key] = cls

    @classmethod
    def named(cls, key: str) -> type[Self]:
        """The subclass with this key. Those in the contract's own folder are imported if need be."""
        if key not in cls._subclasses:
            folder = import_module(cls.__module__.rpartition(".")[0])
            for module in iter_modules(folder.__path__):
                import_module(f"{folder.__name__}.{module.name}")
        if key not in cls._subclasses:
            raise InputError(
                f"No {cls.__name__.lower()} is called {key!r}. Import the module that defines it, or choose "
                f"{listing(sorted(cls._subclasses), 20)}."
            )
        return cls._subclasses[key]
