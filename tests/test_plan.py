"""The planner keeps its promise, and says when it cannot."""

import json
from dataclasses import dataclass

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import demoexp as dx
from demoexp._surface.cli.main import main
from demoexp._workflow.planning import trial

S = dx.Scenario
QUICK = {"reps": 200, "compare": False, "progress": False}
COSTS = [stats.expon(scale=scale) for scale in (1.0, 0.7, 1.1)]
CASES = {
    "batches": (S.normal([0.45, 0.1, 0, -0.3], [1, 2, 1, 1]), {"batch_size": 25}),
    "control": (S.normal([0, 0.7, 0.1], control=0), {"test": "pooled-sequential", "power": 0.9}),
    "both": (S.bernoulli([0.3, 0.6, 0.3], control=0), {"batch_size": 20}),
    "floor": (S.normal([0.6, 0, 0, 0]), {"test": "max-log", "policy": "sn-ucb"}),
    "betting": (S.bernoulli([0.2, 0.45, 0.1], threshold=0.2), {"test": "betting"}),
    "less": (S.from_distributions(COSTS, threshold=1, alternative="less"), {"alpha": 0.1}),
}


@pytest.fixture
def simulated(monkeypatch):
    """The units, or totals, in each replication of every simulation that the planner runs."""
    horizons, replicate = [], trial.replicate

    def spy(block, run, *rest):
        horizons.append(run.size if run.by_totals else run.design.horizon)
        return replicate(block, run, *rest)

    monkeypatch.setattr(trial, "replicate", spy)
    return horizons


def strict(text):
    return json.loads(text, parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))


@pytest.mark.parametrize(("seed", "name"), list(enumerate(CASES)))
def test_a_fresh_simulation_meets_the_target(seed, name):
    scenario, options = CASES[name]
    plan = dx.plan(scenario, **options, seed=seed, compare=False)
    design = {"horizon": plan.horizon, "policy": plan.policy, "tests": plan.test, "seed": seed}
    design |= {"batch_size": plan.batch_size, "alpha": plan.alpha}
    fresh = dx.simulate(scenario, **design, reps=8000)
    assert abs(fresh.power.iloc[0] - options.get("power", 0.8)) < 0.03
    assert plan.interval[0] <= plan.horizon <= plan.interval[1] < 1.25 * plan.interval[0]

    stops = fresh.stops.iloc[:, 0]
    assert abs(plan.mean_stop - stops.mean()) <= 4 * stops.std() * np.sqrt(1 / 4000 + 1 / 8000)
    null = dx.simulate(scenario.null(), **design, reps=2000)
    error = np.hypot(null.se.iloc[0], plan.false_positive_se)
    assert abs(plan.false_positive_rate - null.power.iloc[0]) <= 4 * error


def test_a_long_horizon_agrees_with_the_formula_and_needs_no_longer_run(simulated):
    design = {"policy": "oracle", "test": "pooled-known", "approximate": False}
    plan = dx.plan(S.normal([0.05]), **design, reps=1000, compare=False)
    exact = stats.norm.sf(stats.norm.isf(0.05) - 0.05 * np.sqrt(plan.horizon))
    assert abs(exact - 0.8) < 4 * plan.power_se
    assert plan.horizon <= max(simulated) < 1.6 * plan.horizon and not plan.approximate


def test_a_jump_is_found_to_the_unit():
    # Round-robin gives the third of four arms its 25th pull, and so qualifies it, at unit 99.
    plan = dx.plan(S.normal([0, 0, 3, 0]), policy="round-robin", test="max-log", **QUICK)
    assert (plan.horizon, plan.interval, plan.power) == (99, (99, 99), 1)
    assert plan.jump[0] == 98 and plan.jump[1] < 0.1 and "Power jumps" in str(plan)


def test_the_smallest_design_says_that_it_overshoots():
    plan = dx.plan(S.normal([50, 0]), policy="round-robin", test="bonferroni", **QUICK)
    assert plan.horizon == 4 and "cannot have fewer" in plan.notes[0]


