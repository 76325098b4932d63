"""Every result, once pickled, has all that the API reference lists for it."""

import pickle
import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import geochoice as gc

PAGE = (Path(__file__).parents[2] / "docs" / "api.md").read_text("utf-8")
PANEL = {"unit": "unit", "time": "period", "graph": "rook"}
# Each fit, and a pattern for the rows of the table "also on" that concern it.
FITS = {
    "logit": (lambda d: gc.logit("high ~ x", d, lag="rook"), "probit, logit|all choice"),
    "ordered": (lambda d: gc.ordered_probit("level ~ x", d, lag="rook"), ".*ordered|all choice"),
    "tobit": (lambda d: gc.tobit("I(y.clip(0)) ~ x", d, lag="rook"), "probit, logit"),
    "sequential": (lambda d: gc.sequential_probit("level ~ x", d, lag="rook"), ".*sequential|all choice"),
    "mlogit": (lambda d: gc.mlogit("level ~ x", d, lag="rook"), ".*mlogit|all choice"),
    "clustered": (lambda d: gc.clustered_effects("y ~ x", d, **PANEL), "panels|both panel|clustered"),
    "within": (lambda d: gc.car_effects("y ~ x", d, **PANEL).within, "panels"),
    "car": (lambda d: gc.car_effects("y ~ x", d, **PANEL), "panels|both panel|CAR"),
    "probability": (lambda d: gc.adoption.linear_probability("high ~ x", d), ".*linear probability"),
}


def rows_under(heading):
    lines = PAGE.split(f"| {heading} |")[1].split("\n\n")[0].splitlines()[2:]
    return [[cell.strip() for cell in line.split("|")[1:3]] for line in lines]


@pytest.mark.filterwarnings("ignore::geochoice.EstimationWarning")
@pytest.mark.parametrize("name", FITS)
def test_a_result_has_all_that_the_reference_promises(name, tmp_path):
    model, owners = FITS[name]
    choice = "all choice" in owners or name == "tobit"
    data = gc.simulate.panel(9, 3 if "panels" in owners else 1)
    data["y"] += np.random.default_rng(0).normal(0, 2, len(data)) - data["y"].median()
    data = data.assign(high=data["y"] > 0, level=np.digitize(data["y"], data["y"].quantile([0.3, 0.7])))
    fit = pickle.loads(pickle.dumps(model(data)))

    cells = [row[0] for row in rows_under("on every fit") + rows_under("on every choice model") * choice]
    cells += [members for owner, members in rows_under("also on") if re.match(owners, owner)]
    promised = dict(re.findall(r"`(\w+)([(]|(?=`))", " ".join(cells)))
    arguments = {
        "report": [tmp_path / "report.html"],
        "to_file": [tmp_path / "fit.gpkg"],
        "wald_test": [np.eye(len(fit.params))[:1]],
        "bootstrap": [2],
        "cross_validate": [2],
        "plot_effect": ["x"],
        "scenario": [{"x": 0}],
        "unit_impacts": [{"x": 0}],
        "save": [tmp_path / "fit.geochoice"],
        "apply": [data],
    }
    # These need a graph that plans have cut, periods, 100 outcomes, and conditional predictions.
    not_called = ["plan_test", "policy_effect", "boost"] + ["importance"] * name.endswith("logit")
    assert len(promised) > 20
    for member, called in promised.items():
        value = getattr(fit, member)
        if called and member not in not_called:
            value(*arguments.get(member, []))
    plt.close("all")
    assert "Not available" not in (tmp_path / "report.html").read_text("utf-8")
    assert np.isfinite(fit.predict(data, kind="marginal")).all(axis=None)
