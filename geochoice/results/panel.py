"""Fitted area panels: what they share, the pooled and within fits, and CAR effects."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Literal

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
from geochoice.post.intervals import normal_limits
from geochoice.report import parts
from geochoice.report.compare import compare
from geochoice.results.base import Result
from geochoice.results.linear import LinearResult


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

    _random = False  # whether the effects are draws around zero rather than parameters

    def __init__(
        self,
        design: PanelDesign,
        fit: PanelFit,
        columns: Sequence[int],
        names: Sequence[str],
        *,
        title: str,
        equation: str,
        facts: Mapping[str, object] | None = None,
    ) -> None:
        """``columns`` are the design's columns that have a coefficient, and ``names`` name all parameters."""
        self._rows = self._design = design
        self._fit = fit
        self._used = list(columns)
        self.loo = fit.loo
        balanced = len(design.fitting) == len(design.units) * len(design.periods)
        shape = f"{len(design.units):,} areas, {len(design.periods):,} periods, {'' if balanced else 'un'}balanced"
        super().__init__(
            fit.estimate,
            names,
            title=title,
            equation=equation.replace(" + v", " + d[t] + v") if design.period_effects else equation,
            formula=design.formula,
            nobs=len(design.fitting),
            layer=design.layer,
            facts={"Panel": shape, "Graph": graph_facts(design.adjacency), **(facts or {})},
            notes=design.notes,
        )

    @property
    def effects(self) -> pd.DataFrame:
        """The result columns of ``to_geodataframe`` alone, one row per area."""
        return self._columns()

    @cached_property
    def pooled(self) -> FixedResult:
        """The same formula by ordinary least squares, with no area effects."""
        design = self._design
        lost = design.absorbed(np.zeros(len(design.units), int))
        columns = [j for j in design.slopes if j not in lost]
        names = ["Intercept", *(design.names[j] for j in columns)]
        fit = fit_pooled(panel_arrays(design, columns))
        return FixedResult(design, fit, columns, names, title="Pooled regression", equation="y = a + X b + v")

    @cached_property
    def within(self) -> FixedResult:
        """The same formula with a fixed effect for every area, less the regressors that those absorb."""
        design = self._design
        areas = np.arange(len(self._design.units))
        lost = design.absorbed(areas)
        columns = [j for j in design.slopes if j not in lost]
        return FixedResult(
            design,
            fit_groups(panel_arrays(design, columns), areas, "least squares within areas"),
            columns,
            [design.names[j] for j in columns],
            title="Within regression",
            equation="y = X b + u[area] + v",
            facts={"Absorbed": ", ".join(design.names[j] for j in lost)} if lost else None,
        )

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
        values = self._linear(x[:, self._used])
        if kind == "conditional" or not self._random:
            values = values + self._fit.effect[design.area if data is None else design.areas_of(data)]
        return design.on_index(values, "pred") if data is None else pd.Series(values, data.index, name="pred")

    def _linear(self, x: Array) -> Array:
        return x @ self._estimate.params[: x.shape[1]]

    def _columns(self) -> pd.DataFrame:
        return self._on_layer({"effect": self._fit.effect, "effect_se": self._fit.effect_se})

    def _on_layer(self, columns: Mapping[str, Array]) -> pd.DataFrame:
        return pd.DataFrame(columns, self._design.units).reindex(self._layer.index)

    def _themes(self) -> list[Theme]:
        return [
            Theme("effect", "Area effect", "diverging" if self._random else "sequential"),
            Theme("effect_se", "Standard error of the effect", "sequential"),
        ]

    def _map_frame(self, wanted: Sequence[str]) -> pd.DataFrame:
        if not has_geometry(self._layer):
            raise InputError("There is no geometry to map. ", ADD_GEOMETRY)
        return super()._map_frame(wanted)

    def _measures(self) -> dict[str, object]:
        return super()._measures() | ({} if np.isnan(self.loo) else {"Leave-one-out error": self.loo})

    def _baselines(self) -> dict[str, Result]:
        within = self.within
        return {"pooled": self.pooled} | ({"within": within} if within.df_resid > 0 else {})

    def _sections(self) -> parts.Sections:
        linear = "The model is linear and has no lag, so each regressor's impact is its coefficient, and all direct."
        flatter = "A point is an area in one period. Fitted values use the area's own rows, so they flatter the fit."
        fitted = self.predict().to_numpy()
        return {
            "Diagnostics": self._diagnostics,
            "Impacts": lambda: parts.note(linear),
            "Calibration": lambda: (
                parts.note(flatter) + parts.scatter(fitted, fitted + self.resid.to_numpy())
            ),
        }

    def _diagnostics(self) -> str:
        text = "Beside the same formula with no area effects (pooled) and with a fixed effect for every area (within)."
        return parts.note(text) + parts.frame(compare(self).drop(["Method", "Converged"]))


class FixedResult(PanelResult):
    """A panel whose effects are parameters, one for each cluster of areas.

    Attributes
    ----------
    n_clusters, df_resid : int
        The number of effects, and the rows less all coefficients and effects.
    """

    _fit: FixedFit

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

    def _linear(self, x: Array) -> Array:
        params = self._estimate.params
        constant = len(params) - x.shape[1]  # the pooled fit's intercept
        return params[:constant].sum() + x @ params[constant:]

    def _degrees_of_freedom(self) -> float:
        return self.nobs - self.df_resid + 1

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

    _random = True

    def __init__(self, design: PanelDesign, fit: CarFit) -> None:
        (area, noise) = fit.estimate.params[-2:]
        cov = fit.estimate.cov[-2:, -2:]
        slope = np.array([noise, -area]) / (area + noise) ** 2
        self.variance_share = float(area / (area + noise))
        self.variance_share_se = float(np.sqrt(slope @ cov @ slope))
        self.lambda_range = fit.limits
        super().__init__(
            design,
            fit,
            range(len(design.names)),
            [*design.names, "lambda", "sigma2_u", "sigma2_v"],
            title="CAR random effects",
            equation="y = X b + u[area] + v,  u ~ N(0, sigma2_u inv(I - lambda C))",
            facts={"Range of lambda": "({:.4f}, {:.4f})".format(*fit.limits)},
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
        share, error = (
            pd.Series({"share": value}) for value in (self.variance_share, self.variance_share_se)
        )
        low, high = normal_limits(share, error, alpha, {"share": (0, 1)}).iloc[0]
        return low, high

    def _unexplained(self) -> tuple[pd.Series, float]:
        return self._rows.outcome - self.predict(kind="marginal"), self.nobs - len(self._used)

    def _footnotes(self) -> list[str]:
        return [
            "The adjusted R² is that of the regressors alone, without the area effects.",
            *super()._footnotes(),
        ]

    def _ranges(self) -> dict[str, tuple[float, float]]:
        return {"lambda": self.lambda_range, "sigma2_u": (0, np.inf), "sigma2_v": (0, np.inf)}

    def _measures(self) -> dict[str, object]:
        share = {"Variance share": self.variance_share, "Variance share, std err": self.variance_share_se}
        return super()._measures() | {name: value for name, value in share.items() if not np.isnan(value)}
