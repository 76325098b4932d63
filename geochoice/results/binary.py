"""A fitted probit or logit."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from geochoice._errors import EstimationError, InputError, check_choice
from geochoice._typing import Array
from geochoice.design.choice import ChoiceDesign
from geochoice.estimators.effects import Response, average_effects
from geochoice.estimators.estimate import Estimate
from geochoice.estimators.latent import Latent, Process
from geochoice.estimators.links import Link
from geochoice.estimators.ordinary import signs
from geochoice.estimators.propagation import converge
from geochoice.results.base import Result
from geochoice.results.impacts import Changes, impacts_table

if TYPE_CHECKING:
    from geochoice.maps import Theme


class BinaryResult(Result):
    """A fitted model of a yes/no outcome. See ``Result`` for the estimates and tables."""

    def __init__(
        self,
        estimate: Estimate,
        design: ChoiceDesign,
        y: Array,
        process: Process,
        link: Link,
        *,
        formula: str,
        layer: pd.DataFrame,
        cavity: Array | None = None,
    ) -> None:
        """``cavity`` spares the conditional prediction its work where the estimator has done it already."""
        self._design, self._y, self._process, self._link, self._cavity = design, y, process, link, cavity
        self._seen = ~np.isnan(y)
        self._beta, self._theta = np.split(estimate.params, [len(design.names)])
        unseen = f"; {(~self._seen).sum():,} more units have none and are predicted" * (not self._seen.all())
        super().__init__(
            estimate,
            design.names + process.names,
            title=f"{'Spatial' if process.names else 'Ordinary'} {link.name}",
            equation=_equation(process, link, bool(design.lagged)),
            formula=formula,
            nobs=self._seen.sum(),
            layer=layer,
            facts={"Outcome": f"{np.nanmean(y):.1%} are 1{unseen}", **design.weights.facts},
            notes=design.notes,
        )

    @cached_property
    def _latent(self) -> Latent:
        if not self._process.is_stable(self._theta):
            values = ", ".join(f"{name} = {self.params[name]:.3f}" for name in self._process.names)
            raise EstimationError(
                f"The estimate ({values}) is outside the stable range, where the model implies no probabilities. "
                "Fit it again with an exact method: 'ml' for a probit, or 'marginal' or 'gmm'."
            )
        return self._process.at(self._theta)

    @property
    def _has_conditional(self) -> bool:
        """Only a Gaussian model with a sparse precision says how neighbors' outcomes depend on each other."""
        return (self._link.name == "probit" and self._process.has_precision) or not self._process.names

    def _score(self, x: Array, kind: str) -> Array:
        """The values whose F is the probability."""
        latent, index = self._latent, x @ self._beta
        if kind == "marginal" or not self._process.names:
            return latent.spread(index) / latent.sd
        if not self._has_conditional:
            raise InputError(
                "Conditional probabilities need a probit whose errors are independent or autoregressive."
            )
        return converge(latent, index, signs(self._y)).cavity_score

    @cached_property
    def _marginal(self) -> Array:
        return self._score(self._design.x, "marginal")

    @cached_property
    def _conditional(self) -> Array:
        return self._score(self._design.x, "conditional") if self._cavity is None else self._cavity

    def predict(self, data: pd.DataFrame | None = None, *, kind: str = "marginal") -> pd.Series:
        """Each unit's probability that the outcome is 1.

        Parameters
        ----------
        data
            The fitted units with changed regressors, matched by label. Units that it leaves out keep
            their fitted regressors. A model without weights takes any rows.
        kind
            ``"marginal"`` uses the regressors alone, the neighbors' too. ``"conditional"`` also uses
            every other unit's observed outcome, never the unit's own.

        Returns
        -------
        pandas.Series
            On the index of ``data``, or of the fitted layer. NaN for rows that were left out of the fit.
        """
        check_choice("kind", kind, ("marginal", "conditional"))
        name, design = "prob" if kind == "marginal" else "prob_cond", self._design
        if data is None:
            score = self._spread(self._marginal if kind == "marginal" else self._conditional, design.kept)
            return pd.Series(self._link.cdf(score), self._layer.index, name=name)
        if self._process.names:
            x, places = design.changed(data, self._layer.index)
            score = np.r_[self._score(x, kind), np.nan][places]
        else:
            complete = design.regressors.complete(data)
            score = self._spread(design.regressors.matrix(data[complete]) @ self._beta, complete)
        return pd.Series(self._link.cdf(score), data.index, name=name)

    def impacts(self, alpha: float = 0.05, *, by: str = "term") -> pd.DataFrame:
        """Average effects on the probability: a unit's own (direct), spilled over (indirect), and their sum.

        A numeric term's effect is a derivative, per unit of the term. A dummy's or a category's is the
        change from its base level. Lagged regressors count toward their regressor's row.

        Parameters
        ----------
        alpha
            One minus the intervals' coverage.
        by
            ``"term"`` gives a row for each column of the formula. ``"variable"`` gives one for each column
            of the data, through all the transforms, powers and interactions that it enters.

        Returns
        -------
        pandas.DataFrame
            ``direct``, ``indirect`` and ``total``, each also with the endings ``_se`` (delta method),
            ``_low`` and ``_high``.
        """
        design = self._design
        changes = Changes(design.regressors, design.own, self._layer[design.kept], by)

        def effects(latent: Latent) -> tuple[Array, Array]:
            return average_effects(self._response(latent), self._link, self._beta, changes)

        values, jacobian = effects(self._latent)
        for j in range(len(self._theta)):
            moved, step = self._latent.nudged(j, 1e-5)
            jacobian = np.dstack([jacobian, (effects(moved)[0] - values) / step])
        index = pd.Index([change.name for change in changes], name=by)
        return impacts_table(index, values, jacobian, self._estimate.cov, alpha)

    def _response(self, latent: Latent) -> Response:
        return Response(latent, self._design.x, self._design.lagged, self._design.weights.first)

    def _log_loss(self, score: Array) -> float:
        return -float(self._link.log_cdf((signs(self._y) * score)[self._seen]).mean())

    def _measures(self) -> dict[str, object]:
        measures = super()._measures()
        if not self._process.is_stable(self._theta):
            return measures
        y = self._y[self._seen]
        null_loss, loss = special.entr([y.mean(), 1 - y.mean()]).sum(), self._log_loss(self._marginal)
        if not np.isnan(self.aic):
            measures["McFadden's R2"] = 1 + self.llf / (self.nobs * null_loss)
        if self._process.names:
            measures["McFadden's R2, marginal"] = 1 - loss / null_loss
        measures |= {"Hit rate": np.mean((self._marginal[self._seen] > 0) == y), "Log loss": loss}
        if self._process.names and self._has_conditional:
            measures["Hit rate, leave-one-out"] = np.mean((self._conditional[self._seen] > 0) == y)
            measures["Log loss, leave-one-out"] = self._log_loss(self._conditional)
        return measures

    def _columns(self) -> pd.DataFrame:
        prob = self._link.cdf(self._marginal)
        columns = {"prob": prob}
        if self._has_conditional:
            columns["prob_cond"] = self._link.cdf(self._conditional)
        columns |= {"pred": self._marginal > 0, "resid": self._y - prob}
        table = pd.DataFrame(
            {name: self._spread(values, self._design.kept) for name, values in columns.items()}
        )
        return table.astype({"pred": int}) if self._design.kept.all() else table

    def _map_columns(self, wanted: Sequence[str]) -> pd.DataFrame:
        return self._columns().assign(observed=self._spread(self._y, self._design.kept))

    def _themes(self) -> list[Theme]:
        from geochoice.maps import Theme

        conditional = Theme("prob_cond", "Probability given neighbors' outcomes", "probability")
        return [
            Theme("prob", "Probability", "probability"),
            *([conditional] if self._process.names and self._has_conditional else []),
            Theme("observed", f"Observed: {self._design.outcome.name}", "binary"),
            Theme("resid", "Residual", "diverging"),
        ]


def _equation(process: Process, link: Link, durbin: bool) -> str:
    index = "X b" + (f" + {'W' if process.lags else 'M'} X g" if durbin else "")
    left = ["y* = ", "y* = rho W y* + ", "(I - rho2 W2)(I - rho W) y* = "][len(process.lags)]
    noise = "u" if process.error is None else "e,  e = lambda M e + u"
    return (
        f"{left}{index} + {noise},  u {'normal' if link.name == 'probit' else 'logistic'},  y = 1 if y* > 0"
    )
