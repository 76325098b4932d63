"""The Poisson, binomial and linear models against statsmodels, and against lme4's stored results."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import geochoice as gc

pytestmark = pytest.mark.filterwarnings("ignore::geochoice.EstimationWarning")

RESULTS = Path(__file__).parent / "results"
DATA = pd.read_csv(RESULTS / "counts.csv")
LME4 = json.loads((RESULTS / "lme4_counts.json").read_text())["results"]
SIZES = {"poisson": {"exposure": "exposure"}, "binomial": {"trials": "trials"}, "linear": {}}


def fit_of(model, outcome, **options):
    return getattr(gc, model)(f"{outcome} ~ x + z", DATA, **SIZES[model], **options)


@pytest.mark.parametrize("name", ["poisson", "negative binomial", "binomial", "linear"])
def test_ordinary_models_equal_statsmodels(name):
    sm = pytest.importorskip("statsmodels.api")
    x = sm.add_constant(DATA[["x", "z"]])
    if name == "poisson":
        ours = fit_of("poisson", "count_row", dispersion="none")
        theirs = sm.Poisson(DATA["count_row"], x, exposure=DATA["exposure"]).fit(disp=0)
    elif name == "negative binomial":
        ours = fit_of("poisson", "count_gamma", dispersion="gamma")
        model = sm.NegativeBinomial(DATA["count_gamma"], x, exposure=DATA["exposure"])
        theirs = model.fit(model.fit(disp=0).params, method="newton", disp=0)
    elif name == "binomial":
        ours = fit_of("binomial", "k_row", dispersion="none")
        outcomes = np.c_[DATA["k_row"], DATA["trials"] - DATA["k_row"]]
        theirs = sm.GLM(outcomes, x, sm.families.Binomial()).fit(tol=1e-12)
    else:
        ours = fit_of("linear", "y_group")
        theirs = sm.OLS(DATA["y_group"], x).fit(
            cov_type="fixed scale", cov_kwds={"scale": ours.params["sigma"] ** 2}
        )
    count = len(theirs.params)
    np.testing.assert_allclose(ours.params[:count], theirs.params, rtol=1e-5)
    np.testing.assert_allclose(ours.bse[:count], theirs.bse, rtol=1e-4)
    assert ours.llf == pytest.approx(theirs.llf, abs=1e-5)


@pytest.mark.parametrize(
    ("name", "outcome", "options"),
    [
        ("poisson_row", "count_row", {"dispersion": "normal"}),
        ("binomial_row", "k_row", {"dispersion": "normal"}),
        ("poisson_group", "count_group", {"dispersion": "none", "random": "group"}),
        ("binomial_group", "k_group", {"dispersion": "none", "random": "group"}),
        ("linear_group", "y_group", {"random": "group"}),
        ("linear_crossed", "y_crossed", {"random": ["group", "ward"]}),
    ],
)
def test_mixed_models_equal_lme4(name, outcome, options):
    """lme4 took 25 nodes of quadrature. Its errors of a linear model take the variances as known."""
    theirs = LME4[name]
    ours = fit_of(name.split("_")[0], outcome, **options)
    np.testing.assert_allclose(ours.params[:3], list(theirs["params"].values()), atol=3e-4)
    np.testing.assert_allclose(ours.bse[:3], theirs["bse"], rtol=5e-3)
    for grouping, sd in theirs["sd"].items():
        assert ours.params["sigma" if grouping == "row" else f"sd_{grouping}"] == pytest.approx(sd, abs=1e-3)
    assert ours.llf == pytest.approx(theirs["llf"], abs=0.05)
