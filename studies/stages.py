"""Drop-the-losers: its power, its wrong names, its estimates, and where other designs do better."""

import time
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import demoexp as dx
from demoexp._method.core.logs import Log
from demoexp._method.policies.base import deal
from demoexp._workflow.planning.stages import choose_stages
from demoexp._workflow.planning.trial import at_horizon
from demoexp._workflow.simulation.scenario import truth_for
from demoexp._workflow.simulation.stages import run_stages
from demoexp._workflow.simulation.truth import Truth
from studies import RESULTS
from studies.nulls import NULLS, Null, Spending, log_normal

Row = dict[str, Any]


DATA = RESULTS.parents[2] / "shared" / "data"  # other people's, and not in the repository
LIVE_RUNS = 25
Case = tuple[dx.Study, dx.Scenario]


def seed_of(*key: object) -> int:
    return zlib.crc32(repr(key).encode())


def generator(*key: object) -> np.random.Generator:
    return np.random.default_rng(seed_of(*key))


def simulated(study: dx.Study, scenario: dx.Scenario, key: object, reps: int = 3000) -> Row:
    """A design's chances of naming, beside its own false-positive rate."""
    found, null = (
        study.simulate(each, reps=reps, seed=seed_of(key, at), n_jobs=1, progress=False)
        for at, each in enumerate((scenario, scenario.null()))
    )
    return {
        "reps": reps,
        "horizon": study.horizon,
        **found.naming.iloc[0],
        "units": found.stops.iloc[:, 0].mean(),
        "null_wrong": null.naming["wrong"].iloc[0],
        "null_units": null.stops.iloc[:, 0].mean(),
    }


def with_chosen_stages(study: dx.Study, scenario: dx.Scenario) -> dx.Study:
    """The caps and sizes that a plan would choose at this horizon."""
    return choose_stages(truth_for(study, scenario), generator("stages"))


# Power among many arms.


def normal_arms(effects: Any, horizon: int) -> Case:
    arms = range(len(effects) + 1)
    study = dx.Study(arms, control=0, waves=3, horizon=horizon)
    return study, dx.Scenario.normal([0, *effects], labels=arms)


def tuning_cases() -> dict[str, Case]:
    return {
        "one of 20 at 0.3": normal_arms([0.3] + [0] * 19, 2400),
        "one of 50 at 0.4": normal_arms([0.4] + [0] * 49, 2400),
        "one of 8 at 0.3": normal_arms([0.3] + [0] * 7, 1000),
        "24 from -0.1 to 0.2": normal_arms(np.linspace(-0.1, 0.2, 24).round(9), 2400),
    }


def fresh_cases() -> dict[str, Case]:
    ten = dx.Study(range(11), control=0, waves=3, horizon=12_000)
    rates = [0.05, 0.075] + [0.05] * 9
    spending = [Spending(rate, log_normal(50, 1)) for rate in [0.1, 0.15] + [0.1] * 9]
    cases = {
        "three of 12 at 0.2": normal_arms([0.2] * 3 + [0] * 9, 1800),
        "all of 10 at 0.15": normal_arms([0.15] * 10, 1500),
        "one treatment at 0.25": normal_arms([0.25], 400),
        "one of 10 at 0.8, a large study": normal_arms([0.8] + [0] * 9, 1500),
        "one of 10 at 0.3, a threshold": (
            dx.Study(range(10), threshold=0, waves=3, horizon=450),
            dx.Scenario.normal([0.3] + [0] * 9, labels=range(10)),
        ),
        "one of 10 converts 7.5% for 5%": (ten, dx.Scenario.bernoulli(rates, labels=ten.arms)),
        "one of 10 sells to 15% for 10%": (
            ten,
            dx.Scenario.from_distributions(spending, labels=ten.arms),
        ),
    }
    if DATA.is_dir():
        flu = pd.read_csv(DATA / "flu_texts_counts.csv", index_col="condition")
        cases["22 flu texts"] = (
            dx.Study(list(flu.index), control="Business As Usual Control", waves=3, horizon=24_000),
            dx.Scenario.bernoulli((flu["vaccinated"] / flu["patients"]).to_dict()),
        )
        effort = pd.read_stata(DATA / "effort_task.dta").astype({"treatment": str})
        pay = dx.Study(
            sorted(set(effort["treatment"])),
            control="1.3",
            threshold=500,
            outcome="buttonpresses",
            waves=3,
            horizon=2400,
        )
        cases["17 incentives, by 500 presses"] = (
            pay,
            dx.Scenario.from_data(effort, arm="treatment", outcome="buttonpresses", control="1.3"),
        )
        unpaid = effort[effort["treatment"].isin(["1.3", "7", "8", "9", "10"])]
        study = dx.Study(
            sorted(set(unpaid["treatment"])),
            control="1.3",
            outcome="buttonpresses",
            waves=3,
            horizon=400,
        )
        cases["4 unpaid spurs to effort"] = (
            study,
            dx.Scenario.from_data(unpaid, arm="treatment", outcome="buttonpresses", control="1.3"),
        )
    return cases


