"""Plan a grid of studies, then simulate each one in full at its planned size, or run it live.

The figures go to studies/results, where nbs/studies/14_planning.ipynb shows them.
"""

import sys
import warnings
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import demoexp as dx
from demoexp._method.policies.base import deal
from demoexp._workflow.analysis.next_wave import advice_from
from demoexp._workflow.design.reading import Reading
from demoexp._workflow.records.columns import Columns
from demoexp._workflow.records.load import load_records
from demoexp._workflow.simulation.run import run_of
from demoexp._workflow.simulation.scenario import truth_for
from demoexp._workflow.simulation.simulate import wave_table
from demoexp._workflow.simulation.truth import Truth
from demoexp._workflow.simulation.waves import Layout
from studies import RESULTS

S = dx.Scenario
TARGET = 0.8
WINNER = {"policy": "randomized", "test": "winner"}
FUTILE = {"policy": "randomized", "test": dx.tests.Winner(futility=True)}
# The check gets about this many simulated units, within these limits on its replications.
UNITS = 20_000_000
FEWEST = 1500
MOST = 4000
NULL_UP_TO = 10_000  # the longest horizon whose null is also simulated in full


def lognormal(scales: list[float], **question: Any) -> dx.Scenario:
    return S.from_distributions([stats.lognorm(1, scale=s) for s in scales], **question)


def spending(lift: float) -> dx.Scenario:
    """Nine in ten spend nothing, and the rest an exponential amount."""
    amounts = np.append(np.zeros(900), stats.expon.ppf((np.arange(100) + 0.5) / 100))
    pilot = pd.DataFrame({"arm": np.repeat([0, 1, 2], 1000), "outcome": np.tile(amounts, 3)})
    return S.from_data(pilot, control=0).with_means([0.1, 0.1 + lift, 0.1])


def grid() -> dict[str, tuple[dx.Scenario, dict[str, Any]]]:
    """Each cell's scenario, and the arguments of `plan`."""
    online = S.bernoulli([0.02, 0.024, 0.02, 0.02, 0.02, 0.02], control=0)
    subgroups = S.normal(
        [0, 0, 5, 5.35], [1, 1, 3, 3], labels=list("ctct"), group=list("nnss"), control="c"
    )
    users = S.bernoulli([0.1, 0.118, 0.1], control=0).with_clusters(5, 0.2, cv=0.8)
    villages = S.normal([0, 0.3, 0.1], control=0).with_clusters(40, 0.1, cv=0.5)
    rare_less = S.bernoulli([0.0062, 0.01, 0.011], threshold=0.01, alternative="less")
    return {
        "2% against 2.4%, five arms, control": (online, {"batch_size": 5000}),
        "the same, naming the arm": (online, WINNER | {"waves": 10}),
        "1% against 1.5%, threshold": (S.bernoulli([0.015, 0.01, 0.01], threshold=0.01), {}),
        "1% down to 0.62%, threshold": (rare_less, WINNER | {"waves": 6}),
        "0.1% against 0.2%, control": (
            S.bernoulli([1e-3, 2e-3, 1e-3], control=0),
            WINNER | {"waves": 5},
        ),
        "0.5% against 2%, control": (
            S.bernoulli([0.005, 0.02, 0.005], control=0),
            WINNER | {"waves": 4},
        ),
        "log-normal, threshold": (lognormal([1.08, 1, 1], threshold=np.exp(0.5)), WINNER),
        "log-normal costs, control": (
            lognormal([1, 0.87, 1], control=0, alternative="less"),
            {"waves": 4},
        ),
        "90% zeros, control": (spending(0.045), FUTILE | {"waves": 8}),
        "normal, a harmful arm, control": (S.normal([0, 0.13, 0.05, -0.8], control=0), FUTILE),
        "normal, 80 waves, control": (
            S.normal([0, 0.1, 0], control=0),
            {"test": "pooled-sequential", "waves": 80},
        ),
        "normal, 16 arms, threshold": (
            S.normal([0.07, 0.04] + [0] * 14),
            {"policy": "thompson", "waves": 3},
        ),
        "30% with a margin, control": (
            S.bernoulli([0.3, 0.4, 0.35], control=0, threshold=0.05),
            {"test": "max-log", "waves": 5},
        ),
        "normal, two subgroups": (subgroups, WINNER | {"waves": 1}),
        "users' sessions with a baseline": (users.with_baseline(0.3), WINNER | {"waves": 4}),
        "villages with a baseline": (villages.with_baseline(0.5), WINNER | {"waves": 1}),
    }


