"""``layer.geochoice``: the public functions as methods of a GeoDataFrame."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from importlib import import_module
from typing import Any

import pandas as pd

from geochoice.models.registry import MODELS

_BUILDERS = ("contiguity", "knn", "distance_band", "drop_shared_plans", "between_regions", "neighbor_mean")
_FOLDERS = dict.fromkeys(_BUILDERS, "weights") | dict.fromkeys(
    ("distance_to", "from_points", "share", "zonal"), "covariates"
)
_FOLDERS["event_panel"] = "design.time.events"
_FOLDERS["transitions"] = "models.change"


@pd.api.extensions.register_dataframe_accessor("geochoice")
class Accessor:
    """Every model, weights builder and covariate, with this frame as its ``data`` or ``layer`` argument.

    Examples
    --------
    >>> import geochoice as gc
    >>> districts = gc.datasets.town_districts()
    >>> districts.geochoice.probit("adopted ~ owners").nobs
    83
    """

    def __init__(self, frame: pd.DataFrame) -> None:
        self._frame = frame

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name in MODELS:
            function = MODELS[name].function
        elif name in _FOLDERS:
            function = getattr(import_module(f"geochoice.{_FOLDERS[name]}"), name)
        else:
            raise AttributeError(f"The geochoice accessor has no {name!r}. It offers {', '.join(dir(self))}.")
        names = list(inspect.signature(function).parameters)
        position = 1 if name in MODELS else names.index("layer")

        def method(*args: Any, **options: Any) -> Any:
            if len(args) < position:
                return function(*args, **{names[position]: self._frame}, **options)
            return function(*args[:position], self._frame, *args[position:], **options)

        method.__name__ = name
        method.__doc__ = function.__doc__
        return method

    def __dir__(self) -> list[str]:
        return [*MODELS, *_FOLDERS]