def power() -> Iterator[Row]:
    """Each design on each scenario, at the same horizon."""
    tuned = tuning_cases()
    for name, (study, scenario) in (tuned | fresh_cases()).items():
        designs = {("one look", 1): replace(study, waves=1)}
        designs["one look, larger control", 1] = replace(
            study, waves=1, test=dx.tests.DropTheLosers()
        )
        adaptive = "sn-moss" if study.control is None else "randomized"
        for waves in (2, 3):
            staged = replace(study, waves=waves)
            designs["winner", waves] = replace(staged, policy=adaptive, test="winner")
            designs["drop-the-losers", waves] = staged
            designs["drop-the-losers, planned", waves] = with_chosen_stages(staged, scenario)
        for (method, waves), design in designs.items():
            row = {"scenario": name, "tuned": name in tuned, "method": method, "waves": waves}
            yield row | simulated(design, scenario, (name, method, waves))


def plans() -> Iterator[Row]:
    """The horizon for 80% power, and the time to find it in cash-transfer plans."""

    def timed(make: Callable[[], Any]) -> tuple[Any, float]:
        start = time.process_time()
        return make(), time.process_time() - start

    quiet: Row = {"n_jobs": 1, "progress": False}
    cash = dx.scenarios.cash_transfers()
    peer = np.mean([timed(lambda s=seed: dx.plan(cash, seed=s, **quiet))[1] for seed in range(3)])
    twenty, one_good = tuning_cases()["one of 20 at 0.3"]
    cases = {f"one of 20, {w} waves": (replace(twenty, waves=w), one_good) for w in (2, 3, 4)}
    cases["200 hypotheses, 3 waves"] = many_hypotheses()
    for name, (study, scenario) in cases.items():
        open_size = replace(study, horizon=None)
        plan, taken = timed(lambda s=open_size, w=scenario: s.plan(w, **quiet))
        chosen = {"design": name, "sizes": plan.study.sizes, "keep": plan.study.keep}
        yield chosen | simulated(plan.study, scenario, name) | {"time": taken / peer}


def tailor() -> Iterator[Row]:
    """The standard multi-arm multi-stage case, with at most 540 units."""
    study, scenario = normal_arms([0.545, 0.178, 0.178, 0.178], 540)
    designs = {
        "default": study,
        "default, 450 units": replace(study, horizon=450),
        "flat boundary": replace(
            study, waves=(185, 130, 150), horizon=None, test=dx.tests.DropTheLosers(shape=0)
        ),
    }
    for name, design in designs.items():
        yield {"design": name} | simulated(design, scenario, name, reps=20_000)


# Subgroups and outcomes.

HALVES = {"sex": ["F", "M"], "area": ["R", "U"], "age": ["young", "old"]}
SEVEN_GROUPS = {"all": {}} | {v: {trait: v} for trait, values in HALVES.items() for v in values}


def flat_outcomes(arms: Any, outcomes: Any, correlation: float = 0.0) -> dx.Scenario:
    flat = dx.Scenario.normal(dict.fromkeys(arms, 0.0))
    return dx.Scenario.joint(dict.fromkeys(outcomes, flat), correlation=correlation)