def test_five_million_units_are_planned_from_their_counts(simulated):
    scenario, design = S.bernoulli([0.02, 0.02031], control=0), {"policy": "randomized"}
    plan = dx.plan(scenario, **design, waves=10, max_horizon=10**7, compare=False, reps=2000)
    share = dx.policies.Randomized().control_share
    noise = np.sqrt((0.02 * 0.98 / share + 0.02031 * 0.97969 / (1 - share)) / plan.horizon)
    assert abs(stats.norm.sf(stats.norm.isf(0.05) - 0.00031 / noise) - 0.8) < 0.03
    assert not plan.approximate and max(simulated) < 1000
    assert (plan.waves, 10 * plan.batch_size) == (10, plan.horizon)


@pytest.mark.parametrize(
    ("scenario", "policy"),
    [
        (S.bernoulli([0.004], threshold=0.001), "randomized"),
        (S.from_distributions([stats.t(3, loc=0.1)]), "randomized"),
        (S.normal([0, 0.1], control=0).with_drift(1), "randomized"),
        (S.normal([0.05]), "ucb"),
    ],
)
def test_nothing_is_scaled_down_where_it_could_mislead(scenario, policy, simulated):
    found = dx.detectable(scenario, horizon=1600, policy=policy, waves=4, reps=100)
    assert set(simulated) == {1600} and not found.approximate and "approximation" not in str(found)


def test_with_winner_power_is_naming_a_good_arm():
    scenario = S.normal([0, 0.7, 0.1, 0], control=0)
    design = {"policy": "randomized", "waves": 4, "reps": 3000}
    test = dx.tests.Winner(futility=True)
    plan = dx.plan(scenario, test=test, **design)
    sim, null = (
        dx.simulate(each, horizon=plan.horizon, tests=test, **design)
        for each in (scenario, scenario.null())
    )
    assert abs(sim.naming["good"].iloc[0] - 0.8) < 0.03
    assert plan.mean_stop == pytest.approx(sim.stops.mean().iloc[0], rel=0.04)
    assert plan.null_mean_stop == pytest.approx(null.stops.mean().iloc[0], rel=0.04)
    assert plan.null_mean_stop < 0.9 * plan.horizon and "at most" in str(plan)
    fixed = plan.designs.loc["even-split", "dunnett"]
    assert fixed["mean_stop"] == fixed["horizon"] > plan.mean_stop


def test_a_rejection_that_names_nobody_is_not_power():
    # In one wave, many weak arms reject together long before any of them is named.
    scenario, design = S.normal([0.45] * 12), {"policy": "randomized", "waves": 1, "reps": 2000}
    plan = dx.plan(scenario, test="winner", **design, compare=False)
    sim = dx.simulate(scenario, horizon=plan.horizon, tests="winner", **design)
    assert abs(sim.naming["good"].iloc[0] - 0.8) < 0.04 and sim.power.iloc[0] > 0.9


@pytest.mark.parametrize(("attrition", "r2"), [(0, 0), (0.5, 0.5)])
def test_villages_agree_with_the_design_effect(attrition, r2):
    scenario = S.normal([0, 0.2], control=0).with_clusters(size=20, icc=0.1).with_baseline(r2)
    design = {"policy": "round-robin", "waves": 1, "attrition": attrition, "compare": False}
    plan = dx.plan(scenario, **design, reps=3000)
    variance = (0.1 + 0.9 / (20 * (1 - attrition))) * (1 - r2)
    t = stats.nct(plan.horizon - 2, 0.2 / np.sqrt(4 * variance / plan.horizon))
    assert abs(t.sf(stats.t(plan.horizon - 2).isf(0.05)) - 0.8) < 0.04
    assert plan.unit == "clusters" and "clusters" in str(plan).splitlines()[0]


def test_attrition_is_made_up_for():
    design = {"policy": "oracle", "test": "pooled-known", "compare": False}
    plan = dx.plan(S.normal([0.3]), attrition=0.4, **design)
    assert abs(stats.norm.sf(stats.norm.isf(0.05) - 0.3 * np.sqrt(0.6 * plan.horizon)) - 0.8) < 0.03


def test_a_histogram_is_planned_from_its_own_draws():
    histogram = stats.rv_histogram(([1, 3], [0, 2, 4]), density=False)
    plan = dx.plan(S.from_distributions([histogram], threshold=2.3), **QUICK | {"reps": 1000})
    needed = (2.486 * histogram.std() / 0.2) ** 2
    assert 0.85 < plan.horizon / needed < 1.3 and plan.false_positive_rate < 0.075


