"""What every fitted model offers."""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from geochoice._errors import EstimationWarning, warn
from geochoice._typing import GraphLike, PathLike
from geochoice.inference.estimate import Test
from geochoice.post.description import Description
from geochoice.post.intervals import normal_limits
from geochoice.post.measures import likelihood_measures
from geochoice.post.wald import Restrictions, wald_test
from geochoice.report import parts
from geochoice.report.fit_summary import summarize
from geochoice.report.opening.cautions import NOT_CONVERGED, cautions
from geochoice.report.opening.modeled import plain_modeled
from geochoice.report.opening.words import CAUTIONS, FOUND, MODELED, SKILL, Reader
from geochoice.report.page import Contents
from geochoice.report.summary import Summary, Wording
from geochoice.results._reported import Reported

_INTERCEPT = re.compile(r"(.*:)?Intercept")


class Result(Reported):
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

    _kind: str  # of its file, and the module of ``keeping/kinds`` that writes it
    _has_field = False  # for a row in tables of several fits

    def __init__(self, description: Description, layer: pd.DataFrame) -> None:
        """``layer`` is a snapshot, which the user cannot change. The estimate's warnings are given now."""
        estimate = description.estimate
        self._description = description
        self._estimate = estimate
        self._layer = layer
        self.formula = description.formula
        self.nobs = int(description.nobs)
        self.llf = float(estimate.llf)
        self.converged = bool(estimate.converged)
        self.params = description.params
        with np.errstate(invalid="ignore"):
            self.bse = pd.Series(np.sqrt(estimate.cov.diagonal()), self.params.index)
        self.tvalues = self.params / self.bse
        self.pvalues = 2 * special.ndtr(-self.tvalues.abs())
        self.tests: dict[str, Test] = dict(estimate.tests)
        self.warnings = [*description.notes, *estimate.warnings]
        for warning in estimate.warnings:
            warn(warning, EstimationWarning)

    # What a model may add to its description. It is computed only when it is shown.

    def _measures(self) -> dict[str, object]:
        """Measures of fit by name, for the summary and for tables."""
        return likelihood_measures(self._description)

    def _term_lines(self, alpha: float) -> dict[str, object]:
        """Further lines on the terms, such as rate ratios, for the summary."""
        return {}

    def _footnotes(self) -> list[str]:
        """Remarks under the summary that are not warnings."""
        return list(self._description.remarks)

    def _baselines(self) -> dict[str, Result]:
        """Simpler fits, by name, that ``compare`` sets beside this one."""
        return {}

    def _modeled(self, reader: Reader) -> str:
        """The HTML of the report's first section."""
        return parts.paragraph(plain_modeled(self._description, None, reader))

    def _findings(self, reader: Reader) -> str:
        """The HTML of the report's section on what was found."""
        return ""

    def _skill(self, reader: Reader) -> str:
        """The HTML of the report's section on how well the model predicts."""
        return ""

    def _checks(self) -> Any:
        """The frame of ``check()``, or None if the model has no checks."""
        check = getattr(self, "check", None)
        return None if check is None else check()

    def _sections(self) -> parts.Sections:
        """The report's technical part after the summary: for each heading, what makes its HTML.

        A section that comes out empty is left out, and one that raises a geochoice error shows the message.
        """
        return {}

    if TYPE_CHECKING:

        def predict(self) -> Any: ...

    @property
    def df_resid(self) -> float:
        """The observations less the estimated parameters."""
        return self.nobs - self._description.degrees_of_freedom

    @property
    def df_model(self) -> float:
        """The estimated parameters, not counting intercepts and cut points."""
        intercepts = sum(bool(_INTERCEPT.fullmatch(name)) for name in self.params.index)
        return self.nobs - self.df_resid - intercepts - self._description.cutpoint_count

    @property
    def fittedvalues(self) -> pd.Series | pd.DataFrame:
        """``predict()``: on the outcome's scale, as in statsmodels' ``GLM``, and not the latent index."""
        return self.predict()

    @property
    def aic(self) -> float:
        """Akaike's criterion; NaN unless ``llf`` is a full log-likelihood."""
        return self._description.aic

    @property
    def bic(self) -> float:
        """Schwarz's criterion; NaN unless ``llf`` is a full log-likelihood."""
        return self._description.bic

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of ``params``."""
        return pd.DataFrame(self._estimate.cov, self.params.index, self.params.index, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals: the lower limit in column 0 and the upper in column 1, as in statsmodels.

        An interval ends where its parameter's range does, as rho's at 1.
        """
        return normal_limits(self.params, self.bse, alpha, self._description.ranges)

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
        columns = {
            "estimate": self.params,
            "std_error": self.bse,
            "z": self.tvalues,
            "p_value": self.pvalues,
            "conf_low": limits[0],
            "conf_high": limits[1],
        }
        return pd.DataFrame(columns).rename_axis("term")

    def summary(self, alpha: float = 0.05, *, wording: Wording = str) -> Summary:
        """The model, its estimates, measures of fit, tests and warnings.

        ``wording`` turns each warning and footnote into text. The command line names its flags with it.
        """
        return summarize(
            self._description,
            self.tidy(alpha),
            alpha,
            measures=self._term_lines(alpha) | self._measures(),
            tests=self.tests,
            footnotes=self._footnotes(),
            warnings=self.warnings,
            wording=wording,
        )

    def _contents(self, reader: Reader) -> Contents:
        checks = cache(self._checks)
        wording = reader.wording
        unsettled = "" if self.converged else parts.warning(NOT_CONVERGED)
        opening: parts.Sections = {
            MODELED: lambda: self._modeled(reader),
            FOUND: lambda: unsettled + self._findings(reader),
            SKILL: lambda: self._skill(reader),
            CAUTIONS: lambda: cautions(checks(), self.warnings, self.converged, reader),
        }
        technical: parts.Sections = {
            "Names": lambda: parts.glossary(self.formula, reader.labels),
            "Checks": lambda: "" if checks() is None else parts.checks(checks(), wording),
            "Summary": lambda: self.summary(wording=wording).as_html(),
        }
        return Contents(self._description.title, self.formula, opening, technical | self._sections())

    @property
    def _key_column(self) -> str | None:
        """In long data, the column that says whose row it is."""
        return None

    # Keeping a fit needs every kind of model, so its folder lies below them and is imported only when it is called.

    def save(self, path: PathLike, *, overwrite: bool = False, columns: Sequence[str] = ()) -> Path:
        """Write the fit to one file, which ``geochoice.load`` reads in this release and in every later one.

        Whoever gets the file can read each unit's label, shape and outcome, and the columns that the model used.
        It holds no other column, and no pickle.

        Parameters
        ----------
        path
            The file, by custom ending in ``.geochoice``. It is written whole or not at all.
        overwrite
            Whether to replace a file that exists.
        columns
            Further columns to keep, such as one that names units on a map.

        Examples
        --------
        >>> import geochoice as gc
        >>> gc.probit("adopted ~ owners", gc.datasets.town_districts()).save("adopted.geochoice").name
        'adopted.geochoice'
        """
        return import_module("geochoice.keeping.files").save(self, path, overwrite, columns)

    def apply(self, layer: pd.DataFrame, **graphs: GraphLike | Sequence[GraphLike]) -> Any:
        """The same parameters on another layer, such as next year's or another town's. Nothing is fitted again.

        The graphs are built again by their recipes, and the field and the groups' effects are read at the new
        units. It warns of regressors outside the fitted range, unseen groups, and places beyond the field.

        Parameters
        ----------
        layer
            In any CRS and row order, with any labels. Conditional predictions use the outcomes that it has.
        graphs
            ``lag`` and ``error``, or for transitions ``graph``: the new layer's weights. They are needed only
            if the fit's had no recipe, as when they came from a file.

        Returns
        -------
        Result
            It predicts, maps and reports on ``layer``. If that has outcomes, ``score()`` judges the predictions.

        Examples
        --------
        >>> import geochoice as gc
        >>> districts = gc.datasets.town_districts()
        >>> fit = gc.probit("adopted ~ owners", districts, lag="queen")
        >>> fit.apply(districts.iloc[::-1].to_crs(4326)).score().index.tolist()
        ['marginal', 'conditional', 'constant']
        """
        return import_module("geochoice.keeping.applied.applying").apply(self, layer, graphs)

    def __repr__(self) -> str:
        return f"<{self._description.title}: {self.formula}, {self.nobs:,} observations>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()