def check(scenario: dx.Scenario, design: dict[str, Any], seed: int) -> dict[str, Any]:
    plan = dx.plan(
        scenario,
        power=TARGET,
        **design,
        max_horizon=10**6,
        compare=False,
        seed=seed,
        progress=False,
    )
    reps = min(max(UNITS // plan.horizon, FEWEST), MOST)
    same = {"horizon": plan.horizon, "policy": plan.policy, "batch_size": plan.batch_size}
    same |= {"tests": design.get("test"), "seed": seed, "progress": False}
    full = dx.simulate(scenario, **same, reps=reps)
    power = (full.naming["good"] if plan.test.startswith("winner") else full.power).iloc[0]
    row = {name: getattr(plan, name) for name in ("policy", "test", "waves", "horizon")}
    row |= {"approximate": plan.approximate, "planned_power": plan.power, "power": power}
    row |= {"reps": reps, "planned_stop": plan.mean_stop, "stop": full.stops.mean().iloc[0]}
    row |= {"planned_false_positives": plan.false_positive_rate}
    if plan.horizon <= NULL_UP_TO:
        null = dx.simulate(scenario.null(), **same, reps=1000)
        row["false_positives"] = null.power.iloc[0]
    return row


def plans() -> None:
    rows = {}
    for seed, (name, cell) in enumerate(grid().items()):
        rows[name] = row = check(*cell, seed)
        print(f"{name}: {row['horizon']:,} units, power {row['power']:.3f}", flush=True)
    table = pd.DataFrame(rows.values(), pd.Index(list(rows), name="scenario"))
    table.to_csv(RESULTS / "planning.csv", float_format="%.6g")


TABLE_REPS = 300
LIVE_REPS = 100  # a live experiment takes ten times as long
LIVE_CELLS = (
    "six sites, recruiting",
    "five costly outcomes",
    "overlapping groups, two outcomes, recruiting",
)


@cache
def first_wave(study: dx.Study) -> dx.Wave:
    return study.next_wave()


class ByTable:
    """An experiment that keeps only a table, and is advised by the function behind `next_wave`."""

    def __init__(self, study: dx.Study, rng: np.random.Generator) -> None:
        self.study = study
        self.rng = rng
        self.waves: list[pd.DataFrame] = []

    def next_wave(self) -> Any:
        if self.waves:
            reading = Reading(time="wave", missing="drop")
            records = load_records(pd.concat(self.waves), Columns.of(self.study), reading)
            self.advice: Any = advice_from(self.study, records)
        else:
            self.advice = first_wave(self.study)
        return self.advice

    def assign_batch(self, roster: pd.DataFrame) -> pd.DataFrame:
        arms = deal(self.advice.shares.to_numpy()[None], len(roster), self.rng)[0]
        self.waves.append(roster.assign(arm=arms, wave=len(self.waves)))
        return self.waves[-1]

    def record_batch(self, sheet: pd.DataFrame, blank: str) -> None:
        self.waves[-1] = self.waves[-1].merge(sheet, on="id")

    def winners(self, truth: Truth) -> list[Any]:
        """What is named, read from the evidence, since a result's bounds are slow."""
        named = self.advice.analysis.evidence.arm_pvalues <= self.study.alpha
        return list(truth.labels[truth.flat(Layout(run_of(truth)).unpacked(named))[0] > 0])


def live_grid() -> dict[str, tuple[dx.Study, dx.Scenario, float]]:
    """Each cell's study, scenario and attrition."""
    pair = {"arms": [0, 1], "control": 0}
    four = {"arms": range(4), "control": 0}
    six = S.normal([0, 0]).with_traits({"site": list("abcdef")})
    six = six.with_effect(1, 0.6, where={"site": "c"})
    costly = [dx.Outcome(name, cost=1) for name in "abcde"]
    five = S.joint(dict.fromkeys("abcde", S.normal([0, 0])), correlation=-0.2)
    groups = {"all": {}, "women": {"sex": "F"}, "rural": {"area": "R"}}
    both = S.joint({"y": S.normal([0] * 4), "paid": S.bernoulli([0.3] * 4)}, correlation=0.4)
    people = both.with_traits({"sex": ["F", "M"], "area": {"R": 0.3, "U": 0.7}})
    people = people.with_effect(2, 0.55, outcome="y", where={"sex": "F"})
    whole = four | {"outcome": ["y", "paid"], "group": groups}
    guardrail = dx.Outcome("left", alternative="less", threshold=-0.12)
    guarded = four | {"outcome": dx.Outcome("y", lift=0.05), "guardrails": [guardrail]}
    harms = {"y": S.normal([10, 12.2, 12.5, 10], 4), "left": S.bernoulli([0.1, 0.1, 0.3, 0.1])}
    return {
        "eight arms, a fifth lost": (
            dx.Study(range(9), control=0, waves=3),
            S.normal([0, 0.5] + [0] * 7),
            0.2,
        ),
        "six sites, recruiting": (dx.Study(**pair, group="site", recruit=True, waves=3), six, 0),
        "five costly outcomes": (
            dx.Study(**pair, outcome=costly, waves=3),
            five.with_effect(1, 0.4, outcome="b"),
            0,
        ),
        "overlapping groups, two outcomes, recruiting": (
            dx.Study(**whole, recruit=True, waves=3),
            people,
            0,
        ),
        "a lift and a guardrail, two waves": (
            dx.Study(**guarded, waves=2),
            S.joint(harms, -0.3),
            0,
        ),
    }


def follow(exp: Any, truth: Truth, attrition: float, rng: np.random.Generator) -> tuple[bool, int]:
    """Whether an experiment that follows `next_wave` names something good, and its units."""
    study = truth.study
    names = [outcome.name for outcome in study.measured]
    units = 0
    while not (wave := exp.next_wave()).stop:
        shares = truth.shares
        if study.recruit and wave.groups:
            shares = shares * truth.members[[x in wave.groups for x in truth.subgroups]].any(axis=0)
        kind = rng.choice(len(shares), wave.size, p=shares / shares.sum())
        untreated = wave_table(truth, kind, np.zeros_like(kind), rng, 0.0)
        roster = untreated.drop(columns=["arm", *names]).assign(
            id=units + np.arange(len(untreated))
        )
        arm = exp.assign_batch(roster=roster.reset_index(drop=True))["arm"].to_numpy(int)
        drawn = wave_table(truth, kind, arm, rng, 0.0)
        sheet = drawn[wave.outcomes].assign(id=roster["id"].to_numpy()).reset_index(drop=True)
        sheet.loc[rng.random(len(sheet)) < attrition, wave.outcomes] = np.nan
        exp.record_batch(sheet, blank="lost")
        units += wave.size
    winners = exp.winners(truth) if isinstance(exp, ByTable) else wave.result.winners
    good = truth.labels[truth.flat(truth.good) > 0]
    return any(winner in good for winner in winners), units


def _followed(cells: Sequence[str], reps: int, start: Any, file: str) -> None:
    rows = {}
    for seed, (name, (study, scenario, attrition)) in enumerate(live_grid().items()):
        if name not in cells:
            continue
        plan = study.plan(
            scenario, TARGET, attrition=attrition, compare=False, seed=seed, progress=False
        )
        truth = truth_for(plan.study, scenario)
        rng = np.random.default_rng([seed, reps])
        with warnings.catch_warnings(action="ignore"):
            ends = [follow(start(plan.study, rng), truth, attrition, rng) for _ in range(reps)]
        won, units = np.transpose(ends)
        rows[name] = {
            "test": plan.test,
            "waves": plan.waves,
            "horizon": plan.horizon,
            "planned_power": plan.power,
            "power": won.mean(),
            "reps": reps,
            "planned_stop": plan.mean_stop,
            "stop": units.mean(),
            "planned_false_positives": plan.false_positive_rate,
        }
        print(f"{name}: planned {plan.power:.3f}, achieved {won.mean():.3f}", flush=True)
        table = pd.DataFrame(rows.values(), pd.Index(list(rows), name="scenario"))
        table.to_csv(RESULTS / file, float_format="%.6g")


def tables() -> None:
    _followed(list(live_grid()), TABLE_REPS, ByTable, "planning_tables.csv")


def live() -> None:
    def start(study: dx.Study, rng: np.random.Generator) -> dx.Experiment:
        return study.start(seed=int(rng.integers(2**31)))

    _followed(LIVE_CELLS, LIVE_REPS, start, "planning_live.csv")


def main(names: Sequence[str] = ()) -> None:
    for part in (plans, tables, live):
        if not names or part.__name__ in names:
            part()


if __name__ == "__main__":
    main(sys.argv[1:])