def test_power_that_falls_again_is_reported():
    @dataclass(frozen=True)
    class Window(dx.tests.Test):
        def evaluate(self, log):
            reject = np.full(log.reps, float(40 <= log.rounds < 50))
            return dx.tests.Evidence(statistic=reject, pvalue=1 - reject)

    plan = dx.plan(S.normal([0.38]), test=Window(), max_horizon=99, **QUICK)
    assert plan.horizon == 40 and any("do not always" in text for text in plan.warnings)


def test_inflated_false_positives_are_flagged():
    scenario = S.from_distributions([stats.lognorm(1)] * 8, threshold=2.2, alternative="less")
    plan = dx.plan(scenario, policy="sn-ucb", test="pooled-plugin", **QUICK | {"reps": 1000})
    assert plan.false_positive_rate > 0.1 and "clearly more than alpha" in plan.warnings[0]


def test_pilots_and_short_horizons_are_flagged():
    pilot = pd.DataFrame({"arm": ["a", "b"] * 20, "outcome": [1, 0, 1, 1, 1, 0, 0, 1] * 5})
    scenario = S.from_data(pilot, threshold=0.5)
    optimistic, short = dx.plan(scenario, **QUICK).warnings
    assert "optimistic" in optimistic and "not checked below 200" in short
    assert not dx.plan(scenario.with_means([0.8, 0.5]), test="betting", **QUICK).warnings


def test_a_comparison_out_of_reach_spoils_nothing(simulated):
    # Twenty weak arms add up for a pooled test, but Bonferroni needs one of them to stand out.
    scenario, options = S.normal([0.2] * 20), {"reps": 200, "max_horizon": 500}
    plan = dx.plan(scenario, policy="round-robin", **options)
    assert max(simulated) == 500
    assert plan.horizon == dx.plan(scenario, policy="round-robin", compare=False, **options).horizon
    assert "see below" in str(plan) and "at 500 units" in plan.notes[-1]
    data = strict(json.dumps(plan.to_dict(), allow_nan=False))
    assert next(iter(data)) == "horizon" and data["designs"][0]["horizon"] == plan.horizon
    assert [row["test"] for row in data["designs"]][1:] == ["pooled-plugin", "bonferroni"]
    assert data["designs"][2]["horizon"] is None
    assert len(plan.plot().get_legend().get_texts()) == 2
    plt.close()


def test_a_long_comparison_is_approximated(simulated):
    scenario = S.normal([0.1, 0, 0, 0])
    plan = dx.plan(scenario, policy="oracle", reps=200, max_horizon=1500)
    rough = plan.designs["rough_horizon"]["round-robin", "bonferroni"]
    level = 0.05 / 4
    missed = stats.norm.cdf(stats.norm.isf(level) - 0.1 * np.sqrt(rough / 4)) * (1 - level) ** 3
    assert abs(missed - 0.2) < 0.08 and f"about {rough:,}" in str(plan)
    assert max(simulated) < rough / 2


@pytest.mark.parametrize(
    ("scenario", "options", "words"),
    [
        (S.normal([0, -1]), {}, "No arm beats its threshold"),
        (S.normal([1, 2], alternative="less"), {}, "lower is better"),
        (S.normal([1, 1.4], control=0, threshold=0.5), {}, "by the margin"),
        (S.bernoulli([0.02, 0.5], control=0, threshold=-0.1), {}, "no null"),
        (S.from_data(pd.DataFrame({"arm": "a", "outcome": [0, 1]})), {}, "rate to beat"),
        (S.normal([1e-9, 0]), {}, "Raise max_horizon"),
        (S.bernoulli([0.01, 0.0103], threshold=0.01), {"test": "betting"}, "would need roughly"),
        (S.normal([0.3, 0]), {"max_horizon": 30}, "at 30 units"),
        (S.normal([1]), {"power": 80}, "power"),
        (S.normal([1]), {"power": 0.05}, "power"),
        (S.normal([1]), {"reps": 5}, "reps"),
        (S.normal([1]), {"waves": 3, "batch_size": 10}, "not both"),
        (S.normal([1]), {"waves": 0}, "waves"),
        (S.normal([1]), {"attrition": 10}, "attrition"),
        (S.normal([1]).with_clusters(10, 0.1), {"test": "max-log"}, "cannot take cluster"),
        (S.normal([1]), {"test": ["max-log"]}, "test"),
        (S.normal([1, 0], control=1), {"test": "pooled-plugin"}, "cannot take a control"),
        ([0.4, 0], {}, "Scenario"),
    ],
)
def test_a_hopeless_request_is_refused_without_a_long_run(scenario, options, words, simulated):
    with pytest.raises(dx.InputError, match=words):
        dx.plan(scenario, **options)
    assert max(simulated, default=0) < 1000


