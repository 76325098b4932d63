"""Fitted models of counts."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from numbers import Real

import numpy as np
import pandas as pd

from geochoice._errors import InputError
from geochoice._typing import Array
from geochoice.families.counts.base import Counts
from geochoice.inference.prediction.rates import Rates
from geochoice.maps import Theme
from geochoice.post.intervals import critical_value
from geochoice.post.selection import on_all_rows
from geochoice.report.summary import format_number
from geochoice.results._latent import NumberResult

_RATE_NOTE = (
    "Blends the unit's count with the model. Use it to compare units: a small one's observed rate is noisy."
)
_ALPHA = 0.05  # of the interval that is written to the layer
_PLAIN_SPANS = (0.1, 1000)  # of a term's values; outside them, the ratio for one unit is huge or rounds to 1


def _readable_step(span: float) -> float:
    """The change in a term for which the summary gives its ratio: 1, or a power of ten near a tenth of its span."""
    shortest, longest = _PLAIN_SPANS
    if span == 0 or shortest <= span <= longest:
        return 1.0
    return 10.0 ** (round(np.log10(span)) - 1)


class CountResult(NumberResult):
    """A fitted Poisson or binomial model. ``predict`` gives the expected count; see ``ChoiceResult``.

    A *rate* is a count per unit of exposure, or the chance of success in one trial. The layer gets the columns of
    ``rates()``, and ``exceed``, which is the ``exceedance`` of the whole layer's rate.
    """

    @property
    def _family(self) -> Counts:
        family = self._fitted.family
        assert isinstance(family, Counts)
        return family

    @property
    def dispersion(self) -> str:
        """The dispersion that the fit has: ``"none"``, ``"normal"``, ``"gamma"`` or ``"beta"``.

        The last two go with the normal noise of a spatial error, if ``params`` has ``lambda``.
        """
        return self._family.kinds[-1] if self._family.kinds else "none"

    def rates(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each unit's smoothed rate, given its regressors, the other units' counts and its own.

        A small unit's rate lies near the model's prediction, and a large one's near its own count over its size.

        Returns
        -------
        pandas.DataFrame
            ``rate``, and the limits ``rate_low`` and ``rate_high``, which allow for the estimates' uncertainty too.

        Examples
        --------
        >>> import geochoice as gc
        >>> fit = gc.poisson("SID74 ~ I(NWBIR74 / BIR74)", gc.datasets.sids(), exposure="BIR74")
        >>> (1000 * fit.rates()).iloc[0].round(1).tolist()
        [1.1, 0.6, 1.8]
        """
        critical_value(alpha)  # refuses a bad alpha
        rates = self._rates
        columns = {
            "rate": rates.mean,
            "rate_low": np.minimum(rates.quantile(alpha / 2), rates.mean),
            "rate_high": np.maximum(rates.quantile(1 - alpha / 2), rates.mean),
        }
        return pd.DataFrame(
            {name: self._on_rows(values) for name, values in columns.items()}, self._layer.index
        )

    def exceedance(self, rate: float) -> pd.Series:
        """The chance that each unit's rate is above ``rate``, given all counts.

        Examples
        --------
        >>> import geochoice as gc
        >>> counties = gc.datasets.sids()
        >>> fit = gc.poisson("SID74 ~ I(NWBIR74 / BIR74)", counties, exposure="BIR74")
        >>> counties.loc[fit.exceedance(4 / 1000).idxmax(), "NAME"]
        'Anson'
        """
        low, high = self._family.rate_range
        if isinstance(rate, bool) or not isinstance(rate, Real) or not low <= float(rate) <= high:
            raise InputError(
                f"The rate must be one number from {low:g} to {high:g}, in the units of the column rate."
            )
        return pd.Series(self._on_rows(self._rates.exceedance(rate)), self._layer.index, name="exceed")

    def ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """The factor by which one more unit of each term multiplies the rate, or for a binomial the odds.

        With a lag this is before any spillover, which ``impacts`` includes. The intercept and smooth terms have none.

        Returns
        -------
        pandas.DataFrame
            ``ratio``, ``low`` and ``high``, by term.

        Examples
        --------
        >>> import geochoice as gc
        >>> fit = gc.poisson("SID74 ~ I(10 * NWBIR74 / BIR74)", gc.datasets.sids(), exposure="BIR74")
        >>> fit.ratios().round(2).to_numpy().tolist()
        [[1.21, 1.15, 1.27]]
        """
        with np.errstate(over="ignore"):
            return np.exp(self._log_ratios(alpha))

    def _log_ratios(self, alpha: float) -> pd.DataFrame:
        left_out = {"Intercept", *self._description.hidden}
        terms = [name for name in self._fitted.design.names if name not in left_out]
        table = self.tidy(alpha).loc[terms, ["estimate", "conf_low", "conf_high"]]
        return table.set_axis(["ratio", "low", "high"], axis=1)

    @cached_property
    def _rates(self) -> Rates:
        fitted = self._fitted
        return Rates(fitted.surface(fitted.kinds[-1]), fitted.y, fitted.cov)

    @property
    def _overall_rate(self) -> float:
        fitted = self._fitted
        return fitted.mean_of(fitted.y) / fitted.mean_of(Counts.sizes(fitted.observations))

    def _on_rows(self, values: Array) -> Array:
        return on_all_rows(values, self._fitted.design.kept)

    # What summaries, reports and maps ask of a result.

    def _term_lines(self, alpha: float) -> dict[str, object]:
        name = self._family.ratio_name.capitalize()
        design = self._fitted.design
        spans = dict(zip(design.names, np.ptp(design.x, axis=0), strict=True))
        lines: dict[str, object] = {}
        for term, log_ratios in self._log_ratios(alpha).iterrows():
            step = _readable_step(spans[term])
            per = "" if step == 1 else f", per {step:,.12g}"
            with np.errstate(over="ignore"):
                ratio, low, high = map(format_number, np.exp(step * log_ratios))
            lines[f"{name}, {term}{per}"] = f"{ratio} ({low} to {high})"
        return lines

    def _footnotes(self) -> list[str]:
        footnotes = super()._footnotes()
        if self._fitted.process.lags:
            footnotes.append(
                f"The {self._family.ratio_name}s are before any spillover, which the impacts include."
            )
        return footnotes

    @cached_property
    def _rate_columns(self) -> pd.DataFrame:
        exceed = self.exceedance(self._overall_rate).to_numpy()
        return self.rates(_ALPHA).reset_index(drop=True).assign(exceed=exceed)

    def _columns(self) -> pd.DataFrame:
        return pd.concat([super()._columns(), self._rate_columns], axis=1)

    def _map_columns(self, wanted: Sequence[str]) -> pd.DataFrame:
        fitted = self._fitted
        raw_rate = self._on_rows(fitted.y / Counts.sizes(fitted.observations).clip(1e-300))
        return pd.concat([super()._map_columns(wanted), self._rate_columns], axis=1).assign(raw_rate=raw_rate)

    def _themes(self) -> list[Theme]:
        return [
            Theme("rate", "Smoothed rate", "sequential", scale="rate", note=_RATE_NOTE),
            Theme("raw_rate", "Observed rate", "sequential", scale="rate"),
            Theme("exceed", f"Chance of a rate above the overall {self._overall_rate:.3g}", "probability"),
            Theme("rate_low", "Smoothed rate: low end (95%)", "sequential", scale="rate"),
            Theme("rate_high", "Smoothed rate: high end (95%)", "sequential", scale="rate"),
            *super()._themes(),
        ]
