"""A study's simulation and plan agree with formulas, with the units, and with its own analysis."""

import json
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import demoexp as dx
from demoexp._workflow.simulation import run

S = dx.Scenario
QUICK = {"reps": 300, "compare": False, "progress": False}
PAIR = {"arms": ["usual", "new"], "control": "usual"}
FLAT = S.normal({"usual": 10, "new": 10})


def close(found, expected, reps):
    return abs(found - expected) < 4 * np.sqrt(expected * (1 - expected) / reps)


def z_power(lead, variance, alpha=0.05):
    return stats.norm.sf(stats.norm.isf(alpha) - lead / np.sqrt(variance))


@pytest.mark.parametrize(("recruit", "women"), [(False, 1000), (True, 4000)])
def test_a_subgroup_has_its_share_of_the_units_unless_it_is_recruited(recruit, women):
    people = FLAT.with_traits({"sex": {"F": 0.25, "M": 0.75}})
    study = dx.Study(**PAIR, group={"women": {"sex": "F"}}, recruit=recruit, waves=1, horizon=4000)
    sim = study.simulate(people.with_effect("new", 0.08, where={"sex": "F"}), 1000)
    assert close(sim.winners.loc["new", "women"].item(), z_power(0.08, 4 / women), 1000)


def test_a_lift_counts_the_noise_of_the_control():
    study = dx.Study(**PAIR, lift=1, waves=1, horizon=2000)
    scenario = S.normal({"new": 20.17, "usual": 10})
    assert close(study.simulate(scenario, 1000).power.item(), z_power(0.17, 5 / 1000), 1000)
    assert close(study.simulate(scenario.null(), 1000).power.item(), 0.05, 1000)


@pytest.mark.parametrize("correlation", [-0.8, 0.8])
def test_an_outcome_and_its_guardrail_pass_together_as_their_correlation_says(correlation):
    guardrail = dx.Outcome("wait", alternative="less", threshold=-0.1)
    study = dx.Study(**PAIR, outcome="y", guardrails=[guardrail], waves=1, horizon=1200)
    both = S.joint({"y": FLAT.with_effect("new", 0.1), "wait": FLAT}, correlation)
    room = 0.1 / np.sqrt(4 / 1200) - stats.norm.isf(0.05)
    exact = stats.multivariate_normal(cov=[[1, -correlation], [-correlation, 1]]).cdf([room] * 2)
    assert close(study.simulate(both, 1000).naming["good"].item(), exact, 1000)


def test_an_arm_that_breaks_its_guardrail_is_not_good():
    guardrail = dx.Outcome("wait", alternative="less", threshold=-0.1)
    study = dx.Study(**PAIR, outcome="y", guardrails=[guardrail], waves=8, horizon=2000)
    both = S.joint({"y": FLAT.with_effect("new", 1), "wait": FLAT.with_effect("new", 0.1)})
    naming = study.simulate(both, 400).naming.iloc[0]
    assert naming["good"] == 0 < naming["wrong"] < 0.05 + 3 * np.sqrt(0.05 * 0.95 / 400)
    pytest.raises(dx.InputError, study.plan, both).match("breaks a guardrail")


def test_counts_give_what_the_units_give(monkeypatch):
    scenario = S.bernoulli([0.1, 0.1, 0.065], control=0, alternative="less")
    design = {"horizon": 4000, "waves": 4, "policy": "randomized", "stop": "winner", "reps": 500}
    counted = dx.simulate(scenario, **design)
    result = dx.analyze(
        counted.log(), control=0, alternative="less", test="winner", time="batch", horizon=4000
    )
    assert (result.stop or 4000) == counted.stops.iloc[0, 0] == len(counted.log())
    monkeypatch.setattr(run.Run, "by_totals", False)
    units = dx.simulate(scenario, **design)
    assert not counted.stops.equals(units.stops)
    assert stats.ttest_ind(counted.stops, units.stops).pvalue > 1e-3
    gap = (counted.regret - units.regret).iloc[-1]
    assert abs(gap) < 4 * np.hypot(counted.regret_se, units.regret_se).iloc[-1]


@pytest.mark.parametrize("policy", ["randomized", "sn-moss"])
def test_unequal_waves_end_where_they_should(policy):
    study = dx.Study(range(3), threshold=0, waves=[60, 200, 40], policy=policy)
    stops = study.simulate(S.normal([0.3, 0, 0]), 100).stops
    assert {260, 300} <= set(stops.iloc[:, 0]) <= {60, 260, 300}


