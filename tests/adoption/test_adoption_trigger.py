import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

import geochoice as gc
from benchmarks.adoption_accuracy import BASE, lattice, lattice_trigger, mcdonald_siegel
from geochoice.adoption import trigger

UNSURE = replace(BASE, drift_variance=0.002)
ARGUMENTS = {"cost": 1, "rate": 0.1, "volatility": 0.2, "drift": 0.02, "horizon": 10}


@pytest.mark.parametrize(
    ("rate", "volatility", "drift", "horizon"),
    [(0.04, 0.2, 0, 500), (0.1, 0.02, 0.08, 1000), (0.1, 0.05, -0.05, 200), (0.05, 0.8, 0.04, 2000)],
)
def test_known_drift_and_long_horizon_give_mcdonald_and_siegel(rate, volatility, drift, horizon):
    terms = {"rate": rate, "volatility": volatility, "drift": drift}
    exact = 250 * mcdonald_siegel(**terms)
    assert trigger(cost=250, horizon=horizon, **terms) == pytest.approx(exact, rel=0.002)
    assert trigger(cost=250, horizon=math.inf, **terms) == pytest.approx(exact, rel=1e-10)


@pytest.mark.parametrize("horizon", [400, math.inf])
def test_option_value_of_dixit_and_pindycks_example(horizon):
    case = replace(BASE, rate=0.04, drift=0, horizon=horizon)  # F(V) = V² / 4 up to the trigger of 2
    values = np.linspace(0.3, 3, 28)
    np.testing.assert_allclose(
        case.option_value(values), np.where(values < 2, values**2 / 4, values - 1), atol=5e-4
    )


@pytest.mark.parametrize(
    ("changes", "steps", "most"),
    [
        ({}, 800, 0),
        ({"drift_variance": 0.005}, 800, 0),
        ({"signal_times": (1, 1, 3)}, 240, 3),
        ({"horizon": 2, "signal_rate": 0.5, "signal_times": [1], "refine": 0.5}, 64, 5),
    ],
)
def test_uncertain_drift_agrees_with_a_tree(changes, steps, most):
    case = replace(UNSURE, **changes)
    assert case.trigger() == pytest.approx(lattice_trigger(case, steps, most), rel=0.005)
    assert case.option_value(1) == pytest.approx(lattice(case, 1, steps, most), rel=0.005)


def test_refining_the_grid_converges():
    *rough, best = (replace(BASE, drift_variance=0.005, refine=refine).trigger() for refine in (0.5, 1, 2, 4))
    errors = np.abs(np.array(rough) / best - 1)
    assert errors[0] > 2 * errors[1] > 4 * errors[2]
    assert errors[1] < 0.001


def test_the_option_is_worth_its_payoff_from_the_trigger_on():
    level = UNSURE.trigger()
    assert UNSURE.option_value(1.02 * level) == pytest.approx(1.02 * level - 1, abs=1e-9)
    assert UNSURE.option_value(0.95 * level) > 0.95 * level - 1 + 1e-4


@pytest.mark.parametrize(
    "changes", [{"drift": 0.1}, {"drift_variance": 0.01}, {"drift_variance": 1, "horizon": 900}]
)
def test_waiting_can_always_win(changes):
    case = replace(BASE, **changes)
    assert case.trigger() == math.inf
    assert case.option_value(1e4) > 1e4 - 1


def test_a_drift_above_the_rate_gives_blacks_formula():
    d = (0.12 * 10 + 0.2) / math.sqrt(0.4)
    exact = math.exp(0.2) * norm.cdf(d) - math.exp(-1) * norm.cdf(d - math.sqrt(0.4))
    assert replace(BASE, drift=0.12).option_value(1) == pytest.approx(exact, rel=1e-5)


def test_units_of_money_and_time_do_not_matter():
    monthly = replace(UNSURE, cost=1e6, rate=0.1 / 12, drift=0.02 / 12, volatility=0.2 / 12**0.5, horizon=120)
    monthly = replace(monthly, drift_variance=0.002 / 144)
    assert monthly.trigger() == pytest.approx(1e6 * UNSURE.trigger(), rel=1e-5)


def test_more_signals_lower_the_trigger_only_at_first():
    case = replace(BASE, drift_variance=0.005, signal_variance=0.01)
    none, one, many = (case.after_signals(n).trigger() for n in (0, 1, 50))
    assert none > many > one


def test_signals_to_come_delay_investment_unless_they_tell_nothing():
    level = UNSURE.trigger()
    assert replace(UNSURE, signal_times=[0.1]).trigger() > replace(UNSURE, signal_times=[1]).trigger() > level
    assert replace(UNSURE, signal_times=[1], signal_variance=1e6).trigger() == pytest.approx(level, rel=5e-4)
    assert replace(UNSURE, signal_times=[10, 11]).trigger() == level


def test_beliefs_follow_bayes_rule_in_either_order():
    grid = np.linspace(-0.5, 0.5, 4001)
    density = norm.pdf(grid, 0.02, 0.002**0.5) * norm.pdf(0.07, grid, (0.004 / 3) ** 0.5)
    density *= norm.pdf(math.log(1.5), (grid - 0.02) * 4, 0.2 * 2)
    mean = np.average(grid, weights=density)
    for later in (
        UNSURE.after_signals(3, mean=0.07).after_watching(4, growth=1.5),
        UNSURE.after_watching(4, growth=1.5).after_signals(3, mean=0.07),
    ):
        assert later.drift == pytest.approx(mean)
        assert later.drift_variance == pytest.approx(np.average((grid - mean) ** 2, weights=density))
        assert later.horizon == 6


def test_boundary_is_the_trigger_of_the_problem_that_is_left():
    case = replace(UNSURE, signal_times=[2, 7])
    left = replace(case, horizon=6, signal_times=[3], drift_variance=1 / (500 + 4 / 0.04 + 250))
    assert case.boundary([0, 4, 10]).to_dict() == pytest.approx({0: case.trigger(), 4: left.trigger(), 10: 1})
    assert BASE.boundary().is_monotonic_decreasing


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"horizon": None}, "Give a finite horizon"),
        ({"horizon": math.inf, "drift_variance": 0.01}, "Give a finite horizon"),
        ({"horizon": -1}, "horizon must be zero or more"),
        ({"drift_variance": -0.01}, "drift_variance must be zero or more"),
        ({"signal_variance": -1}, "signal_variance must be positive"),
        ({"volatility": 0}, "volatility must be positive"),
        ({"drift": math.nan}, "drift must be a finite number"),
        ({"cost": "1"}, "cost must be positive and finite, not '1'"),
        ({"signal_rate": 1}, "needs signal_variance"),
        ({"signal_times": [1, -2], "signal_variance": 1}, "signal_times must be positive"),
        ({"refine": 0.1}, "refine must be at least"),
    ],
)
def test_impossible_arguments_are_explained(changes, message):
    with pytest.raises(gc.InputError, match=message):
        trigger(**ARGUMENTS | changes)


def test_a_grid_too_large_is_refused():
    with pytest.raises(gc.MemoryLimitError, match="signal_rate"):
        replace(UNSURE, signal_rate=1e9).trigger()
