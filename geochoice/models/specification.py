"""A choice model apart from its data, as plain data."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, is_dataclass
from numbers import Real
from typing import Any, Self, TypeAlias

import numpy as np

from geochoice._errors import InputError, Option
from geochoice.design.covariance import DRAWS, SEED
from geochoice.latent.groups import grouping_options
from geochoice.latent.varying import VaryingTerms, varying_options
from geochoice.values.plain_data import from_plain, to_plain

_RECORDS: dict[str, type[JsonRecord]] = {}


class JsonRecord:
    """A dataclass of plain data and of other records, which goes to JSON and back."""

    def __init_subclass__(cls) -> None:
        _RECORDS[cls.__name__] = cls

    def to_json(self) -> str:
        """Strict JSON, in which each record names its type."""
        return json.dumps(_encoded(self), allow_nan=False)

    @classmethod
    def from_json(cls, text: str) -> Self:
        """What ``to_json`` was given. Reading runs no code, but fitting evaluates a formula as Python."""
        try:
            record = _decoded(json.loads(text))
        except (ValueError, TypeError, LookupError, AttributeError) as error:
            raise InputError(f"This text is not a model's specification ({error!r}).") from None
        if not isinstance(record, cls):
            raise InputError("This text is not a model's specification.")
        return record


@dataclass(frozen=True)
class Part(JsonRecord):
    """A family, a component or a graph's recipe: the ``key`` of its class, and the options that it takes."""

    key: str
    options: dict[str, Any] = field(default_factory=dict)

    def with_options(self, options: Mapping[str, Any]) -> Part:
        """The same part with further or other options."""
        return Part(self.key, {**self.options, **options})


@dataclass(frozen=True)
class Given(JsonRecord):
    """Stands for data that no rule makes from the layer, such as a matrix. It is passed in again by this name."""

    name: str


#: Text such as ``"knn:6"`` is built on the rows that have their regressors, and a ``Part`` on all rows.
GraphRecipe: TypeAlias = str | Part | Given


@dataclass(frozen=True)
class Method(JsonRecord):
    """The estimator and its options, which are those of ``geochoice.probit``."""

    name: str = "ml"
    gmm: str = "one-step"
    instrument_lags: int = 2
    pairs: str = "all"
    error_process: str = "ar"


@dataclass(frozen=True)
class Covariance(JsonRecord):
    """What the standard errors rest on. ``kind`` is the ``cov`` of ``geochoice.probit``, which has the others too."""

    kind: str | None = None
    bandwidth: float | None = None
    groups: str | Given | None = None
    draws: int = DRAWS
    seed: int = SEED
    n_jobs: int | None = None


@dataclass(frozen=True)
class Specification(JsonRecord):
    """All that is needed, besides a frame, to fit a model. It holds no function and no class.

    Attributes
    ----------
    family
        A ``Family``; or ``"sequential"``, with the option ``tree``; or ``"multinomial"``, with the options
        ``base``, ``chooser``, ``alternative`` and ``scale``.
    lags, error
        The weights of up to two spatial lags, and of the spatial error.
    components
        Each names a ``Component``.
    durbin, standardize
        As for ``geochoice.probit``.
    sample_weight
        The column of sampling weights.
    timing
        If the rows are periods: ``time``, and the other arguments of ``geochoice.probit`` that concern it.
    codings
        What the formula learned in an earlier fit, such as levels and knots. With None it learns them afresh.

    Examples
    --------
    >>> specification = Specification("built ~ slope", Part("binary"), lags=("knn:6",), components=(Part("field"),))
    >>> Specification.from_json(specification.to_json()) == specification
    True
    """

    formula: str
    family: Part
    lags: tuple[GraphRecipe, ...] = ()
    error: GraphRecipe | None = None
    components: tuple[Part, ...] = ()
    method: Method = Method()
    durbin: bool | str | tuple[str, ...] | None = False
    standardize: bool = True
    covariance: Covariance = Covariance()
    codings: dict[str, Any] | None = None
    timing: dict[str, Any] | None = None
    sample_weight: str | None = None


def component_parts(
    field: bool | float | None = False,
    random: str | Sequence[str] | None = None,
    varying: VaryingTerms = None,
) -> tuple[Part, ...]:
    """The components that these arguments of ``geochoice.probit`` ask for."""
    parts = []
    if field is None or isinstance(field, bool | np.bool_):
        if field:
            parts.append(Part("field"))
    elif isinstance(field, Real) and 0 < field < np.inf:
        parts.append(Part("field", {"spacing": float(field)}))
    else:
        raise InputError(Option("field", field), " must be True, False, or a spacing of knots in meters.")
    parts += [Part("groups", options) for options in grouping_options(random)]
    parts += [Part("varying", options) for options in varying_options(varying)]
    return tuple(parts)


def component_option(part: Part) -> Option:
    """The argument that asks for a component, for messages."""
    if part.key == "groups":
        return Option(part.options.get("option", "random"))
    return Option("field" if part.key == "drift" else part.key)


def _encoded(value: Any) -> Any:
    """A field as data for JSON. Fields hold tuples and dictionaries, so a list always stands for a tuple."""
    if is_dataclass(value):
        items = {each.name: _encoded(getattr(value, each.name)) for each in fields(value)}
        return {type(value).__name__: items}
    if isinstance(value, tuple | list):
        return [_encoded(item) for item in value]
    if isinstance(value, dict):
        return {"named": {name: to_plain(item) for name, item in value.items()}}
    return to_plain(value)


def _decoded(data: Any) -> Any:
    if isinstance(data, list):
        return tuple(_decoded(item) for item in data)
    if not isinstance(data, dict):
        return data
    [(tag, items)] = data.items()
    if tag in _RECORDS:
        return _RECORDS[tag](**{name: _decoded(item) for name, item in items.items()})
    if tag == "named":
        return {name: from_plain(item) for name, item in items.items()}
    return from_plain(data)