@pytest.fixture
def command(tmp_path, capsys):
    def run(text, flags="", name="plan"):
        (file := tmp_path / "input.csv").write_text(text)
        status = main([name, str(file), "--reps", "200", *flags.split()])
        return status, *capsys.readouterr()

    return run


def test_the_command_plans_from_a_table_of_arms(command, tmp_path):
    figure = tmp_path / "curves.png"
    text = "Arm;Mean;SD\nusual;10,5;2\n=A1;12,5;2\n"
    status, out, _ = command(text, f"--control usual --batch-size 10 --json --plot {figure}")
    scenario = S.normal({"usual": 10.5, "=A1": 12.5}, 2, control="usual")
    expected, data = dx.plan(scenario, batch_size=10, reps=200).to_dict(), strict(out)
    assert "read as a table of arms" in data["notes"].pop(0)
    assert status == 0 and data == expected
    assert "cannot take a control" in data["notes"][0]
    assert figure.read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        ("arm,outcome\n" + "a,1\na,1\na,1\na,0\nb,0\nb,1\n" * 2, ""),
        ("arm,outcome,rate\n" + "a,1,9\na,1,9\na,1,9\na,0,9\nb,0,9\nb,1,9\n", "--kind pilot"),
        ("arm,won,n,rate\na,30,40,0.1\nb,20,40,0.1\n", "--outcome won --trials n"),
    ],
)
def test_the_command_plans_from_a_pilot(command, text, flags):
    status, out, _ = command(text, f"--threshold 0.5 --no-compare --json {flags}")
    data = strict(out)
    assert status == 0 and "pilot's log" in data["notes"][0] and "optimistic" in data["warnings"][0]
    assert data["horizon"] == dx.plan(S.bernoulli([0.75, 0.5], threshold=0.5), **QUICK).horizon


@pytest.mark.parametrize(
    ("text", "flags", "words"),
    [
        ("arm,outcome,rate\na,1,0.5\nb,0,0.5\n", "", "--kind"),
        ("arm,score\na,1\nb,0\n", "", "--outcome"),
        ("arm,rate\na,1\na,0\nb,1\nb,0\n", "--threshold 0.3", "comes again in rows 3 and 5"),
        ("arm,mean\na,1\n", "", "mean and sd"),
        ("arm,mean,sd\na,1,1\n", "--where arm=a", "for a pilot's log"),
        ("arm,mean,sd\na,1,1\n", "--threshold 0 1", "one outcome"),
        ("arm,mean,sd\na,1,1\n", "--icc 0.1", "--cluster-size"),
        ("arm,mean,sd\na,1,1\n", "--cluster village", "for a pilot's log"),
        ("arm,mean,sd\na,1,1\n", "--futility --test max-log", "Only the test 'winner'"),
        ("arm,mean,sd\na,1,1\n", "--plot curves.doc", ".png"),
        ("arm,mean,sd\na,1,1\n", "--threshold 1", "No arm beats"),
        ("arm,mean,sd\na,1e-9,1\n", "", "--max-horizon"),
    ],
)
def test_the_command_refuses_rather_than_guesses(command, text, flags, words, simulated):
    status, out, error = command(text, flags)
    assert (status, out, simulated) == (2, "", []) and words in error


