"""Values for each unit and output, as a frame on the layer's index."""

from __future__ import annotations

from collections.abc import Hashable, Mapping

import pandas as pd

from geochoice._errors import InputError, Option, listing
from geochoice._typing import Array
from geochoice.post.fitted.base import Fitted
from geochoice.post.impacts import chosen_outputs
from geochoice.post.selection import on_all_rows


def output_position(fitted: Fitted, on: Hashable | None) -> int | None:
    """The column of a surface that ``on`` names: a class or an output. None stands for all classes."""
    if fitted.classes is None:
        return next(iter(chosen_outputs(fitted, None if on is None else str(on))))
    if on is None:
        return None
    labels = fitted.classes.tolist()
    if on in labels:
        return labels.index(on)
    texts = list(map(str, labels))
    if on in texts:
        return texts.index(str(on))
    raise InputError(Option("on", on), f" is not a class. Choose {listing(labels, 20)}.")


def unit_frame(fitted: Fitted, columns: Mapping[str, Array], output: int | None) -> pd.DataFrame:
    """A column for each array of shape (units, outputs). For all classes, each has a column per class beneath it."""
    index = fitted.design.frame.index
    padded = {name: on_all_rows(fitted.shown(values), fitted.design.kept) for name, values in columns.items()}
    if output is not None:
        return pd.DataFrame({name: values[:, output] for name, values in padded.items()}, index)
    by_class = {name: pd.DataFrame(values, index, fitted.classes) for name, values in padded.items()}
    return pd.concat(by_class, axis=1)
