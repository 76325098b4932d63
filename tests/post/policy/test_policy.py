"""The effect of a policy."""

import numpy as np
import pandas as pd
import pytest

import geochoice as gc
from benchmarks.panels import simulated_panel
from geochoice.cli import main
from geochoice.models.registry import MODELS
from geochoice.post.policy.imputation import _variance_of_form

pytestmark = pytest.mark.filterwarnings("ignore:One slope:geochoice.EstimationWarning")
PERIODS = {"time": "year", "unit": "parcel"}
OPTIONS = {"binomial": {"trials": 10}}
OUTCOMES = {
    "probit": "z > 0",
    "ordered_probit": "1 * (z > -0.5) + 1 * (z > 0.7)",
    "sequential_probit": "1 * (z > -0.5) + 1 * (z > 0.7)",
    "tobit": "z * (z > 0)",
    "poisson": "floor(exp(z / 2))",
    "binomial": "floor(11 / (1 + exp(-z / 2)))",
    "linear": "z",
}


@pytest.fixture(scope="module")
def long():
    """Staggered starts, with an effect of 1 that grows by 1 in each period."""
    panel = simulated_panel(150, 4, drift=0)
    long = panel.long
    start = long["parcel"].mod(5).map({0: 2002, 1: 2003})
    long["treated"] = (long["year"] >= start).astype(int)
    long["added"] = (long["year"] - start + 1).clip(0).fillna(0)
    long["z"] = panel.index + panel.noise + long["added"] + 0.5 * start.notna()
    return long


def test_it_agrees_with_imputation_by_fixed_effects(long):
    effect = gc.linear("z ~ x1 + x2", long, **PERIODS).policy_effect("treated")
    x = pd.get_dummies(long[["x1", "x2", "year", "parcel"]], columns=["year", "parcel"]).to_numpy(float)
    treated = long["treated"] == 1
    left_over = long["z"] - x @ np.linalg.lstsq(x[~treated], long["z"][~treated])[0]
    assert effect.estimate == pytest.approx(left_over[treated].mean(), abs=0.03)
    assert effect.low < long["added"][treated].mean() < effect.high
    assert effect.by_period.index.tolist() == [-2, -1, 0, 1]
    assert effect.by_period.loc[1, "estimate"] == pytest.approx(
        left_over[long["added"] == 2].mean(), abs=0.03
    )
    assert effect.warnings == []


@pytest.mark.filterwarnings("ignore::geochoice.GeochoiceWarning")
@pytest.mark.parametrize("name", [name for name, model in MODELS.items() if "once" in model.options])
def test_every_latent_model_finds_it_and_shows_it(long, name):
    data = long.assign(
        outcome=long.eval(OUTCOMES[name]).astype(float if name in ("tobit", "linear") else int)
    )
    fit = MODELS[name].function("outcome ~ x1", data, error="knn:4", **PERIODS, **OPTIONS.get(name, {}))
    effect = fit.policy_effect("treated", buffer=25)
    assert np.ravel(effect.low)[-1] > 0
    assert np.ravel(effect.spillover.high)[-1] < np.ravel(effect.estimate)[-1]
    layer = effect.to_geodataframe(period=2003)
    assert (layer["role"] == "treated").tolist() == (layer["treated"] == 1).tolist()
    assert "only if" in str(effect.summary())


def test_row_order_and_spelling_change_nothing(long):
    other = long.sample(frac=1, random_state=1).reset_index(drop=True)
    other["treated"] = other["treated"].map({0: "no", 1: "yes"})
    one, two = (gc.linear("z ~ x1", data, **PERIODS).policy_effect("treated") for data in (long, other))
    pd.testing.assert_frame_equal(one.by_period, two.by_period, atol=1e-4)


def test_it_warns_when_the_places_were_already_diverging(long):
    data = long.assign(z=long["z"] + (long["year"] - 2000) * (long["parcel"] % 5 < 2))
    with pytest.warns(gc.EstimationWarning, match="already moving away"):
        gc.linear("z ~ x1 + x2", data, **PERIODS).policy_effect("treated")


def test_bad_policies_name_their_rows(long):
    data = long.assign(off=long["treated"].mask(long.index == 450, 0), everywhere=long["year"] == 2003)
    fit = gc.linear("z ~ x1", data, **PERIODS)
    with pytest.raises(gc.InputError, match=r"switches off in 1 rows \(450\)"):
        fit.policy_effect("off")
    with pytest.raises(gc.InputError, match=r"In 2003 every row with an outcome \(450, "):
        fit.policy_effect("everywhere")
    with pytest.raises(gc.InputError, match="is in the formula"):
        gc.linear("z ~ treated", data, **PERIODS).policy_effect("treated")


def test_the_command_gives_the_same_effect(long, tmp_path, capsys):
    long.to_parquet(tmp_path / "long.parquet")
    flags = ["--model", "linear", "--time", "year", "--unit", "parcel", "--policy", "treated"]
    assert (
        main(["fit", str(tmp_path / "long.parquet"), "z ~ x1", *flags, "--out", str(tmp_path / "out.csv")])
        == 0
    )
    effect = gc.linear("z ~ x1", long, **PERIODS).policy_effect("treated")
    assert pd.read_csv(tmp_path / "out.csv")["effect"].mean() == pytest.approx(effect.estimate)
    assert "Effect of treated on z" in capsys.readouterr().out