def test_a_threshold_that_fits_no_arm_is_pointed_out_wherever_the_scenario_goes():
    scenario = S.normal({"a": 0, "b": 1}, threshold={"a": 0, "b": 0, "B": 0.5})
    assert "'B' fit no arm" in dx.plan(scenario, **QUICK).warnings[0]
    assert "'B' fit no arm" in str(dx.simulate(scenario, horizon=10, reps=1))


@pytest.mark.parametrize(("name", "more"), [("plan", {}), ("detectable", {"horizon": 60})])
def test_the_commands_take_the_whole_design(command, name, more):
    flags = "--control c --cluster-size 30 --icc 0.1 --cv 0.4 --r2 0.3 --waves 2 --attrition 0.1 "
    flags += "--policy randomized --futility --json" + " --horizon 60" * bool(more)
    status, out, _ = command("arm,rate\nc,0.3\nt,0.45\n", flags, name)
    scenario = S.bernoulli({"c": 0.3, "t": 0.45}, control="c").with_clusters(30, 0.1, cv=0.4)
    design = {"waves": 2, "attrition": 0.1, "policy": "randomized", "reps": 200} | more
    test, data = dx.tests.Winner(futility=True), strict(out)
    assert "intracluster correlation of 0.1" in data["notes"].pop(0) and status == 0
    assert data == getattr(dx, name)(scenario.with_baseline(0.3), test=test, **design).to_dict()


@pytest.mark.parametrize("test", ["winner", "pooled-sequential"])
@pytest.mark.parametrize("kind", [S.normal, S.bernoulli])
def test_a_simulated_trial_of_villages_ends_where_its_analysis_does(kind, test):
    scenario = kind({"c": 0.2, "a": 0.2, "b": 0.7}, control="c").with_clusters(15, 0.1, cv=0.5)
    design = {"horizon": 120, "waves": 3, "policy": "randomized", "reps": 1}
    sim = dx.simulate(scenario.with_baseline(0.5), tests=test, stop=test, **design)
    roles = {"cluster": "cluster", "covariates": "baseline", "time": "batch", "horizon": 120}
    result = dx.analyze(sim.log(), control="c", test=test, **roles)
    assert result.stop == sim.stops.iloc[0, 0]
    assert result.pvalue == pytest.approx(sim.result().pvalue)
    assert result.winners == list(sim.winners.index[sim.winners[test] > 0])


def test_an_experiment_is_a_pilot(tmp_path, capsys):
    rng, path = np.random.default_rng(0), tmp_path / "pilot.db"
    design = {"control": "c", "alternative": "less", "horizon": 400, "policy": "randomized"}
    with dx.Experiment.create(path, arms=["c", "t"], **design, seed=0) as experiment:
        pytest.raises(dx.InputError, S.from_data, path).match("no outcomes yet")
        wave = experiment.assign_batch(100)[:90]
        wave = wave.assign(outcome=rng.normal(size=90) - (wave["arm"] == "t"))
        experiment.record_batch(wave)
    scenario = S.from_data(path)
    means = wave.groupby("arm")["outcome"].mean()
    assert scenario.arms["mean"].tolist() == pytest.approx(means[["c", "t"]].tolist())
    assert scenario.arms["snr"]["t"] > 0.5 > S.from_data(path, threshold=0.9).arms["snr"]["t"]
    pytest.raises(dx.InputError, S.from_data, path, outcome="y").match("its own columns")
    assert main(["plan", str(path), "--reps", "100", "--no-compare"]) == 0
    assert "optimistic" in capsys.readouterr().out


@pytest.mark.parametrize("waves", [None, 100, 4])
@pytest.mark.parametrize("groups", [None, list("nnnsss")])
def test_a_randomized_log_ends_where_its_analysis_does(waves, groups):
    labels = list("cabcab" if groups else "cabdef")
    scenario = S.normal([0, 0, 0.9, 0, 0, 0], labels=labels, group=groups, control="c")
    sim = dx.simulate(
        scenario, horizon=600, waves=waves, policy="randomized", stop="winner", reps=1
    )
    roles = {"time": "batch", "horizon": 600, "group": groups and "group"}
    result = dx.analyze(sim.log(), control="c", test="winner", **roles)
    assert result.stop == sim.result().stop == sim.stops.iloc[0, 0]
    assert result.pvalue == pytest.approx(sim.result().pvalue)
