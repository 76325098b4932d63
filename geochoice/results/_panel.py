"""Fitted area panels: what they share, the pooled and within fits, and CAR effects."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from geochoice._errors import InputError, check_choice
from geochoice._typing import Array
from geochoice.design.graphs import graph_facts
from geochoice.design.panel.areas import ADD_GEOMETRY, PanelDesign
from geochoice.geometry.shapes import has_geometry
from geochoice.inference.panel.car import CarFit
from geochoice.inference.panel.data import Panel, PanelFit
from geochoice.inference.panel.fixed import FixedFit, fit_groups, fit_pooled
from geochoice.maps import Theme
from geochoice.post.description import Description
from geochoice.post.intervals import normal_limits
from geochoice.report import parts
from geochoice.report.compare import compare
from geochoice.report.opening.modeled import plain_modeled
from geochoice.report.opening.skill import miss_sentence
from geochoice.report.opening.words import Reader
from geochoice.results._base import Result
from geochoice.results._linear import LinearResult


def panel_arrays(design: PanelDesign, columns: Sequence[int]) -> Panel:
    """What an estimator takes: the rows with an outcome, and these columns of the regressors."""
    rows = design.fitting
    return Panel(design.y[rows], design.x[rows][:, list(columns)], design.area[rows], design.adjacency)


class PanelResult(LinearResult):
    """A linear panel with an effect for each area.

    Attributes
    ----------
    loo : float
        The mean squared error in predicting each row from all the others, which Yoshida and Shichijo call
        the aggregate prediction error. Clusters and variance parameters stay as fitted to all rows.
    """

    _kind = "panel"
    _has_random_effects = False  # whether the effects are draws around zero rather than parameters

    def __init__(
        self,
        design: PanelDesign,
        fit: PanelFit,
        columns: Sequence[int],
        names: Sequence[str],
        *,
        equation: str,
        facts: Mapping[str, object] | None = None,
        **described: Any,
    ) -> None:
        """
        Parameters
        ----------
        columns
            The design's columns that have a coefficient.
        names
            Of all the parameters.
        equation, facts, described
            For the ``Description``. What all panels share is added here.
        """
        self._rows = design
        self._design = design
        self._fit = fit
        self._regressor_columns = list(columns)
        self.loo = fit.loo
        description = Description(
            fit.estimate,
            names,
            equation=equation.replace(" + v", " + d[t] + v") if design.period_effects else equation,
            formula=design.formula,
            nobs=len(design.fitting),
            facts={"Panel": _shape(design), "Graph": graph_facts(design.adjacency), **(facts or {})},
            notes=design.notes,
            **described,
        )
        super().__init__(description, design.layer.copy())

    @property
    def effects(self) -> pd.DataFrame:
        """The result columns of ``to_geodataframe`` alone, one row per area."""
        return self._columns()

    @cached_property
    def pooled(self) -> FixedResult:
        """The same formula by ordinary least squares, with no area effects."""
        return FixedResult._pooled_on(self._design)

    @cached_property
    def within(self) -> FixedResult:
        """The same formula with a fixed effect for every area, less the regressors that those absorb."""
        return FixedResult._within_on(self._design)

    def predict(
        self, data: pd.DataFrame | None = None, *, kind: Literal["conditional", "marginal"] = "conditional"
    ) -> pd.Series:
        """The expected outcome for each row, on the data's index.

        Parameters
        ----------
        data : DataFrame, optional
            Other rows, of areas in the fit. They get the effects as fitted; their outcomes are not read.
            By default the rows of the fit; those left out get NaN.
        kind : {"conditional", "marginal"}
            ``"marginal"`` sets random effects to their mean of zero, and so takes any area. Fixed effects
            are parameters, and both kinds include them.

        Examples
        --------
        >>> import geochoice as gc
        >>> data = gc.simulate.panel()
        >>> fit = gc.car_effects("y ~ x", data, unit="unit", time="period", graph="rook")
        >>> float((fit.predict(data.assign(x=data["x"] + 1)) - fit.predict()).mean().round(1))
        2.1
        """
        check_choice("kind", kind, ["conditional", "marginal"])
        design = self._design
        x = design.x if data is None else design.matrix(data)
        values = self._linear_predictor(x[:, self._regressor_columns])
        if kind == "conditional" or not self._has_random_effects:
            areas = design.area if data is None else design.areas_of(data)
            values = values + self._fit.effect[areas]
        if data is None:
            return design.on_index(values, "pred")
        return pd.Series(values, data.index, name="pred")

    def _linear_predictor(self, x: Array) -> Array:
        return x @ self._estimate.params[: x.shape[1]]

    def _columns(self) -> pd.DataFrame:
        return self._by_area({"effect": self._fit.effect, "effect_se": self._fit.effect_se})

    def _by_area(self, columns: Mapping[str, Array]) -> pd.DataFrame:
        """From the design's order of areas to the layer's."""
        return pd.DataFrame(columns, self._design.units).reindex(self._layer.index)

    def _themes(self) -> list[Theme]:
        return [
            Theme("effect", "Area effect", "diverging" if self._has_random_effects else "sequential"),
            Theme("effect_se", "Area effect: uncertainty", "sequential"),
        ]

    @property
    def _key_column(self) -> str:
        return self._design.unit

    def _map_layer(self) -> pd.DataFrame:
        if not has_geometry(self._layer):
            raise InputError("There is no geometry to map. ", ADD_GEOMETRY)
        return self._layer

    def _measures(self) -> dict[str, object]:
        measures = super()._measures()
        if not np.isnan(self.loo):
            measures["Leave-one-out error"] = self.loo
        return measures

    def _baselines(self) -> dict[str, Result]:
        baselines: dict[str, Result] = {"pooled": self.pooled}
        if self.within.df_resid > 0:
            baselines["within"] = self.within
        return baselines

    def _modeled(self, reader: Reader) -> str:
        design = self._design
        return parts.paragraph(
            plain_modeled(self._description, design.regressors.variables, reader),
            f"They are of {len(design.units):,} areas in {len(design.periods):,} periods.",
        )

    def _skill(self, reader: Reader) -> str:
        if np.isnan(self.loo):
            return super()._skill(reader)
        method = (
            "Each row was predicted from all the others, its own area's too. Any clusters and variances were "
            "fitted to all rows, which flatters the model."
        )
        return parts.paragraph(miss_sentence(self.loo**0.5, self._rows.outcome.std())) + parts.note(method)

    def _sections(self) -> parts.Sections:
        text = "The model is linear and has no lag, so each regressor's impact is its coefficient, and all direct."
        return {
            "Diagnostics": self._diagnostics_section,
            "Impacts": lambda: parts.note(text),
            "Calibration": self._calibration_section,
        }

    def _diagnostics_section(self) -> str:
        text = "Beside the same formula with no area effects (pooled) and with a fixed effect for every area (within)."
        return parts.note(text) + parts.frame(compare(self).drop(["Method", "Converged"]))

    def _calibration_section(self) -> str:
        text = "A point is an area in one period. Fitted values use the area's own rows, so they flatter the fit."
        fitted = self.predict().to_numpy()
        return parts.note(text) + parts.scatter(fitted, fitted + self.resid.to_numpy())


class FixedResult(PanelResult):
    """A panel whose effects are parameters, one for each cluster of areas.

    Attributes
    ----------
    n_clusters, df_resid : int
        The number of effects, and the rows less all coefficients and effects.
    """

    _fit: FixedFit

    def __init__(
        self,
        design: PanelDesign,
        fit: FixedFit,
        columns: Sequence[int],
        names: Sequence[str],
        **described: Any,
    ) -> None:
        coefficients_and_effects = len(design.fitting) - fit.df_resid
        with_variance = coefficients_and_effects + 1
        super().__init__(design, fit, columns, names, parameter_count=with_variance, **described)

    @staticmethod
    def _pooled_on(design: PanelDesign) -> FixedResult:
        """See ``PanelResult.pooled``."""
        absorbed = design.absorbed(np.zeros(len(design.units), int))
        columns = [j for j in design.slopes if j not in absorbed]
        names = ["Intercept", *(design.names[j] for j in columns)]
        fit = fit_pooled(panel_arrays(design, columns))
        return FixedResult(design, fit, columns, names, title="Pooled regression", equation="y = a + X b + v")

    @staticmethod
    def _within_on(design: PanelDesign) -> FixedResult:
        """See ``PanelResult.within``."""
        areas = np.arange(len(design.units))
        absorbed = design.absorbed(areas)
        columns = [j for j in design.slopes if j not in absorbed]
        return FixedResult(
            design,
            fit_groups(panel_arrays(design, columns), areas, "least squares within areas"),
            columns,
            [design.names[j] for j in columns],
            title="Within regression",
            equation="y = X b + u[area] + v",
            facts={"Absorbed": ", ".join(design.names[j] for j in absorbed)} if absorbed else None,
        )

    @property
    def n_clusters(self) -> int:
        return int(self._fit.labels.max()) + 1

    @property
    def df_resid(self) -> int:
        return self._fit.df_resid

    @property
    def df_model(self) -> int:
        """The coefficients and effects, less the one that stands for the intercept."""
        return self.nobs - self.df_resid - 1

    def _linear_predictor(self, x: Array) -> Array:
        params = self._estimate.params
        intercept, slopes = np.split(
            params, [len(params) - x.shape[1]]
        )  # only the pooled fit has an intercept
        return intercept.sum() + x @ slopes

    def _measures(self) -> dict[str, object]:
        return {"Clusters": self.n_clusters, **super()._measures()}


class CarResult(PanelResult):
    """A panel with conditionally autoregressive random effects.

    Attributes
    ----------
    variance_share, variance_share_se : float
        σu² / (σu² + σv²), which Yoshida and Shichijo call ρ, and its standard error by the delta method.
    lambda_range : tuple of float
        The reciprocals of the graph's extreme eigenvalues, between which λ lies.
    rsquared, rsquared_adj : float
        Of the regressors alone, as in the paper: the random effects count as unexplained.
    """

    _has_random_effects = True

    def __init__(self, design: PanelDesign, fit: CarFit) -> None:
        area_variance, noise_variance = fit.estimate.params[-2:]
        total_variance = area_variance + noise_variance
        gradient = np.array([noise_variance, -area_variance]) / total_variance**2
        self.variance_share = float(area_variance / total_variance)
        self.variance_share_se = float(np.sqrt(gradient @ fit.estimate.cov[-2:, -2:] @ gradient))
        self.lambda_range = fit.limits
        super().__init__(
            design,
            fit,
            range(len(design.names)),
            [*design.names, "lambda", "sigma2_u", "sigma2_v"],
            title="CAR random effects",
            equation="y = X b + u[area] + v,  u ~ N(0, sigma2_u inv(I - lambda C))",
            facts={"Range of lambda": "({:.4f}, {:.4f})".format(*fit.limits)},
            ranges={"lambda": fit.limits, "sigma2_u": (0, np.inf), "sigma2_v": (0, np.inf)},
            remarks=["The adjusted R² is that of the regressors alone, without the area effects."],
        )

    def variance_share_interval(self, alpha: float = 0.05) -> tuple[float, float]:
        """The confidence interval of ``variance_share``, which ends at 0 and 1.

        Examples
        --------
        >>> import geochoice as gc
        >>> fit = gc.car_effects("y ~ x", gc.simulate.panel(), unit="unit", time="period", graph="rook")
        >>> low, high = fit.variance_share_interval()
        >>> 0 <= low < fit.variance_share < high <= 1
        True
        """
        share = pd.Series({"share": self.variance_share})
        error = pd.Series({"share": self.variance_share_se})
        low, high = normal_limits(share, error, alpha, {"share": (0, 1)}).loc["share"]
        return low, high

    def _unexplained(self) -> tuple[pd.Series, float]:
        residuals = self._rows.outcome - self.predict(kind="marginal")
        return residuals, self.nobs - len(self._regressor_columns)

    def _measures(self) -> dict[str, object]:
        share = {"Variance share": self.variance_share, "Variance share, std err": self.variance_share_se}
        return super()._measures() | {name: value for name, value in share.items() if not np.isnan(value)}


def _shape(design: PanelDesign) -> str:
    areas = len(design.units)
    periods = len(design.periods)
    balance = "balanced" if len(design.fitting) == areas * periods else "unbalanced"
    return f"{areas:,} areas, {periods:,} periods, {balance}"
