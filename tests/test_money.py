"""Verdicts on money that is mostly zero, on small stages, and the advice to give up."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import demoexp as dx
from studies.nulls import NULLS, Null, Spending, log_normal

POOLED = ["pooled-sequential", "pooled-predictable"]


def allowing_for_chance(rate, reps):
    return rate + 2.5 * np.sqrt(rate * (1 - rate) / reps)


def shop(control_buyers, arm_buyers, units=1000):
    """A finished log in which each side's purchases are spread evenly, at 50 each."""
    sides = [
        50.0 * (np.diff(np.arange(units + 1) * buyers // units) > 0)
        for buyers in (control_buyers, arm_buyers)
    ]
    return pd.DataFrame({"arm": ["usual", "sale"] * units, "outcome": np.ravel(sides, order="F")})


@pytest.mark.parametrize("waves", [3, 100])
@pytest.mark.parametrize(
    "name", ["revenue, price lists", "costs, log-sd 1", "revenue, noisy spike"]
)
def test_equal_means_of_different_shapes_name_nobody(name, waves):
    design = {"horizon": 1000, "waves": waves, "policy": "randomized", "progress": False}
    found = dx.simulate(NULLS[name].scenario(), tests=["winner", *POOLED], reps=400, **design)
    assert found.power.max() < allowing_for_chance(0.07, 400)


def test_ordinary_revenue_keeps_its_power():
    """Release 0.2 had a power of 0.80 here."""
    sides = [Spending(rate, log_normal(50, 1)) for rate in (0.08, 0.05)]
    design = {"horizon": 6000, "waves": 3, "policy": "randomized", "progress": False}
    found = dx.simulate(Null(*sides).scenario(), tests="winner", reps=400, **design)
    assert 1 - found.power.item() < allowing_for_chance(0.26, 400)


@pytest.mark.parametrize("test", ["winner", *POOLED])
def test_few_events_hold_back_a_verdict_and_its_bound_and_say_so(test):
    how = {"control": "usual", "test": test, "design": "fixed"}
    money = dx.analyze(shop(3, 17), **how)
    assert not money.reject and money.arms.loc["sale", "lower_bound"] < 0
    (warning,) = (each for each in money.warnings if "Too few events held back" in each)
    assert "More units" in warning and "'betting'" in warning
    assert dx.analyze(shop(3, 17), bounds=(0, 50), **how).reject


@pytest.mark.parametrize("test", ["winner", *POOLED])
def test_an_overwhelming_arm_is_named_though_the_control_never_buys(test):
    result = dx.analyze(shop(0, 200), control="usual", test=test, design="fixed")
    assert result.winners == ["sale"]
    assert any("rare large values" in each for each in result.warnings)


def test_few_events_make_a_follow_up_larger():
    how = {"control": "usual", "test": "winner", "design": "fixed"}
    money, known = (dx.analyze(shop(12, 60), bounds=b, **how) for b in (None, (0, 50)))
    assert money.follow_up().error > 1.4 * known.follow_up().error


@pytest.mark.parametrize("test", ["winner", *POOLED])
@pytest.mark.parametrize("bounds", [None, (0, None)])
def test_two_values_seen_are_not_the_only_possible_ones(test, bounds):
    costs = pd.DataFrame({"arm": "a", "outcome": 80.0 * (np.arange(20) == 5)})
    how = {"threshold": 60, "alternative": "less", "test": test}
    assert not dx.analyze(costs, bounds=bounds, **how).reject
    assert dx.analyze(costs, bounds=(0, 80), **how).reject


@pytest.mark.parametrize("test", ["winner", *POOLED])
def test_noise_on_zero_costs_is_not_overwhelming_evidence(test):
    how = {"threshold": 3, "alternative": "less", "test": test}
    few, many = (
        dx.analyze(pd.DataFrame({"arm": "a", "outcome": np.cos(np.arange(n)) / 10}), **how)
        for n in (60, 1000)
    )
    assert not few.reject and few.arms.loc["a", "upper_bound"] > 3
    assert any("Too few events" in each for each in few.warnings)
    assert many.winners == ["a"]


def test_a_count_that_starts_with_zeros_and_ones_is_not_binary():
    visits = pd.DataFrame({"arm": "a", "outcome": [0, 1] + [0] * 38 + [25]})
    assert not dx.analyze(visits, threshold=0.5, alternative="less", test="winner").reject


def three_waves(first, *, control):
    """An arm with these outcomes in the first wave, and 0.6 sd better in two larger ones."""
    rows = []
    for wave, own in enumerate([first, *(normal_scores(n) + 0.6 for n in (25, 100))]):
        arms = {"good": own, "other": normal_scores(300 - len(own))}
        if control:
            arms["usual"] = normal_scores(150)
        rows += [(wave, arm, y) for arm, outcomes in arms.items() for y in outcomes]
    return pd.DataFrame(rows, columns=["wave", "arm", "outcome"]).sample(frac=1, random_state=1)


def normal_scores(n):
    return stats.norm.ppf((np.arange(n) + 0.5) / n)


@pytest.mark.parametrize("asked", [{"control": "usual"}, {"threshold": 0}])
@pytest.mark.parametrize("raised", [0, 1, 2, 5, 10, 20])
def test_better_outcomes_in_a_small_wave_keep_the_verdict(asked, raised):
    log = three_waves([raised] * 5 + [-2], control="control" in asked)
    assert dx.analyze(log, test="winner", time="wave", **asked).winners == ["good"]


@pytest.mark.parametrize(("arms", "waves"), [(4, 10), (8, 5), (20, 3)])
def test_giving_up_costs_little_power(arms, waves):
    scenario = dx.Scenario.normal([0, 0.3] + [0] * (arms - 1), control=0)
    design = {"horizon": 120 * arms, "waves": waves, "policy": "randomized", "progress": False}
    patient, advised = (
        dx.simulate(scenario, tests=dx.tests.Winner(futility), reps=400, **design).naming["good"]
        for futility in (False, True)
    )
    assert patient.item() - advised.item() < allowing_for_chance(0.05, 400)
