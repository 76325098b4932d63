"""What to pass for arguments that other libraries' models have."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Collection
from functools import cache, wraps
from typing import Any

# In statsmodels, R, spreg and spatialreg. Some mean a weight for each row, and some the neighbors.
_WEIGHTS = {"weights", "weight", "freq_weights", "var_weights", "sample_weights", "w", "W", "listw"}


@cache
def explaining_keywords(model: Callable[..., Any]) -> Callable[..., Any]:
    """The model as ``geochoice`` offers it: weights or an offset that it lacks are refused with a way out."""
    known = inspect.signature(model).parameters

    @wraps(model)
    def explaining(*args: Any, **options: Any) -> Any:
        for name in options:
            if name in _WEIGHTS and name not in known:
                raise TypeError(f"{model.__name__}() has no argument {name!r}. {_weights_advice(known)}")
            if name == "offset" and "exposure" in known:
                raise TypeError(f"{model.__name__}() has no offset. Give exposure=, without the logarithm.")
        return model(*args, **options)

    explaining.__module__ = "geochoice"  # where pickle finds this very function
    return explaining


def _weights_advice(known: Collection[str]) -> str:
    graphs = " or ".join(f"{name}=" for name in ("lag", "error", "graph") if name in known)
    if "sample_weight" in known:
        return f"Spatial weights go in {graphs}, and a column of sampling weights in sample_weight=."
    return f"Spatial weights go in {graphs}. This model takes no sampling weights."
