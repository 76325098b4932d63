"""Two-stage least squares and its tests, on arrays, by linearmodels.

Columns are made orthogonal first. The fit then does not depend on units, and the later columns come with
the earlier ones partialled out, which keeps the tests defined when dummies outnumber the clusters.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import chdtrc

from geochoice._errors import MissingExtraError
from geochoice._typing import Array
from geochoice.inference.estimate import Test


def _linearmodels() -> Any:
    try:
        from linearmodels import iv
    except ImportError as error:
        raise MissingExtraError("This model needs linearmodels: install the extra geochoice[iv].") from error
    return iv


def _orthogonal(*blocks: Array) -> tuple[Array, Array]:
    """Orthogonal columns of unit mean square, and the matrix that turns their coefficients into the blocks'."""
    q, r = np.linalg.qr(np.column_stack(blocks))
    return q * np.sqrt(len(q)), np.linalg.inv(r) * np.sqrt(len(q))


def _chi2(statistic: float, df: int) -> Test:
    return Test(float(statistic), df, float(chdtrc(df, max(statistic, 0))))


class TwoStage:
    """y on exogenous and endogenous columns, with robust errors, clustered if there are ``clusters``."""

    def __init__(
        self, y: Array, exog: Array, endog: Array, instruments: Array, clusters: Array | None
    ) -> None:
        self.y = y
        self.exog = exog
        self.endog = endog
        self.instruments = instruments
        self.kind, self.grouping = (
            ("robust", {}) if clusters is None else ("clustered", {"clusters": clusters})
        )

    def fit(self) -> tuple[Array, Array]:
        """Coefficients, the exogenous columns' first, and their covariance."""
        if not self.endog.size:
            return self._least_squares(self.y, self.exog)
        k = self.exog.shape[1]
        x, back = _orthogonal(self.exog, self.endog)
        return self._run(back, self.y, x[:, :k] if k else None, x[:, k:], self._partialled(self.instruments))

    def first_stage(self, j: int) -> tuple[Array, Array]:
        """Endogenous column j on the exogenous columns and then the instruments."""
        return self._least_squares(self.endog[:, j], self.exog, self.instruments)

    def strength(self, j: int) -> float:
        """The instruments' robust F for column j; given the other endogenous columns, if there are any."""
        z = self._partialled(self.instruments)
        others = np.delete(self.endog, j, axis=1)
        own = self.endog[:, j]
        if others.size:  # Sanderson and Windmeijer's conditional F
            own = own - others @ np.linalg.lstsq(z.T @ others, z.T @ own, rcond=None)[0]
        return self._wald(own, self.exog, tested=z).statistic / (z.shape[1] - others.shape[1])

    def endogeneity(self) -> Test:
        """Durbin, Wu and Hausman's test as a regression on the first-stage residuals, so it can be robust."""
        z = _orthogonal(self.exog, self.instruments)[0]
        residuals = self.endog - z @ (z.T @ self.endog) / len(z)
        return self._wald(self.y, self.exog, self.endog, tested=residuals)

    def overidentification(self, suspects: int) -> dict[str, Test]:
        """Hansen's J at the two-step GMM estimate, and its share C that is due to the last instruments."""
        gmm = _linearmodels().IVGMM
        x = self._partialled(self.endog)
        z = self._partialled(self.instruments)
        controls = _orthogonal(self.exog)[0]
        y = self.y - controls @ (controls.T @ self.y) / len(x)
        full = gmm(y, None, x, z, weight_type=self.kind, **self.grouping).fit()
        tests = {"Hansen J": _chi2(full.j_stat.stat, z.shape[1] - x.shape[1])}
        if suspects:  # one estimate of the moments' covariance for both terms keeps C from going negative
            root = np.linalg.cholesky(np.linalg.inv(full.weight_matrix)[:-suspects, :-suspects])
            moments = np.linalg.solve(root, z[:, :-suspects].T @ np.column_stack([x, y]))
            unexplained = np.linalg.lstsq(moments[:, :-1], moments[:, -1], rcond=None)[1].sum() / len(y)
            tests["Hansen C"] = _chi2(full.j_stat.stat - unexplained, suspects)
        return tests

    def _partialled(self, columns: Array) -> Array:
        return _orthogonal(self.exog, columns)[0][:, self.exog.shape[1] :]

    def _wald(self, y: Array, *controls: Array, tested: Array) -> Test:
        df = tested.shape[1]
        params, cov = self._least_squares(y, _orthogonal(*controls, tested)[0])
        return _chi2(float(params[-df:] @ np.linalg.solve(cov[-df:, -df:], params[-df:])), df)

    def _least_squares(self, y: Array, *blocks: Array) -> tuple[Array, Array]:
        x, back = _orthogonal(*blocks)
        return self._run(back, y, x, None, None)

    def _run(self, back: Array, *columns: Array | None) -> tuple[Array, Array]:
        fit = _linearmodels().IV2SLS(*columns).fit(cov_type=self.kind, debiased=True, **self.grouping)
        return back @ fit.params.to_numpy(), back @ fit.cov.to_numpy() @ back.T
