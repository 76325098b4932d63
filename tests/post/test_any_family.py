"""A family of numbers that the package has never seen gets its whole result from its own description."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import geochoice as gc
from geochoice.design.choice import choice_design
from geochoice.design.observations import Observations
from geochoice.families.base import Family, Misfit, Output
from geochoice.families.censored import Censored
from geochoice.families.ranges import POSITIVE
from geochoice.inference.likelihood.fit import fit_full_likelihood
from geochoice.inference.likelihood.problem import Problem
from geochoice.latent.autoregressive import Process
from geochoice.post.fitted.latent import LatentFit
from geochoice.results._factory import result_of


class Lognormal(Family):
    """A price whose logarithm per hectare is y*."""

    name = "lognormal"
    equation = "log y = log area + y*"
    outcome_type = "number"
    outputs = (Output("price", "expected price", "exp_price", "pri", POSITIVE),)
    scaled = True
    parameter_names = ("sigma",)

    def observations(self, design):
        area = design.frame["area_ha"].to_numpy()[design.kept]
        return Observations(design.outcome.to_numpy(float), offset=np.log(area))

    def check(self, x, observations, regressors, names):
        pass

    def describe(self, observations):
        return "prices"

    def tilted(self, observations, mean, sd, ancillary):
        logs = observations.with_outcomes(np.log(observations.y))
        return Censored(None, None).tilted(logs, mean, sd, ancillary)

    def expected(self, observations, mean, sd, ancillary):
        return np.exp(mean + sd**2 / 2)[:, None]

    slopes = expected

    def draw(self, observations, latent, ancillary, rng):
        return np.exp(latent)

    def misfits(self, observations, mean, sd, ancillary):
        return {"own_check": Misfit(3.0, 0.005, False, "Try another family.")}


class Model:
    def refit(self, design):
        family = Lognormal()
        problem = Problem(design.x, family.observations(design), family, Process(len(design.x)))
        return LatentFit(fit_full_likelihood(problem), design, self)

    def ordinary(self):
        return self


@pytest.fixture(scope="module")
def layer():
    districts = gc.datasets.town_districts()
    noise = np.random.default_rng(0).normal(0, 0.7, len(districts))
    return districts.assign(price=districts["area_ha"] * np.exp(1 - 0.5 * districts["station_km"] + noise))


@pytest.fixture(scope="module")
def fit(layer):
    return result_of(Model().refit(choice_design("price ~ station_km", layer)))


def test_intervals_and_impacts_equal_those_from_least_squares(layer, fit):
    peer = smf.ols("np.log(price / area_ha) ~ station_km", layer).fit()
    n = len(layer)
    variance = peer.ssr / n
    expected = layer["area_ha"] * np.exp(peer.fittedvalues + variance / 2)
    log_variance = peer.get_prediction().var_pred_mean * peer.df_resid / n + variance**2 / (2 * n)
    factor = np.exp(1.959964 * np.sqrt(log_variance))

    table = fit.predict_interval()
    assert list(table) == ["exp_price", "low", "high"]
    np.testing.assert_allclose(table, np.c_[expected, expected / factor, expected * factor], rtol=1e-4)
    impact = fit.impacts().loc["station_km", "total"]
    assert impact == pytest.approx(peer.params["station_km"] * expected.mean(), rel=1e-4)


def test_further_rows_keep_their_offsets(layer, fit):
    doubled = layer.drop(columns="price").assign(area_ha=2 * layer["area_ha"])
    np.testing.assert_allclose(fit.predict(doubled), 2 * fit.predict())


def test_nothing_is_called_a_probability(layer, fit, tmp_path):
    assert list(fit.to_geodataframe().columns[len(layer.columns) :]) == ["exp_price", "resid"]
    assert (fit._themes()[0].title, fit._themes()[0].kind) == ("Expected price", "sequential")
    scenario = fit.scenario({"station_km": 0.0})
    assert list(scenario.table) == ["changed", "exp_price", "pri_new", "change", "own", "spillover"]
    assert fit.plot_effect("station_km").get_ylabel() == "Mean expected price"
    assert "RMSE" in fit.summary()
    assert "Hit rate" not in fit.summary()
    page = fit.report(tmp_path / "report.html").read_text(encoding="utf-8")
    assert "The average change in expected price" in page
    assert "Observed against fitted" in page


def test_checks_and_folds_ask_the_family(layer, fit):
    assert fit.check().loc["own_check", ["passed", "advice"]].tolist() == [False, "Try another family."]
    found = fit.cross_validate(3)
    logs = layer.assign(y=np.log(layer["price"] / layer["area_ha"]))
    for row, formula in (("model", "y ~ station_km"), ("constant", "y ~ 1")):
        log_score = 0
        for fold in range(3):
            held_out = logs[found.folds == fold]
            peer = smf.ols(formula, logs.drop(held_out.index)).fit()
            sd = np.sqrt(peer.ssr / peer.nobs)
            log_score += stats.norm.logpdf(held_out["y"], peer.predict(held_out), sd).sum()
        assert found.scores.loc[row, "log_loss"] == pytest.approx(-log_score / len(layer), rel=1e-4)
