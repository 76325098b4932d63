"""Writes the results of statsmodels and spreg. From ``tests/``: ``python -m peers.scripts.python_peers``."""

import json

import numpy as np
import pandas as pd
import spreg
import statsmodels
import statsmodels.formula.api as smf
from libpysal.weights import Queen, full2W
from peers import stored
from statsmodels.miscmodels.ordinal_model import OrderedModel

import geochoice as gc

NEWTON = {"method": "newton", "tol": 1e-12, "disp": 0}


def write(module, results):
    record = {"package": module.__name__, "version": module.__version__, "results": results}
    text = json.dumps(record, indent=1, default=lambda array: array.tolist())
    (stored.FOLDER / f"{module.__name__}.json").write_text(text + "\n")


def estimates(fit, call):
    return {
        "call": call,
        "llf": fit.llf,
        "aic": fit.aic,
        "bic": fit.bic,
        "first_rows": np.asarray(fit.predict())[:5],
    }


def binary(link, formula, table):
    model = getattr(smf, link)(formula, table)
    fit = model.fit(**NEWTON)
    margins = fit.get_margeff().summary_frame()
    return estimates(fit, f"smf.{link}({formula!r}).fit(), get_margeff(), get_prediction()") | {
        "params": fit.params.to_dict(),
        "bse": fit.bse.to_dict(),
        "robust_bse": model.fit(cov_type="HC0", **NEWTON).bse.to_dict(),
        "slopes": margins.iloc[-2:, 0].to_dict(),
        "slopes_se": margins.iloc[-2:, 1].to_dict(),
        "first_intervals": fit.get_prediction().conf_int()[:5],
    }


def ordered(table):
    model = OrderedModel(table["grade"], table[["x", "z"]], distr="probit")
    fit = model.fit(method="newton", disp=0)
    cuts = model.transform_threshold_params(fit.params)[1:-1]
    return estimates(fit, "OrderedModel(grade, [x, z], distr='probit').fit()") | {
        "params": {**fit.params[["x", "z"]], "cut1": cuts[0], "cut2": cuts[1]},
        "bse": {**fit.bse[["x", "z"]], "cut1": fit.bse.iloc[2]},
    }


def multinomial(table):
    fit = smf.mnlogit("code ~ x + z", table.assign(code=pd.Categorical(table["use"]).codes)).fit(**NEWTON)

    def named(frame):
        frame = frame.set_axis(["house", "shop"], axis=1)
        return {f"{use}:{term}": frame.loc[term, use] for use in frame for term in frame.index}

    return estimates(fit, "smf.mnlogit('use ~ x + z').fit()") | {
        "params": named(fit.params),
        "bse": named(fit.bse),
    }


def diagnostics(table, outcome, terms, weights):
    fit = spreg.Probit(
        table[[outcome]].to_numpy(float), table[terms].to_numpy(float), w=weights, spat_diag=True
    )
    tests = {"pinkse": fit.Pinkse_error, "kelejian_prucha": fit.KP_error, "pinkse_slade": fit.PS_error}
    return {
        "call": f"spreg.Probit({outcome}, {terms}, w, spat_diag=True)",
        "statistic": {name: np.ravel(test[0]).item() for name, test in tests.items()},
    }


def linear(model, table, outcome, terms, weights):
    y = table[[outcome]].to_numpy(float)
    fit = getattr(spreg, model)(y, table[terms].to_numpy(float), weights, method="full", epsilon=1e-10)
    names = ["Intercept", *terms, "rho" if model == "ML_Lag" else "lambda"]
    found = {
        "call": f"spreg.{model}({outcome}, {terms}, w, method='full', epsilon=1e-10)",
        "params": dict(zip(names, fit.betas.ravel(), strict=True)) | {"sigma": np.sqrt(fit.sig2).item()},
        "bse": dict(zip(names, fit.std_err, strict=True)),
        "llf": np.ravel(fit.logll).item(),
    }
    if model == "ML_Lag":
        found["first_rows"] = fit.predy_e.ravel()[:5]
    return found


if __name__ == "__main__":
    points = pd.DataFrame(stored.points())
    baltimore = pd.DataFrame(gc.datasets.baltimore())
    results = {"ordered": ordered(points), "mlogit": multinomial(points)}
    for link in ("probit", "logit"):
        results[f"{link} simulated"] = binary(link, "is_plain ~ C(zone) + x + z", points)
        results[f"{link} baltimore"] = binary(link, "AC ~ PRICE + AGE", baltimore)
    write(statsmodels, results)

    columbus = gc.datasets.columbus()
    queen = Queen.from_dataframe(columbus, use_index=False)
    queen.transform = "r"
    nearest = full2W(stored.nearest(points))
    results = {
        "diagnostics simulated": diagnostics(points, "is_lagged", ["x", "z"], nearest),
        "diagnostics columbus": diagnostics(
            columbus.assign(high=columbus["CRIME"] > 40), "high", ["INC", "HOVAL"], queen
        ),
        "lag simulated": linear("ML_Lag", points, "lagged", ["x", "z"], nearest),
        "error simulated": linear("ML_Error", points, "correlated", ["x", "z"], nearest),
        "lag columbus": linear("ML_Lag", columbus, "CRIME", ["INC", "HOVAL"], queen),
        "error columbus": linear("ML_Error", columbus, "CRIME", ["INC", "HOVAL"], queen),
    }
    write(spreg, results)