def many_hypotheses() -> Case:
    groups = {name: SEVEN_GROUPS[name] for name in ("all", "F", "M", "R", "U")}
    study = dx.Study(
        range(11), control=0, outcome=list("abcd"), group=groups, recruit=True, waves=3
    )
    people = flat_outcomes(study.arms, "abcd").with_traits(HALVES)
    return study, people.with_effect(1, 0.3, outcome="a", where={"sex": "F"})


CORRELATIONS = ("none", "0.4", "negative")


def question_cases(correlation: str = "none") -> dict[str, Case]:
    """The settings, with outcomes that are independent, alike, or as opposed as they can be."""

    def outcomes(arms: Any, names: Any) -> dx.Scenario:
        rho = {"none": 0, "0.4": 0.4, "negative": -0.98 / (len(names) - 1)}[correlation]
        return flat_outcomes(arms, names, rho)

    two = dx.Study([0, 1], control=0, waves=3)
    six = dx.Scenario.normal({0: 0, 1: 0}).with_traits({"site": list("ABCDEF")})
    names = list("abcdefghij")
    costly = [dx.Outcome(name, cost=1) for name in names]
    ten = outcomes([0, 1], names).with_effect(1, 0.3, outcome="a")
    people = outcomes(range(4), "abc").with_traits(HALVES)
    women = people.with_effect(1, 0.3, outcome="a", where={"sex": "F"})
    whole = dx.Study(
        range(4), control=0, outcome=list("abc"), group=SEVEN_GROUPS, waves=3, horizon=1500
    )
    return {
        "six groups, recruiting": (
            replace(two, group="site", recruit=True, horizon=480),
            six.with_effect(1, 0.5, where={"site": "A"}),
        ),
        "ten costly outcomes": (
            replace(two, outcome=costly, horizon=426),
            ten,
        ),
        "3 x 7 x 3, recruiting": (replace(whole, recruit=True), women),
        "3 x 7 x 3, whoever comes": (whole, women),
        "six free outcomes": (
            replace(two, outcome=names[:6], horizon=500),
            outcomes([0, 1], names[:6]).with_effect(1, 0.3, outcome="a"),
        ),
    }


def measurements(study: dx.Study) -> int:
    """The most that a study of one treatment on ten outcomes can take."""
    return int(np.dot(study.sizes, [10, *study.staged_test().keep]))