def test_a_plan_with_costs_counts_the_money():
    outcome = dx.Outcome("y", cost=2)
    study = dx.Study(**PAIR, outcome=outcome, waves=1, costs={"usual": 0, "new": 16})
    plan = study.plan(FLAT.with_effect("new", 0.2), attrition=0.2, **QUICK | {"reps": 1000})
    assert plan.study.method.policy.control_share == 0.75
    assert plan.cost == pytest.approx(plan.horizon * (2 + 16 / 4), rel=0.01)
    variance = (1 / 0.75 + 1 / 0.25) / (0.8 * plan.horizon)
    assert close(z_power(0.2, variance), 0.8, 1000)
    assert plan.study.calculation.cost == plan.cost


def test_a_staged_plan_is_a_study_that_can_be_saved_and_comes_true(tmp_path):
    scenario = S.normal([0, 0.5] + [0] * 7)
    plan = dx.Study(range(9), control=0, waves=2).plan(scenario, reps=1000, progress=False)
    plan.study.save(tmp_path / "study.toml")
    study = dx.Study.load(tmp_path / "study.toml")
    assert study == plan.study and study.calculation.power == plan.power
    assert sum(study.sizes) == plan.horizon and study.keep[0] < 8
    assert close(study.simulate(scenario, 2000, seed=1).naming["good"].item(), 0.8, 700)
    assert plan.designs["waves"].tolist() == [2, 1, 3]
    assert plan.designs["horizon"].iloc[1] > 1.1 * plan.horizon
    assert json.loads(json.dumps(plan.to_dict(), allow_nan=False))["study"] == study.to_dict()


def test_a_plan_has_no_ceiling_and_warns_of_a_small_first_wave():
    study = dx.Study(range(5), control=0, waves=3)
    assert study.plan(S.bernoulli([0.01, 0.01002] + [0.01] * 3), **QUICK).horizon > 10**8
    assert "Wave 1" in study.plan(S.normal([0, 2, 0, 0, 0]), **QUICK).warnings[-1]


def test_a_pilot_goes_to_a_log_that_the_study_reads():
    rng = np.random.default_rng(0)
    pilot = pd.DataFrame({"site": rng.choice(["n", "s"], 200), "paid": rng.integers(0, 2, 200)})
    pilot["spent"] = pilot["paid"] * rng.uniform(1, 2, 200)
    study = dx.Study(**PAIR, outcome=["paid", "spent"], group="site", waves=2, horizon=800)
    scenario = S.from_data(pilot, study=study)
    sim = study.simulate(
        scenario.with_effect("new", lift=2, outcome="spent", where={"site": "s"}), 50
    )
    log = sim.log()
    assert ((log["spent"] > 0) == log["paid"]).all()
    winners = study.analyze(log, time="wave").winners
    assert (
        sim.winners.iloc[:, 0].idxmax() == ("new", "s", "spent")
        and ("new", "s", "spent") in winners
    )


@pytest.mark.parametrize(
    ("change", "scenario", "words"),
    [
        ({}, S.normal([0, 1]), "labels=study.arms"),
        ({"cluster": "village"}, FLAT, "with_clusters"),
        ({}, FLAT.with_clusters(10, 0.1), "cluster="),
        ({"group": "sex"}, FLAT, "with_traits"),
        ({"outcome": ["a", "b"]}, FLAT, "Scenario.joint"),
        ({"bounds": (0, 1)}, FLAT, "outside the study's bounds"),
        ({"horizon": None}, FLAT, "no size yet"),
        ({"lift": 0.1, "policy": "ucb"}, FLAT, "states its probabilities"),
        ({}, pd.DataFrame(), "must be a Scenario"),
    ],
)
def test_a_scenario_that_does_not_fit_is_refused(change, scenario, words):
    study = replace(dx.Study(**PAIR, waves=2, horizon=200), **change)
    pytest.raises(dx.InputError, study.simulate, scenario).match(words)


def test_covariates_that_the_scenario_lacks_are_pointed_out():
    study = dx.Study(**PAIR, covariates="before", waves=1, horizon=100)
    assert "with_baseline" in str(study.simulate(FLAT, 10))


def test_a_test_s_name_does_not_change_its_plan():
    @dataclass(frozen=True)
    class Mine(dx.tests.Winner):
        name = "mine"

    scenario = S.normal([0] + [0.5] * 5, control=0)
    design = {"policy": "randomized", "waves": 1} | QUICK
    ours, theirs = (dx.plan(scenario, test=test, **design) for test in ("winner", Mine()))
    assert ours.horizon == theirs.horizon and "name a good arm" in str(theirs)


def test_a_plan_says_what_its_power_is_the_chance_of():
    villages = S.normal([0] + [0.25] * 4, control=0).with_clusters(20, 0.1)
    plan = dx.plan(villages, policy="randomized", waves=1, reps=300)
    assert "only the chance of showing that some arm works" in plan.notes[-1]
    groups = S.normal([0, 1, 0, 0], labels=list("ctct"), group=list("nnss"), control="c")
    assert "recruitable" in dx.plan(groups, **QUICK).warnings[0]