def test_the_command_takes_start_years_for_events_and_reports_the_policy(long, tmp_path):
    units = long[long["year"] == 2000].set_index("parcel")
    units["built"] = long[long["z"] > 0.8].groupby("parcel")["year"].min()
    units["began"] = long[long["treated"] == 1].groupby("parcel")["year"].min()
    units[["x1", "built", "began", "geometry"]].to_parquet(tmp_path / "units.parquet", index=False)
    flags = ["--events", "built", "--start", "2000", "--end", "2003", "--policy", "began", "--period", "2002"]
    files = ["--out", str(tmp_path / "out.csv"), "--report", str(tmp_path / "report.html")]
    assert main(["fit", str(tmp_path / "units.parquet"), "event ~ x1", *flags, *files]) == 0
    data = long.assign(event=long["z"] > 0.8, x1=long["parcel"].map(units["x1"]))
    effect = gc.probit("event ~ x1", data, once=True, **PERIODS).policy_effect("treated")
    written = pd.read_csv(tmp_path / "out.csv")["effect"].mean()
    assert written == pytest.approx(effect.to_geodataframe(period=2002)["effect"].mean(), abs=1e-4)
    assert "with and without began" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_trend_everywhere_is_no_effect_even_without_period_effects(long):
    data = long.assign(z=long["z"] + long["year"] - 2000)
    one, other = (
        gc.linear("z ~ x1", data, period_effects=choice, **PERIODS).policy_effect("treated")
        for choice in (True, False)
    )
    assert other.estimate == pytest.approx(one.estimate, abs=1e-3)


def test_units_that_come_in_treated_are_left_out(long):
    late = long["parcel"] % 5 == 2
    data = long.assign(z=long["z"] + 9 * late, treated=long["treated"] | late)[~late | (long["year"] >= 2002)]
    with pytest.warns(gc.EstimationWarning, match="60 treated rows .* never seen untreated"):
        effect = gc.linear("z ~ x1 + x2", data, **PERIODS).policy_effect("treated")
    others = gc.linear("z ~ x1 + x2", long[~late], **PERIODS).policy_effect("treated")
    assert effect.estimate == pytest.approx(others.estimate, abs=1e-3)


def test_each_round_of_a_buffer_has_its_level_and_lasts(long):
    """Sales, in which the first round's neighbors were always dearer, and it has no sale in the last period."""
    share = long.geometry.x.rank(pct=True)
    data = long.assign(
        treated=((share < 0.15) & (long["year"] >= 2001)) | ((share > 0.85) & (long["year"] == 2003)),
        z=long["z"] - long["added"],
    )[(share >= 0.15) | (long["year"] < 2003)]
    effect = gc.linear("z ~ x1 + x2", data, time="year").policy_effect("treated", buffer=60)
    rows = effect.to_geodataframe()
    beside_first = (rows["role"] == "buffer") & (share[rows.index] < 0.5)
    assert beside_first.groupby(rows["year"]).sum().loc[2001:].nunique() == 1
    data["z"] += 5 * data["parcel"].isin(rows["parcel"][beside_first])
    dearer = gc.linear("z ~ x1 + x2", data, time="year").policy_effect("treated", buffer=60)
    assert dearer.spillover.estimate == pytest.approx(effect.spillover.estimate, abs=1e-6)


def test_it_warns_of_what_the_untreated_rows_cannot_tell(long):
    with pytest.warns(gc.EstimationWarning, match="are scattered"):
        effect = gc.linear("z ~ x1 + x2", long, time="year").policy_effect("treated")
    assert "nearest later row" in " ".join(str(effect.summary()).split())
    with pytest.warns(gc.EstimationWarning, match="Only rows that the policy reached differ in 'added'"):
        gc.linear("z ~ x1 + added", long, **PERIODS).policy_effect("treated")
    rare = long.assign(y=long["y"].mask((long["parcel"] % 5 < 2) & (long["treated"] == 0), 0))
    with pytest.warns(gc.EstimationWarning, match="only 0 of the 150 rows"):
        gc.probit("y ~ x1", rare, **PERIODS).policy_effect("treated")


def test_the_published_effect_of_minimum_wages(real_data):
    """As Rios-Avila's jwdid gives it."""
    data = pd.read_csv(real_data / "mpdta" / "mpdta.csv")
    data["raised"] = data["first.treat"].between(1, data["year"])
    effect = gc.linear("lemp ~ 1", data, time="year", unit="countyreal").policy_effect("raised")
    assert effect.estimate == pytest.approx(-0.04771, abs=0.001)
    assert np.allclose(
        effect.by_period.loc[0:, "estimate"], [-0.03107, -0.05223, -0.13608, -0.10471], atol=0.001
    )


def test_the_variance_of_a_variance_agrees_with_differences(long):
    fit = gc.probit("y ~ x1 + x2", long, field=True, **PERIODS)
    solution = fit._fitted.solution
    posterior = solution.posterior
    g = (long.geometry.x < long.geometry.x.median()).to_numpy(float)

    def form(at):
        return g @ at.respond(g)[: len(g)]

    gradient = np.zeros(len(solution.estimate.params))
    _, of_system, _ = solution.split(gradient)
    for j in range(len(of_system)):
        moved, step = posterior.nudged(j)
        of_system[j] = (form(moved) - form(posterior)) / step
    expected = gradient @ solution.estimate.cov @ gradient
    assert expected > 0
    assert _variance_of_form(solution, posterior.respond(g)) == pytest.approx(expected, rel=0.01)
