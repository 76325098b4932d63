"""What every fitted model offers."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from geochoice._errors import EstimationWarning, InputError, some, warn
from geochoice._typing import Array
from geochoice.design.graphs import has_geometry
from geochoice.estimators.estimate import Estimate, Test
from geochoice.results.summary import Summary, make_summary

if TYPE_CHECKING:
    import folium
    from matplotlib.axes import Axes

    from geochoice.maps import Theme

_SHAPEFILE_NAME = 10


def critical_value(alpha: float) -> float:
    """The normal quantile for a two-sided interval that misses with probability alpha."""
    if not 0 < alpha < 1:
        raise InputError(f"alpha must lie between 0 and 1 (0.05 gives 95% intervals), not {alpha!r}.")
    return float(special.ndtri(1 - alpha / 2))


def free_names(wanted: Iterable[str], taken: Iterable[object]) -> dict[str, str]:
    """For each wanted column name, itself or a numbered form of at most 10 characters that is not taken.

    GIS formats ignore letter case, so this does too.
    """
    wanted = list(wanted)
    theirs = {str(name).lower() for name in taken}
    used, names = theirs | {name.lower() for name in wanted}, {}
    for name in wanted:
        free, number = name, 0
        while free.lower() in (used if number else theirs):
            number += 1
            free = f"{name[: _SHAPEFILE_NAME - len(str(number)) - 1]}_{number}"
        used.add(free.lower())
        names[name] = free
    return names


def with_columns(layer: pd.DataFrame, columns: pd.DataFrame) -> pd.DataFrame:
    """A copy of the layer with these columns added by position, never over one of its own."""
    names = free_names(columns.columns, layer.columns)
    if moved := [f"{old} as {new}" for old, new in names.items() if old != new]:
        warn(f"The layer has columns named like the results, which are written instead: {', '.join(moved)}.")
    frame = layer.copy()
    for old, new in names.items():
        frame[new] = columns[old].array
    return frame


class Result:
    """A fitted model.

    Attributes
    ----------
    params, bse, tvalues, pvalues : pandas.Series
        Estimates, their standard errors, their ratios, and two-sided p-values from the normal.
    llf : float
        The maximized criterion that the summary names; NaN if the method maximizes no likelihood.
    nobs : int
        Observations with an outcome.
    converged : bool
        Whether the estimator reached an optimum inside the parameters' range.
    tests : dict
        Named tests, each with ``statistic``, ``df`` and ``pvalue``.
    warnings : list of str
        What the fit warned of. The summary repeats them.
    """

    def __init__(
        self,
        estimate: Estimate,
        names: Sequence[str],
        *,
        title: str,
        equation: str,
        formula: str,
        nobs: int,
        layer: pd.DataFrame,
        facts: Mapping[str, object] | None = None,
        notes: Sequence[str] = (),
    ) -> None:
        """``layer`` is the frame that results are written to, ``facts`` are further lines for the head of
        the summary, and ``notes`` are warnings that were already given."""
        self._estimate, self._title, self._equation = estimate, title, equation
        self._layer, self._facts = layer.copy(), dict(facts or {})
        self.formula, self.nobs = formula, int(nobs)
        self.llf, self.converged = float(estimate.llf), bool(estimate.converged)
        self.params = pd.Series(estimate.params, list(names), dtype=float, copy=True)
        with np.errstate(invalid="ignore"):
            self.bse = pd.Series(np.sqrt(estimate.cov.diagonal()), self.params.index)
        self.tvalues = self.params / self.bse
        self.pvalues = 2 * special.ndtr(-self.tvalues.abs())
        self.tests: dict[str, Test] = dict(estimate.tests)
        self.warnings = [*notes, *estimate.doubts]
        for doubt in estimate.doubts:
            warn(doubt, EstimationWarning)

    # What a model supplies.

    def _columns(self) -> pd.DataFrame:
        """The result columns, a row for each row of the layer, with names of at most 10 characters."""
        raise NotImplementedError

    def _themes(self) -> list[Theme]:
        """What a map can show, the default first. Each names a column of ``_map_columns``."""
        raise NotImplementedError

    def _map_columns(self, wanted: Sequence[str]) -> pd.DataFrame:
        """The result columns and any that only maps use. Those not ``wanted`` may be left out."""
        return self._columns()

    def _borders(self) -> Any:
        """Outlines to draw over a map, as a GeoSeries, or None."""
        return None

    def _measures(self) -> dict[str, object]:
        """Measures of fit by name, for the summary and for ``compare``. Extend the base's."""
        objective = self._estimate.objective
        measures: dict[str, object] = {} if np.isnan(self.llf) else {objective.capitalize(): self.llf}
        if not np.isnan(self.aic):
            measures |= {"AIC": self.aic, "BIC": self.bic}
        return measures

    def _baselines(self) -> dict[str, Result]:
        """Simpler fits, by name, that ``compare`` sets beside this one."""
        return {}

    def _degrees_of_freedom(self) -> float:
        """The number of estimated parameters, for AIC and BIC."""
        return len(self.params)

    # Tables.

    @property
    def aic(self) -> float:
        """Akaike's criterion; NaN unless ``llf`` is a full log-likelihood."""
        return self._penalized(2)

    @property
    def bic(self) -> float:
        """Schwarz's criterion; NaN unless ``llf`` is a full log-likelihood."""
        return self._penalized(np.log(self.nobs))

    def _penalized(self, penalty: float) -> float:
        full = self._estimate.objective == "log-likelihood"
        return float(penalty * self._degrees_of_freedom() - 2 * self.llf) if full else np.nan

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of ``params``."""
        return pd.DataFrame(self._estimate.cov, self.params.index, self.params.index, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals: the lower limit in column 0 and the upper in column 1, as in statsmodels."""
        margin = critical_value(alpha) * self.bse
        return pd.DataFrame({0: self.params - margin, 1: self.params + margin})

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row per parameter: ``estimate``, ``std_error``, ``z``, ``p_value``, ``conf_low``, ``conf_high``."""
        limits = self.conf_int(alpha)
        columns = {"estimate": self.params, "std_error": self.bse, "z": self.tvalues, "p_value": self.pvalues}
        return pd.DataFrame({**columns, "conf_low": limits[0], "conf_high": limits[1]}).rename_axis("term")

    def summary(self, alpha: float = 0.05) -> Summary:
        """The model, its estimates, measures of fit, tests and warnings."""
        estimate = self._estimate
        steps = f" ({estimate.iterations} iterations)" if estimate.iterations else ""
        facts = {
            "Equation": self._equation,
            "Formula": self.formula,
            "Method": estimate.method,
            "Standard errors": estimate.cov_type,
            "Observations": self.nobs,
            **self._facts,
            "Converged": ("yes" if self.converged else "NO") + steps,
        }
        header = ["estimate", "std err", "z", "p", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        tests = {name: _describe(test) for name, test in self.tests.items()}
        table = self.tidy(alpha).set_axis(header, axis=1)
        return make_summary(self._title, facts, table, {**self._measures(), **tests}, self.warnings)

    def __repr__(self) -> str:
        return f"<{self._title}: {self.formula}, {self.nobs:,} observations>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    # Back to the layer.

    def to_geodataframe(self) -> pd.DataFrame:
        """A copy of the layer with the results as new columns. None of its own columns is overwritten."""
        return with_columns(self._layer, self._columns())

    def explore(
        self, column: str | None = None, *, tooltip: Sequence[str] = (), **options: Any
    ) -> folium.Map:
        """An interactive map that opens on ``column``, a result or one of the layer's own columns.

        ``tooltip`` names further columns to show on hover. ``basemap=True`` adds tiles from the network.
        """
        from geochoice.maps import interactive_map

        tooltip = [tooltip] if isinstance(tooltip, str) else list(tooltip)
        first = self._theme(column)
        themes = [first, *(theme for theme in self._themes() if theme.column != first.column)]
        frame = self._map_frame([*(theme.column for theme in themes), *tooltip])
        return interactive_map(frame, themes, tooltip=tooltip, borders=self._borders(), **options)

    def plot(self, column: str | None = None, **options: Any) -> Axes:
        """A static map of ``column``. Takes ``ax``, ``title`` and the options of ``GeoDataFrame.plot``."""
        from geochoice.maps import static_map

        theme = self._theme(column)
        return static_map(self._map_frame([theme.column]), theme, borders=self._borders(), **options)

    def _theme(self, column: str | None) -> Theme:
        from geochoice.maps import Theme

        known = [theme for theme in self._themes() if column in (None, theme.column)]
        return known[0] if known else Theme(str(column))

    def _map_frame(self, wanted: Sequence[str]) -> pd.DataFrame:
        """The geometry and the wanted columns. A result goes before a column of the layer with its name."""
        if not has_geometry(self._layer):
            raise InputError("There is no geometry to map. Fit the model on a GeoDataFrame.")
        results = self._map_columns(wanted)
        frame = self._layer[[self._layer.active_geometry_name]].copy()
        for name in wanted:
            if name not in results and name not in self._layer:
                choices = dict.fromkeys([*(theme.column for theme in self._themes()), *results])
                raise InputError(f"Cannot map {name!r}. Choose {some(choices, 20)} or a column of the layer.")
            frame[name] = (results if name in results else self._layer)[name].array
        return frame

    @staticmethod
    def _spread(values: Array, kept: Array) -> Array:
        """Values for the kept rows among NaN for the rest."""
        full = np.full((len(kept), *values.shape[1:]), np.nan)
        full[kept] = values
        return full


def _describe(test: Test) -> str:
    statistic = "z" if test.df is None else f"chi2({test.df:g})"
    return f"{statistic} = {test.statistic:,.3f}, p = {test.pvalue:.4f}"