def questions() -> Iterator[Row]:
    """Three waves beside one look, for the same units or the same number of measurements."""
    for correlation in CORRELATIONS:
        for name, (study, scenario) in question_cases(correlation).items():
            if correlation != "none" and len(study.outcomes) == 1:
                continue
            once = replace(study, waves=1)
            planned = with_chosen_stages(study, scenario)
            if name == "ten costly outcomes":
                once = replace(once, horizon=200)
                planned = at_horizon(planned, planned.horizon * 2000 // measurements(planned))
            designs = {"one look": once, "default": study, "planned": planned}
            for method, design in designs.items():
                row = {"setting": name, "correlation": correlation, "method": method}
                yield row | simulated(design, scenario, (name, correlation, method))


@dataclass(frozen=True, eq=False)
class Replay(Truth):
    """A truth that gives the simulation the totals of a live experiment, wave by wave."""

    waves: Iterator[np.ndarray] = field(default_factory=lambda: iter(()))

    def totals(self, counts: Any, rng: np.random.Generator, progress: float = 0.0) -> Any:
        return next(self.waves, np.zeros((4, *counts.shape, len(self.study.measured))))


def follow(study: dx.Study, scenario: dx.Scenario, rng: np.random.Generator) -> tuple[bool, bool]:
    """Whether a live experiment names a good hypothesis, and whether the simulation agrees.

    The experiment follows `next_wave`. Given the same totals, the simulation must run the same
    arms in each wave, and name the same winners.
    """
    truth = truth_for(study, scenario)
    names = [outcome.name for outcome in study.measured]
    experiment = study.start(seed=int(rng.integers(2**31)))
    enrolled = 0
    totals = np.zeros((study.wave_count, 4, 1, len(truth.shares), truth.k, len(names)))
    while not (wave := experiment.next_wave()).stop:
        chances = truth.shares
        if study.recruit and wave.groups:
            chances = chances * truth.members[np.isin(truth.subgroups, wave.groups)].any(axis=0)
        kind = rng.choice(len(chances), wave.size, p=chances / chances.sum())
        ids = enrolled + np.arange(wave.size)
        enrolled += wave.size
        roster = truth.population.traits.iloc[kind].reset_index(drop=True).assign(id=ids)
        arm = pd.Index(study.arms).get_indexer(experiment.assign_batch(roster=roster)["arm"])
        y = truth.rows(kind, arm, rng).outcome
        experiment.record_batch(pd.DataFrame(y, columns=names)[wave.outcomes].assign(id=ids))
        for order, table in enumerate(totals[wave.number - 1]):
            np.add.at(table[0], (kind, arm), y**order * np.isin(names, wave.outcomes))
    again = run_stages(Replay(truth.study, truth.population, waves=iter(totals)), 1, rng)
    winners = set(wave.result.winners)
    same_arms = (again.counts[0].any(axis=1) == totals[:, 0, 0].any(axis=(1, 3))).all()
    same_winners = winners == set(truth.labels[truth.flat(again.named[0]) > 0])
    good = set(truth.labels[truth.flat(truth.good) > 0])
    return bool(winners & good), bool(same_arms and same_winners)


def live() -> Iterator[Row]:
    """Live experiments beside the simulation of their design."""
    cases = {"one of 8 at 0.3": tuning_cases()["one of 8 at 0.3"]}
    cases |= dict(list(question_cases().items())[:3])
    for name, (study, scenario) in cases.items():
        planned = with_chosen_stages(study, scenario)
        rng = generator(name, "live")
        won, agrees = np.mean([follow(planned, scenario, rng) for _ in range(LIVE_RUNS)], axis=0)
        row = {"setting": name, "runs": LIVE_RUNS, "live": won, "agrees": agrees}
        yield row | simulated(planned, scenario, name)


def estimates() -> Iterator[Row]:
    """Coverage, and the bias of the leading arm's estimate in sds, when the study stops."""
    cases = tuning_cases() | {"none of 20": normal_arms([0] * 20, 2400)}
    cases |= {name: case for name, case in fresh_cases().items() if " of 1" in name}
    reps = 2000
    for name, (study, scenario) in cases.items():
        truth = truth_for(study, scenario)
        history = run_stages(truth, reps, generator(name)).history
        lead = truth.lead[0, :, 0]
        last = history.standings[-1]
        leader = np.arange(reps), last.height[:, 0, 0].argmax(axis=1)
        named = last.named[:, 0, 0][leader]
        row = {"scenario": name, "reps": reps, "named": named.mean()}
        row["lower_holds"] = (history.lower <= lead).all(axis=1).mean()
        row["upper_holds"] = (history.upper >= lead).all(axis=1).mean()
        for kind, value in (("plain", history.plain), ("estimate", history.estimate)):
            error = ((value - lead) / truth.sds[0, :, 0])[leader]
            row[f"{kind}_bias"] = error.mean()
            row[f"{kind}_bias_if_named"] = error[named].mean()
            row[f"{kind}_rmse"] = np.sqrt(np.mean(error**2))
        yield row


# Wrong names, from unit rows, so that the warnings of each false verdict can be read too.

LEFT_SKEWED = Spending(1.0, stats.weibull_max(1, loc=1))  # an exponential, mirrored about its mean
GRID = NULLS | {
    "normal": Null(stats.norm(), stats.norm()),
    "left-skewed, one shape": Null(LEFT_SKEWED, LEFT_SKEWED),
    "left-skewed arms, quiet control": Null(LEFT_SKEWED, stats.norm(0, 0.2)),
    "left-skewed, threshold": Null(LEFT_SKEWED),
    "normal, threshold": Null(stats.norm()),
    "conversions, threshold": Null(stats.bernoulli(0.03), bounds=(0, 1)),
    "conversions, edge of a margin": Null(stats.bernoulli(0.02), stats.bernoulli(0.03)),
    "losses, edge of a margin": Null(stats.bernoulli(0.02), stats.bernoulli(0.01), "less"),
    "rare costs, edge of a margin": Null(
        *(Spending(p, log_normal(50, 0.5)) for p in (0.02, 0.01)), "less"
    ),
    "rare losses, edge of a margin": Null(stats.bernoulli(0.006), stats.bernoulli(0.002), "less"),
    "revenue, edge of a margin": Null(*(Spending(p, log_normal(50, 1)) for p in (0.06, 0.05))),
}
GRID_DESIGNS = [
    (1, 3, 1000, 0),
    (4, 2, 4000, 0),
    (20, 3, 600, 0),
    (20, 3, 2400, 0),
    (4, 3, 1500, 1),
]
MOST_READ = 30  # false verdicts whose warnings are read, in each cell


def rows_of(
    null: Null, arms: int, waves: int, horizon: int, reps: int, good: int
) -> tuple[Any, Log]:
    """The test, and logs that follow its advice to the last wave. The first `good` arms work."""
    rng = generator(arms, waves, horizon, reps, good, null.arm.mean(), null.arm.std())
    compared = null.control is not None
    sign = 1 if null.alternative == "greater" else -1
    edge = sign * (null.arm.mean() - null.control.mean()) if compared else null.arm.mean()
    study = dx.Study(
        range(1 - compared, arms + 1),
        control=0 if compared else None,
        threshold=round(edge, 9),
        alternative=null.alternative,
        bounds=None if good else null.bounds,
        waves=waves,
        horizon=horizon,
    )
    test = study.staged_test()
    design = study.hypothesis(study.outcomes[0]).design(horizon, study.alpha)
    shares = test.first_wave(design).shares.repeat(reps, axis=0)
    lead = np.zeros(design.k)
    lead[compared : compared + good] = 6 * null.arm.std() / np.sqrt(horizon / 4)
    arm = np.empty((reps, 0), int)
    y = np.empty((reps, 0))
    for wave, size in enumerate(test.sizes, 1):
        dealt = deal(shares, size, rng)
        drawn = null.arm.rvs(size=dealt.size, random_state=rng).reshape(dealt.shape).astype(float)
        if compared:
            drawn[dealt == 0] = null.control.rvs(size=(dealt == 0).sum(), random_state=rng)
        arm = np.hstack([arm, dealt])
        y = np.hstack([y, sign * drawn + lead[dealt]])
        ends = np.cumsum(test.sizes[:wave])
        log = Log(design, arm, y, ends, ends)
        advised = test.evaluate(log).next.shares
        shares = np.where(advised.any(axis=1, keepdims=True), advised, shares)
    return test, log


def wrong_names_in(
    null: Null, arms: int, waves: int, horizon: int, reps: int, good: int = 0
) -> Row:
    """How often a null arm is named, and how often that comes with no warning."""
    test, log = rows_of(null, arms, waves, horizon, reps, good)
    named = test.evaluate(log).named_at[:, log.design.treated][:, good:]
    wrong = np.flatnonzero(named.any(axis=1))
    silent = 0
    for rep in wrong[:MOST_READ]:
        one = log.part(slice(rep, rep + 1))
        silent += not list(test.diagnose(one, test.evaluate(one), range(log.design.k)))
    rate = len(wrong) / reps
    return {
        "reps": reps,
        "wrong": rate,
        "unwarned": rate * silent / np.clip(len(wrong), 1, MOST_READ),
    }


def wrong_names() -> Iterator[Row]:
    """The grid of nulls, with no good arm and with one. Every study runs to its last wave."""
    for name, null in GRID.items():
        for arms, waves, horizon, good in GRID_DESIGNS:
            cell = {"null": name, "arms": arms, "waves": waves, "horizon": horizon, "good": good}
            found = wrong_names_in(null, arms, waves, horizon, 600, good)
            if found["unwarned"] > 0.05:  # then measure it afresh, and more closely
                found = wrong_names_in(null, arms, waves, horizon, 4000, good)
            yield cell | found


def save(table: Callable[[], Iterator[Row]]) -> None:
    found = pd.DataFrame(table())
    found.round(4).to_csv(RESULTS / f"stages_{table.__name__}.csv", index=False)
    print(found.round(3).to_string(), flush=True)


def main() -> None:
    for table in (power, plans, tailor, questions, estimates, live, wrong_names):
        save(table)
