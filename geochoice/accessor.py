"""``layer.geochoice``: the public functions as methods of a GeoDataFrame."""

from __future__ import annotations

from collections.abc import Callable
from operator import attrgetter
from typing import Any

import pandas as pd

import geochoice

# Each method's function, and the position at which that function takes the layer.
_METHODS = {
    "probit": ("probit", 1),
    "logit": ("logit", 1),
    "mlogit": ("mlogit", 1),
    "clustered_effects": ("clustered_effects", 1),
    "car_effects": ("car_effects", 1),
    "contiguity": ("weights.contiguity", 0),
    "knn": ("weights.knn", 0),
    "distance_band": ("weights.distance_band", 0),
    "drop_shared_plans": ("weights.drop_shared_plans", 1),
    "between_regions": ("weights.between_regions", 0),
    "neighbor_mean": ("weights.neighbor_mean", 0),
}


@pd.api.extensions.register_dataframe_accessor("geochoice")
class Accessor:
    """Every model and weights builder, with this frame as its ``data`` or ``layer`` argument.

    ``parcels.geochoice.probit("built ~ area", lag="queen")`` is
    ``geochoice.probit("built ~ area", parcels, lag="queen")``.
    """

    def __init__(self, frame: pd.DataFrame) -> None:
        self._frame = frame

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name not in _METHODS:
            raise AttributeError(f"The geochoice accessor has no {name!r}. It offers {', '.join(_METHODS)}.")
        path, position = _METHODS[name]
        function = attrgetter(path)(geochoice)

        def method(*args: Any, **options: Any) -> Any:
            if len(args) < position:
                return function(**{"layer" if "." in path else "data": self._frame}, **options)
            return function(*args[:position], self._frame, *args[position:], **options)

        method.__name__, method.__doc__ = name, function.__doc__
        return method

    def __dir__(self) -> list[str]:
        return list(_METHODS)
