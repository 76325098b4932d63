"""What every fitted model offers."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from geochoice._errors import EstimationError, EstimationWarning, Message, warn
from geochoice._typing import PathLike
from geochoice.geometry.shapes import has_geometry
from geochoice.inference.estimate import Estimate, Test
from geochoice.post.intervals import critical_value as critical_value
from geochoice.post.intervals import normal_limits
from geochoice.post.wald import Restrictions, wald_test
from geochoice.report import parts as report_parts
from geochoice.report.page import embedded, write_report
from geochoice.report.summary import Summary, Wording, format_number, make_summary
from geochoice.results.on_layer import OnLayer

_CONSTANT = re.compile(r"(.*:)?Intercept|cut\d+")


class Result(OnLayer):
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

    # Parameters that summaries and tables of several fits leave out, such as a smooth's basis coefficients.
    _hidden: Sequence[str] = ()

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
        self._estimate = estimate
        self._title = title
        self._equation = equation
        self._layer = layer.copy()
        self._facts = dict(facts or {})
        self.formula = formula
        self.nobs = int(nobs)
        self.llf = float(estimate.llf)
        self.converged = bool(estimate.converged)
        self.params = pd.Series(estimate.params, list(names), dtype=float, copy=True)
        with np.errstate(invalid="ignore"):
            self.bse = pd.Series(np.sqrt(estimate.cov.diagonal()), self.params.index)
        self.tvalues = self.params / self.bse
        self.pvalues = 2 * special.ndtr(-self.tvalues.abs())
        self.tests: dict[str, Test] = dict(estimate.tests)
        self.warnings = [*notes, *estimate.warnings]
        for warning in estimate.warnings:
            warn(warning, EstimationWarning)

    # What a model supplies, besides the columns and themes of OnLayer.

    def _measures(self) -> dict[str, object]:
        """Measures of fit by name, for the summary and for ``compare``. Extend the base's."""
        objective = self._estimate.objective
        measures: dict[str, object] = {} if np.isnan(self.llf) else {objective.capitalize(): self.llf}
        if not np.isnan(self.aic):
            measures |= {"AIC": self.aic, "BIC": self.bic}
        return measures | self._estimate.statistics

    def _baselines(self) -> dict[str, Result]:
        """Simpler fits, by name, that ``compare`` sets beside this one."""
        return {}

    def _degrees_of_freedom(self) -> float:
        """The number of estimated parameters, for AIC and BIC."""
        return len(self.params)

    def _ranges(self) -> dict[str, tuple[float, float]]:
        """The lowest and highest value of each parameter that has them. Intervals stay between them."""
        return {}

    def _footnotes(self) -> list[str]:
        """Remarks under the summary that are not warnings."""
        return []

    def _sections(self) -> report_parts.Sections:
        """The report between its summary and its map: for each heading, what joins its ``report_parts``.

        A section that comes out empty is left out, and one that raises a geochoice error shows the message.
        """
        return {}

    if TYPE_CHECKING:

        def predict(self) -> Any: ...

    # Tables.

    @property
    def df_resid(self) -> float:
        """The observations less the estimated parameters."""
        return self.nobs - self._degrees_of_freedom()

    @property
    def df_model(self) -> float:
        """The estimated parameters, not counting intercepts and cut points."""
        constants = sum(bool(_CONSTANT.fullmatch(name)) for name in self.params.index)
        return self.nobs - self.df_resid - constants

    @property
    def fittedvalues(self) -> pd.Series | pd.DataFrame:
        """``predict()``: on the outcome's scale, as in statsmodels' ``GLM``, and not the latent index."""
        return self.predict()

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
        """Confidence intervals: the lower limit in column 0 and the upper in column 1, as in statsmodels.

        An interval ends where its parameter's range does, as rho's at 1.
        """
        return normal_limits(self.params, self.bse, alpha, self._ranges())

    def wald_test(self, r_matrix: Restrictions) -> Test:
        """The chi-squared test of linear restrictions: its ``statistic``, ``df`` and ``pvalue``.

        Parameters
        ----------
        r_matrix
            Equations in the parameters' names, as ``"slope = 0, rho = 0.5"``; a list of them, in which a bare
            name is tested against zero; a matrix R, for R params = 0; or a pair (R, q).

        Examples
        --------
        >>> import geochoice as gc
        >>> fit = gc.probit("adopted ~ owners + station_km", gc.datasets.town_districts())
        >>> fit.wald_test("owners = 0, station_km = 0").df
        2
        """
        return wald_test(self.params, self._estimate.cov, r_matrix)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row per parameter: ``estimate``, ``std_error``, ``z``, ``p_value``, ``conf_low``, ``conf_high``."""
        limits = self.conf_int(alpha)
        columns = {"estimate": self.params, "std_error": self.bse, "z": self.tvalues, "p_value": self.pvalues}
        return pd.DataFrame({**columns, "conf_low": limits[0], "conf_high": limits[1]}).rename_axis("term")

    def summary(self, alpha: float = 0.05, *, wording: Wording = str) -> Summary:
        """The model, its estimates, measures of fit, tests and warnings.

        ``wording`` turns each warning and footnote into text. The command line names its flags with it.
        """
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
        table = self.tidy(alpha).drop(list(self._hidden))
        cut = [
            f"The interval of {name} is cut at the end of its range, {format_number(end)}."
            for name, ends in self._ranges().items()
            for end in map(float, ends)
            if name in table.index and end in table.loc[name, ["conf_low", "conf_high"]].tolist()
        ]
        return make_summary(
            self._title,
            facts,
            table.set_axis(header, axis=1),
            {**self._measures(), **tests},
            [wording(Message(text)) for text in (*cut, *self._footnotes())],
            [wording(Message(text)) for text in self.warnings],
        )

    def report(self, path: PathLike, *, overwrite: bool = False, wording: Wording = str) -> Path:
        """Write one HTML file that opens with no network: checks, summary, diagnostics, impacts, calibration, map.

        Parameters
        ----------
        path
            The file, which is written whole or not at all.
        overwrite
            Whether to replace a file that exists.
        wording
            As in ``summary``.

        Examples
        --------
        >>> import geochoice as gc
        >>> gc.probit("adopted ~ owners", gc.datasets.town_districts()).report("report.html").name
        'report.html'
        """
        check = getattr(self, "check", None)
        sections = {
            "Checks": lambda: report_parts.checks(check(), wording) if check else "",
            "Summary": lambda: self.summary(wording=wording).as_html(),
            **self._sections(),
            "Map": self._map_section,
        }
        return write_report(path, self._title, self.formula, sections, overwrite=overwrite, wording=wording)

    def _map_section(self) -> str:
        try:
            return embedded(self.explore()) if has_geometry(self._layer) else ""
        except EstimationError:
            return ""  # the sections above have said why there are no probabilities

    def __repr__(self) -> str:
        return f"<{self._title}: {self.formula}, {self.nobs:,} observations>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def _describe(test: Test) -> str:
    statistic = "z" if test.df is None else f"chi2({test.df:g})"
    return f"{statistic} = {test.statistic:,.3f}, p = {test.pvalue:.4f}"
