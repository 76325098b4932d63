"""The models. One line here puts a model in ``geochoice``, in ``layer.geochoice`` and in ``geochoice fit``.

A model is a function of a formula and a frame, whose further arguments are keyword-only. Each of those is a
flag of the command. This file imports no model, so that ``import geochoice`` stays quick.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from importlib import import_module
from typing import Any, NamedTuple

from geochoice.models.keywords import explaining_keywords


class Model(NamedTuple):
    """The function ``name`` in ``geochoice.models.<home>``.

    ``shows`` lists what the maps of its results can show, so that the command refuses a misspelled
    ``--show`` before a long fit. ``*`` stands for a class.
    """

    name: str
    home: str
    shows: str = "*"

    @property
    def function(self) -> Callable[..., Any]:
        return explaining_keywords(getattr(import_module(f"geochoice.models.{self.home}"), self.name))

    @property
    def options(self) -> dict[str, inspect.Parameter]:
        """The keyword-only arguments."""
        parameters = inspect.signature(self.function).parameters
        return {name: each for name, each in parameters.items() if each.kind is each.KEYWORD_ONLY}

    @property
    def is_panel(self) -> bool:
        """Whether it is a linear panel of areas, whose results have a row for each area."""
        return "areas" in self.options

    def offers(self, method: str) -> bool:
        """Whether its results have this method."""
        name = str(inspect.signature(self.function).return_annotation)
        result = inspect.unwrap(self.function).__globals__.get(name) or getattr(
            import_module("geochoice.results"), name, None
        )
        return hasattr(result, method)


_LATENT = " b_* e_* field field_se effect effect_se drift drift_se unit_ef unit_ef_se"
_COUNTS = "rate raw_rate exceed rate_low rate_high expected exp_field exp_cond observed resid"
_CLASSES = "pred observed entropy p_* pred_field pred_cond entr_field entr_cond"

MODELS = {
    model.name: model
    for model in [
        Model("probit", "binary", "prob pred observed resid prob_cond prob_field lisa" + _LATENT),
        Model("logit", "binary", "prob pred observed resid lisa"),
        Model("mlogit", "multinomial", "pred observed entropy p_*"),
        Model("sequential_probit", "sequential", _CLASSES + " b[0-9]*_* f_* fse_* e_* ese_*"),
        Model("ordered_probit", "ordered", _CLASSES + " resid" + _LATENT),
        Model("tobit", "censored", "expected exp_field exp_cond uncensored observed resid" + _LATENT),
        Model("poisson", "counts", _COUNTS + _LATENT),
        Model("binomial", "counts", _COUNTS + _LATENT),
        Model("linear", "linear", "expected exp_field exp_cond observed resid" + _LATENT),
        Model("clustered_effects", "panel", "effect effect_se cluster"),
        Model("car_effects", "panel", "effect effect_se"),
    ]
}
